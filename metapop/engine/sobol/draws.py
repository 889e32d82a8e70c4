"""The Brownian paths and the first jumps from Sobol points. The stepping code calls these by address.

The points fix each path at some knots, by Lévy's bridge. Rows after the layout's hold its increment from each
knot to the next, and the steps between them share that out, with the normals that Philox has drawn.
"""

import math

import numpy as np
from llvmlite import ir

from metapop.engine.draws import RANDOM_WIDTH, clock_words
from metapop.engine.job import Job, Sobol
from metapop.engine.layout import NOISE_STEPS, Layout
from metapop.scenario.sobol import ID_BYTES, scrambled
from metapop.vector import philox
from metapop.vector.compiler import inlined, outlined, unsigned_range
from metapop.vector.instructions import fma, where
from metapop.vector.lanes import Lanes, Rows
from metapop.vector.loops import emitter
from metapop.vector.normal_quantile import normal_quantile
from metapop.vector.primitives import as_integers, primitive


def sobol_clocks(job: Job, state: np.ndarray, work: np.ndarray, count: int) -> None:
    """In place of `draw_clock`."""
    at, tables, covered = job.layout, job.sobol.tables, job.sobol.candidates
    ids, candidates, chance, clock = (
        state[at.identity],
        state[at.candidates],
        work[at.chance],
        state[at.clock],
    )
    of_chance, of_clock = as_integers(chance), as_integers(clock)
    for k in unsigned_range(0, count):
        first = 2 * min(int(candidates[k]), covered - 1)
        of_chance[k], of_clock[k] = _entry(tables, first, ids[k]), _entry(tables, first + 1, ids[k])
    _to_clocks(count, job.seed, float(covered), ids, candidates, chance, clock)


def tie_noise(job: Job, state: np.ndarray, count: int, first_interval: int) -> None:
    """Turn the independent increments that were just drawn into those of a bridge to the next knot."""
    at, times, knots, segment = job.layout, job.times, job.sobol.knots, 0
    if first_interval == 0:
        _draw_segments(job.sobol, at, times, state, count)
    for interval in range(first_interval, min(first_interval + NOISE_STEPS, len(times) - 1)):
        while knots[segment + 1] <= interval:
            segment += 1
        start, end, knot = times[interval], times[interval + 1], times[knots[segment + 1]]
        share, scale = (end - start) / (knot - start), math.sqrt((knot - end) / (knot - start))
        for channel in range(at.channels):
            noise = state[at.noise + (interval - first_interval) * at.channels + channel]
            _take(count, state[at.state_rows + segment * at.channels + channel], noise, share, scale)


@inlined
def _draw_segments(sobol: Sobol, at: Layout, times: np.ndarray, state: np.ndarray, count: int) -> None:
    """The whole increment, then its halves, their halves and so on. Each is in its first segment's row."""
    knots, rows, ids = sobol.knots, state[at.state_rows :], state[at.identity]
    segments, term, half = len(knots) - 1, 2 * sobol.candidates, 1
    for channel in range(at.channels):
        _draw_normals(sobol.tables, term, ids, count, rows[channel], math.sqrt(times[-1] - times[0]))
        term += 1
    while 2 * half < segments:
        half *= 2
    while half:
        for middle in range(half, segments, 2 * half):
            start, end = times[knots[middle - half]], times[knots[min(middle + half, segments)]]
            cut = times[knots[middle]]
            share = (end - cut) / (end - start)
            for channel in range(at.channels):
                later = rows[middle * at.channels + channel]
                _draw_normals(sobol.tables, term, ids, count, later, math.sqrt(share * (cut - start)))
                _take(count, rows[(middle - half) * at.channels + channel], later, share, 1.0)
                term += 1
        half //= 2


@outlined
def _draw_normals(
    tables: np.ndarray, term: int, ids: np.ndarray, count: int, row: np.ndarray, spread: float
) -> None:
    entries, table, shared, group = as_integers(row), tables[term], np.uint64(0), np.int64(-1)
    for k in unsigned_range(0, count):
        index = np.int64(ids[k]) - 1
        # Neighbours mostly differ in the lowest byte alone.
        if index >> 8 != group:
            shared, group = _of_higher_bytes(table, index), index >> 8
        entries[k] = shared ^ table[0, np.uint64(index & 255)]
    _to_normals(count, row, spread)


@inlined
def _entry(tables: np.ndarray, term: int, identity: float) -> np.uint64:
    index, table = np.int64(identity) - 1, tables[np.uint64(term)]
    return table[0, np.uint64(index & 255)] ^ _of_higher_bytes(table, index)


@inlined
def _of_higher_bytes(table: np.ndarray, index: int) -> np.uint64:
    entry = table[1, np.uint64(index >> 8 & 255)] ^ table[2, np.uint64(index >> 16 & 255)]
    # The entry of a byte that is 0 is 0.
    if index >> 24:
        for byte in range(3, ID_BYTES):
            entry ^= table[byte, np.uint64(index >> 8 * byte & 255)]
    return entry


@primitive(width=RANDOM_WIDTH)
def _to_normals(count: ir.Value, row: Rows, spread: ir.Value) -> None:
    with emitter().each_vector(count, staged=True):
        row[0] = normal_quantile(scrambled(row[0].as_bits())) * Lanes.of(spread)


@primitive(width=RANDOM_WIDTH)
def _to_clocks(
    count: ir.Value, seed: ir.Value, covered: ir.Value, ids: Rows, candidates: Rows, chance: Rows, clock: Rows
) -> None:
    """Philox gives the digits past the 32nd, and all of them once the `covered` candidates are used up."""
    with emitter().each_vector(count, staged=True):
        words = clock_words(seed, ids, candidates)
        for k, row in ((0, chance), (2, clock)):
            point = scrambled(row[0].as_bits()).as_lanes()
            words[k] = where(candidates[0] < Lanes.of(covered), point, words[k].as_lanes()).as_bits()
        emitter().next_stage()
        chance[0] = philox.uniform(*words[:2])
        clock[0] = philox.exponential(*words[2:])


@primitive(width=16)
def _take(count: ir.Value, whole: Rows, part: Rows, share: ir.Value, scale: ir.Value) -> None:
    """`part` comes with its noise. It gets its share of the `whole`, which keeps the rest."""
    with emitter().each_vector(count):
        taken = fma(Lanes.of(share), whole[0], Lanes.of(scale) * part[0])
        whole[0] = whole[0] - taken
        part[0] = taken
