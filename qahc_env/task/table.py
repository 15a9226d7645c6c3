"""A table of named kernels, which another kernel can call by row number.

A task's actuators, observations, score terms and figures are such tables. Each row is declared once, as a kernel under
a decorator, and the names of entries, `info` and the compiled step are all derived from them.
"""

from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

from qahc_env.compiled.jit import inline_kernel

_Facts = TypeVar("_Facts")
_Function = TypeVar("_Function", bound=Callable[..., Any])


class Declaration(NamedTuple, Generic[_Facts]):
    number: int
    name: str
    facts: _Facts


class KernelTable(Generic[_Facts]):
    def __init__(self) -> None:
        self._rows: list[Declaration[_Facts]] = []
        self._kernels: list[Callable[..., Any]] = []

    def __iter__(self) -> Iterator[Declaration[_Facts]]:
        return iter(self._rows)

    @property
    def names(self) -> list[str]:
        return [row.name for row in self._rows]

    def add(self, facts: _Facts) -> Callable[[_Function], _Function]:
        """A decorator. The function becomes the row's kernel, and its name the row's name."""

        def declare(function: _Function) -> _Function:
            if function.__name__ in self.names:
                raise ValueError(f"{function.__name__} is declared twice")
            self._rows.append(Declaration(len(self._rows), function.__name__, facts))
            self._kernels.append(inline_kernel(function))
            return function

        return declare

    def switch(self) -> Callable[..., Any]:
        """The kernel `(number, *arguments)` that passes the arguments to the kernel of that row."""
        *others, last = self._kernels

        @inline_kernel
        def chosen(number: int, *arguments: Any) -> Any:
            return last(*arguments)

        for number, own in enumerate(others):
            chosen = _either(number, own, chosen)
        return chosen


def _either(own_number: int, own: Callable[..., Any], otherwise: Callable[..., Any]) -> Callable[..., Any]:
    """Numba cannot index a list of kernels, so the switch is a chain of these. The compiler flattens it."""

    @inline_kernel
    def chosen(number: int, *arguments: Any) -> Any:
        return own(*arguments) if number == own_number else otherwise(number, *arguments)

    return chosen
