"""The upwind stencil on a strip of cells that stays in vector registers for a whole run of steps.

Register r of R holds cells r, R + r, 2R + r, ... of the strip. Each cell's upstream neighbour is then in the same lane
of the register before, and a step needs one shuffle and no access to memory but its inflow and outflow.
Register r is also divided by move^(r + 1), which turns `stay * cell + move * upstream` into one multiply-add.
Numba cannot express that, so this file emits the LLVM code itself.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from qahc_env.quality.grid import LANES

LONGEST_STRIP = 12 * LANES  # twelve of AVX2's sixteen registers
LEAST_MOVE = 1e-24  # its twelfth power must not underflow

# Lanes by length of strip. A step waits for the shuffle unless there are several registers, so short strips are narrow.
_LANES_OF = {
    **dict.fromkeys(range(1, LANES + 1), 1),
    **{length: 2 if length < 6 * LANES else LANES for length in range(2 * LANES, LONGEST_STRIP + 1, LANES)},
}
_INT32, _INT64, _FLOAT = ir.IntType(32), ir.IntType(64), ir.DoubleType()
_FUSED = ("contract",)


@intrinsic
def advect_strip(
    typing_context: Any, cells: Any, direction: Any, length: Any, inflow: Any, outflow: Any, stay: Any, move: Any
) -> Any:
    """For each value of `inflow`: write the last cell to `outflow`, then cell = stay * cell + move * cell upstream.

    The strip starts at `cells[0]` and runs in `direction`, 1 or -1. Its `length` is below `LANES` or a multiple of it.
    `inflow` and `outflow` may be one array.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        cells, inflow, outflow = (
            context.make_array(signature.args[at])(context, builder, arguments[at]) for at in (0, 3, 4)
        )
        done = builder.append_basic_block()
        switch = builder.switch(arguments[2], done)
        for length, lanes in _LANES_OF.items():
            case = builder.append_basic_block()
            switch.add_case(_INT64(length), case)
            builder.position_at_end(case)
            places, count = [cells.data], length // lanes
            for _ in range(1, length):
                places.append(builder.gep(places[-1], [arguments[1]]))
            _emit_strip(builder, [places[at::count] for at in range(count)], inflow, outflow, *arguments[5:])
            builder.branch(done)
        builder.position_at_end(done)

    return types.none(cells, types.int64, types.int64, inflow, outflow, types.float64, types.float64), generate


def _emit_strip(builder: Any, places: list[list[Any]], inflow: Any, outflow: Any, stay: Any, move: Any) -> None:
    width, count = len(places[0]), len(places)
    scales = _powers(builder, move, count, width)
    inverses = _powers(builder, builder.fdiv(_FLOAT(1), move), count, width)
    registers = [cgutils.alloca_once(builder, scale.type) for scale in scales]
    for register, lanes, inverse in zip(registers, places, inverses, strict=True):
        builder.store(builder.fmul(_vector(builder, [builder.load(place) for place in lanes]), inverse), register)
    _emit_steps(builder, registers, inflow, outflow, _vector(builder, [stay] * width), scales[-1])
    for register, lanes, scale in zip(registers, places, scales, strict=True):
        values = builder.fmul(builder.load(register), scale)
        for lane, place in enumerate(lanes):
            builder.store(builder.extract_element(values, _INT32(lane)), place)


def _emit_steps(builder: Any, registers: list[Any], inflow: Any, outflow: Any, stay: Any, last_scale: Any) -> None:
    width = stay.type.count
    rotation = ir.Constant(ir.VectorType(_INT32, width), [width - 1, *range(width - 1)])
    with cgutils.for_range(builder, inflow.nitems) as loop:
        old = [builder.load(register) for register in registers]
        entering = builder.load(builder.gep(inflow.data, [loop.index]))
        last = builder.fmul(old[-1], last_scale)
        rotated = builder.shuffle_vector(last, last, rotation)
        builder.store(builder.extract_element(rotated, _INT32(0)), builder.gep(outflow.data, [loop.index]))
        upstream = [builder.insert_element(rotated, entering, _INT32(0)), *old[:-1]]
        for at in reversed(range(len(registers))):
            kept = builder.fmul(stay, old[at], flags=_FUSED)
            builder.store(builder.fadd(kept, upstream[at], flags=_FUSED), registers[at])


def _powers(builder: Any, base: Any, count: int, width: int) -> list[Any]:
    """The first `count` powers, each in every lane."""
    powers = [_vector(builder, [base] * width)]
    for at in range(1, count):
        powers.append(builder.fmul(powers[at // 2], powers[(at - 1) // 2]))
    return powers


def _vector(builder: Any, scalars: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(_FLOAT, len(scalars)), ir.Undefined)
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, _INT32(lane))
    return vector
