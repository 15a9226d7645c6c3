"""Run calls here, in local processes or on a Dask cluster. Workers need qahc installed, and none of our files."""

import contextlib
import logging
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

from qahc_env.errors import InputError, check_whole, require

_CONNECT_SECONDS = 15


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
        distributed = require("distributed", "cluster")
        with self._client(distributed) as client:
            finished, sent = distributed.as_completed(loop=client.loop), 0
            running: dict[Any, int] = {}
            while True:
                # Only a few calls are sent ahead, so that those no longer wanted are never made.
                while len(running) < 4 * max(sum(client.nthreads().values()), 1) and sent < len(calls):
                    if wanted(sent):
                        future = client.submit(function, *calls[sent], pure=False)
                        running[future] = sent
                        finished.add(future)
                    sent += 1
                if not running:
                    return
                future = next(finished)
                try:
                    result = future.result()
                except Exception as error:
                    result = error
                if client.status != "running":
                    raise ConnectionError(f"the scheduler at {self._scheduler or 'this machine'} was lost")
                yield running.pop(future), result

    @contextlib.contextmanager
    def _client(self, distributed: Any) -> Iterator[Any]:
        with contextlib.ExitStack() as stack:
            address = self._scheduler or stack.enter_context(
                distributed.LocalCluster(
                    n_workers=self._jobs,
                    threads_per_worker=1,
                    memory_limit=0,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.CRITICAL,
                )
            )
            try:
                client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(f"{address}: no Dask scheduler answers there: {error}") from None
            yield stack.enter_context(client)
