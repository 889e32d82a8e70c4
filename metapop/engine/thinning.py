"""Mutations by thinning, for the subpopulations of a block whose clock runs out within a step.

Their step is redone, cut at each candidate jump, with the Brownian path filled in by a bridge. All of
them take their first candidate together, then those that have a second, and so on.

The pairwise clocks run merged: one stream of candidates at the sum of their bounds, each belonging to a
pair in proportion to its bound. That is the same process, with one clock to store in place of d (d - 1).
"""

import math

import numpy as np

from metapop.engine import job as code
from metapop.engine.compiler import inlined, unsigned_range
from metapop.engine.fault_record import note_fault
from metapop.engine.job import Job, Scratch
from metapop.engine.kernels import FLAG_FIELD, NEGATIVE
from metapop.engine.layout import Layout
from metapop.engine.primitives import (
    add_scaled,
    call,
    cut_noise,
    cut_step,
    draw_clock,
    fill,
    run_clocks,
    set_scaled,
    trailing_zeros,
)


@inlined
def gather_due(
    job: Job, scratch: Scratch, state: np.ndarray, before: np.ndarray, count: int, time: float, step: float
) -> int:
    """Run the clocks, and copy out those that are due, with x and y from `before` the step."""
    at, work, due, due_state, due_work = (
        job.layout,
        scratch.work,
        scratch.due,
        scratch.due_state,
        scratch.due_work,
    )
    run_clocks(count, state[at.clock], work[at.bound], step, scratch.due_bits)
    found = 0
    for word_index in range((count + 63) // 64):
        word = scratch.due_bits[word_index]
        while word:
            due[found] = column = 64 * word_index + trailing_zeros(word)
            found += column < count
            word &= word - 1
    for row in range(at.noise):
        _gather(due_state[row], before[row] if row < at.stepped else state[row], due, found)
    for row in range(at.increment, at.factor if job.local_bounds else at.bound):
        _gather(due_work[row], work[row], due, found)
    fill(found, due_work[at.time], time)
    fill(found, due_work[at.step], step)
    return found


@inlined
def keep_start(at: Layout, state: np.ndarray, work: np.ndarray, count: int) -> None:
    for row in range(at.stepped):
        set_scaled(count, work[row], 1.0, state[row])


@inlined
def _gather(target: np.ndarray, source: np.ndarray, columns: np.ndarray, count: int) -> None:
    for k in unsigned_range(0, count):
        target[k] = source[columns[k]]


@inlined
def _copy_column(
    target: np.ndarray, into: int, source: np.ndarray, out_of: int, first: int, end: int
) -> None:
    for row in unsigned_range(first, end):
        target[row, into] = source[row, out_of]


@inlined
def take_candidates(job: Job, scratch: Scratch, block: int, count: int, events: np.ndarray) -> int:
    """One candidate each for `count` due subpopulations. Returns how many have another, or -1 on a fault."""
    at, state, work = job.layout, scratch.due_state, scratch.due_work
    ids, candidates, step, rest = state[at.identity], state[at.candidates], work[at.step], work[at.rest_step]
    scratch.counts[code.CANDIDATES] += count
    cut_step(count, state[at.clock], work[at.bound], step, rest, candidates)
    draw_clock(count, job.seed, ids, candidates, work[at.chance], state[at.clock])
    for channel in range(at.channels * job.noisy):
        increments = work[at.increment + channel], work[at.rest_increment + channel]
        cut_noise(count, job.seed, channel, ids, candidates, step, rest, increments[0], increments[1])

    for before_candidate in (True, False):
        if not before_candidate:
            keep_start(at, state, work, count)
        call(job.kernels.flow, count, job.constants, state, work)
        if not _all_finite(job, scratch, count):
            return -1
        if before_candidate:
            add_scaled(count, work[at.time], 1.0, step)
            call(job.kernels.rates, count, job.constants, state, work)
            if not _decide(job, scratch, job.is_tracked[block], count, events):
                return -1
            for row in range(1 + at.channels):
                set_scaled(count, work[at.step + row], 1.0, work[at.rest_step + row])
    if job.local_bounds:
        call(job.kernels.bound, count, job.constants, state, work)
    return _copy_back(job, scratch, job.state[block], count)


@inlined
def _all_finite(job: Job, scratch: Scratch, count: int) -> bool:
    at, work = job.layout, scratch.due_work
    flags, combined = work[at.flags].view(np.int64), 0
    for k in unsigned_range(0, count):
        combined |= flags[k]
    if not combined & FLAG_FIELD:
        return True
    for k in unsigned_range(0, count):
        if flags[k] & FLAG_FIELD:
            note_fault(at, scratch.fault, code.BAD_STEP, scratch.due_state, work, work, k)
    return False


@inlined
def _decide(job: Job, scratch: Scratch, is_tracked: np.ndarray, count: int, events: np.ndarray) -> bool:
    """Accept or reject each candidate, and make the jumps."""
    at, state, work, pairs = job.layout, scratch.due_state, scratch.due_work, job.pairs
    factors, ceilings, sound = work[at.factor :], work[at.ceiling :], True
    for k in unsigned_range(0, count):
        bound = work[at.bound, k]
        # A capped bound has no share for each pair, and the single clock's rule applies.
        by_pair = job.pairwise and _sum_of_pair_bounds(pairs, ceilings, k) <= bound * (1 + 1e-12)
        dart, chosen = work[at.chance, k] * bound, -1
        total, least_rate, least_scale, excess = 0.0, 0.0, 0.0, 0.0
        for pair in unsigned_range(0, len(pairs)):
            source, which = pairs[pair, 0], pairs[pair, 2]
            fitness, scale = factors[source, k], factors[which, k]
            rate = scale * (0.0 if fitness < 0 else fitness)
            width = ceilings[source, k] * ceilings[which, k] if by_pair else rate
            chosen += (np.int64(pair) - chosen) * ((dart >= 0) & (dart < rate))
            dart, total, excess = dart - width, total + rate, max(excess, rate - width)
            least_rate, least_scale = min(least_rate, scale * fitness), min(least_scale, scale)

        # A rejected candidate moves nothing. That is faster than a branch that cannot be foreseen.
        accepted, pair = chosen >= 0, np.uint64(max(chosen, 0))
        source, target, fraction = pairs[pair, 0], pairs[pair, 1], factors[pairs[pair, 3], k]
        kind = code.NO_FAULT
        if not (abs(total) < math.inf and least_scale >= NEGATIVE and 0 <= fraction <= 1):
            kind = code.BAD_RATES
        elif total > job.highest_rate:
            kind = code.RATE_TOO_HIGH
        elif job.refuse_negative and least_rate < NEGATIVE:
            kind = code.FITNESS_REFUSED
        if kind:
            note_fault(at, scratch.fault, kind, state, state, work, k)
            sound = False
            continue
        scratch.counts[code.ABOVE_BOUND] += max(excess, total - bound) > 1e-12 * bound
        fraction *= accepted
        amount = fraction * state[source, k]
        state[source, k] *= 1 - fraction
        state[target, k] = min(state[target, k] + amount, 1.0)
        state[at.mutations, k] += accepted
        if is_tracked[scratch.due[k]] & accepted:
            event = events[scratch.counts[code.EVENTS]]
            event[0], event[1], event[2] = state[at.identity, k], work[at.time, k], source
            event[3], event[4] = target, amount
            scratch.counts[code.EVENTS] += 1
    return sound


@inlined
def _sum_of_pair_bounds(pairs: np.ndarray, ceilings: np.ndarray, column: int) -> float:
    total = 0.0
    for pair in unsigned_range(0, len(pairs)):
        total += ceilings[pairs[pair, 0], column] * ceilings[pairs[pair, 2], column]
    return total


@inlined
def _copy_back(job: Job, scratch: Scratch, state: np.ndarray, count: int) -> int:
    """Copy all back. Those with a further candidate stay due, and return to just after this one."""
    at, due, due_state, work = job.layout, scratch.due, scratch.due_state, scratch.due_work
    clocks, bounds, steps, left = due_state[at.clock], work[at.bound], work[at.step], 0
    for k in unsigned_range(0, count):
        clocks[k] -= bounds[k] * steps[k]
    for row in range(at.identity):
        target, source = state[row], due_state[row]
        for k in unsigned_range(0, count):
            target[due[k]] = source[k]
    for k in unsigned_range(0, count):
        if clocks[k] < 0:
            _copy_column(due_state, left, work, k, 0, at.stepped)
            _copy_column(due_state, left, due_state, k, at.stepped, at.noise)
            _copy_column(work, left, work, k, at.time, at.factor)
            due[left] = due[k]
            left += 1
    return left
