"""Keep two runs from writing one file. The operating system holds the lock, so it ends with a killed process."""

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import filelock

from qahc_env.errors import InputError

_OTHER_OPEN_FILES = 256


@contextlib.contextmanager
def claimed(path: Path, wait_seconds: float = 0) -> Iterator[None]:
    """Hold the path, so that any other claim to it is refused. Missing folders are made."""
    if os.path.isdir(path.parent) and not os.access(path.parent, os.W_OK):
        yield  # nothing here can be replaced, and a finished run may still be read
        return
    marker = path.with_name(f".{path.name}.lock")
    lock = filelock.FileLock(marker)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=wait_seconds)
    except filelock.Timeout:
        raise InputError(f"{path}: another run is writing this. Wait until it ends, or write elsewhere") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    try:
        yield
    finally:
        # Removed while it is held: filelock lets go of a marker that it finds removed, and makes another.
        # Windows refuses this, and there filelock removes it.
        with contextlib.suppress(OSError):
            marker.unlink()
        lock.release()


@contextlib.contextmanager
def all_claimed(paths: Iterable[Path]) -> Iterator[None]:
    ordered = sorted(set(paths))  # in one order, so that two runs cannot both be refused
    _allow_open_files(len(ordered) + _OTHER_OPEN_FILES)
    with contextlib.ExitStack() as stack:
        for path in ordered:
            stack.enter_context(claimed(path))
        yield


def _allow_open_files(count: int) -> None:
    """Each claim keeps a file open, and macOS allows 256 unless asked for more."""
    if sys.platform != "win32":
        import resource

        allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        if allowed != resource.RLIM_INFINITY and allowed < count:
            with contextlib.suppress(OSError, ValueError):  # then a claim may fail, and says why
                resource.setrlimit(resource.RLIMIT_NOFILE, (count, most))
