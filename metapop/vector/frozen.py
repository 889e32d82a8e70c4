"""Named tuples that compiled code reads through a pointer.

numba passes a tuple member by member, and copies it at each mention. With hundreds of members, that
is most of the code that it writes.
"""

import struct
from collections.abc import Iterator
from hashlib import blake2b
from typing import Any, Generic, TypeVar

import numpy as np
from llvmlite import ir
from numba import typeof, types
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from metapop.vector.loops import load_invariant
from metapop.vector.numba_internals import AttributeTemplate, populate_array

T = TypeVar("T")
_WORD = ir.IntType(64)


class FrozenType(types.Type):
    def __init__(self, fields: types.BaseNamedTuple) -> None:
        # By name: the type, and the first word.
        self.members: dict[str, tuple[types.Type, int]] = {}
        self.words = 0
        for name, kind in zip(fields.fields, fields.types, strict=True):
            kind = FrozenType(kind) if isinstance(kind, types.BaseNamedTuple) else kind
            self.members[name] = kind, self.words
            self.words += kind.words if isinstance(kind, FrozenType) else 1 + getattr(kind, "ndim", 0)
        digest = blake2b(repr(self.members).encode(), digest_size=4).hexdigest()
        super().__init__(f"{fields.instance_class.__name__}_{digest}")


class Frozen(Generic[T]):
    """A tuple of numbers, contiguous arrays and such tuples. The arrays' entries may still change."""

    def __init__(self, fields: T) -> None:
        self.fields, self._words = fields, np.array([*_words_of(fields)], np.int64)
        self.address = self._words.ctypes.data


@typeof_impl.register(Frozen)
def _type_of(frozen: Frozen[Any], context: Any) -> FrozenType:
    return FrozenType(typeof(frozen.fields))


def _words_of(value: Any) -> Iterator[int]:
    if isinstance(value, tuple):
        for member in value:
            yield from (member,) if type(member) is int else _words_of(member)
    elif isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        yield from (value.ctypes.data, *value.shape)
    else:
        yield struct.unpack("q", struct.pack("d" if isinstance(value, float) else "q", value))[0]


@register_model(FrozenType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: FrozenType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(FrozenType)
def _unbox(kind: FrozenType, frozen: ir.Value, c: Any) -> NativeValue:
    number = c.pyapi.object_getattr_string(frozen, "address")
    address = c.pyapi.long_as_voidptr(number)
    c.pyapi.decref(number)
    return NativeValue(c.builder.bitcast(address, _WORD.as_pointer()))


@infer_getattr
class _Members(AttributeTemplate):
    key = FrozenType

    def generic_resolve(self, kind: FrozenType, name: str) -> types.Type | None:
        return kind.members[name][0] if name in kind.members else None


@lower_getattr_generic(FrozenType)
def _member(context: Any, builder: ir.IRBuilder, owner: FrozenType, words: ir.Value, name: str) -> ir.Value:
    kind, first = owner.members[name]

    def load(offset: int) -> ir.Value:
        return load_invariant(builder, builder.gep(words, [_WORD(first + offset)], inbounds=True))

    if isinstance(kind, FrozenType):
        return builder.gep(words, [_WORD(first)], inbounds=True)
    if isinstance(kind, types.Float):
        return builder.bitcast(load(0), ir.DoubleType())
    if not isinstance(kind, types.Array):
        return context.cast(builder, load(0), types.int64, kind)
    array, shape = context.make_array(kind)(context, builder), [load(1 + k) for k in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(load(0), array.data.type)
    return populate_array(array, data, shape, strides, itemsize=strides[-1], meminfo=None)._getvalue()
