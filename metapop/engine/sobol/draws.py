"""The Brownian paths and the first jumps from Sobol points. The stepping code calls these by address.

The points fix each path at some knots, by Lévy's bridge. Rows after the layout's hold its increments between
knots to come, and the steps up to the next knot share theirs out, with the normals that Philox has drawn.
"""

import math

import numpy as np
from llvmlite import ir

from metapop.engine.blocks.draws import RANDOM_WIDTH, clock_words
from metapop.engine.blocks.job import Job, Sobol
from metapop.engine.blocks.layout import NOISE_STEPS, Layout
from metapop.scenario.starts.sobol import ID_BYTES, scrambled
from metapop.vector import philox
from metapop.vector.compiler import inlined, outlined, unsigned_range
from metapop.vector.instructions import fma, where
from metapop.vector.lanes import Lanes, Rows
from metapop.vector.loops import emitter
from metapop.vector.normal_quantile import normal_quantile
from metapop.vector.primitives import as_integers, primitive, trailing_zeros


def sobol_clocks(job: Job, state: np.ndarray, work: np.ndarray, count: int) -> None:
    """Do what `draw_clock` does, from the Sobol points."""
    at, tables, covered = job.layout, job.sobol.tables, job.sobol.candidates
    ids, candidates = state[at.identity], state[at.candidates]
    chance, clock = work[at.chance], state[at.clock]
    of_chance, of_clock = as_integers(chance), as_integers(clock)
    for k in unsigned_range(0, count):
        first = 2 * min(int(candidates[k]), covered - 1)
        of_chance[k], of_clock[k] = _entry(tables, first, ids[k]), _entry(tables, first + 1, ids[k])
    _to_clocks(count, float(covered), ids, candidates, chance, clock)


def tie_noise(job: Job, state: np.ndarray, count: int, first_interval: int) -> None:
    """Turn the independent increments that were just drawn into those of a bridge to the next knot."""
    at, times, knots, segment = job.layout, job.times, job.sobol.knots, 0
    for interval in range(first_interval, min(first_interval + NOISE_STEPS, len(times) - 1)):
        while knots[segment + 1] <= interval:
            segment += 1
        if knots[segment] == interval:
            _begin_segment(job.sobol, at, times, state, count, segment)
        start, end, knot = times[interval], times[interval + 1], times[knots[segment + 1]]
        share, scale = (end - start) / (knot - start), math.sqrt((knot - end) / (knot - start))
        for channel in range(at.channels):
            noise = state[at.noise + (interval - first_interval) * at.channels + channel]
            _take(count, state[_row(at, segment, channel)], noise, share, scale)


@inlined
def _row(at: Layout, segment: int, channel: int) -> int:
    """Return the row of the increment from a segment's knot on. Segments that share one take turns."""
    return at.state_rows + (trailing_zeros(segment) + 1 if segment else 0) * at.channels + channel


@inlined
def _begin_segment(
    sobol: Sobol, at: Layout, times: np.ndarray, state: np.ndarray, count: int, segment: int
) -> None:
    """Halve the increment that starts here, until the segment's own is left. The later halves wait.

    The terms are numbered from coarse to fine: the whole increment, its halves, their halves and so on.
    """
    knots, ids, first = sobol.knots, state[at.identity], 2 * sobol.candidates
    segments = len(knots) - 1
    for channel in range(0 if segment else at.channels):
        whole = state[_row(at, 0, channel)]
        _draw_normals(sobol.tables, first + channel, ids, count, whole, math.sqrt(times[-1] - times[0]))
    # The increment spans 2 to this power segments, or all that are left.
    for level in range(trailing_zeros(segment) if segment else segments - 1, 0, -1):
        middle = segment + (1 << level - 1)
        if middle >= segments:
            continue
        last = min(2 * middle - segment, segments)
        start, cut, end = times[knots[segment]], times[knots[middle]], times[knots[last]]
        share, term = (end - cut) / (end - start), 1 + (segments - 1 >> level) + (middle >> level)
        for channel in range(at.channels):
            later, spread = state[_row(at, middle, channel)], math.sqrt(share * (cut - start))
            _draw_normals(sobol.tables, first + term * at.channels + channel, ids, count, later, spread)
            _take(count, state[_row(at, segment, channel)], later, share, 1.0)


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
    count: ir.Value, covered: ir.Value, ids: Rows, candidates: Rows, chance: Rows, clock: Rows
) -> None:
    """Let Philox give the digits past the 32nd, and all of them once the `covered` candidates are used up."""
    with emitter().each_vector(count, staged=True):
        words = clock_words(ids, candidates)
        for k, row in ((0, chance), (2, clock)):
            point = scrambled(row[0].as_bits()).as_lanes()
            words[k] = where(candidates[0] < Lanes.of(covered), point, words[k].as_lanes()).as_bits()
        emitter().next_stage()
        chance[0] = philox.uniform(*words[:2])
        clock[0] = philox.exponential(*words[2:])


@primitive(width=16)
def _take(count: ir.Value, whole: Rows, part: Rows, share: ir.Value, scale: ir.Value) -> None:
    """Add to the noise in `part` its share of the `whole`, which keeps the rest."""
    with emitter().each_vector(count):
        taken = fma(Lanes.of(share), whole[0], Lanes.of(scale) * part[0])
        whole[0] = whole[0] - taken
        part[0] = taken
