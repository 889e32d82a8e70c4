"""The loop over blocks and steps. It is compiled once, and calls each scenario's kernels by address."""

import math
from typing import Any

import numpy as np
from numba import typeof

from metapop.engine import job as code
from metapop.engine.checks import flags
from metapop.engine.checks.first_fault import call_for_flags, flagged, note_flagged
from metapop.engine.draws import draw_clock, draw_noise
from metapop.engine.finite.sweeps import begin_sweep, take_events
from metapop.engine.job import Job, Scratch, Task
from metapop.engine.layout import NOISE_STEPS
from metapop.engine.short_steps import choose_parts, keep_unfinished
from metapop.engine.sums.per_block import tally
from metapop.engine.thinning import gather_due, keep_start, list_due, shared_hazard, take_candidates
from metapop.vector.compiler import address_of, compile_cached, driver, inlined
from metapop.vector.frozen import Frozen
from metapop.vector.memory import BLOCK
from metapop.vector.primitives import add, call, fill

_FAULTS_OF_STEPS = ((code.BAD_STEP, flags.NOT_FINITE), (code.FITNESS_REFUSED, flags.NEGATIVE_FITNESS))
_compiled: dict[bool, Any] = {}


def _dispatcher(job: Frozen[Job], scratch: Frozen[Scratch]) -> Any:
    if (is_finite := bool(job.fields.kernels.wait)) not in _compiled:
        signature = tuple(map(typeof, (job, scratch, Task(0, 0, 0, 0, 0, 0, 0, True))))
        # Compiled apart, so that neither kind of run waits for the other's code.
        bindings = {"_begin_sweep": _move_and_sweep, "take_candidates": take_events} if is_finite else {}
        name = "advance" + "_finite" * is_finite
        _compiled[is_finite] = compile_cached(driver, signature, advance, name, **bindings)
    return _compiled[is_finite]


def compiled_advance(job: Frozen[Job], scratch: Frozen[Scratch]) -> Any:
    # The types never vary, so they are found once, and calls skip numba's dispatch.
    dispatcher = _dispatcher(job, scratch)
    return dispatcher.get_overload(dispatcher.signatures[0])


def address_of_advance(job: Frozen[Job], scratch: Frozen[Scratch]) -> int:
    return address_of(_dispatcher(job, scratch))


def advance(job: Job, scratch: Scratch, task: Task) -> None:
    for block in range(task.first_block, task.end_block):
        if job.stop[0]:
            break
        count, frame = min(BLOCK, job.size - block * BLOCK), task.first_frame
        if task.moved and job.kernels.carry:
            call(job.kernels.carry, count, job.constants, job.state[block], scratch.work)
        for step in range(task.first_step, task.end_step + 1):
            due = 0
            while frame < task.end_frame and job.frame_steps[frame] == step:
                slot = task.first_slot + frame - task.first_frame
                due -= not tally(job, scratch, block, count, job.frame_times[frame], slot)
                frame += 1
            if due < 0 or step == task.end_step:
                break
            first, last = step * job.intervals_per_step, (step + 1) * job.intervals_per_step
            time, end = job.times[first], job.times[last]
            state, stepping, part = job.state[block], count, 0
            noise, hazard = (
                _begin_step(job, scratch, state, count, first, end - time),
                shared_hazard(job, scratch, end),
            )
            while stepping and due == 0 and not job.stop[0]:
                if job.fineness:
                    choose_parts(job, scratch, state, stepping, noise, step, end - time, part)
                sweep = 0
                while (due > 0 or (due == 0 and sweep < job.sweeps)) and not job.stop[0]:
                    if due == 0:
                        due = _begin_sweep(job, scratch, state, stepping, noise, time, hazard, part, sweep)
                        sweep += 1
                        continue
                    due = take_candidates(job, scratch, state, block, part > 0, due, hazard)
                stepping = keep_unfinished(job, scratch, block, stepping, end, part) if job.fineness else 0
                state, part = scratch.cut_state, part + 1
            if due < 0 or job.stop[0]:
                break


@inlined
def _begin_step(
    job: Job, scratch: Scratch, state: np.ndarray, count: int, interval: int, length: float
) -> int:
    """Returns the first row of its noise."""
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
    if job.has_clocks and interval == 0:
        draw_clock(
            count, job.seed, state[at.identity], state[at.candidates], work[at.chance], state[at.clock]
        )
    return noise


@inlined
def _begin_sweep(
    job: Job,
    scratch: Scratch,
    state: np.ndarray,
    count: int,
    noise: int,
    time: float,
    hazard: float,
    part: int,
    _: int,
) -> int:
    """The step without jumps. Returns how many must redo it for a candidate jump, or -1 on a fault."""
    at, work = job.layout, scratch.work
    # A global bound tells who is due before the step, so the others' old state need not be kept.
    due, bound_follows = 0, job.mutates and job.local_bounds
    if bound_follows:
        keep_start(at, state, work, count)
    elif job.mutates:
        due = list_due(job, scratch, state, state, count, hazard)
    total = call_for_flags(job, job.kernels.flow, count, state, work, state[noise:])
    if not _count_flags(job, scratch, total, state, count, time):
        return -1
    # Once a step, since parts crowd at the edge of where fitness is negative.
    if part == 0:
        scratch.counts[code.NEGATIVE_STEPS] += flagged(total, flags.NEGATIVE_FITNESS)
    if bound_follows:
        call(job.kernels.bound, count, job.constants, state, work)
        due = list_due(job, scratch, state, work, count, hazard)
    gather_due(job, scratch, state, noise, due, time, hazard)
    return due


@inlined
def _move_and_sweep(
    job: Job,
    scratch: Scratch,
    state: np.ndarray,
    count: int,
    noise: int,
    time: float,
    _: float,
    part: int,
    sweep: int,
) -> int:
    """The same for finite subpopulations, which move between their two sweeps."""
    if sweep and job.moves:
        total = call_for_flags(job, job.kernels.flow, count, state, scratch.work, state[noise:])
        if not _count_flags(job, scratch, total, state, count, time):
            return -1
    return begin_sweep(job, scratch, state, count, sweep, part)


@inlined
def _draw_increments(job: Job, state: np.ndarray, count: int, first_interval: int) -> None:
    """For this interval and the next three, a row per interval and channel."""
    at, times, last = job.layout, job.times[first_interval:], len(job.times) - first_interval - 1
    spreads = (
        math.sqrt(times[1] - times[0]),
        math.sqrt(times[min(2, last)] - times[1]),
        math.sqrt(times[min(3, last)] - times[min(2, last)]),
        math.sqrt(times[min(4, last)] - times[min(3, last)]),
    )
    for channel in range(at.channels):
        index, rows = first_interval // NOISE_STEPS, state[at.noise + channel :]
        draw_noise(count, job.seed, channel, state[at.identity], index, spreads, rows, at.channels)


@inlined
def _count_flags(job: Job, scratch: Scratch, total: int, state: np.ndarray, count: int, time: float) -> bool:
    """False if one of them is a fault."""
    at, work, counts, sound = job.layout, scratch.work, scratch.counts, True
    counts[code.ROUGH_STEPS] += flagged(total, flags.ROUGH)
    counts[code.REVIVALS] += flagged(total, flags.REVIVED)
    for kind, flag in _FAULTS_OF_STEPS:
        if flagged(total, flag) and (kind != code.FITNESS_REFUSED or job.refuse_negative):
            if not job.uses_time:
                fill(count, work[at.time], time)
            note_flagged(at, scratch.fault, kind, flag, state, work, work, count)
            sound = False
    return sound
