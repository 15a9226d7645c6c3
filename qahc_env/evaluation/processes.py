"""Start worker processes on this machine, and stop them cleanly."""

import ast
import contextlib
import inspect
import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

from qahc_env.errors import InputError


@contextlib.contextmanager
def local_cluster(distributed: Any, jobs: int) -> Iterator[Any]:
    """Ctrl-C reaches only this process, which then closes the others."""
    cluster = None
    try:
        with _interrupt_put_off():
            cluster = distributed.LocalCluster(
                n_workers=jobs,
                threads_per_worker=1,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
                preload=[__name__],
            )
        yield cluster
    finally:
        if cluster is not None:
            with _interrupt_put_off():
                cluster.close()


def dask_setup(worker: object) -> None:
    """Dask calls this in each new worker. A policy may print there whatever it may print in a serial run."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)


def check_main_guard() -> None:
    """Each new process imports the script, so one that starts them as it is imported would do so without end."""
    main = vars(sys.modules["__main__"])
    script, module = main.get("__file__"), getattr(main.get("__spec__"), "name", "")
    if not script or module.rpartition(".")[2] == "__main__":  # these are not imported again
        return
    if not module and not os.path.exists(script):
        raise InputError(f"{script}: jobs above 1 needs a script in a file, which each new process imports")
    frame = inspect.currentframe()
    while frame and not (frame.f_globals is main and frame.f_code.co_name == "<module>"):
        frame = frame.f_back
    if frame and not _is_under_main_guard(Path(frame.f_code.co_filename), frame.f_lineno):
        raise InputError(
            f'{script}, line {frame.f_lineno}: with jobs above 1, put this under `if __name__ == "__main__":`, '
            "as each new process imports the script"
        )


def _is_under_main_guard(script: Path, line: int) -> bool:
    try:
        tree = ast.parse(script.read_bytes())
    except (OSError, SyntaxError, ValueError):  # without the source, the script is trusted
        return True
    return any(
        isinstance(node, ast.If) and node.lineno <= line <= (node.end_lineno or 0) and "__name__" in ast.dump(node.test)
        for node in ast.walk(tree)
    )


@contextlib.contextmanager
def _interrupt_put_off() -> Iterator[None]:
    """Ctrl-C takes effect at the end. Threads that start meanwhile never get it, nor do the processes they start."""
    handler = signal.getsignal(signal.SIGINT)
    if os.name != "posix" or handler is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    resource_tracker.ensure_running()  # as it starts, it lets the signal through again
    arrived: list[int] = []
    signal.signal(signal.SIGINT, lambda number, frame: arrived.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if arrived:
        signal.raise_signal(signal.SIGINT)
