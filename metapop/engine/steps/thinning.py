"""Jumps by thinning, for the subpopulations of a block whose clock runs out within a step.

Their step is redone, cut at each candidate jump, with the Brownian path filled in by a bridge. All of
them take their first candidate together, then those that have a second, and so on.
"""

import numpy as np

from metapop.engine.blocks import flags
from metapop.engine.blocks import job as code
from metapop.engine.blocks.columns import copy_column, gather, list_marked, scatter
from metapop.engine.blocks.draws import cut_noise, cut_step, draw_clock, mark_due, run_clocks
from metapop.engine.blocks.event_log import note_event
from metapop.engine.blocks.first_fault import call_for_flags, flagged, note_flagged
from metapop.engine.blocks.job import Job, Scratch
from metapop.engine.blocks.layout import Layout
from metapop.engine.sobol.draws import sobol_clocks
from metapop.vector.compiler import Address, by_address, inlined, unsigned_range
from metapop.vector.primitives import add_number, call, copy, fill, mark_below, prefetch

FAULTS_OF_JUMPS = (
    (code.BAD_RATES, flags.NOT_FINITE),
    (code.RATE_TOO_HIGH, flags.TOO_FREQUENT),
    (code.FITNESS_REFUSED, flags.NEGATIVE_FITNESS),
)
_sobol_clocks = by_address(sobol_clocks)


@inlined
def draw_clocks(job: Job, state: np.ndarray, work: np.ndarray, count: int) -> None:
    """Draw what decides the present candidates, and set the clocks for the next."""
    at = job.layout
    if job.drivers.sobol_clocks:
        _sobol_clocks(job.drivers.sobol_clocks, job, state, work, count)
    else:
        ids, candidates = state[at.identity], state[at.candidates]
        draw_clock(count, ids, candidates, work[at.chance], state[at.clock])


@inlined
def shared_hazard(job: Job, scratch: Scratch, end: float) -> float:
    """Return the hazard up to `end`. With a global bound and one step, it rises to meet standing clocks.

    Where lanes have their own bounds, it is per unit of those.
    """
    if job.local_bounds or job.fineness:
        return 0.0
    return end if job.own_bounds else scratch.work[job.layout.bound, 0] * end


@inlined
def list_due(
    job: Job, scratch: Scratch, state: np.ndarray, before: np.ndarray, count: int, hazard: float
) -> int:
    """Run the clocks, and copy out those that are due, as they were `before` the step. Return how many."""
    at, work, due = job.layout, scratch.work, scratch.due
    bounds = state[at.own_bound] if job.own_bounds else work[at.bound]
    if job.local_bounds or job.fineness:
        run_clocks(count, state[at.clock], bounds, work[at.step])
    if job.own_bounds:
        mark_due(count, state[at.clock], bounds, hazard, scratch.due_bits)
    else:
        mark_below(count, state[at.clock], hazard, scratch.due_bits)
    found = list_marked(scratch.due_bits, count, due)
    for row in range(at.stepped):
        gather(scratch.due_state[row], before[row], due, found)
    # These may be far from the cache, and are not needed until the step is taken.
    for k in unsigned_range(0, found):
        prefetch(state[at.candidates, due[k] :])
        prefetch(state[at.identity, due[k] :])
        prefetch(state[at.seed, due[k] :])
    return found


@inlined
def gather_due(
    job: Job, scratch: Scratch, state: np.ndarray, noise: int, found: int, time: float, hazard: float
) -> None:
    """Copy out all else that the due subpopulations need."""
    at, work = job.layout, scratch.work
    due, due_state, due_work = scratch.due, scratch.due_state, scratch.due_work
    for row in range(at.stepped, at.noise):
        gather(due_state[row], state[row], due, found)
    for channel in range(at.channels):
        gather(due_work[at.increment + channel], state[noise + channel], due, found)
    for row in range(at.bound, at.flags if job.local_bounds else at.bound):
        gather(due_work[row], work[row], due, found)
    if job.own_bounds:
        for row in range(at.noise - at.own_bound):
            copy(found, due_work[at.bound + row], due_state[at.own_bound + row])
        for k in unsigned_range(0, found):
            due_state[at.clock, k] -= hazard * due_work[at.bound, k]
    else:
        add_number(found, due_state[at.clock], -hazard)
    fill(found, due_work[at.time], time)
    fill(found, due_work[at.step], work[at.step, 0])
    for row in range(at.time, at.increment if job.fineness else at.time):
        gather(due_work[row], work[row], due, found)


@inlined
def keep_start(at: Layout, state: np.ndarray, work: np.ndarray, count: int) -> None:
    for row in range(at.stepped):
        copy(count, work[row], state[row])


def take_candidates(
    job: Job,
    scratch: Scratch,
    own: Address,
    source: np.ndarray,
    block: int,
    is_cut: bool,
    count: int,
    hazard: float,
) -> int:
    """Decide one candidate for each that is due. Return how many have another, or -1 on a fault.

    They came from `source`: the block's table, or if `is_cut` that of those who take the step in substeps.
    """
    at, state, work = job.layout, scratch.due_state, scratch.due_work
    ids, candidates, step, rest = state[at.identity], state[at.candidates], work[at.step], work[at.rest_step]
    scratch.counts[code.CANDIDATES] += count
    cut_step(count, state[at.clock], work[at.bound], step, rest, candidates)
    draw_clocks(job, state, work, count)
    for channel in range(at.channels * job.noisy):
        increments = work[at.increment + channel], work[at.rest_increment + channel]
        cut_noise(count, channel, ids, candidates, step, rest, increments[0], increments[1])

    if job.fineness:
        keep_start(at, state, work, count)
    if not (_flow(job, scratch, count) and _jump(job, scratch, block, is_cut, count)):
        return -1

    for row in range(1 + at.channels):
        copy(count, work[at.step + row], work[at.rest_step + row])
    keep_start(at, state, work, count)
    if not _flow(job, scratch, count):
        return -1
    if job.local_bounds:
        call(job.kernels.bound, count, job.constants, state, work)
    return _copy_back(job, scratch, source, count, hazard)


@inlined
def _flow(job: Job, scratch: Scratch, count: int) -> bool:
    """Return False on a fault."""
    at, state, work = job.layout, scratch.due_state, scratch.due_work
    total = call_for_flags(job, job.kernels.flow, count, state, work, work[at.increment :])
    failed = flagged(total, flags.NOT_FINITE)
    if failed:
        note_flagged(at, scratch.fault, code.BAD_STEP, flags.NOT_FINITE, state, work, work, count)
    return not failed


@inlined
def _jump(job: Job, scratch: Scratch, block: int, is_cut: bool, count: int) -> bool:
    """Return False on a fault."""
    at, state, work, counts = job.layout, scratch.due_state, scratch.due_work, scratch.counts
    total, sound = call_for_flags(job, job.kernels.jump, count, state, work, work), True
    counts[code.ABOVE_BOUND] += flagged(total, flags.ABOVE_BOUND)
    for kind, flag in FAULTS_OF_JUMPS:
        if flagged(total, flag) and (kind != code.FITNESS_REFUSED or job.refuse_negative):
            note_flagged(at, scratch.fault, kind, flag, state, state, work, count)
            sound = False
    has_tracked = job.tracked_starts[block] < job.tracked_starts[block + 1]
    for k in unsigned_range(0, count * has_tracked):
        log_jump(job, scratch, block, is_cut, k, work[at.time, k])
    return sound


@inlined
def log_jump(job: Job, scratch: Scratch, block: int, is_cut: bool, k: int, time: float) -> None:
    """Log the jump of the k-th due subpopulation, if it has made one and is tracked."""
    at, work = job.layout, scratch.due_work
    column = np.uint64(scratch.homes[scratch.due[k]]) if is_cut else scratch.due[k]
    if job.is_tracked[block, column] and work[at.event, k] >= 0:
        old, new, amount = work[at.event, k], work[at.event + 1, k], work[at.event + 2, k]
        note_event(scratch.event_buffer, scratch.due_state[at.identity, k], time, old, new, amount)


@inlined
def _copy_back(job: Job, scratch: Scratch, state: np.ndarray, count: int, hazard: float) -> int:
    """Copy all back. Those with a further candidate stay due, and return to just after this one."""
    at, due, due_state, work = job.layout, scratch.due, scratch.due_state, scratch.due_work
    clocks, left = due_state[at.clock], 0
    run_clocks(count, clocks, work[at.bound], work[at.step])
    for row in range(at.clock):
        scatter(state[row], due_state[row], due, count)
    for k in unsigned_range(0, count):
        state[at.clock, due[k]] = clocks[k] + (hazard * work[at.bound, k] if job.own_bounds else hazard)
        if clocks[k] < 0:
            copy_column(due_state, left, work, k, 0, at.stepped)
            copy_column(due_state, left, due_state, k, at.stepped, at.noise)
            copy_column(work, left, work, k, at.time, at.flags)
            due[left] = due[k]
            left += 1
    return left
