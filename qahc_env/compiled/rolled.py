"""A hint for kernels whose loops are short."""

from typing import Any

from numba import types
from numba.extending import intrinsic


@intrinsic
def keep_loops_rolled(typing_context: Any) -> Any:
    """In a kernel: LLVM would unroll each loop many times, which is slow to compile and, for a few turns, to run."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.function.attributes.add("optsize")

    return types.none(), generate
