"""A binomial variable for each column. Those whose proposal is in doubt go on in a table of their own."""

import numpy as np
from llvmlite import ir

from metapop.engine.blocks.columns import gather, list_below, scatter
from metapop.engine.blocks.draws import RANDOM_WIDTH, counted_words
from metapop.engine.blocks.job import Binomial, Scratch
from metapop.vector import philox
from metapop.vector.binomial import is_accepted, proposal
from metapop.vector.compiler import outlined, unsigned_range
from metapop.vector.instructions import lesser, where
from metapop.vector.lanes import Bits, Lanes, Mask, Rows
from metapop.vector.loops import emitter
from metapop.vector.primitives import copy, fill, primitive, subtract

# Streams of one purpose: so many for each variable, one for each attempt.
ATTEMPTS = 1 << 10
ID, SEED, INDEX, TRIALS, HIT, MISS, DRAWN, DOUBT = map(int, Binomial)


def _smaller_side(rows: Rows) -> tuple[Lanes, Mask]:
    """Return the lesser of the two chances, and whether it is that of a miss."""
    hit, miss = rows[HIT], rows[MISS]
    least = lesser(hit, miss)
    return where(least > 0.0, least / (hit + miss), 0.0), hit > miss


@primitive(width=RANDOM_WIDTH)
def _propose(count: ir.Value, stream: ir.Value, rows: Rows) -> None:
    with emitter().each_vector(count, staged=True):
        words = counted_words(rows, rows[INDEX], Bits.of(stream))
        chance, of_misses = _smaller_side(rows)
        drawn, height = proposal(rows[TRIALS], chance, philox.uniform(*words[:2]), philox.uniform(*words[2:]))
        rows[DRAWN] = where(of_misses, rows[TRIALS] - drawn, drawn)
        rows[DOUBT] = -height


@primitive()
def _test_acceptance(count: ir.Value, rows: Rows) -> None:
    with emitter().each_vector(count, staged=True):
        chance, of_misses = _smaller_side(rows)
        drawn = where(of_misses, rows[TRIALS] - rows[DRAWN], rows[DRAWN])
        rows[DOUBT] = where(is_accepted(rows[TRIALS], chance, drawn, -rows[DOUBT]), 0.0, rows[DOUBT])


@outlined
def draw_binomials(scratch: Scratch, count: int, stream: int, which: int) -> None:
    """Fill the row DRAWN of the first of `scratch.binomials`.

    `which` tells apart the variables that share an ID and an index.
    """
    rows, undecided, bits = scratch.binomials[0], scratch.binomials[1], scratch.due_bits
    origins, kept, table, attempt = scratch.columns[0], scratch.columns[1], rows, 0
    while count:
        _propose(count, stream + which * ATTEMPTS + attempt, table)
        if attempt:
            scatter(rows[DRAWN], undecided[DRAWN], origins, count)
        else:
            count = list_below(rows[DOUBT], 0.0, count, bits, origins)
            for row in range(len(undecided)):
                gather(undecided[row], rows[row], origins, count)
        _test_acceptance(count, undecided)
        count = list_below(undecided[DOUBT], 0.0, count, bits, kept)
        for row in range(DRAWN):
            gather(undecided[row], undecided[row], kept, count)
        gather(origins, origins, kept, count)
        table, attempt = undecided, attempt + 1


@outlined
def draw_multinomials(
    scratch: Scratch,
    count: int,
    stream: int,
    first: int,
    trials: np.ndarray,
    chances: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Replace the rows of `chances` by the numbers drawn. `first` is as `which` above. `sums` are scratch."""
    rows, d = scratch.binomials[0], len(chances)
    copy(count, rows[TRIALS], trials)
    fill(count, sums[0], 0.0)
    for row in range(1, d):
        for k in unsigned_range(0, count):
            sums[row, k] = sums[row - 1, k] + chances[row - 1, k]
    # From the last row down, each against the sum of those before it.
    for row in range(d - 1, 0, -1):
        copy(count, rows[HIT], chances[row])
        copy(count, rows[MISS], sums[row])
        draw_binomials(scratch, count, stream, first + row)
        copy(count, chances[row], rows[DRAWN])
        subtract(count, rows[TRIALS], rows[DRAWN])
    copy(count, chances[0], rows[TRIALS])
