"""Run calls here, in local processes or on a Dask cluster. Workers need qahc installed, and none of our files."""

import contextlib
import logging
import queue
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

from qahc_env.errors import InputError, Notice, check_whole, require
from qahc_env.evaluation.processes import check_main_guard, local_cluster

_CONNECT_SECONDS = 15
_ANSWER_SECONDS = 60
_POLL_SECONDS = 1


class Workers:
    """`jobs` above 1 starts that many processes, and `scheduler` is the address of an existing cluster."""

    def __init__(self, jobs: int = 1, scheduler: str | None = None) -> None:
        check_whole("jobs", jobs, 1)
        if jobs > 1 and scheduler is not None:
            raise InputError("give jobs for this machine or scheduler for a cluster, not both")
        if jobs > 1:
            check_main_guard()
        self._jobs, self._scheduler = jobs, scheduler
        self.is_serial: bool = jobs == 1 and scheduler is None

    def run(
        self,
        function: Callable[..., Any],
        calls: Sequence[tuple[Any, ...]],
        wanted: Callable[[int], bool] = lambda _: True,
    ) -> Generator[tuple[int, Any], None, None]:
        """Each call's index and its result or exception, as it finishes. A call is dropped once it is not `wanted`.

        The caller may append to `calls` on receiving a result.
        """
        if not self.is_serial and calls:
            yield from self._run_on_cluster(function, calls, wanted)
            return
        for index, arguments in enumerate(calls):
            if wanted(index):
                try:
                    result = function(*arguments)
                except Exception as error:
                    result = error
                yield index, result

    def _run_on_cluster(
        self, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]], wanted: Callable[[int], bool]
    ) -> Iterator[tuple[int, Any]]:
        with self._client() as client:
            finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
            running: dict[Any, int] = {}
            sent, has_warned = 0, False
            while True:
                with self._loss_refused(client):
                    threads = sum(client.nthreads(callback_timeout=_ANSWER_SECONDS).values())
                    # Only a few calls are sent ahead, so that those no longer wanted are never made.
                    while len(running) < 4 * max(threads, 1) and sent < len(calls):
                        if wanted(sent):
                            future = client.submit(function, *calls[sent], pure=False)
                            running[future] = sent
                            future.add_done_callback(finished.put)
                        sent += 1
                if not running:
                    return
                if self._scheduler and not threads and not has_warned:  # a cluster may start them on demand
                    message = f"{self._scheduler}: this Dask scheduler has no workers. Waiting for one to join"
                    warnings.warn(message, Notice, stacklevel=2)
                has_warned = not threads
                try:
                    future = finished.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    continue
                try:
                    result = future.result()
                except Exception as error:
                    result = error
                    if future.cancelled() or client.status != "running":  # no fault of the call's
                        raise self._lost() from None
                yield running.pop(future), result

    @contextlib.contextmanager
    def _client(self) -> Iterator[Any]:
        distributed = require("distributed", "cluster")
        with contextlib.ExitStack() as stack:
            stack.enter_context(_logs_silenced())
            address = self._scheduler or stack.enter_context(local_cluster(distributed, self._jobs))
            try:
                client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(f"{address}: no Dask scheduler answers there: {error}") from None
            stack.callback(_close, client)
            yield client

    @contextlib.contextmanager
    def _loss_refused(self, client: Any) -> Iterator[None]:
        """Turn the many kinds of error that Dask raises once its scheduler has gone into one message."""
        if client.status != "running":
            raise self._lost()
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) or client.status != "running":
                raise self._lost() from None
            raise

    def _lost(self) -> InputError:
        where = self._scheduler or "this machine"
        return InputError(f"{where}: the Dask scheduler was lost. The same command resumes whatever was saved")


def _close(client: Any) -> None:
    with contextlib.suppress(OSError):  # a scheduler that was lost does not answer
        client.close()


@contextlib.contextmanager
def _logs_silenced() -> Iterator[None]:
    """Dask logs a traceback for each connection that breaks. Its errors reach us as exceptions too."""

    def is_critical(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.CRITICAL

    handlers = list(logging.getLogger("distributed").handlers)
    for handler in handlers:
        handler.addFilter(is_critical)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(is_critical)
