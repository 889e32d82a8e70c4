"""A sweep takes the finite subpopulations of a block through all their events in a stretch of time.

Those that have any are copied out, and take one event each per round. Where y or t matter, a step is a sweep
over its first half with the coefficients of its start, the motion, and a sweep with those of its end.
"""

from typing import NamedTuple

import numpy as np
from llvmlite import ir

from metapop.dynamics.system import INSET
from metapop.engine.blocks import flags
from metapop.engine.blocks import job as code
from metapop.engine.blocks.binomials import DRAWN, HIT, ID, INDEX, MISS, SEED, TRIALS, draw_binomials
from metapop.engine.blocks.columns import gather, list_below, scatter
from metapop.engine.blocks.draws import draw_event, event_stream
from metapop.engine.blocks.first_fault import call_for_flags, flagged, note_flagged
from metapop.engine.blocks.job import Job, Scratch
from metapop.engine.steps.stepping import count_flags, count_negative_time
from metapop.engine.steps.thinning import FAULTS_OF_JUMPS, log_jump
from metapop.processes.finite.kernels import Sweep
from metapop.vector.compiler import inlined, unsigned_range
from metapop.vector.instructions import fma
from metapop.vector.lanes import Lanes, Rows
from metapop.vector.loops import emitter
from metapop.vector.primitives import call, copy, primitive, subtract

EVENT_STREAM, BIRTH_STREAM = event_stream(4), event_stream(5)
_UNTIL, _LEFT, _MOMENT, _DUE, _FLAGGED_AT, _COIN, _NEXT_CLOCK = map(int, Sweep)
# Once only this share of the columns is still due, the others go home.
_WORTH_PACKING = 0.6


class Sweeps(NamedTuple):
    # The addresses of the kernels, and the kind of their own faults.
    wait: int = 0
    happen: int = 0
    settle: int = 0
    fault: int = 0
    # Rows of the work table, and how many binomial variables an event may need.
    sweep: int = 0
    hits: int = 0
    binomials: int = 0
    # A bit for each of those variables that is the last of its role.
    ends: int = 0
    # Whether a jump can change a row of y.
    resets: bool = False


@primitive()
def _open(count: ir.Value, time: Rows, step: Rows, start: ir.Value, end: ir.Value, sweep: Rows) -> None:
    """Begin a sweep between two shares of the step, with the coefficients of the end that it touches."""
    with emitter().each_vector(count):
        first, last = Lanes.of(start), Lanes.of(end)
        sweep[_UNTIL] = fma(step[0], last, time[0])
        sweep[_LEFT] = step[0] * (last - first)
        sweep[_MOMENT] = fma(step[0], fma(first, 2 - 4 * INSET, INSET), time[0])
        sweep[_DUE] = -1.0


def move_and_sweep(
    job: Job,
    scratch: Scratch,
    own: Sweeps,
    state: np.ndarray,
    count: int,
    noise: int,
    time: float,
    _: float,
    substep: int,
    half: int,
) -> int:
    """Return how many have an event in this sweep, or -1 on a fault. The motion comes before the second."""
    if half and job.moves:
        total = call_for_flags(job, job.kernels.flow, count, state, scratch.work, state[noise:])
        if not count_flags(job, scratch, total, state, count, time):
            return -1
    at, work, due, due_work = job.layout, scratch.work, scratch.due, scratch.due_work
    start, end = half / job.events.sweeps, (half + 1) / job.events.sweeps
    _open(count, work[at.time], work[at.step], start, end, work[own.sweep :])
    total = call_for_flags(job, own.wait, count, state, work, work)
    if not _is_sound(job, scratch, own, total, state, work, count):
        return -1
    if half == 0 and substep == 0:
        count_negative_time(job, scratch, total, state, count)
    found = list_below(work[own.sweep + _DUE], 0.0, count, scratch.due_bits, due)
    _pack(job, own, scratch.due_state, state, due_work, work, due, found, found == count)
    return found


def take_events(
    job: Job,
    scratch: Scratch,
    own: Sweeps,
    source: np.ndarray,
    block: int,
    is_cut: bool,
    count: int,
    _: float,
) -> int:
    """Take a round, as `thinning.take_candidates` does. The count includes some that are no longer due."""
    at, state, work, due = job.layout, scratch.due_state, scratch.due_work, scratch.due
    scratch.counts[code.CANDIDATES] += count
    if job.events.has_clocks:
        ids, index = state[at.identity], state[at.candidates]
        draw_event(count, EVENT_STREAM, ids, index, work[at.chance], work[own.sweep + _COIN :])
    for turn in range(2):
        total = call_for_flags(job, own.wait if turn else own.happen, count, state, work, work)
        if not _is_sound(job, scratch, own, total, state, work, count):
            return -1
        if turn == 0 and own.binomials:
            _draw_individuals(job, scratch, own, count)
            for k in unsigned_range(0, count * job.has_jumps):
                time = work[own.sweep + _UNTIL, k] - work[own.sweep + _LEFT, k]
                log_jump(job, scratch, block, is_cut, k, time)

    marks, left = work[own.sweep + _DUE], 0
    for k in unsigned_range(0, count):
        left += marks[k] < 0
    if left > _WORTH_PACKING * count:
        return count
    for row in range(at.identity):
        if row < at.strategies or row >= at.passage or own.resets:
            scatter(source[row], state[row], due, count)
    kept = scratch.columns[0]
    list_below(marks, 0.0, count, scratch.due_bits, kept)
    _pack(job, own, state, state, work, work, kept, left, False)
    gather(due, due, kept, left)
    return left


@inlined
def _pack(
    job: Job,
    own: Sweeps,
    state: np.ndarray,
    from_state: np.ndarray,
    work: np.ndarray,
    from_work: np.ndarray,
    columns: np.ndarray,
    count: int,
    are_all: bool,
) -> None:
    at = job.layout
    for row in range(at.noise + _FLAGGED_AT):
        of_work = own.sweep + row - at.noise
        target, source = (
            (state[row], from_state[row]) if row < at.noise else (work[of_work], from_work[of_work])
        )
        if are_all:
            copy(count, target, source)
        else:
            gather(target, source, columns, count)


@inlined
def _draw_individuals(job: Job, scratch: Scratch, own: Sweeps, count: int) -> None:
    """Draw the binomial variables, each from the trials that the earlier ones of its role have left."""
    at, state, work, binomials = job.layout, scratch.due_state, scratch.due_work, scratch.binomials[0]
    copy(count, binomials[ID], state[at.identity])
    copy(count, binomials[SEED], state[at.seed])
    copy(count, binomials[INDEX], state[at.candidates])
    trials = own.hits + 2 * own.binomials
    for k in range(own.binomials):
        hits = work[own.hits + k]
        copy(count, binomials[TRIALS], work[trials])
        copy(count, binomials[HIT], hits)
        copy(count, binomials[MISS], work[own.hits + own.binomials + k])
        draw_binomials(scratch, count, BIRTH_STREAM, k)
        copy(count, hits, binomials[DRAWN])
        subtract(count, work[trials], hits)
        trials += (own.ends >> k) & 1
    call(own.settle, count, job.constants, state, work)


@inlined
def _is_sound(
    job: Job, scratch: Scratch, own: Sweeps, total: int, state: np.ndarray, work: np.ndarray, count: int
) -> bool:
    at, sound = job.layout, True
    for kind, flag in ((own.fault, flags.PART_FAULT), *FAULTS_OF_JUMPS):
        if flagged(total, flag) and (kind != code.FITNESS_REFUSED or job.refuse_negative):
            copy(count, work[at.time], work[own.sweep + _FLAGGED_AT])
            note_flagged(at, scratch.fault, kind, flag, state, state, work, count)
            sound = False
    return sound
