"""Adding to the cells that the lanes name. Lanes may name the same one, so each takes its turn.

The cells are found in a vector stage, and added to in a later scalar one. Within one stage, each addition
would wait for the arithmetic that gives its address.
"""

from collections.abc import Callable, Sequence

from llvmlite import ir

from metapop.vector.lanes import Bits, Lanes
from metapop.vector.loops import INT, emitter

_WORD = ir.IntType(32)
# Is given a table's address, in the later stage.
Addition = Callable[[ir.Value], None]


def counting_at(cells: Lanes) -> Addition:
    """Add 1 to counts of 32 bits. `cells` come from `in_low_word`."""
    builder, kept = emitter().builder, _kept(cells.as_bits().code)

    def add(table: ir.Value) -> None:
        count = builder.gep(builder.inttoptr(table, _WORD.as_pointer()), [_low_word(kept())])
        builder.store(builder.add(builder.load(count), _WORD(1)), count)

    return add


def adding_at(cells: Lanes, terms: Sequence[Bits]) -> Addition:
    """Add to a table of 64-bit integers, four at a time. Each cell has an entry for each term."""
    builder, kept = emitter().builder, _kept(cells.as_bits().code)
    fours = {k: _kept(_interleaved(terms[k : k + 4])) for k in range(0, len(terms), 4)}

    def add(table: ir.Value) -> None:
        offset = builder.mul(_low_word(kept()), INT(len(terms)))
        entries = builder.gep(builder.inttoptr(table, INT.as_pointer()), [offset])
        for first, four in fours.items():
            kind = ir.VectorType(INT, min(4, len(terms) - first)).as_pointer()
            sums = builder.bitcast(builder.gep(entries, [INT(first)]), kind)
            term = builder.load(builder.bitcast(four(), kind), align=8)
            builder.store(builder.add(builder.load(sums, align=8), term), sums, align=8)

    return add


def _interleaved(terms: Sequence[Bits]) -> ir.Value:
    """Return four entries for each lane, with repeats if there are fewer terms."""
    shuffle, width = emitter().builder.shuffle_vector, emitter().width
    a, b, c, d = ([term.code for term in terms] * 4)[:4]
    both = ir.VectorType(_WORD, 2 * width)(list(range(2 * width)))
    order = ir.VectorType(_WORD, 4 * width)([k * width + lane for lane in range(width) for k in range(4)])
    return shuffle(shuffle(a, b, both), shuffle(c, d, both), order)


def _kept(vector: ir.Value) -> Callable[[], ir.Value]:
    """Keep a vector, and return how to point to its first entry in a later stage."""
    loop = emitter()
    buffer = loop.buffer(INT, vector.type.count // loop.width)
    loop.builder.store(vector, loop.builder.bitcast(buffer(), vector.type.as_pointer()), align=8)
    return buffer


def _low_word(entry: ir.Value) -> ir.Value:
    builder = emitter().builder
    return builder.zext(builder.load(builder.bitcast(entry, _WORD.as_pointer())), INT)
