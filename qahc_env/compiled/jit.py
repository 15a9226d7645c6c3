"""The decorators for compiled kernels: numba's `njit`, with our options and our cache folder."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from qahc_env.compiled.cache import cached

_Function = TypeVar("_Function", bound=Callable[..., Any])

unsigned: Any = np.uint64  # an index of this type spares numba's test for a negative one

# Without numba's runtime (_nrt) there are no reference counts for threads to fight over.
_OPTIONS = {"_nrt": False, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile with strict floating point, at the first call. A kernel releases the GIL and cannot allocate."""
    return _compile(function)


def inline_kernel(function: _Function) -> _Function:
    """A kernel that is always compiled into its caller, because a hot loop calls it."""
    return _compile(function, forceinline=True)


def thin_kernel(function: _Function) -> _Function:
    """A kernel that does little but call a large one. It is pasted into its callers before they are compiled.

    Numba optimises all of a kernel's callees again with it, so each level above the solver costs seconds.
    """
    return _compile(function, inline="always")


def simd_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be reordered and fused, so that its loops vectorise."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def bound(function: Any, *arguments: Any) -> Callable[[], Any]:
    """Bind a kernel to these arguments. Looking their types up at every call would take longer than a small step."""
    return functools.partial(function.compile(tuple(map(numba.typeof, arguments))), *arguments)


def _compile(function: _Function, **options: Any) -> _Function:
    options = _OPTIONS | {"fastmath": False} | options
    # A closure is stored with the kernel that calls it. Its own key would differ in every process.
    return numba.njit(**options)(function) if function.__closure__ else cached(function, options)
