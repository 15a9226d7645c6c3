"""The decorators for compiled kernels, and their disk cache."""

import contextlib
import functools
import hashlib
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from llvmlite import binding as llvm
from numba.core import caching, codegen, compiler, event, registry
from numba.core.runtime import rtsys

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
    options = {"nopython": True, "_nrt": False, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return _Kernel(function, options | {"fastmath": fastmath, "forceinline": inline})


class _Kernel(registry.CPUDispatcher):
    """Python calls this; other kernels call its twin, which is left as LLVM code for its caller to finish.

    Numba would otherwise optimise a kernel, and turn it into machine code, again at every level of calls above it.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._twin = registry.CPUDispatcher(
            function, targetoptions=options | {"no_cpython_wrapper": True}, pipeline_class=_TwinCompiler
        )
        super().__init__(function, targetoptions=options)
        with contextlib.suppress(RuntimeError):  # no folder is writable: compile on every run
            self._cache, self._twin._cache = _ImportAwareCache(function, ""), _ImportAwareCache(function, ".twin")

    def __reduce__(self) -> str:
        return self.__qualname__

    @property
    def _numba_type_(self) -> Any:
        return self._twin._numba_type_


class _TwinCompiler(compiler.Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _TwinLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _TwinLibrary(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Keep the code for callers to link, and leave no function to make machine code of."""
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = llvm.Linkage.linkonce_odr
        self._shared_module = self._final_module.clone()
        passes = llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(self._final_module, self._codegen._pass_builder())


class _ImportAwareCache(caching.FunctionCache):
    """Numba's own cache misses a change to a callee in another file, and would run the old code."""

    def __init__(self, function: Callable[..., Any], suffix: str) -> None:
        super().__init__(function)
        self._cache_file = caching.IndexDataCacheFile(
            self._cache_path, self._impl.filename_base + suffix, _digest_with_imports(function.__module__)
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Without first loading all of numba's compiler and SciPy with it, which is half of the start-up time."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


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
