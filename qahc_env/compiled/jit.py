"""The decorators for compiled kernels, and their disk cache."""

import contextlib
import functools
import hashlib
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import caching, event

_Function = TypeVar("_Function", bound=Callable[..., Any])

_SOURCE_ROOT = Path(__file__).parents[2]
_OWN_IMPORT = re.compile(r"^from (qahc_env[\w.]*) import (\w*)", re.MULTILINE)


def kernel(function: _Function) -> _Function:
    """Compile with strict floating point. A kernel releases the GIL and cannot allocate."""
    return _compile(function, fastmath=False)


def inline_kernel(function: _Function) -> _Function:
    """A kernel that is always compiled into its caller, because a hot loop calls it."""
    return _compile(function, fastmath=False, inline=True)


def simd_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be reordered and fused, so that its loops vectorise."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def _compile(function: _Function, fastmath: bool | set[str], inline: bool = False) -> _Function:
    # Without numba's runtime (_nrt) there are no reference counts for threads to fight over.
    dispatcher = numba.njit(
        function,
        _nrt=False,
        nogil=True,
        error_model="numpy",
        fastmath=fastmath,
        no_cfunc_wrapper=True,
        forceinline=inline,
    )
    with contextlib.suppress(RuntimeError):  # no folder is writable: compile on every run
        dispatcher._cache = _ImportAwareCache(function)
    return dispatcher


class _ImportAwareCache(caching.FunctionCache):
    """Numba's own cache misses a change to a callee in another file, and would run the old code."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = caching.IndexDataCacheFile(
            self._cache_path, self._impl.filename_base, _digest_with_imports(function.__module__)
        )


@functools.cache
def _digest_with_imports(module: str) -> bytes:
    path = _SOURCE_ROOT.joinpath(*module.split(".")).with_suffix(".py")
    source = path.read_text("utf-8") if path.is_file() else ""
    imported = [name for origin, first in _OWN_IMPORT.findall(source) for name in (origin, f"{origin}.{first or '_'}")]
    return hashlib.sha256(source.encode() + b"".join(map(_digest_with_imports, imported))).digest()


class _CompileNotice(event.Listener):
    """Says once why the first run is slow."""

    given = False

    def on_start(self, compilation: event.Event) -> None:
        if not self.given and compilation.data["dispatcher"].py_func.__module__.startswith("qahc_env."):
            self.given = True
            print("qahc: compiling the simulator (under a minute; later runs load it from disk)", file=sys.stderr)

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
