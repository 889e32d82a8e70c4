"""Operations on Lanes that are one instruction, one branch or one loop."""

from collections.abc import Callable, Sequence
from typing import Any

from metapop.vector.lanes import Bits, Lanes, Mask, llvm
from metapop.vector.loops import FLOAT, INT, emitter, load_invariant

# Adding 2^52 to a smaller whole number leaves it in the low bits. Conversions go this way
# because processors without AVX-512 have no vector instruction for them.
_TWO_52 = 2.0**52
_TWO_52_BITS = 0x4330000000000000


def constant(value: Any) -> Lanes:
    return Lanes.of(value)


def where(condition: Mask, if_true: Any, if_false: Any) -> Lanes:
    return Lanes(emitter().builder.select(condition.code, Lanes.of(if_true).code, Lanes.of(if_false).code))


def isnan(a: Any) -> Mask:
    a = Lanes.of(a)
    return a != a


def absolute(a: Any) -> Lanes:
    return llvm("fabs", a)


def sqrt(a: Any) -> Lanes:
    return llvm("sqrt", a)


def floor(a: Any) -> Lanes:
    return llvm("floor", a)


def copysign(size: Any, sign: Any) -> Lanes:
    return llvm("copysign", size, sign)


def fma(a: Any, b: Any, c: Any) -> Lanes:
    return llvm("fmuladd", a, b, c)


def lesser(a: Any, b: Any) -> Lanes:
    return where(Lanes.of(a) < b, a, b)


def greater(a: Any, b: Any) -> Lanes:
    return where(Lanes.of(a) > b, a, b)


def whole_to_bits(a: Lanes) -> Bits:
    """Convert a whole number from 0 to 2^52 to an integer."""
    return (a + _TWO_52).as_bits() ^ _TWO_52_BITS


def in_low_word(a: Lanes, plus: int) -> Lanes:
    """Return a float whose low 32 bits are the whole number a + plus."""
    return a + (_TWO_52 + plus)


def bits_to_whole(a: Bits, minus: float) -> Lanes:
    """Convert an integer to a float, less `minus`, which is a whole number or -0.5."""
    return (a | _TWO_52_BITS).as_lanes() - (_TWO_52 + minus)


def table_of(field: Any, address: Lanes) -> Lanes:
    return address


def _load(addresses: Any, lane: int) -> Any:
    builder = emitter().builder
    address = builder.extract_element(addresses, INT(lane))
    return load_invariant(builder, builder.inttoptr(address, FLOAT.as_pointer()))


def entry(table: Lanes, index: int) -> Lanes:
    """Return one number of the table at this address, in every lane."""
    return Lanes.repeatable(lambda: Lanes.of(_load(whole_to_bits(table + 8.0 * index).code, 0)).code)


def look_up(table: Lanes, indices: Lanes) -> Lanes:
    addresses, values = whole_to_bits(fma(indices, 8.0, table)).code, Lanes.of(0.0).code
    for lane in range(emitter().width):
        values = emitter().builder.insert_element(values, _load(addresses, lane), INT(lane))
    return Lanes(values)


def patch(values: Sequence[Any], rare: Mask, instead: Callable[[], Sequence[Any]]) -> list[Lanes]:
    """Return `values`, with those of `instead()` where `rare` holds. Other vectors skip its code.

    What `instead` computes exists only inside the branch: it must not be kept for later use.
    """
    builder = emitter().builder
    usual = [Lanes.of(value).code for value in values]
    packed, before = rare.packed(), builder.block
    with emitter().rarely(builder.icmp_unsigned("!=", packed, packed.type(0))):
        mended = [where(rare, new, old).code for new, old in zip(instead(), values, strict=True)]
        branch = builder.block
    merged = [builder.phi(Lanes.vector_type()) for _ in usual]
    for phi, old, new in zip(merged, usual, mended, strict=True):
        phi.add_incoming(old, before)
        phi.add_incoming(new, branch)
    return [Lanes(phi) for phi in merged]


def repeat(
    values: Sequence[Any], goes_on: Callable[..., Mask], step: Callable[..., Sequence[Any]]
) -> list[Lanes]:
    """Apply `step` to all lanes while any `goes_on`. Only for use inside a `patch`, which has no stages."""
    builder = emitter().builder
    first, before = [Lanes.of(value).code for value in values], builder.block
    head, body, end = (builder.append_basic_block() for _ in range(3))
    builder.branch(head)
    builder.position_at_end(head)
    merged = [builder.phi(Lanes.vector_type()) for _ in first]
    packed = goes_on(*map(Lanes, merged)).packed()
    builder.cbranch(builder.icmp_unsigned("!=", packed, packed.type(0)), body, end)
    builder.position_at_end(body)
    later = [Lanes.of(value).code for value in step(*map(Lanes, merged))]
    for phi, old, new in zip(merged, first, later, strict=True):
        phi.add_incoming(old, before)
        phi.add_incoming(new, builder.block)
    builder.branch(head)
    builder.position_at_end(end)
    return [Lanes(phi) for phi in merged]
