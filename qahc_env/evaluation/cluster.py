"""Run calls here, in local processes or on a Dask cluster. Workers need qahc installed, and none of our files."""

import contextlib
import logging
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from qahc_env.errors import InputError, Notice, check_whole, require
from qahc_env.evaluation.processes import Call, run_in_processes

_CONNECT_SECONDS = 15
_ANSWER_SECONDS = 60
_POLL_SECONDS = 1


class Workers:
    """`jobs` above 1 starts that many processes, and `scheduler` is the address of an existing cluster."""

    def __init__(self, jobs: int = 1, scheduler: str | None = None) -> None:
        check_whole("jobs", jobs, 1)
        if jobs > 1 and scheduler is not None:
            raise InputError("give jobs for this machine or scheduler for a cluster, not both")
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
        taken = 0

        def next_call() -> Call | None:
            nonlocal taken
            for index in range(taken, len(calls)):
                taken = index + 1
                if wanted(index):
                    return index, calls[index]
            return None

        if self._scheduler is not None and calls:
            yield from _run_on_cluster(self._scheduler, function, next_call)
        elif self._jobs > 1:
            yield from run_in_processes(self._jobs, function, next_call)
        else:
            for index, arguments in iter(next_call, None):
                try:
                    result = function(*arguments)
                except Exception as error:
                    result = error
                yield index, result


def _run_on_cluster(
    address: str, function: Callable[..., Any], next_call: Callable[[], Call | None]
) -> Iterator[tuple[int, Any]]:
    with _client(address) as client:
        executor, had_workers = client.get_executor(pure=False), True
        running: dict[Future[Any], int] = {}
        while True:
            threads = sum(client.nthreads(callback_timeout=_ANSWER_SECONDS).values())
            # Only a few calls are sent ahead, so that those no longer wanted are never made.
            while len(running) < 4 * max(threads, 1) and (call := next_call()):
                running[executor.submit(function, *call[1])] = call[0]
            if not running:
                return
            if had_workers and not threads:  # a cluster may start them on demand
                message = f"{address}: this Dask scheduler has no workers. Waiting for one to join"
                warnings.warn(message, Notice, stacklevel=2)
            had_workers = threads > 0
            for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                if future.cancelled() or client.status != "running":  # no fault of the call's
                    raise ConnectionError
                yield running.pop(future), future.exception() or future.result()


@contextlib.contextmanager
def _client(address: str) -> Iterator[Any]:
    """The many kinds of error that Dask raises and logs once its scheduler has gone become one message."""
    distributed = require("distributed", "cluster")
    with contextlib.ExitStack() as stack:
        for handler in logging.getLogger("distributed").handlers:
            stack.callback(handler.setLevel, handler.level)
            handler.setLevel(logging.CRITICAL)
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"{address}: no Dask scheduler answers there: {error}") from None
        try:
            yield client
        except Exception as error:
            if not isinstance(error, OSError) and client.status == "running":
                raise
            message = f"{address}: the Dask scheduler was lost. The same command resumes whatever was saved"
            raise InputError(message) from None
        finally:
            with contextlib.suppress(OSError):  # a scheduler that was lost does not answer
                client.close()
