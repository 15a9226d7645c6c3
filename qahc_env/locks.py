"""Keep two runs from writing one file. The operating system holds the lock, so it ends with a killed process."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

from qahc_env.errors import InputError


@contextlib.contextmanager
def claimed(path: Path, wait_seconds: float = 0) -> Iterator[None]:
    """Meanwhile, any other claim to the path is refused. Missing folders are made."""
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
