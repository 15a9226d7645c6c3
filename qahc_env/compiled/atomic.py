"""A counter that threads can share."""

from typing import Any

from numba.core import types
from numba.extending import intrinsic


@intrinsic
def take_number(typing_context: Any, counter: Any) -> Any:
    """In a kernel: return `counter[0]` and add one to it, so that no two threads get the same number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", place, place.type.pointee(1), "monotonic")

    return types.int64(counter), generate
