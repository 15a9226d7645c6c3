"""The two loops of a linear filter, on two or four series at once: one in each lane of a vector register.

`series` is taken as one row of steps, each of `lanes` values. A `Run` is (source, target, steps, adds). A loop reads
`steps` from `source` on, and takes all earlier ones as zero. It writes as many from `target` on, or if `adds` it adds
to them. The two may be the same.
Numba cannot keep vectors in registers from one step to the next, so this file emits the LLVM code itself.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from qahc_env.compiled.blocks import FUSED, shuffle, vector_of
from qahc_env.physics.transport.grid import LANES
from qahc_env.physics.transport.upwind.stencil import cases, keep_rolled

TAPS = 3  # all that a pipe of four cells needs
HALF = LANES // 2
STAGE_REGISTERS = 8  # keep two multipliers busy

Run = tuple[int, int, int, bool]
_RUN = types.Tuple([types.int64, types.int64, types.int64, types.boolean])
_MIDDLE = range(HALF, HALF + LANES)  # the upper half of one register and the lower half of the next
_Advance = Callable[[Any, list[Any]], tuple[Any, list[Any]]]


@intrinsic
def convolve(typing_context: Any, series: Any, lanes: Any, run: Any, taps: Any) -> Any:
    """out[t] is the sum of taps[k] * in[t - k], for a tuple of `TAPS` numbers.

    With two lanes a register holds two steps, so one step beyond the last may be spoilt.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(series)(context, builder, arguments[0]).data
        weights = [vector_of(builder, [tap] * LANES) for tap in cgutils.unpack_tuple(builder, arguments[-1])]
        for lanes in cases(builder, arguments[1], [HALF, LANES]):

            def advance(entering: Any, earlier: list[Any], is_paired: bool = lanes == HALF) -> tuple[Any, list[Any]]:
                before = [shuffle(builder, earlier[0], entering, _MIDDLE), earlier[0]] if is_paired else earlier
                summed = builder.fmul(weights[0], entering, flags=FUSED)
                for weight, values in zip(weights[1:], before, strict=True):
                    summed = _multiply_add(builder, weight, values, summed)
                return summed, [entering, earlier[0]]

            _emit_loop(builder, data, arguments[2], lanes, LANES, [_zeros(LANES)] * 2, 0, advance)

    return types.none(series, types.int64, _RUN, types.UniTuple(types.float64, TAPS)), generate


@intrinsic
def cascade(typing_context: Any, series: Any, lanes: Any, run: Any, stages: Any) -> Any:
    """`stages` is (count, stay, gain). Each makes out[t] = stay * out[t - 1] + in[t] of the one before, and the last is
    multiplied by the gain.

    The count is 1, or a multiple of `LANES` that fits `STAGE_REGISTERS`. Each stage runs a step behind the one before,
    so that none waits for another, and so count - 1 steps beyond the last are read but not used.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(series)(context, builder, arguments[0]).data
        count, *numbers = cgutils.unpack_tuple(builder, arguments[-1])
        for lanes in cases(builder, arguments[1], [HALF, LANES]):
            for stages in cases(builder, count, [1, *range(LANES, STAGE_REGISTERS * LANES // lanes + 1, LANES)]):
                width = lanes if stages <= STAGE_REGISTERS else LANES
                registers, advance = [_zeros(width)] * (stages * lanes // width), _stages(builder, width, *numbers)
                _emit_loop(builder, data, arguments[2], lanes, lanes, registers, stages - 1, advance)

    return types.none(series, types.int64, _RUN, types.Tuple([types.int64, types.float64, types.float64])), generate


def _stages(builder: Any, width: int, stay: Any, gain: Any) -> _Advance:
    """Registers twice as wide as a step have the earlier stages in their upper halves, and the later ones below."""
    stays = vector_of(builder, [stay] * width)

    def advance(entering: Any, held: list[Any]) -> tuple[Any, list[Any]]:
        lanes = entering.type.count
        if lanes < width:
            entering = shuffle(builder, held[-1], shuffle(builder, entering, entering, range(width)), _MIDDLE)
        held = [_multiply_add(builder, stays, *pair) for pair in zip(held, [entering, *held], strict=False)]
        last = shuffle(builder, held[-1], held[-1], range(lanes))
        return builder.fmul(vector_of(builder, [gain] * lanes), last, flags=FUSED), held

    return advance


def _emit_loop(
    builder: Any, data: Any, run: Any, lanes: int, width: int, values: list[Any], lag: int, advance: _Advance
) -> None:
    """`advance` takes `width` inputs and the registers. It gives the outputs of `lag` turns ago, and new registers."""
    source, target, steps, adds = cgutils.unpack_tuple(builder, run)
    number, pointer = steps.type, _zeros(width).type.as_pointer()
    read = builder.bitcast(builder.gep(data, [builder.mul(source, number(lanes))]), pointer)
    write = builder.bitcast(builder.gep(data, [builder.mul(target, number(lanes))]), pointer)
    for _ in range(lag):
        values, read = advance(builder.load(read, align=8), values)[1], builder.gep(read, [number(1)])
    registers = [cgutils.alloca_once_value(builder, value) for value in values]
    turns = builder.udiv(builder.add(steps, number(width // lanes - 1)), number(width // lanes))
    with cgutils.for_range(builder, turns) as loop:
        entering, place = builder.load(builder.gep(read, [loop.index]), align=8), builder.gep(write, [loop.index])
        leaving, values = advance(entering, [builder.load(register) for register in registers])
        for register, value in zip(registers, values, strict=True):
            builder.store(value, register)
        added = builder.fadd(builder.load(place, align=8), leaving, flags=FUSED)
        builder.store(builder.select(adds, added, leaving), place, align=8)
        latch = builder.block
    keep_rolled(builder.module, latch.terminator)


def _zeros(width: int) -> Any:
    return ir.VectorType(ir.DoubleType(), width)(None)


def _multiply_add(builder: Any, factor: Any, values: Any, added: Any) -> Any:
    return builder.fadd(builder.fmul(factor, values, flags=FUSED), added, flags=FUSED)
