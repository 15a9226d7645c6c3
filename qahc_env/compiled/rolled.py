"""A hint for kernels whose loops are short."""

from typing import Any

from numba import types
from numba.extending import intrinsic


@intrinsic
def keep_loops_rolled(typing_context: Any) -> Any:
    """In a kernel: stop LLVM from unrolling its loops, which is slow to compile and makes short loops slower."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.function.attributes.add("optsize")

    return types.none(), generate
