"""Blocks of eight numbers that kernels compute with at once, in vector registers.

`array[block_at(first)]` reads or writes the block that starts at a multiple of `WIDTH`, and arithmetic on blocks reads
as NumPy's does. The array must be a field of a pack: its last block runs on into the zeros that the pack pads it with.
Numba's own vectoriser gives up on loops over this many arrays, so this file emits the LLVM code itself. It fuses
and reorders nothing unasked, so rounding does not depend on what the optimiser makes of a kernel.
"""

import functools
import operator
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
Indices = Annotated[np.ndarray, np.dtype(np.uint32), 1]  # unsigned, so that numba does not test them for wrapping round

_LANES = 4  # of each of a block's vectors. LLVM makes slow code of masks that are wider than a register
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


def blocks_with(is_wanted: np.ndarray) -> np.ndarray:
    """The first index of each block that has a wanted entry."""
    return np.unique(np.flatnonzero(is_wanted) // WIDTH) * WIDTH


class _Block(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"Block[{element}]")


class _Place(types.Type):
    def __init__(self) -> None:
        super().__init__("PlaceOfBlock")


_FLOATS, _INTS, _MASK = map(_Block, (types.float64, types.int64, types.boolean))


@register_model(_Block)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block: _Block) -> None:
        vector = ir.VectorType(manager.lookup(block.element).get_value_type(), _LANES)
        super().__init__(manager, block, ir.ArrayType(vector, WIDTH // _LANES))


@register_model(_Place)
class _PlaceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, place: _Place) -> None:
        super().__init__(manager, place, _INT64)


def _block_of(builder: Any, numbers: list[Any]) -> Any:
    vectors = [ir.VectorType(numbers[0].type, _LANES)(None)] * (WIDTH // _LANES)
    for at, number in enumerate(numbers):
        vectors[at // _LANES] = builder.insert_element(vectors[at // _LANES], number, _INT32(at % _LANES))
    return cgutils.pack_array(builder, vectors)


def _vectors(context: Any, builder: Any, value: Any, kind: Any, block: _Block) -> list[Any]:
    """The LLVM vectors that make up a block. A plain number is first spread over a block of type `block`."""
    if not isinstance(kind, _Block):
        value = _block_of(builder, [context.cast(builder, value, kind, block.element)] * WIDTH)
    return cgutils.unpack_tuple(builder, value)


def _common_type(*kinds: Any) -> _Block:
    return _FLOATS if any(isinstance(getattr(kind, "element", kind), types.Float) for kind in kinds) else _INTS


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    signature = ir.FunctionType(vectors[0].type, [vector.type for vector in vectors])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"{name}.v{_LANES}f64"), vectors)


def _each(emit: Callable[..., Any], block: _Block) -> Callable[..., Any]:
    """The code that applies `emit(builder, *vectors)` across the arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = [_vectors(context, builder, *pair, block) for pair in zip(arguments, signature.args, strict=True)]
        return cgutils.pack_array(builder, [emit(builder, *vectors) for vectors in zip(*operands, strict=True)])

    return generate


def _define_unary(function: Any, block: _Block, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: lambda operand: block if operand == block else None)
    lower_builtin(function, _Block)(_each(emit, block))


def _define_binary(functions: list[Any], emits: dict[_Block, Callable[..., Any]], result: _Block | None = None) -> None:
    """Teach numba these functions of two blocks, or of a block and a number, for each block type in `emits`."""

    def type_of(left: Any, right: Any) -> _Block | None:
        block = left if isinstance(left, _Block) else right
        fits = isinstance(block, _Block) and block in emits
        if fits and all(kind == block or isinstance(kind, types.Number) for kind in (left, right)):
            return result or block
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        block = next(kind for kind in signature.args if isinstance(kind, _Block))
        return _each(emits[block], block)(context, builder, signature, arguments)

    for function in functions:
        type_callable(function)(lambda context: type_of)
        for operands in ((_Block, _Block), (_Block, types.Number), (types.Number, _Block)):
            lower_builtin(function, *operands)(generate)


def _define_comparison(function: Any, sign: str) -> None:
    """Every comparison with NaN is false."""
    emits = {
        _FLOATS: lambda builder, left, right: builder.fcmp_ordered(sign, left, right),
        _INTS: lambda builder, left, right: builder.icmp_signed(sign, left, right),
    }
    _define_binary([function], emits, _MASK)


def _define_choice(function: Any, sign: str) -> None:
    """As Python's `min` and `max` do, it keeps the first where either is NaN."""
    _define_binary([function], {_FLOATS: lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, b, a), b, a)})


_define_unary(abs, _FLOATS, lambda builder, vector: _call(builder, "llvm.fabs", vector))
_define_unary(operator.neg, _FLOATS, ir.IRBuilder.fneg)
_define_unary(operator.invert, _MASK, lambda builder, mask: builder.xor(mask, mask.type([1] * _LANES)))
_define_binary([operator.add, operator.iadd], {_FLOATS: ir.IRBuilder.fadd, _INTS: ir.IRBuilder.add})
_define_binary([operator.sub], {_FLOATS: ir.IRBuilder.fsub, _INTS: ir.IRBuilder.sub})
_define_binary([operator.mul], {_FLOATS: ir.IRBuilder.fmul})
_define_binary([operator.truediv], {_FLOATS: ir.IRBuilder.fdiv})
_define_binary([operator.and_], {_MASK: ir.IRBuilder.and_})
_define_binary([operator.or_, operator.ior], {_MASK: ir.IRBuilder.or_})
_define_binary([operator.lshift], {_INTS: ir.IRBuilder.shl})
_define_binary([operator.rshift], {_INTS: ir.IRBuilder.lshr})
_define_comparison(operator.lt, "<")
_define_comparison(operator.gt, ">")
_define_comparison(operator.eq, "==")
_define_comparison(operator.ne, "!=")
_define_choice(min, "<")
_define_choice(max, ">")


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _block_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    first = _address(context, builder, signature.args[0], *arguments[:2])
    return builder.bitcast(first, context.get_value_type(_Block(signature.args[0].dtype)).as_pointer())


@type_callable(operator.getitem)
def _type_reading(context: Any) -> Any:
    return lambda array, place: _Block(array.dtype) if isinstance(place, _Place) else None


@lower_builtin(operator.getitem, types.Array, _Place)
def _read(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_block_address(context, builder, signature, arguments), align=8)


@type_callable(operator.setitem)
def _type_writing(context: Any) -> Any:
    return lambda array, place, value: types.none if isinstance(place, _Place) else None


@lower_builtin(operator.setitem, types.Array, _Place, types.Any)
def _write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    vectors = _vectors(context, builder, arguments[2], signature.args[2], _Block(signature.args[0].dtype))
    builder.store(cgutils.pack_array(builder, vectors), _block_address(context, builder, signature, arguments), align=8)


@intrinsic
def block_at(typing_context: Any, first: Any) -> Any:
    return _Place()(types.int64), lambda context, builder, signature, arguments: arguments[0]


@intrinsic
def positions(typing_context: Any, place: Any) -> Any:
    """The index of each number of the block."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        firsts = _vectors(context, builder, arguments[0], types.int64, _INTS)
        offsets = cgutils.unpack_tuple(builder, _block_of(builder, [_INT64(lane) for lane in range(WIDTH)]))
        return cgutils.pack_array(builder, list(map(builder.add, firsts, offsets)))

    return _INTS(place), generate


@intrinsic
def gather(typing_context: Any, values: Any, indices: Any, place: Any) -> Any:
    """`values[indices[place]]`, for `Indices`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _address(context, builder, indices, *arguments[1:])
        wanted = [builder.zext(builder.load(builder.gep(first, [_INT64(lane)])), _INT64) for lane in range(WIDTH)]
        return _block_of(builder, [builder.load(_address(context, builder, values, arguments[0], at)) for at in wanted])

    return _Block(values.dtype)(values, indices, place), generate


@intrinsic
def where(typing_context: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """As `np.where`. With a scalar condition it picks one of two floats, so a formula serves blocks and scalars."""
    if mask != _MASK:
        choice = types.float64(types.boolean, types.float64, types.float64)
        return choice, lambda context, builder, signature, arguments: builder.select(*arguments)
    block = _common_type(chosen, other)
    return block(mask, chosen, other), _each(ir.IRBuilder.select, block)


@intrinsic
def filled(typing_context: Any, number: Any) -> Any:
    return _FLOATS(types.float64), _each(lambda builder, vector: vector, _FLOATS)


@intrinsic
def multiply_add(typing_context: Any, left: Any, right: Any, addend: Any) -> Any:
    """`left * right + addend`, in one instruction where the processor has it."""
    return _FLOATS(left, right, addend), _each(lambda builder, *terms: _call(builder, "llvm.fmuladd", *terms), _FLOATS)


@intrinsic
def reinterpret(typing_context: Any, block: Any) -> Any:
    """The bits of floats as integers, or the reverse."""
    other = _INTS if block == _FLOATS else _FLOATS
    vector = ir.VectorType(_INT64 if block == _FLOATS else ir.DoubleType(), _LANES)
    return other(block), _each(lambda builder, value: builder.bitcast(value, vector), block)


@intrinsic
def block_sum(typing_context: Any, block: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = functools.reduce(builder.fadd, cgutils.unpack_tuple(builder, arguments[0]))
        a, b, c, d = (builder.extract_element(vector, _INT32(lane)) for lane in range(_LANES))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(_FLOATS), generate


@intrinsic
def bits_of(typing_context: Any, mask: Any) -> Any:
    """An integer with a bit for each number of the block, from the lowest: zero where the mask is false throughout."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = _INT64(0)
        for at, vector in enumerate(cgutils.unpack_tuple(builder, arguments[0])):
            own = builder.zext(builder.bitcast(vector, ir.IntType(_LANES)), _INT64)
            bits = builder.or_(bits, builder.shl(own, _INT64(at * _LANES)))
        return bits

    return types.int64(_MASK), generate


@intrinsic
def lowest_bit(typing_context: Any, bits: Any) -> Any:
    """The position of the lowest bit that is set."""
    return types.int64(types.int64), lambda context, builder, _, values: builder.cttz(values[0], cgutils.true_bit)
