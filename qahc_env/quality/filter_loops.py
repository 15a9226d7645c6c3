"""The two loops of a linear filter, on several series at once: one in each lane of a vector register.

`series` is taken as one run of steps, each a vector. A loop reads `steps` of them from `source` on, and takes all
earlier ones as zero. It writes as many from `target` on, or if `adds` it adds to them. The two may be the same.
Numba cannot keep vectors in registers from one step to the next, so this file emits the LLVM code itself.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from qahc_env.quality.grid import LANES
from qahc_env.quality.stencil import FUSED, keep_rolled, vector_of

TAPS = 3  # all that a pipe of four cells needs
MOST_STAGES = 3 * LANES  # twelve of AVX2's sixteen registers

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_RUN = (types.int64, types.int64, types.int64, types.boolean)  # source, target, steps and adds


@intrinsic
def convolve(typing_context: Any, series: Any, source: Any, target: Any, steps: Any, adds: Any, taps: Any) -> Any:
    """out[t] is the sum of taps[k] * in[t - k], for a tuple of `TAPS` numbers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        weights = [vector_of(builder, [tap] * LANES) for tap in cgutils.unpack_tuple(builder, arguments[-1])]

        def advance(entering: Any, owed: list[Any]) -> tuple[Any, list[Any]]:
            terms = [builder.fmul(weight, entering, flags=FUSED) for weight in weights]
            sums = [builder.fadd(term, earlier, flags=FUSED) for term, earlier in zip(terms, owed, strict=False)]
            return sums[0], [*sums[1:], terms[-1]]

        _emit_loop(builder, context.make_array(series)(context, builder, arguments[0]), arguments, TAPS - 1, advance)

    return types.none(series, *_RUN, types.UniTuple(types.float64, TAPS)), generate


@intrinsic
def cascade(
    typing_context: Any, series: Any, source: Any, target: Any, steps: Any, adds: Any, stages: Any, stay: Any, gain: Any
) -> Any:
    """Each stage makes out[t] = stay * out[t - 1] + in[t] of the one before, and the last is multiplied by `gain`.

    `stages` is 1, or a multiple of `LANES` up to `MOST_STAGES`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rows = context.make_array(series)(context, builder, arguments[0])
        stay, gain = (vector_of(builder, [number] * LANES) for number in arguments[-2:])

        def advance(entering: Any, held: list[Any]) -> tuple[Any, list[Any]]:
            passed = [entering]
            for content in held:
                passed.append(builder.fadd(builder.fmul(stay, content, flags=FUSED), passed[-1], flags=FUSED))
            return builder.fmul(gain, passed[-1], flags=FUSED), passed[1:]

        done = builder.append_basic_block()
        switch = builder.switch(arguments[-3], done)
        for count in (1, *range(LANES, MOST_STAGES + 1, LANES)):
            case = builder.append_basic_block()
            switch.add_case(arguments[-3].type(count), case)
            builder.position_at_end(case)
            _emit_loop(builder, rows, arguments, count, advance)
            builder.branch(done)
        builder.position_at_end(done)

    return types.none(series, *_RUN, types.int64, types.float64, types.float64), generate


def _emit_loop(builder: Any, series: Any, arguments: Any, count: int, advance: Callable[..., Any]) -> None:
    """`advance` takes a step's input and `count` registers, and gives its output and their next values."""
    source, target, steps, adds = arguments[1:5]
    rows = builder.bitcast(series.data, _VECTOR.as_pointer())
    registers = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(count)]
    with cgutils.for_range(builder, steps) as loop:
        read, write = (builder.gep(rows, [builder.add(first, loop.index)]) for first in (source, target))
        leaving, values = advance(builder.load(read, align=8), [builder.load(register) for register in registers])
        for register, value in zip(registers, values, strict=True):
            builder.store(value, register)
        added = builder.fadd(builder.load(write, align=8), leaving, flags=FUSED)
        builder.store(builder.select(adds, added, leaving), write, align=8)
        latch = builder.block
    keep_rolled(builder.module, latch.terminator)
