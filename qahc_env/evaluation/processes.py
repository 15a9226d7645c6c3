"""Run calls in processes on this machine. None imports the user's script, and none outlives this process."""

import collections
import contextlib
import io
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, as_completed
from typing import Any

import loky

_TRIES = 3  # of a call whose process dies
_THREAD_COUNTS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")

# Loky replaces a process that has grown, as by compiling, and no call is lost.
warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")

Call = tuple[int, tuple[Any, ...]]  # its index and its arguments


def run_in_processes(
    jobs: int, function: Callable[..., Any], next_call: Callable[[], Call | None]
) -> Iterator[tuple[int, Any]]:
    """Each process has a pool to itself, as one that dies fails every call of its pool."""
    idle: list[Any] = []
    running: dict[Future[Any], tuple[Call, Any]] = {}
    deaths: collections.Counter[int] = collections.Counter()

    def start(call: Call) -> None:
        if idle:
            pool = idle.pop()
            running[pool.submit(function, *call[1])] = call, pool
            return
        threads = {name: os.environ.get(name, "1") for name in _THREAD_COUNTS}
        with _interrupt_ignored():
            pool = loky.ProcessPoolExecutor(1, initializer=_prepare, initargs=(os.getpid(),), env=threads)
            running[pool.submit(function, *call[1])] = call, pool

    try:
        while True:
            while len(running) < jobs and (call := next_call()):
                start(call)
            if not running:
                return
            future = next(as_completed(running))
            call, pool = running.pop(future)
            if not isinstance(future.exception(), loky.BrokenProcessPool):
                idle.append(pool)
            else:
                deaths[call[0]] += 1
                if deaths[call[0]] < _TRIES:
                    start(call)
                    continue
            yield call[0], future.exception() or future.result()
    finally:
        for _, pool in running.values():
            pool.shutdown(kill_workers=True)
        for pool in idle:
            pool.shutdown()


@contextlib.contextmanager
def _interrupt_ignored() -> Iterator[None]:
    """A process that starts meanwhile ignores Ctrl-C, even while it loads. This one then stops it."""
    handler = signal.getsignal(signal.SIGINT)
    with contextlib.ExitStack() as stack:
        if handler is not None and threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, handler)
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        yield


def _prepare(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a policy may print whatever it may in a serial run
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    if os.name == "posix":  # elsewhere an orphan keeps its parent's id
        threading.Thread(target=_exit_after, args=(parent,), daemon=True).start()


def _exit_after(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)
