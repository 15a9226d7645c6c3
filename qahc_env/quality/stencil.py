"""The upwind stencil on a strip of cells that stays in vector registers for a whole run of steps.

Register r holds cells r, R + r, 2R + r and 3R + r of a strip of 4R. Each cell's upstream neighbour is then in the same
lane of the register before, and a step needs one shuffle and no access to memory but its inflow and outflow.
Numba cannot express that, so this file emits the LLVM code itself.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from qahc_env.quality.grid import LANES

MOST_REGISTERS = 12  # of AVX2's 16; the rest hold the coefficients

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSED = ("contract",)


@intrinsic
def advect_strip(
    typing_context: Any, cells: Any, direction: Any, registers: Any, inflow: Any, outflow: Any, stay: Any, move: Any
) -> Any:
    """For each value of `inflow`: write the last cell to `outflow`, then cell = stay * cell + move * cell upstream.

    The strip starts at `cells[0]` and runs in `direction`, 1 or -1. `inflow` and `outflow` may be one array.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        cells, inflow, outflow = (
            context.make_array(signature.args[at])(context, builder, arguments[at]) for at in (0, 3, 4)
        )
        done = builder.append_basic_block()
        switch = builder.switch(arguments[2], done)
        for count in range(1, MOST_REGISTERS + 1):
            case = builder.append_basic_block()
            switch.add_case(_INT64(count), case)
            builder.position_at_end(case)
            places = [builder.gep(cells.data, [builder.mul(arguments[1], _INT64(at))]) for at in range(LANES * count)]
            _emit_steps(builder, [places[at::count] for at in range(count)], inflow, outflow, *arguments[5:])
            builder.branch(done)
        builder.position_at_end(done)

    return types.none(cells, types.int64, types.int64, inflow, outflow, types.float64, types.float64), generate


def _emit_steps(builder: Any, places: list[list[Any]], inflow: Any, outflow: Any, stay: Any, move: Any) -> None:
    stay, move = _vector(builder, [stay] * LANES), _vector(builder, [move] * LANES)
    registers = [cgutils.alloca_once(builder, _VECTOR) for _ in places]
    for register, lanes in zip(registers, places, strict=True):
        builder.store(_vector(builder, [builder.load(place) for place in lanes]), register)
    rotation = ir.Constant(ir.VectorType(_INT32, LANES), [LANES - 1, *range(LANES - 1)])
    with cgutils.for_range(builder, inflow.nitems) as loop:
        old = [builder.load(register) for register in registers]
        entering = builder.load(builder.gep(inflow.data, [loop.index]))
        rotated = builder.shuffle_vector(old[-1], old[-1], rotation)
        builder.store(builder.extract_element(rotated, _INT32(0)), builder.gep(outflow.data, [loop.index]))
        upstream = [builder.insert_element(rotated, entering, _INT32(0)), *old[:-1]]
        for at in reversed(range(len(registers))):
            kept = builder.fmul(stay, old[at], flags=_FUSED)
            builder.store(builder.fadd(kept, builder.fmul(move, upstream[at]), flags=_FUSED), registers[at])
    for register, lanes in zip(registers, places, strict=True):
        for lane, place in enumerate(lanes):
            builder.store(builder.extract_element(builder.load(register), _INT32(lane)), place)


def _vector(builder: Any, scalars: list[Any]) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, _INT32(lane))
    return vector
