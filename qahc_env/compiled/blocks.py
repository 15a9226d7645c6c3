"""Blocks of eight numbers that kernels compute with at once, in vector registers.

`array[block_at(first)]` reads or writes the block that starts at a multiple of `WIDTH`, and arithmetic on blocks reads
as NumPy's does. The array must be a field of a pack: its last block runs on into the zeros that the pack pads it with.
A number beside a block stands for eight of itself. In double precision nothing is fused or reordered unasked, so
rounding does not depend on what the optimiser makes of a kernel.

`Lanes` are a block of float32, which one register holds. `load` and `store` move them, at any index.

Numba's own vectoriser gives up on loops over many arrays. It also puts checks before a loop and a scalar remainder
after it, which cost more than a series of 12 or 90 steps does. So this file emits plain LLVM code, for any processor.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
Indices = Annotated[np.ndarray, np.dtype(np.uint32), 1]  # unsigned, so that numba does not test them for wrapping round
Lanes = Any

FUSED = ("contract",)
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
# Lanes of two vectors, and how far from them lie those that they are added to.
_NEIGHBOURS, _HALVES = ([0, 2, 8, 10, 4, 6, 12, 14], 1), ([0, 1, 2, 3, 8, 9, 10, 11], 4)


def blocks_with(is_wanted: np.ndarray) -> np.ndarray:
    """The first index of each block that has a wanted entry."""
    return np.unique(np.flatnonzero(is_wanted) // WIDTH) * WIDTH


class _Block(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        # Of each of its vectors. LLVM makes slow code of masks that are wider than a register.
        self.lanes = WIDTH if element == types.float32 else WIDTH // 2
        super().__init__(f"Block[{element}]")


class _Place(types.Type):
    def __init__(self) -> None:
        super().__init__("PlaceOfBlock")


_FLOATS, _INTS, _MASK, _LANES = map(_Block, (types.float64, types.int64, types.boolean, types.float32))
register_model(_Place)(lambda manager, place: models.PrimitiveModel(manager, place, _INT64))


@register_model(_Block)
def _block_model(manager: Any, block: _Block) -> Any:
    vector = ir.VectorType(manager.lookup(block.element).get_value_type(), block.lanes)
    return models.PrimitiveModel(manager, block, ir.ArrayType(vector, WIDTH // block.lanes))


def vector_of(builder: Any, numbers: Sequence[Any]) -> Any:
    vector = ir.VectorType(numbers[0].type, len(numbers))(ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, _INT32(lane))
    return vector


def shuffle(builder: Any, first: Any, second: Any, picked: Sequence[int]) -> Any:
    """The `picked` values of two vectors, which are numbered through `first` and on through `second`."""
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(picked))(list(picked)))


def _vectors(context: Any, builder: Any, value: Any, kind: Any, block: _Block) -> list[Any]:
    """The LLVM vectors that make up a block. A plain number is first spread over a block of type `block`."""
    if isinstance(kind, _Block):
        return cgutils.unpack_tuple(builder, value)
    number = context.cast(builder, value, kind, block.element)
    first = builder.insert_element(ir.VectorType(number.type, block.lanes)(None), number, _INT32(0))
    return [shuffle(builder, first, first, [0] * block.lanes)] * (WIDTH // block.lanes)


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    signature = ir.FunctionType(vectors[0].type, [vector.type for vector in vectors])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}"), vectors)


def _llvm(name: str) -> Callable[..., Any]:
    return lambda builder, *vectors: _call(builder, name, *vectors)


def _each(emit: Callable[..., Any], block: _Block) -> Callable[..., Any]:
    """The code that applies `emit(builder, *vectors)` across the arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = [_vectors(context, builder, *pair, block) for pair in zip(arguments, signature.args, strict=True)]
        return cgutils.pack_array(builder, [emit(builder, *vectors) for vectors in zip(*operands, strict=True)])

    return generate


def _define(functions: list[Any], count: int, emits: dict[_Block, Any], result: _Block | None = None) -> None:
    """Teach numba these functions of `count` blocks, or of a block and a number, for each block type in `emits`."""

    def type_of(*kinds: Any) -> _Block | None:
        block, *others = {kind for kind in kinds if not isinstance(kind, types.Number)} or {None}
        return (result or block) if block in emits and not others else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        block = next(kind for kind in signature.args if isinstance(kind, _Block))
        return _each(emits[block], block)(context, builder, signature, arguments)

    typer = (lambda left, right: type_of(left, right)) if count == 2 else (lambda operand: type_of(operand))
    mixed = [(_Block, types.Number), (types.Number, _Block)] if count == 2 else []
    for function in functions:
        type_callable(function)(lambda context: typer)
        for operands in [(_Block,) * count, *mixed]:
            lower_builtin(function, *operands)(generate)


def _arithmetic(emit: Callable[..., Any]) -> dict[_Block, Any]:
    return {_FLOATS: emit, _LANES: functools.partial(emit, flags=FUSED)}


def _comparison(sign: str) -> dict[_Block, Any]:
    """Every comparison with NaN is false."""
    return {
        _FLOATS: lambda builder, left, right: builder.fcmp_ordered(sign, left, right),
        _INTS: lambda builder, left, right: builder.icmp_signed(sign, left, right),
    }


def _choice(sign: str) -> dict[_Block, Any]:
    """Where either is NaN, it keeps the first, as Python's `min` and `max` do. But `Lanes` keep the second."""
    return {
        _FLOATS: lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, b, a), b, a),
        _LANES: lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), a, b),
    }


_define([abs], 1, {_FLOATS: _llvm("fabs.v4f64"), _LANES: _llvm("fabs.v8f32")})
_define([operator.neg], 1, {_FLOATS: ir.IRBuilder.fneg})
_define([operator.invert], 1, {_MASK: lambda builder, mask: builder.xor(mask, mask.type([1] * _MASK.lanes))})
_define([operator.add, operator.iadd], 2, _arithmetic(ir.IRBuilder.fadd) | {_INTS: ir.IRBuilder.add})
_define([operator.sub], 2, _arithmetic(ir.IRBuilder.fsub) | {_INTS: ir.IRBuilder.sub})
_define([operator.mul], 2, _arithmetic(ir.IRBuilder.fmul))
_define([operator.truediv], 2, {_FLOATS: ir.IRBuilder.fdiv, _LANES: ir.IRBuilder.fdiv})
_define([operator.pow], 2, {_LANES: _llvm("pow.v8f32")})
_define([operator.and_], 2, {_MASK: ir.IRBuilder.and_})
_define([operator.or_], 2, {_MASK: ir.IRBuilder.or_})
_define([operator.lshift], 2, {_INTS: ir.IRBuilder.shl})
_define([operator.rshift], 2, {_INTS: ir.IRBuilder.lshr})
_define([operator.lt], 2, _comparison("<"), _MASK)
_define([operator.gt], 2, _comparison(">"), _MASK)
_define([operator.eq], 2, _comparison("=="), _MASK)
_define([operator.ne], 2, _comparison("!="), _MASK)
_define([min], 2, _choice("<"))
_define([max], 2, _choice(">"))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _block_address(context: Any, builder: Any, kind: Any, array: Any, first: Any) -> Any:
    block = context.get_value_type(_Block(kind.dtype))
    return builder.bitcast(_address(context, builder, kind, array, first), block.as_pointer())


@type_callable(operator.getitem)
def _type_reading(context: Any) -> Any:
    return lambda array, place: _Block(array.dtype) if isinstance(place, _Place) else None


@lower_builtin(operator.getitem, types.Array, _Place)
def _read(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_block_address(context, builder, signature.args[0], *arguments), align=8)


@type_callable(operator.setitem)
def _type_writing(context: Any) -> Any:
    return lambda array, place, value: types.none if isinstance(place, _Place) else None


@lower_builtin(operator.setitem, types.Array, _Place, types.Any)
def _write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    vectors = _vectors(context, builder, arguments[2], signature.args[2], _Block(signature.args[0].dtype))
    place = _block_address(context, builder, signature.args[0], *arguments[:2])
    builder.store(cgutils.pack_array(builder, vectors), place, align=8)


@intrinsic
def block_at(typing_context: Any, first: Any) -> Any:
    return _Place()(types.int64), lambda context, builder, signature, arguments: arguments[0]


@intrinsic
def positions(typing_context: Any, place: Any) -> Any:
    """The index of each number of the block."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        firsts = _vectors(context, builder, arguments[0], types.int64, _INTS)
        offsets = [firsts[0].type(part.tolist()) for part in np.arange(WIDTH).reshape(-1, _INTS.lanes)]
        return cgutils.pack_array(builder, list(map(builder.add, firsts, offsets)))

    return _INTS(place), generate


@intrinsic
def gather(typing_context: Any, values: Any, indices: Any, place: Any) -> Any:
    """`values[indices[place]]`, for `Indices`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _address(context, builder, indices, *arguments[1:])
        wanted = [builder.zext(builder.load(builder.gep(first, [_INT64(lane)])), _INT64) for lane in range(WIDTH)]
        numbers = [builder.load(_address(context, builder, values, arguments[0], at)) for at in wanted]
        halves = numbers[: WIDTH // 2], numbers[WIDTH // 2 :]
        return cgutils.pack_array(builder, [vector_of(builder, half) for half in halves])

    return _Block(values.dtype)(values, indices, place), generate


@intrinsic
def where(typing_context: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """As `np.where`. With a scalar condition it picks one of two floats, so a formula serves blocks and scalars."""
    if mask != _MASK:
        choice = types.float64(types.boolean, types.float64, types.float64)
        return choice, lambda context, builder, signature, arguments: builder.select(*arguments)
    has_floats = any(isinstance(getattr(kind, "element", kind), types.Float) for kind in (chosen, other))
    block = _FLOATS if has_floats else _INTS
    return block(mask, chosen, other), _each(ir.IRBuilder.select, block)


@intrinsic
def filled(typing_context: Any, number: Any) -> Any:
    return _FLOATS(types.float64), _each(lambda builder, vector: vector, _FLOATS)


@intrinsic
def multiply_add(typing_context: Any, left: Any, right: Any, addend: Any) -> Any:
    """`left * right + addend`, in one instruction where the processor has it."""
    return _FLOATS(left, right, addend), _each(_llvm("fmuladd.v4f64"), _FLOATS)


@intrinsic
def reinterpret(typing_context: Any, block: Any) -> Any:
    """The bits of floats as integers, or the reverse."""
    other = _INTS if block == _FLOATS else _FLOATS
    vector = ir.VectorType(_INT64 if block == _FLOATS else ir.DoubleType(), other.lanes)
    return other(block), _each(lambda builder, value: builder.bitcast(value, vector), block)


@intrinsic
def block_sum(typing_context: Any, summed: Any) -> Any:
    """A plain number counts eight times, as `Lanes`."""
    block = summed if isinstance(summed, _Block) else _LANES

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = functools.reduce(builder.fadd, _vectors(context, builder, arguments[0], summed, block))
        while half := vector.type.count // 2:
            vector = builder.fadd(*(shuffle(builder, vector, vector, range(at, at + half)) for at in (0, half)))
        return builder.extract_element(vector, _INT32(0))

    return block.element(summed), generate


@intrinsic
def bits_of(typing_context: Any, mask: Any) -> Any:
    """An integer with a bit for each number of the block, from the lowest: zero where the mask is false throughout."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = _INT64(0)
        for at, vector in enumerate(cgutils.unpack_tuple(builder, arguments[0])):
            own = builder.zext(builder.bitcast(vector, ir.IntType(_MASK.lanes)), _INT64)
            bits = builder.or_(bits, builder.shl(own, _INT64(at * _MASK.lanes)))
        return bits

    return types.int64(_MASK), generate


@intrinsic
def lowest_bit(typing_context: Any, bits: Any) -> Any:
    """The position of the lowest bit that is set."""
    return types.int64(types.int64), lambda context, builder, _, values: builder.cttz(values[0], cgutils.true_bit)


@intrinsic
def spread(typing_context: Any, number: Any) -> Any:
    return _LANES(number), _each(lambda builder, vector: vector, _LANES)


@intrinsic
def lane_numbers(typing_context: Any) -> Any:
    """0 to 7."""
    numbers = ir.VectorType(ir.FloatType(), WIDTH)([float(lane) for lane in range(WIDTH)])
    return _LANES(), lambda context, builder, signature, arguments: cgutils.pack_array(builder, [numbers])


@intrinsic
def floor(typing_context: Any, lanes: Any) -> Any:
    return _LANES(lanes), _each(_llvm("floor.v8f32"), _LANES)


@intrinsic
def where_less(typing_context: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def emit(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)

    return _LANES(left, right, then, otherwise), _each(emit, _LANES)


@intrinsic
def pick(typing_context: Any, lanes: Any, positions: Any) -> Any:
    """The lane at the whole part of each position, which must be from 0 to below 8."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, wanted = (builder.extract_value(argument, 0) for argument in arguments)
        indices = builder.fptosi(wanted, ir.VectorType(_INT32, WIDTH))
        if "+avx2" in context.codegen().magic_tuple()[2]:  # LLVM finds this instruction only outside loops
            return cgutils.pack_array(builder, [_call(builder, "x86.avx2.permps", values, indices)])
        each = [builder.extract_element(indices, _INT32(lane)) for lane in range(WIDTH)]
        return cgutils.pack_array(builder, [vector_of(builder, [builder.extract_element(values, at) for at in each])])

    return _LANES(_LANES, _LANES), generate


@intrinsic
def last_lane(typing_context: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(builder.extract_value(arguments[0], 0), _INT32(WIDTH - 1))

    return types.float32(_LANES), generate


@intrinsic
def totals(typing_context: Any, array: Any) -> Any:
    """Lane i is the sum of the i-th eight values of a float32 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = (_vector_address(context, builder, array, arguments[0], _INT32(row * WIDTH)) for row in range(WIDTH))
        rows = [builder.load(place, align=4) for place in places]
        for first, apart in (_NEIGHBOURS, _NEIGHBOURS, _HALVES):
            picks = first, [lane + apart for lane in first]
            pairs = zip(rows[::2], rows[1::2], strict=True)
            rows = [builder.fadd(*(shuffle(builder, a, b, lanes) for lanes in picks)) for a, b in pairs]
        return cgutils.pack_array(builder, rows)

    return _LANES(array), generate


def _vector_address(context: Any, builder: Any, kind: Any, array: Any, first: Any) -> Any:
    vector = ir.VectorType(context.get_data_type(kind.dtype), WIDTH)
    return builder.bitcast(_address(context, builder, kind, array, first), vector.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, at: Any) -> Any:
    """Eight values from index `at` of a contiguous float32 or float64 array. They may lie past either of its ends."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_vector_address(context, builder, array, *arguments), align=4)
        if array.dtype == types.float64:
            values = builder.fptrunc(values, ir.VectorType(ir.FloatType(), WIDTH))
        return cgutils.pack_array(builder, [values])

    return _LANES(array, types.int64), generate


@intrinsic
def store(typing_context: Any, array: Any, at: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (values,) = _vectors(context, builder, arguments[2], lanes, _LANES)
        if array.dtype == types.float64:
            values = builder.fpext(values, ir.VectorType(ir.DoubleType(), WIDTH))
        builder.store(values, _vector_address(context, builder, array, *arguments[:2]), align=4)

    return types.none(array, types.int64, lanes), generate
