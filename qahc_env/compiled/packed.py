"""Named arrays and scalars packed into one buffer, which Python and kernels read by the same names.

An instance of a `Packed` class is called a pack here. A kernel receives it as one pointer, so calls are cheap. Copying
a pack is copying its bytes, so state is a value.
"""

import math
import typing
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numba
import numpy as np
import numpy.rec  # unless it is loaded, cloudpickle copies the class of our tables, and the copy is broken
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

Floats = Annotated[np.ndarray, np.dtype(np.float64), 1]
Floats32 = Annotated[np.ndarray, np.dtype(np.float32), 1]
Ints = Annotated[np.ndarray, np.dtype(np.int64), 1]
Matrix = Annotated[np.ndarray, np.dtype(np.float64), 2]
Matrix32 = Annotated[np.ndarray, np.dtype(np.float32), 2]

_ALIGNMENT = 64
_WORD = 8


def record(**columns: type) -> np.dtype:
    """The row type of a table. A pack declares such a table as `Annotated[Any, ROW, 1]`."""
    return np.dtype(list(columns.items()), align=True)


def table(row: np.dtype, count: int, /, **columns: Any) -> Any:
    """A table of zeros, but for the columns given."""
    rows = np.zeros(count, row).view(np.recarray)
    for name, values in columns.items():
        rows[name] = values
    return rows


class _Field(NamedTuple):
    word: int  # in the header: a scalar's value, or an offset followed by the shape
    kind: Any  # a dtype, or the class of a nested pack
    ndim: int


class Packed:
    """Base of a pack: annotate the fields as in a dataclass. Scalars that are not given start at zero.

    `repeat(n)` stacks copies. In Python each field of a stack has a leading axis; a kernel picks one with `copy_at`.
    """

    _fields: ClassVar[dict[str, _Field]]
    _header_words: ClassVar[int]
    _numba_type_: ClassVar[Any]
    _buffer: np.ndarray

    def __init_subclass__(cls) -> None:
        cls._fields, word = {}, 1  # word 0 holds the size in bytes
        for name, hint in cls.__annotations__.items():
            kind, ndim = typing.get_args(hint)[1:] if typing.get_origin(hint) is Annotated else (hint, 0)
            cls._fields[name] = _Field(word, np.dtype(kind) if kind in (int, float, bool) else kind, ndim)
            word += 1 + ndim
        cls._header_words = word
        cls._numba_type_ = _PackType(cls)

    def __init__(self, **values: Any) -> None:
        header = np.zeros(self._header_words, np.int64)
        size, parts = _padded(header.nbytes), []
        for name, (word, kind, ndim) in self._fields.items():
            if ndim:
                part = np.ascontiguousarray(values.pop(name), kind)
                header[word + 1 : word + 1 + ndim] = part.shape
            elif isinstance(kind, type):
                part = values.pop(name)._buffer
            else:
                continue
            header[word] = size
            parts.append((size, part.reshape(-1).view(np.uint8)))
            size += _padded(part.nbytes)
        header[0] = size
        self._adopt(_aligned_bytes((size,)))
        for offset, content in [(0, header.view(np.uint8)), *parts]:
            self._buffer[offset : offset + content.size] = content
        for name, scalar in values.items():
            setattr(self, name, scalar)

    def __getattr__(self, name: str) -> Any:
        view = self._view(name)
        return view.item() if isinstance(view, np.ndarray) and view.ndim == 0 else view

    def __setattr__(self, name: str, value: Any) -> None:
        view = self._view(name)
        if isinstance(view, Packed):
            view.assign(value)
        else:
            view[...] = value

    def __reduce__(self) -> tuple[Any, ...]:
        return self._copy_of, (self._buffer,)

    @classmethod
    def empty(cls) -> Self:
        """A pack whose arrays have no entries, to stand for a part that is not used."""
        arrays = {name: np.zeros([0] * ndim, kind) for name, (_, kind, ndim) in cls._fields.items() if ndim}
        packs = {name: field.kind for name, field in cls._fields.items() if isinstance(field.kind, type)}
        return cls(**arrays, **{name: typing.cast(Packed, kind).empty() for name, kind in packs.items()})

    @property
    def nbytes(self) -> int:
        return self._buffer.nbytes

    def copy(self) -> Self:
        return self._copy_of(self._buffer)

    def repeat(self, count: int) -> Self:
        return self._copy_of(np.broadcast_to(self._buffer, (count, self._buffer.shape[-1])))

    def at(self, index: int) -> Self:
        """One copy of a stack, sharing its memory."""
        return self._over(self._buffer[index])

    def assign(self, other: Self) -> None:
        self._buffer[...] = other._buffer

    @classmethod
    def _copy_of(cls, buffer: np.ndarray) -> Self:
        own = _aligned_bytes(buffer.shape)
        own[...] = buffer
        return cls._over(own)

    @classmethod
    def _over(cls, buffer: np.ndarray) -> Self:
        pack = cls.__new__(cls)
        pack._adopt(buffer)
        return pack

    def _adopt(self, buffer: np.ndarray) -> None:
        self.__dict__.update(_buffer=buffer, _address=buffer.ctypes.data, _views={})

    def _view(self, name: str) -> Any:
        if name not in self._fields:
            raise AttributeError(name)
        if name not in self._views:
            self._views[name] = view = self._make_view(self._fields[name])
            if isinstance(view, Packed) or view.ndim:
                self.__dict__[name] = view  # found at once from now on
        return self._views[name]

    def _make_view(self, field: _Field) -> Any:
        word, kind, ndim = field
        stack = self._buffer.shape[:-1]
        words = self._buffer[(0,) * len(stack)].view(np.int64)
        offset = int(words[word])
        if isinstance(kind, type):
            return typing.cast(Packed, kind)._over(self._buffer[..., offset : offset + words[offset // _WORD]])
        shape = tuple(int(length) for length in words[word + 1 : word + 1 + ndim])
        start = offset if ndim else word * _WORD
        view = self._buffer[..., start : start + math.prod(shape) * kind.itemsize].view(kind).reshape(stack + shape)
        return view.view(np.recarray) if kind.names else view


def _padded(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT


def _aligned_bytes(shape: tuple[int, ...]) -> np.ndarray:
    size = math.prod(shape)
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % _ALIGNMENT
    return raw[skip : skip + size].reshape(shape)


# The rest teaches numba the same layout, through its interface for extensions.

_INT64 = ir.IntType(64)


class _PackType(types.Type):
    def __init__(self, pack: type[Packed]) -> None:
        self.pack = pack
        super().__init__(f"Packed[{pack.__module__}.{pack.__name__}]")

    def type_of(self, name: str) -> Any:
        _, kind, ndim = self.pack._fields[name]
        if isinstance(kind, type):
            return typing.cast(Packed, kind)._numba_type_
        return types.Array(numba.from_dtype(kind), ndim, "C") if ndim else numba.from_dtype(kind)


register_model(_PackType)(models.OpaqueModel)


@extending.infer_getattr
class _FieldTyping(templates.AttributeTemplate):
    key = _PackType

    def generic_resolve(self, pack_type: _PackType, name: str) -> Any:
        return pack_type.type_of(name) if name in pack_type.pack._fields else None


@unbox(_PackType)
def _unbox(pack_type: _PackType, pack: Any, unboxer: Any) -> Any:
    address = unboxer.pyapi.object_getattr_string(pack, "_address")
    pointer = unboxer.pyapi.long_as_voidptr(address)
    unboxer.pyapi.decref(address)
    return NativeValue(pointer)


def _pointer(builder: Any, base: Any, offset: Any, pointee: Any) -> Any:
    return builder.bitcast(builder.gep(base, [offset]), pointee.as_pointer())


def _layout_word(builder: Any, base: Any, word: int) -> Any:
    value = builder.load(_pointer(builder, base, _INT64(word * _WORD), _INT64))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))  # lets LLVM lift it out of loops
    return value


@extending.lower_getattr_generic(_PackType)
def _get_field(context: Any, builder: Any, pack_type: _PackType, base: Any, name: str) -> Any:
    word, kind, ndim = pack_type.pack._fields[name]
    result = pack_type.type_of(name)
    if isinstance(kind, type):
        return builder.gep(base, [_layout_word(builder, base, word)])
    if not ndim:
        pointer = _pointer(builder, base, _INT64(word * _WORD), context.get_data_type(result))
        return context.unpack_value(builder, result, pointer)
    shape = [_layout_word(builder, base, word + 1 + axis) for axis in range(ndim)]
    strides = [_INT64(kind.itemsize)]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(result)(context, builder)
    data = _pointer(builder, base, _layout_word(builder, base, word), array.data.type.pointee)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


@extending.lower_setattr_generic(_PackType)
def _set_scalar(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (pack_type, value_type), (base, value) = signature.args, arguments
    scalar = pack_type.type_of(name)
    pointer = _pointer(builder, base, _INT64(pack_type.pack._fields[name].word * _WORD), context.get_data_type(scalar))
    context.pack_value(builder, scalar, context.cast(builder, value, value_type, scalar), pointer)


@intrinsic
def copy_at(typing_context: Any, stack: Any, index: Any) -> Any:
    """In a kernel: copy `index` of a stack made by `repeat`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        base, position = arguments
        return builder.gep(base, [builder.mul(position, _layout_word(builder, base, 0))])

    return stack(stack, types.int64), generate


@intrinsic
def assign(typing_context: Any, target: Any, source: Any) -> Any:
    """In a kernel: overwrite a pack with another of the same shapes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        cgutils.raw_memcpy(builder, arguments[0], arguments[1], _layout_word(builder, arguments[1], 0), 1)

    return types.none(target, target), generate


@intrinsic
def bring_into_cache(typing_context: Any, pack: Any) -> Any:
    """In a kernel: read a pack from end to end, which is far quicker than to miss each part of it in turn."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        size = _layout_word(builder, arguments[0], 0)
        with cgutils.for_range_slice(builder, _INT64(0), size, _INT64(_ALIGNMENT)) as (offset, _):
            # LLVM would drop a load whose value is not used, unless it is atomic.
            builder.load_atomic(_pointer(builder, arguments[0], offset, _INT64), "monotonic", _WORD)

    return types.none(pack), generate


@intrinsic
def clear(typing_context: Any, pack: Any) -> Any:
    """In a kernel: zero the scalars of a pack."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for word, kind, ndim in pack.pack._fields.values():
            if not ndim and not isinstance(kind, type):
                builder.store(_INT64(0), _pointer(builder, arguments[0], _INT64(word * _WORD), _INT64))

    return types.none(pack), generate
