"""Eight float32 values that a kernel holds in one vector register.

Numba vectorises a loop only behind checks and before a scalar remainder, which cost more than a series of 12 or 90
steps does. With `Lanes` a loop takes eight values at a time, and runs on into padding. They work with arithmetic,
`min`, `max` and `abs`, and a number beside them stands for eight of itself. The code is plain LLVM, for any processor.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import intrinsic, models, register_model

WIDTH = 8
Lanes = Any

_INT32 = ir.IntType(32)
_VECTOR, _INDICES = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(_INT32, WIDTH)
# Lanes of two vectors, and how far from them lie those that they are added to.
_NEIGHBOURS, _HALVES = ([0, 2, 8, 10, 4, 6, 12, 14], 1), ([0, 1, 2, 3, 8, 9, 10, 11], 4)
_FUSED = ("contract",)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _as_lanes(context: Any, builder: Any, kinds: tuple[Any, ...], values: Any) -> list[Any]:
    def spread(kind: Any, value: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), context.cast(builder, value, kind, types.float32), _INT32(0))
        return builder.shuffle_vector(first, first, _INDICES(0))

    return [value if kind == _LANES else spread(kind, value) for kind, value in zip(kinds, values, strict=True)]


def _lane_by_lane(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, values: emit(
        builder, *_as_lanes(context, builder, signature.args, values)
    )


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _llvm(name: str) -> Callable[..., Any]:
    return lambda builder, *values: _call(builder, f"llvm.{name}.v{WIDTH}f32", *values)


def _define(function: Any, count: int, emit: Callable[..., Any]) -> None:
    """Teach numba a function of `count` values, of which at least one is `Lanes`."""

    @templates.infer_global(function)
    class Typing(templates.AbstractTemplate):
        def generic(self, kinds: tuple[Any, ...], keywords: Any) -> Any:
            return _LANES(*kinds) if len(kinds) == count and _LANES in kinds else None

    mixed = [(_LanesType, types.Number), (_LanesType, types.Boolean), (types.Number, _LanesType)] if count == 2 else []
    for kinds in [(_LanesType,) * count, *mixed]:
        extending.lower_builtin(function, *kinds)(_lane_by_lane(emit))


for _functions, _emit in (
    ((operator.add, operator.iadd), lambda builder, a, b: builder.fadd(a, b, flags=_FUSED)),
    ((operator.sub, operator.isub), lambda builder, a, b: builder.fsub(a, b, flags=_FUSED)),
    ((operator.mul, operator.imul), lambda builder, a, b: builder.fmul(a, b, flags=_FUSED)),
    ((operator.truediv,), lambda builder, a, b: builder.fdiv(a, b)),
    ((operator.pow,), _llvm("pow")),
    ((min,), lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b)),
    ((max,), lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)),
):
    for _function in _functions:
        _define(_function, 2, _emit)
_define(abs, 1, _llvm("fabs"))


@intrinsic
def spread(typing_context: Any, number: Any) -> Any:
    return _LANES(number), _lane_by_lane(lambda builder, lanes: lanes)


@intrinsic
def lane_numbers(typing_context: Any) -> Any:
    """0 to 7."""
    return _LANES(), _lane_by_lane(lambda builder: _VECTOR([float(lane) for lane in range(WIDTH)]))


@intrinsic
def floor(typing_context: Any, lanes: Any) -> Any:
    return _LANES(lanes), _lane_by_lane(_llvm("floor"))


@intrinsic
def where_less(typing_context: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def emit(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)

    return _LANES(left, right, then, otherwise), _lane_by_lane(emit)


@intrinsic
def pick(typing_context: Any, lanes: Any, positions: Any) -> Any:
    """The lane at the whole part of each position, which must be from 0 to below 8."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        indices, picked = builder.fptosi(arguments[1], _INDICES), _VECTOR(None)
        if "+avx2" in context.codegen().magic_tuple()[2]:  # LLVM finds this instruction only outside loops
            return _call(builder, "llvm.x86.avx2.permps", arguments[0], indices)
        for lane in map(_INT32, range(WIDTH)):
            value = builder.extract_element(arguments[0], builder.extract_element(indices, lane))
            picked = builder.insert_element(picked, value, lane)
        return picked

    return _LANES(_LANES, _LANES), generate


@intrinsic
def total(typing_context: Any, lanes: Any) -> Any:
    """The sum of the lanes. A plain number counts eight times."""

    def emit(builder: Any, lanes: Any) -> Any:
        while (half := lanes.type.count // 2) > 0:
            parts = (ir.VectorType(_INT32, half)(list(range(start, start + half))) for start in (0, half))
            lanes = builder.fadd(*(builder.shuffle_vector(lanes, lanes, part) for part in parts))
        return builder.extract_element(lanes, _INT32(0))

    return types.float32(lanes), _lane_by_lane(emit)


@intrinsic
def last_lane(typing_context: Any, lanes: Any) -> Any:
    return types.float32(lanes), _lane_by_lane(lambda builder, lanes: builder.extract_element(lanes, _INT32(WIDTH - 1)))


@intrinsic
def totals(typing_context: Any, array: Any) -> Any:
    """Lane i is the sum of the i-th eight values of a float32 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = (_place(context, builder, array, arguments[0], _INT32(at)) for at in range(0, WIDTH**2, WIDTH))
        rows = [builder.load(place, align=4) for place in places]
        for first, apart in (_NEIGHBOURS, _NEIGHBOURS, _HALVES):
            picks = _INDICES(first), _INDICES([lane + apart for lane in first])
            pairs = zip(rows[::2], rows[1::2], strict=True)
            rows = [builder.fadd(*(builder.shuffle_vector(a, b, lanes) for lanes in picks)) for a, b in pairs]
        return rows[0]

    return _LANES(array), generate


def _place(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [at])
    return builder.bitcast(first, ir.VectorType(context.get_data_type(kind.dtype), WIDTH).as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, at: Any) -> Any:
    """Eight values from index `at` of a contiguous float32 or float64 array. They may lie past either of its ends."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_place(context, builder, array, *arguments), align=4)
        return values if array.dtype == types.float32 else builder.fptrunc(values, _VECTOR)

    return _LANES(array, types.int64), generate


@intrinsic
def store(typing_context: Any, array: Any, at: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _place(context, builder, array, *arguments[:2])
        (values,) = _as_lanes(context, builder, signature.args[2:], arguments[2:])
        if array.dtype == types.float64:
            values = builder.fpext(values, ir.VectorType(ir.DoubleType(), WIDTH))
        builder.store(values, place, align=4)

    return types.none(array, types.int64, lanes), generate
