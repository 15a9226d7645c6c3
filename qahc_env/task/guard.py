"""Keep an environment to one thread at a time. Kernels release the GIL and check no bounds, so two would crash."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

_Method = TypeVar("_Method", bound=Callable[..., Any])


class Guard:
    """A lock that can be copied and pickled: the copy is another lock, and is free."""

    def __init__(self) -> None:
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Guard, ()


def in_use(method: str) -> RuntimeError:
    return RuntimeError(
        f"{method}() was called while another thread was using this environment. "
        "Give each thread its own, or use a vector environment with `threads`"
    )


def one_thread_at_a_time(method: _Method) -> _Method:
    """For a method of an environment, which has a `_guard`. A call that is refused changes nothing."""

    @functools.wraps(method)
    def guarded(self: Any, *arguments: Any, **keywords: Any) -> Any:
        lock = self._guard.lock
        if not lock.acquire(False):
            raise in_use(method.__name__)
        try:
            return method(self, *arguments, **keywords)
        finally:
            lock.release()

    return cast(_Method, guarded)
