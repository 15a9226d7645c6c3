"""The decorators for compiled kernels: numba's `njit`, with our options and our cache folder."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates

from qahc_env.compiled.cache import cached

_Function = TypeVar("_Function", bound=Callable[..., Any])

unsigned: Any = np.uint64  # an index of this type spares numba's test for a negative one

# Without numba's runtime (_nrt) there are no reference counts for threads to fight over.
_OPTIONS = {"_nrt": False, "nogil": True, "error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile with strict floating point, at the first call. A kernel releases the GIL and cannot allocate."""
    return _compile(function)


def inline_kernel(function: _Function) -> _Function:
    """A kernel that is always compiled into its caller. To call it from Python, wrap it in `kernel`."""
    return extending.register_jitable(**_OPTIONS, forceinline=True)(function)


def thin_kernel(function: _Function) -> _Function:
    """A kernel that does little but call a large one. It is pasted into its callers, and so adds no level above it."""
    return _compile(function, inline="always")


def simd_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be reordered and fused, so that its loops vectorise."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def bound(function: Any, *arguments: Any) -> Callable[[], Any]:
    """Bind a kernel to these arguments. Looking their types up at every call would take longer than a small step."""
    return functools.partial(function.compile(tuple(map(numba.typeof, arguments))), *arguments)


def _compile(function: _Function, **options: Any) -> _Function:
    return cached(function, _OPTIONS | options)


@extending.intrinsic
def keep_loops_rolled(typing_context: Any) -> Any:
    """In a kernel: stop LLVM from unrolling its loops, which is slow to compile and makes short loops slower."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.function.attributes.add("optsize")

    return types.none(), generate


def separate_kernel(function: _Function) -> _Function:
    """A kernel that is called by its address. It must be defined at module level, and return nothing.

    Numba copies a kernel's callees into it and optimises them all again, so each level above a large one costs seconds,
    and each branch is compiled whether it is taken or not. A separate kernel is compiled once, when first reached.
    """
    compiled = kernel(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> None:
        compiled(*arguments)

    vars(call)["compiled"] = compiled

    class CallTyping(templates.AbstractTemplate):
        key = call

        def generic(self, arguments: tuple[Any, ...], keywords: Any) -> Any:
            return types.none(*map(types.unliteral, arguments))

    templates.infer_global(call, types.Function(CallTyping))

    @extending.lower_builtin(call, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        find = functools.partial(_address_of, function.__module__, function.__name__, signature.args)
        convention = context.call_conv
        kind = convention.get_function_type(types.none, signature.args)
        callee = builder.bitcast(_cached_address(context, builder, find), kind.as_pointer())
        status, result = convention.call_function(builder, callee, types.none, signature.args, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return cast(_Function, call)


def _address_of(module: str, name: str, argument_types: tuple[Any, ...]) -> int:
    compiled = getattr(importlib.import_module(module), name).compiled
    compiled.compile(argument_types)
    result = compiled.overloads[argument_types]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def _cached_address(context: Any, builder: Any, find: Callable[[], int]) -> Any:
    """Emit code that asks Python for an address the first time that it runs in a process."""
    slot = ir.GlobalVariable(builder.module, cgutils.voidptr_t, builder.module.get_unique_name("address"))
    slot.linkage, slot.initializer = "internal", cgutils.voidptr_t(None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        finder = python.unserialize(python.serialize_object(find))
        address = python.call_function_objargs(finder, ())
        python.decref(finder)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
            python.gil_release(lock)
            context.call_conv.return_exc(builder)
        builder.store(python.long_as_voidptr(address), slot)
        python.decref(address)
        python.gil_release(lock)
    return builder.load(slot)
