"""The upwind stencil on a strip of cells that stays in vector registers for a whole run of steps.

Register r of R holds cells r, R + r, 2R + r, ... of the strip, from its last lane down. Each cell's upstream neighbour
is then in the same lane of the register before, and a step needs one shuffle and no access to memory but its inflow
and outflow.

The step `stay * cell + move * upstream` is taken as `cell + ratio * upstream`: the caller divides stay^t out of the
inflow and puts it back into the outflow. Every other register is held divided by the ratio, so that half the cells
need one addition and half one multiply-add, and a processor can use its adders and its multipliers at once.
Numba cannot express this, so this file emits the LLVM code itself.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from qahc_env.compiled.blocks import FUSED, shuffle, vector_of
from qahc_env.physics.transport.grid import LANES

LONGEST_STRIP = 12 * LANES  # twelve of AVX2's sixteen registers

# Lanes by length of strip. A step waits for the shuffle unless there are several registers, so short strips are narrow.
_LANES_OF = {
    **dict.fromkeys(range(1, LANES + 1), 1),
    **{length: 2 if length < 6 * LANES else LANES for length in range(2 * LANES, LONGEST_STRIP + 1, LANES)},
}
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_TERMS = 8  # of a geometric series, taken at once


@intrinsic
def advect_strip(
    typing_context: Any, cells: Any, direction: Any, length: Any, series: Any, ratio: Any, scale: Any
) -> Any:
    """Turn the `series` of inflow into that of the last cell, adding `ratio` times its upstream to each cell per step.

    The strip starts at `cells[0]` and runs in `direction`, 1 or -1. Its `length` is below `LANES` or a multiple of it.
    At the end the cells are multiplied by `scale`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        cells, series = (context.make_array(signature.args[at])(context, builder, arguments[at]) for at in (0, 3))
        for length in cases(builder, arguments[2], _LANES_OF):
            places, count = [cells.data], length // _LANES_OF[length]
            for _ in range(1, length):
                places.append(builder.gep(places[-1], [arguments[1]]))
            _emit_strip(builder, [places[length - count + at :: -count] for at in range(count)], series, *arguments[4:])

    return types.none(cells, types.int64, types.int64, series, types.float64, types.float64), generate


def cases(builder: Any, value: Any, choices: Iterable[int]) -> Iterator[int]:
    """Emit a switch on `value`. The code that the caller emits for each choice yielded becomes that case."""
    done = builder.append_basic_block()
    switch = builder.switch(value, done)
    for choice in choices:
        case = builder.append_basic_block()
        switch.add_case(_INT64(choice), case)
        builder.position_at_end(case)
        yield choice
        builder.branch(done)
    builder.position_at_end(done)


def _emit_strip(builder: Any, places: list[list[Any]], series: Any, ratio: Any, scale: Any) -> None:
    width, count = len(places[0]), len(places)
    inverse = vector_of(builder, [builder.fdiv(ratio.type(1), ratio)] * width)
    ratio, scale = vector_of(builder, [ratio] * width), vector_of(builder, [scale] * width)
    divided = [(count - at) % 2 == 0 for at in range(count)]  # never the last, which is the outflow
    square = builder.fmul(ratio, ratio)
    gains = [None if divided[at] else square if at else ratio for at in range(count)]
    registers = [cgutils.alloca_once(builder, ratio.type) for _ in places]
    for register, lanes, is_divided in zip(registers, places, divided, strict=True):
        values = vector_of(builder, [builder.load(place) for place in lanes])
        builder.store(builder.fmul(values, inverse) if is_divided else values, register)
    _emit_steps(builder, registers, gains, series)
    for register, lanes, is_divided in zip(registers, places, divided, strict=True):
        values = builder.fmul(builder.load(register), builder.fmul(scale, ratio) if is_divided else scale)
        for lane, place in enumerate(lanes):
            builder.store(builder.extract_element(values, _INT32(lane)), place)


def _emit_steps(builder: Any, registers: list[Any], gains: list[Any], series: Any) -> None:
    with cgutils.for_range(builder, series.nitems) as loop:
        old = [builder.load(register) for register in registers]
        width = old[0].type.count
        entering = builder.load(builder.gep(series.data, [loop.index]))
        builder.store(builder.extract_element(old[-1], _INT32(0)), builder.gep(series.data, [loop.index]))
        upstream = [shuffle(builder, old[-1], vector_of(builder, [entering] * width), range(1, width + 1)), *old[:-1]]
        for at in reversed(range(len(registers))):
            gained = upstream[at] if gains[at] is None else builder.fmul(gains[at], upstream[at], flags=FUSED)
            builder.store(builder.fadd(old[at], gained, flags=FUSED), registers[at])
        latch = builder.block
    keep_rolled(builder.module, latch.terminator)


def keep_rolled(module: Any, branch: Any) -> None:
    """Stop LLVM from unrolling this loop: a long strip would no longer fit the registers, and take twice the time."""
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, module.add_metadata(["llvm.loop.unroll.disable"]))
    branch.set_metadata("llvm.loop", loop)


@intrinsic
def scale_by_powers(typing_context: Any, source: Any, target: Any, base: Any) -> Any:
    """target[t] = source[t] * base^t. Returns the power that would come next."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, target = (context.make_array(signature.args[at])(context, builder, arguments[at]) for at in (0, 1))
        powers = [ir.DoubleType()(1), arguments[2]]
        for at in range(2, _TERMS + 1):
            powers.append(builder.fmul(powers[at // 2], powers[at - at // 2]))
        start, first = _INT64(0), powers[0]
        for width in (_TERMS, 1):
            factors = builder.fmul(vector_of(builder, powers[:width]), vector_of(builder, [first] * width))
            stride, running = vector_of(builder, [powers[width]] * width), cgutils.alloca_once_value(builder, factors)
            end = builder.and_(source.nitems, _INT64(-width))
            with cgutils.for_range_slice(builder, start, end, _INT64(width)) as (at, _):
                read, write = (builder.bitcast(builder.gep(x.data, [at]), running.type) for x in (source, target))
                builder.store(builder.fmul(builder.load(read, align=8), builder.load(running)), write, align=8)
                builder.store(builder.fmul(builder.load(running), stride), running)
            start, first = end, builder.extract_element(builder.load(running), _INT32(0))
        return first

    return types.float64(source, target, types.float64), generate
