"""A binomial variable for each column. Those whose proposal is in doubt go on in a table of their own."""

import numpy as np
from llvmlite import ir

from metapop.engine.blocks.columns import gather, list_below, scatter
from metapop.engine.blocks.draws import RANDOM_WIDTH, counted_words
from metapop.engine.blocks.job import Lot, Scratch
from metapop.vector import philox
from metapop.vector.binomial import is_accepted, proposal
from metapop.vector.compiler import inlined, outlined, unsigned_range
from metapop.vector.instructions import lesser, where
from metapop.vector.lanes import Bits, Lanes, Mask, Rows
from metapop.vector.loops import emitter
from metapop.vector.primitives import copy, fill, primitive, subtract

# Streams of one purpose: so many for each variable, one for each attempt.
ATTEMPTS = 1 << 10
ID, INDEX, TRIALS, HIT, MISS, DRAWN, DOUBT = map(int, Lot)


def _smaller_side(lots: Rows) -> tuple[Lanes, Mask]:
    """Its chance, and whether it is that of a miss."""
    hit, miss = lots[HIT], lots[MISS]
    least = lesser(hit, miss)
    return where(least > 0.0, least / (hit + miss), 0.0), hit > miss


@primitive(width=RANDOM_WIDTH)
def _propose(count: ir.Value, seed: ir.Value, stream: ir.Value, lots: Rows) -> None:
    with emitter().each_vector(count, staged=True):
        words = counted_words(Bits.of(seed), lots[ID], lots[INDEX], Bits.of(stream))
        chance, of_misses = _smaller_side(lots)
        drawn, height = proposal(lots[TRIALS], chance, philox.uniform(*words[:2]), philox.uniform(*words[2:]))
        lots[DRAWN] = where(of_misses, lots[TRIALS] - drawn, drawn)
        lots[DOUBT] = -height


@primitive()
def _judge(count: ir.Value, lots: Rows) -> None:
    with emitter().each_vector(count, staged=True):
        chance, of_misses = _smaller_side(lots)
        drawn = where(of_misses, lots[TRIALS] - lots[DRAWN], lots[DRAWN])
        lots[DOUBT] = where(is_accepted(lots[TRIALS], chance, drawn, -lots[DOUBT]), 0.0, lots[DOUBT])


@outlined
def draw_binomials(
    lots: np.ndarray,
    doubts: np.ndarray,
    columns: np.ndarray,
    bits: np.ndarray,
    count: int,
    seed: int,
    stream: int,
) -> None:
    """Fill the row DRAWN of `lots`. The row DOUBT and the other arrays are scratch."""
    homes, kept, table, attempt = columns[0], columns[1], lots, 0
    while count:
        _propose(count, seed, stream + attempt, table)
        if attempt:
            scatter(lots[DRAWN], doubts[DRAWN], homes, count)
        else:
            count = list_below(lots[DOUBT], 0.0, count, bits, homes)
            for row in range(len(doubts)):
                gather(doubts[row], lots[row], homes, count)
        _judge(count, doubts)
        count = list_below(doubts[DOUBT], 0.0, count, bits, kept)
        for row in range(DRAWN):
            gather(doubts[row], doubts[row], kept, count)
        gather(homes, homes, kept, count)
        table, attempt = doubts, attempt + 1


@inlined
def draw_lots(scratch: Scratch, count: int, seed: int, stream: int, which: int) -> None:
    """On the first of `scratch.lots`. `which` tells apart the variables that share an ID and an index."""
    lots, stream = scratch.lots, stream + which * ATTEMPTS
    draw_binomials(lots[0], lots[1], scratch.columns, scratch.due_bits, count, seed, stream)


@outlined
def draw_multinomials(
    scratch: Scratch,
    count: int,
    seed: int,
    stream: int,
    first: int,
    trials: np.ndarray,
    chances: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The numbers drawn replace the rows of `chances`. `first` is as `which` above. `sums` are scratch."""
    lots, d = scratch.lots[0], len(chances)
    copy(count, lots[TRIALS], trials)
    fill(count, sums[0], 0.0)
    for row in range(1, d):
        for k in unsigned_range(0, count):
            sums[row, k] = sums[row - 1, k] + chances[row - 1, k]
    # From the last row down, each against the sum of those before it.
    for row in range(d - 1, 0, -1):
        copy(count, lots[HIT], chances[row])
        copy(count, lots[MISS], sums[row])
        draw_lots(scratch, count, seed, stream, first + row)
        copy(count, chances[row], lots[DRAWN])
        subtract(count, lots[TRIALS], lots[DRAWN])
    copy(count, chances[0], lots[TRIALS])
