"""The loop over blocks and steps. It calls the other drivers, and each scenario's kernels, by address."""

import math

import numpy as np

from metapop.engine.blocks import flags
from metapop.engine.blocks import job as code
from metapop.engine.blocks.draws import draw_noise
from metapop.engine.blocks.first_fault import call_for_flags, flagged, note_flagged
from metapop.engine.blocks.job import Job, Scratch, Task
from metapop.engine.blocks.layout import NOISE_STEPS
from metapop.engine.sobol.draws import tie_noise
from metapop.engine.steps.substeps import choose_substeps, keep_unfinished
from metapop.engine.steps.thinning import (
    draw_clocks,
    gather_due,
    keep_start,
    list_due,
    shared_hazard,
    take_candidates,
)
from metapop.engine.sums.per_block import tally
from metapop.vector.compiler import Address, by_address, inlined, unsigned_range
from metapop.vector.memory import BLOCK
from metapop.vector.primitives import add, as_integers, call, fill

_FAULTS_OF_STEPS = ((code.BAD_STEP, flags.NOT_FINITE), (code.FITNESS_REFUSED, flags.NEGATIVE_FITNESS))
_tie_noise = by_address(tie_noise)


def advance(job: Job, scratch: Scratch, task: Task) -> None:
    for block in range(task.first_block, task.end_block):
        if job.stop[0]:
            break
        count, frame, is_sound = min(BLOCK, job.size - block * BLOCK), task.first_frame, True
        if task.moved and job.kernels.carry:
            call(job.kernels.carry, count, job.constants, job.state[block], scratch.work)
        for step in range(task.first_step, task.end_step + 1):
            while frame < task.end_frame and job.frame_steps[frame] == step:
                slot = task.first_slot + frame - task.first_frame
                time = job.frame_times[frame]
                is_sound &= _tally(job.drivers.tally, job, scratch, block, count, time, slot)
                frame += 1
            if not (is_sound and step < task.end_step and _take_step(job, scratch, block, count, step)):
                break


@inlined
def _take_step(job: Job, scratch: Scratch, block: int, count: int, step: int) -> bool:
    """Return False on a fault, or if it is stopped."""
    first, last = step * job.intervals_per_step, (step + 1) * job.intervals_per_step
    time, end, state, to = job.times[first], job.times[last], job.state[block], job.drivers
    noise = _begin_step(job, scratch, state, count, first, end - time)
    hazard, substep = shared_hazard(job, scratch, end), 0
    begin, go_on, own = job.events.begin_sweep, job.events.take_round, job.events.own
    duration = job.times[-1]
    scratch.units[0] = int(end / duration * code.TIME_UNITS) - int(time / duration * code.TIME_UNITS)
    while count:
        if job.fineness:
            _choose_substeps(to.choose_substeps, job, scratch, state, count, noise, step, end - time, substep)
        for sweep in range(job.events.sweeps):
            due = _begin_sweep(begin, job, scratch, own, state, count, noise, time, hazard, substep, sweep)
            while due > 0 and not job.stop[0]:
                due = _take_round(go_on, job, scratch, own, state, block, substep > 0, due, hazard)
            if due < 0 or job.stop[0]:
                return False
        if not job.fineness:
            break
        count = _keep_unfinished(to.keep_unfinished, job, scratch, block, count, end, substep)
        state, substep = scratch.cut_state, substep + 1
    return True


@inlined
def _begin_step(
    job: Job, scratch: Scratch, state: np.ndarray, count: int, interval: int, length: float
) -> int:
    """Set up the noise, the time and the clocks of a step. Return the first row of its noise."""
    at, work = job.layout, scratch.work
    noise = at.noise + at.channels * (interval % NOISE_STEPS)
    if job.noisy and interval % NOISE_STEPS == 0:
        _draw_increments(job, state, count, interval)
    for row in range(at.channels, at.channels * job.intervals_per_step):
        add(count, state[noise + row % at.channels], state[noise + row])
    if job.uses_time:
        fill(count, work[at.time], job.times[interval])
    if work[at.step, 0] != length:
        fill(BLOCK, work[at.step], length)
    if job.events.has_clocks and interval == 0:
        draw_clocks(job, state, work, count)
    return noise


def step_without_jumps(
    job: Job,
    scratch: Scratch,
    own: Address,
    state: np.ndarray,
    count: int,
    noise: int,
    time: float,
    hazard: float,
    substep: int,
    _: int,
) -> int:
    """Step all, and return how many must redo it for a candidate jump, or -1 on a fault."""
    at, work = job.layout, scratch.work
    # A global bound tells who is due before the step, so the others' old state need not be kept.
    due, bound_follows = 0, job.has_jumps and job.local_bounds
    if bound_follows:
        keep_start(at, state, work, count)
    elif job.has_jumps:
        due = list_due(job, scratch, state, state, count, hazard)
    total = call_for_flags(job, job.kernels.flow, count, state, work, state[noise:])
    if not count_flags(job, scratch, total, state, count, time):
        return -1
    # Once a step, since substeps crowd at the edge of where fitness is negative.
    if substep == 0:
        count_negative_time(job, scratch, total, state, count)
    if bound_follows:
        call(job.kernels.bound, count, job.constants, state, work)
        due = list_due(job, scratch, state, work, count, hazard)
    gather_due(job, scratch, state, noise, due, time, hazard)
    return due


@inlined
def _draw_increments(job: Job, state: np.ndarray, count: int, first_interval: int) -> None:
    """Draw the noise of this interval and the next three, with a row per interval and channel."""
    at, times, last = job.layout, job.times[first_interval:], len(job.times) - first_interval - 1
    spreads = (
        math.sqrt(times[1] - times[0]),
        math.sqrt(times[min(2, last)] - times[1]),
        math.sqrt(times[min(3, last)] - times[min(2, last)]),
        math.sqrt(times[min(4, last)] - times[min(3, last)]),
    )
    for channel in range(at.channels):
        index, rows = first_interval // NOISE_STEPS, state[at.noise + channel :]
        draw_noise(count, channel, state[at.identity], index, spreads, rows, at.channels)
    if job.drivers.tie_noise:
        _tie_noise(job.drivers.tie_noise, job, state, count, first_interval)


@inlined
def count_flags(job: Job, scratch: Scratch, total: int, state: np.ndarray, count: int, time: float) -> bool:
    """Count the flags of a step. Return False if one of them is a fault."""
    at, work, counts, sound = job.layout, scratch.work, scratch.counts, True
    counts[code.ROUGH_STEPS] += flagged(total, flags.ROUGH)
    counts[code.FLOOR_MATTERS] += flagged(total, flags.FLOOR_MATTERS)
    for kind, flag in _FAULTS_OF_STEPS:
        if flagged(total, flag) and (kind != code.FITNESS_REFUSED or job.refuse_negative):
            if not job.uses_time:
                fill(count, work[at.time], time)
            note_flagged(at, scratch.fault, kind, flag, state, work, work, count)
            sound = False
    return sound


@inlined
def count_negative_time(job: Job, scratch: Scratch, total: int, state: np.ndarray, count: int) -> None:
    """Count the step for those that a kernel has just flagged for negative fitness."""
    found, units = flagged(total, flags.NEGATIVE_FITNESS), scratch.units[0]
    scratch.counts[code.NEGATIVE_TIME] += units * found
    noticed, own = as_integers(scratch.work[job.layout.flags]), as_integers(state[job.layout.negative_time])
    for k in unsigned_range(0, count if found and job.is_batch else 0):
        own[k] += units if flagged(noticed[k], flags.NEGATIVE_FITNESS) else 0


_tally = by_address(tally)
_choose_substeps, _keep_unfinished = by_address(choose_substeps), by_address(keep_unfinished)
# A part may have its own, with the same signatures.
_begin_sweep, _take_round = by_address(step_without_jumps), by_address(take_candidates)
