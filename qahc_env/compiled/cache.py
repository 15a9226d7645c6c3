"""The folder in which numba keeps our compiled kernels.

Numba checks only a kernel's own file, so after a change to a callee it would run the old code. The folder is therefore
named for a digest of the `KERNEL_FOLDERS`, which hold all that a kernel may read from another file. Nor does numba
check what it loads, and damaged machine code can crash the process. So each file gets a checksum beside it, and one
that does not match is deleted and compiled again.
Numba numbers its files without a lock, so each kind of CPU has a folder of its own.
"""

import contextlib
import functools
import gc
import hashlib
import os
import shutil
import sys
import tempfile
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import platformdirs
from llvmlite import binding
from numba import extending
from numba.core import event

KERNEL_FOLDERS = ("compiled", "network", "physics", "task")
_PACKAGE = Path(__file__).parents[1]
_PREFIX = "qahc-kernels-"
_KEPT_FOR = 7 * 86400  # s since a process last started with a folder
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # while compiling. At the usual 700, a tenth of the time goes on garbage
_CLOCK_SLACK = 2.0  # s: some file systems round a file's time by this much


def cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Numba's `njit`, with its cache in our folder. Where that cannot be written, it compiles in every process."""
    folder, users_own = _folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or users_own)
    try:
        compiled = numba.njit(cache=folder is not None, **options)(function)
    except RuntimeError:  # numba has found no folder that it can write to
        compiled = None
    finally:
        numba.config.CACHE_DIR = users_own
    # Failing ours, numba takes a folder of its own, where it would not notice a changed callee.
    if not extending.is_jitted(compiled) or not folder or folder not in Path(compiled.stats.cache_path or "").parents:
        return numba.njit(**options)(function)
    compiled.compile = functools.partial(_compile_and_save, compiled, compiled.compile, folder)
    return compiled


def _compile_and_save(compiled: Any, compile_for: Callable[[Any], Any], folder: Path, signature: Any) -> Any:
    started, misses = time.time(), compiled.stats.cache_misses.total()
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        result = compile_for(signature)
    except OSError as error:
        _say_once(f"the simulator cannot be saved in {folder}: {error.strerror}. It will be compiled again")
        return compile_for(signature)  # numba has kept the code that it could not save
    finally:
        gc.set_threshold(*thresholds)
    if compiled.stats.cache_misses.total() > misses:
        _write_checksums(folder, started)
    return result


@functools.cache
def _say_once(message: str) -> None:
    print(f"qahc: {message}", file=sys.stderr)


@functools.cache
def _folder() -> Path | None:
    beside_source, name = _PACKAGE / "__pycache__", _PREFIX + _source_digest()
    for home in filter(None, (numba.config.CACHE_DIR, beside_source, platformdirs.user_cache_dir("qahc"))):
        folder = Path(home, name, f"{sys.implementation.cache_tag}-numba-{numba.__version__}-{_cpu()}")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            _delete_damaged(folder)
        except OSError:
            continue
        if home == beside_source:  # the other homes may serve other installations too
            _delete_unused(folder.parent)
        return folder
    return None


def _cpu() -> str:
    features = [
        numba.config.CPU_NAME,
        numba.config.CPU_FEATURES,
        bool(numba.config.ENABLE_AVX),
        binding.get_process_triple(),
    ]
    with contextlib.suppress(RuntimeError):  # on some platforms LLVM cannot tell
        features.append(sorted(binding.get_host_cpu_features().items()))
    return f"{binding.get_host_cpu_name()}-{zlib.crc32(repr(features).encode()):08x}"


def _delete_unused(own: Path) -> None:
    """Delete the old folders of earlier source. A recent one may serve a job that started before the change."""
    with contextlib.suppress(OSError):
        os.utime(own)
        for other in own.parent.glob(f"{_PREFIX}*"):
            if other.stat().st_mtime < time.time() - _KEPT_FOR:
                shutil.rmtree(other, ignore_errors=True)


def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(path for folder in KERNEL_FOLDERS for path in (_PACKAGE / folder).rglob("*.py")):
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()[:16]


def _cache_files(folder: Path) -> list[Path]:
    """Numba's indexes (.nbi) and code (.nbc)."""
    return list(folder.glob("*/*.nb[ic]"))


def _checksum_path(file: Path) -> Path:
    return file.with_name(f"{file.name}.crc")


def _checksum(file: Path) -> bytes:
    return b"%08x" % zlib.crc32(file.read_bytes())


def _delete_damaged(folder: Path) -> None:
    for file in _cache_files(folder):
        with contextlib.suppress(FileNotFoundError):
            if _checksum_path(file).read_bytes() == _checksum(file):
                continue
        file.unlink(missing_ok=True)


def _write_checksums(folder: Path, since: float) -> None:
    for file in _cache_files(folder):
        with contextlib.suppress(OSError):  # without its checksum, a file is only compiled again
            if os.path.getmtime(file) >= since - _CLOCK_SLACK:
                _checksum_path(file).write_bytes(_checksum(file))


class _Explanation(event.Listener):
    """Says once why the first run is slow."""

    def on_start(self, happening: event.Event) -> None:
        if happening.data["dispatcher"].py_func.__module__.startswith("qahc_"):
            _say_once("compiling part of the simulator (up to a minute, and only once)")

    def on_end(self, happening: event.Event) -> None:
        pass


event.register("numba:compile", _Explanation())
