"""Vector loops that are the same for every scenario, callable from numba functions.

They take arrays for their first row, and read or write `Rows` from there on.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from metapop.vector.instructions import fma, greater, lesser, where
from metapop.vector.lanes import Lanes, Mask, Rows
from metapop.vector.loops import FLOAT, INT, emitter, emitting, register_width
from metapop.vector.numba_internals import populate_array

# Sums run in this many lanes on every processor, so that all add in one order. Four registers take a pass.
_SUM_LANES, _SUM_WIDTH = 32, 4 * register_width()
SUM_TURNS = 16
# Each takes a sum so far and a value, and gives the new sum.
_Terms = Sequence[Callable[[Lanes, Lanes], Lanes]]


def primitive(width: int | None = None, returns: Any = types.none) -> Callable[[Callable[..., Any]], Any]:
    """Make a function on Rows and LLVM scalars callable from numba, on arrays and numbers."""

    def decorate(body: Callable[..., Any]) -> Any:
        def emit(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            args = cgutils.unpack_tuple(builder, packed[0])
            for k, kind in enumerate(signature.args[0]):
                if isinstance(kind, types.Array):
                    args[k] = Rows(
                        builder.ptrtoint(context.make_array(kind)(context, builder, args[k]).data, INT)
                    )
            with emitting(builder, width):
                result = body(*args)
            if isinstance(result, list):
                return context.make_tuple(builder, returns, result)
            return context.get_dummy_value() if result is None else result

        def typer(typing: Any, *args: Any) -> Any:
            return returns(types.StarArgTuple.from_types([types.unliteral(arg) for arg in args])), emit

        typer.__name__ = body.__name__
        return intrinsic(typer)

    return decorate


@primitive()
def call(kernel: ir.Value, count: ir.Value, *tables: Rows) -> None:
    """Run a kernel on `count` columns. The tables are the constants, state, work, and any noise or grids."""
    builder, addresses = emitter().builder, [table.address for table in tables]
    function = builder.inttoptr(kernel, ir.FunctionType(ir.VoidType(), [INT] * 5).as_pointer())
    builder.call(function, [count, *addresses, INT(0)][:5])


@primitive()
def call_back(address: ir.Value) -> None:
    """Call a C function with no arguments."""
    builder = emitter().builder
    builder.call(builder.inttoptr(address, ir.FunctionType(ir.VoidType(), []).as_pointer()), [])


@primitive(returns=types.int64)
def count_up(counter: Rows) -> ir.Value:
    """Add 1 to an integer that threads share, and return what it was."""
    builder = emitter().builder
    return builder.atomic_rmw("add", builder.inttoptr(counter.address, INT.as_pointer()), INT(1), "acq_rel")


@primitive(returns=types.int64)
def read_count(counter: Rows) -> ir.Value:
    """Read one that other threads `count_up`. What they wrote before that is then seen too."""
    builder = emitter().builder
    return builder.load_atomic(builder.inttoptr(counter.address, INT.as_pointer()), "acquire", 8)


@primitive(width=16)
def fill(count: ir.Value, row: Rows, value: ir.Value) -> None:
    with emitter().each_vector(count):
        row[0] = Lanes.of(value)


@primitive(width=16)
def copy(count: ir.Value, row: Rows, source: Rows) -> None:
    with emitter().each_vector(count):
        row[0] = source[0]


@primitive(width=16)
def add(count: ir.Value, row: Rows, source: Rows) -> None:
    with emitter().each_vector(count):
        row[0] += source[0]


@primitive(width=16)
def subtract(count: ir.Value, row: Rows, source: Rows) -> None:
    with emitter().each_vector(count):
        row[0] -= source[0]


@primitive(width=16)
def add_number(count: ir.Value, row: Rows, value: ir.Value) -> None:
    with emitter().each_vector(count):
        row[0] += Lanes.of(value)


def store_bits(mask: Mask, marks: Rows) -> None:
    """Store a bit for each column."""
    builder, bits = emitter().builder, mask.packed()
    address = builder.add(marks.address, builder.lshr(emitter().column, INT(3)))
    builder.store(bits, builder.inttoptr(address, bits.type.as_pointer()))


@primitive(width=16)
def mark_below(count: ir.Value, row: Rows, limit: ir.Value, marks: Rows) -> None:
    with emitter().each_vector(count):
        store_bits(row[0] < Lanes.of(limit), marks)


@primitive(width=_SUM_WIDTH, returns=types.UniTuple(types.float64, 2))
def shifted_sums(count: ir.Value, row: Rows, shift: ir.Value, by_turn: Rows) -> list[ir.Value]:
    """Return Σ (shift - v) and Σ (shift - v)². `by_turn` gets the first sum over each `SUM_TURNS`th v."""
    builder, terms = emitter().builder, [operator.add, lambda total, value: fma(value, value, total)]
    sums, squares = (_halved(parts, builder.fadd, SUM_TURNS) for parts in _by_lane(count, row, shift, terms))
    first = builder.inttoptr(by_turn.address, FLOAT.as_pointer())
    for k, part in enumerate(sums):
        builder.store(part, builder.gep(first, [INT(k)]))
    return [*_halved(sums, builder.fadd), *_halved(squares, builder.fadd)]


@primitive(width=_SUM_WIDTH, returns=types.UniTuple(types.float64, 2))
def shifted_extremes(count: ir.Value, row: Rows, shift: ir.Value) -> list[ir.Value]:
    """Return the greatest and the least of shift - v and 0."""
    builder = emitter().builder

    def extreme(parts: list[ir.Value], order: str) -> ir.Value:
        return _halved(parts, lambda a, b: builder.select(builder.fcmp_ordered(order, a, b), a, b))[0]

    return list(map(extreme, _by_lane(count, row, shift, [greater, lesser]), "><"))


def _by_lane(count: ir.Value, row: Rows, shift: ir.Value, terms: _Terms) -> list[list[ir.Value]]:
    extract = emitter().builder.extract_element
    passes = [_lane_sums(count, row, shift, first, terms) for first in range(0, _SUM_LANES, _SUM_WIDTH)]
    return [
        [extract(vector, INT(k)) for vector in vectors for k in range(_SUM_WIDTH)]
        for vectors in zip(*passes, strict=True)
    ]


def _halved(parts: list[ir.Value], joined: Callable[..., ir.Value], until: int = 1) -> list[ir.Value]:
    while (half := len(parts) // 2) >= until:
        parts = list(map(joined, parts[:half], parts[half:]))
    return parts


def _lane_sums(count: ir.Value, row: Rows, shift: ir.Value, first_lane: int, terms: _Terms) -> list[ir.Value]:
    loop, builder = emitter(), emitter().builder
    sums = [cgutils.alloca_once_value(builder, Lanes.of(0.0).code) for _ in terms]

    def accumulate(value: Lanes) -> None:
        for total, added in zip(sums, terms, strict=True):
            builder.store(added(Lanes(builder.load(total)), value).code, total)

    whole = builder.and_(count, INT(-_SUM_LANES))
    with cgutils.for_range_slice(builder, INT(first_lane), whole, INT(_SUM_LANES)) as (loop.column, _):
        accumulate(Lanes.of(shift) - row[0])
    loop.column = builder.add(whole, INT(first_lane))
    left = Lanes.of(builder.sitofp(builder.sub(count, loop.column), FLOAT))
    accumulate(where(Lanes.counting(_SUM_WIDTH) < left, Lanes.of(shift) - row[0], 0.0))
    return [builder.load(pointer) for pointer in sums]


@primitive()
def prefetch(row: Rows) -> None:
    """Start to bring the first entry into the cache."""
    emitter().prefetch(row.address, locality=3)


@primitive()
def add_pair(table: Rows, place: ir.Value, first: ir.Value, second: ir.Value) -> None:
    """Add to two neighbouring entries of a flat array, with one load and one store."""
    builder, pair = emitter().builder, ir.VectorType(FLOAT, 2)
    pointer = builder.inttoptr(builder.add(table.address, builder.shl(place, INT(3))), pair.as_pointer())
    terms = builder.insert_element(builder.insert_element(pair(ir.Undefined), first, INT(0)), second, INT(1))
    builder.store(builder.fadd(builder.load(pointer, align=8), terms), pointer, align=8)


@primitive()
def gather_pairs(count: ir.Value, table: Rows, length: ir.Value, places: Rows, out: Rows) -> None:
    """Fill two rows from the first two entries of a table's rows of this length. `places` are 32-bit.

    `count` is of whole vectors. One load brings both entries, which beats the processor's own gather.
    """
    builder, width, word = emitter().builder, emitter().width, ir.IntType(32)

    def picked(a: ir.Value, b: ir.Value, lanes: range) -> ir.Value:
        return builder.shuffle_vector(a, b, ir.VectorType(word, len(lanes))(list(lanes)))

    with emitter().each_vector(count):
        parts, first = [], builder.inttoptr(places.address, word.as_pointer())
        for lane in range(width):
            place = builder.load(builder.gep(first, [builder.add(emitter().column, INT(lane))]))
            offset = builder.mul(builder.zext(place, INT), builder.shl(length, INT(3)))
            pair = builder.inttoptr(builder.add(table.address, offset), ir.VectorType(FLOAT, 2).as_pointer())
            parts.append(builder.load(pair, align=8))
        while len(parts) > 2:
            parts = [
                picked(a, b, range(2 * a.type.count)) for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        for row in range(2):
            out[row] = Lanes(picked(parts[0], parts[1], range(row, 2 * width, 2)))


@intrinsic
def as_integers(typing: Any, row: Any) -> Any:
    """Return what `row.view(np.int64)` gives, which is slow to compile."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        old = context.make_array(row)(context, builder, args[0])
        new = context.make_array(signature.return_type)(context, builder)
        data = builder.bitcast(old.data, new.data.type)
        return populate_array(new, data, old.shape, old.strides, old.itemsize, meminfo=None)._getvalue()

    return row.copy(dtype=types.int64)(row), emit


@intrinsic
def trailing_zeros(typing: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.false_bit)

    return types.int64(types.int64), emit


@intrinsic
def bits_set(typing: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def bits_of(typing: Any, value: Any) -> Any:
    return types.uint64(types.float64), lambda context, builder, _, args: builder.bitcast(args[0], INT)
