"""Kernels that are compiled on their own, and that other kernels call by their address.

Numba copies a kernel's callees into it and optimises them all again, so each level above a large kernel costs seconds,
and each branch is compiled whether it is taken or not. A separate kernel is compiled once, when it is first reached.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates

from qahc_env.compiled.jit import kernel

_Function = TypeVar("_Function", bound=Callable[..., None])


def separate_kernel(function: _Function) -> _Function:
    """A kernel that is called by its address. It must be defined at module level, and return nothing."""
    compiled = kernel(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> None:
        compiled(*arguments)

    vars(call)["compiled"] = compiled

    class Typing(templates.AbstractTemplate):
        key = call

        def generic(self, arguments: tuple[Any, ...], keywords: Any) -> Any:
            return types.none(*map(types.unliteral, arguments))

    templates.infer_global(call, types.Function(Typing))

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
