"""The kernels that take finite subpopulations from one event to the next, with y and t held fixed.

An event is a meeting of two individuals, one of the paper's jumps, or a whole Wright-Fisher generation.
"""

import operator
from functools import reduce

from metapop.dynamics.finite import (
    Meetings,
    births,
    counts_of,
    frequencies_of,
    is_pure,
    meetings,
    replaced,
)
from metapop.dynamics.mutation import Bound, decide, rate_at
from metapop.dynamics.selection import total
from metapop.dynamics.system import State, System
from metapop.engine.checks import flags
from metapop.engine.layout import Layout, Sweep
from metapop.engine.rows import read, set_flags, state_of, watch_passage, write
from metapop.engine.time_grid import WHOLE_TIME_SLACK
from metapop.vector import ops
from metapop.vector.lanes import Lanes, Mask, Rows

# The row DUE holds one of these, or 0 once a subpopulation has reached the end of the sweep.
_BY_THE_CLOCK, _GENERATION = -1.0, -2.0


def _report(at: Layout, work: Rows, masks: dict[int, Mask], applies: Mask, time: Lanes) -> None:
    flagged = reduce(operator.or_, masks.values()) & applies

    def report() -> list[Lanes]:
        set_flags(at, work, ops.where(flagged, flags.packed(masks), 0.0))
        work[at.sweep + Sweep.FLAGGED_AT] = time
        return []

    ops.patch([], flagged, report)


def wait(system: System, at: Layout, state: Rows, work: Rows, __: Rows) -> None:
    """Run each one's clock up to its next event, or to the end of the sweep."""
    until, left, moment, due = read(work, at.sweep, 4)
    now, program, rate, masks = state_of(at, state), system.program, ops.constant(0.0), {}
    # Generations alone leave the time to go as it was.
    by_generations = program.has_generations and not program.pairs
    watch_passage(
        system, at, state, ops.greater(until - left, state[at.generation] if by_generations else 0.0)
    )
    if not system.program.has_generations:
        _, exposed, unsound = meetings(system, now, counts_of(system, now), moment)
        rate, masks = total(exposed), {} if unsound is None else {flags.BAD_BIRTHS: unsound}
    if program.pairs:
        jump_rate = rate_at(system, now, moment)
        # With a dart that misses, this only checks the rates.
        jump = decide(system, now, system.at(now, moment), Bound(jump_rate, []), -1.0)
        masks |= {flags.NOT_FINITE: jump.undefined, flags.NEGATIVE_FITNESS: jump.negative_fitness}
        masks[flags.TOO_FREQUENT], rate = jump.too_frequent, rate + jump_rate
    goes_on = due < 0.0
    if masks:
        _report(at, work, masks, goes_on, moment)

    clock, span, otherwise = state[at.clock], left, ops.constant(0.0)
    if system.program.has_generations:
        last = ops.floor(ops.fma(system.constants[program.duration.index], WHOLE_TIME_SLACK, until))
        # Generations pass unseen where they can change nothing, up to any jump.
        is_idle = is_pure(system, now) & (system.individuals("to_each") == 0.0)
        coming = state[at.generation] + 1.0
        breeds = goes_on & (coming <= last) & ~is_idle
        span = ops.where(breeds, ops.greater(0.0, left - ops.greater(0.0, until - coming)), left)
        otherwise = ops.where(breeds, _GENERATION, 0.0)
    if by_generations:
        # Nothing can end an idle spell but a new x from outside.
        state[at.generation] = ops.where(goes_on & is_idle, last, coming - 1.0)
        write(work, at.sweep + Sweep.DUE, [otherwise])
        return
    hazard = rate * span
    rings = goes_on & (clock < hazard)
    rest = left - ops.where(rings, clock / rate, span)
    if system.program.has_generations:
        passed = ops.where(rings, ops.floor(until - rest), last)
        state[at.generation] = ops.where(goes_on & is_idle, ops.greater(coming - 1.0, passed), coming - 1.0)
    state[at.clock] = ops.where(goes_on & ~rings, clock - hazard, clock)
    work[at.sweep + Sweep.LEFT] = rest
    work[at.sweep + Sweep.DUE] = ops.where(rings, _BY_THE_CLOCK, otherwise)


def happen(system: System, at: Layout, state: Rows, work: Rows, _: Rows) -> None:
    """Make a meeting's change. For a jump or a generation, set out the binomial variables to draw."""
    moment, due = work[at.sweep + Sweep.MOMENT], work[at.sweep + Sweep.DUE]
    now, program = state_of(at, state), system.program
    counts, rings = counts_of(system, now), due == _BY_THE_CLOCK
    rates = None if system.program.has_generations else meetings(system, now, counts, moment)
    of_meetings = total(rates.exposed) if rates else ops.constant(0.0)
    of_jumps = rate_at(system, now, moment) if program.pairs else ops.constant(0.0)
    dart = ops.where(rings, work[at.chance] * (of_meetings + of_jumps), -1.0)

    trials = ops.constant(0.0)
    hits, misses = [trials] * at.binomials, [ops.constant(1.0)] * at.binomials
    if not rates:
        breeds, generation = due == _GENERATION, state[at.generation] + 1.0
        shares, unsound = births(system, now, counts, generation)
        _report(at, work, {flags.BAD_BIRTHS: unsound}, breeds, generation)
        trials, hits = ops.where(breeds, system.individuals("size"), 0.0), shares[:-1]
        misses = [total(shares[k + 1 :]) for k in range(at.binomials)]
        state[at.generation] = ops.where(breeds, generation, state[at.generation])
    if program.pairs:
        chance = ops.where(dart >= of_meetings, (dart - of_meetings) / of_jumps, -1.0)
        jump = decide(system, now, system.at(now, moment), Bound(of_jumps, []), chance)
        movable = total([ops.where(jump.source == float(k), count, 0.0) for k, count in enumerate(counts)])
        trials = ops.where(jump.accepted, movable, trials)
        hits[0] = ops.where(jump.accepted, jump.fraction, hits[0])
        misses[0] = ops.where(jump.accepted, 1.0 - jump.fraction, misses[0])
        write(work, at.event, [jump.source, jump.target])
        state[at.mutations] += ops.where(jump.accepted, 1.0, 0.0)
    if at.binomials:
        write(work, at.lots, [trials, *hits, *misses])
    if rates:
        _meet(system, at, state, work, now, counts, rates, dart)
    state[at.clock] = ops.where(rings, work[at.sweep + Sweep.NEXT_CLOCK], state[at.clock])
    state[at.candidates] += ops.where(due < 0.0, 1.0, 0.0)


def _meet(
    system: System,
    at: Layout,
    state: Rows,
    work: Rows,
    now: State,
    counts: list[Lanes],
    rates: Meetings,
    dart: Lanes,
) -> None:
    moment, coin = work[at.sweep + Sweep.MOMENT], work[at.sweep + Sweep.COIN]
    after, undefined = replaced(system, now, counts, moment, rates, dart, coin)
    if undefined is not None:
        _report(at, work, {flags.BAD_BIRTHS: undefined}, dart >= 0.0, moment)
        # A faulty state stays as it is, for the message.
        after = [ops.where(undefined, *choices) for choices in zip(counts, after, strict=True)]
    write(state, 0, frequencies_of(system, after))


def settle(system: System, at: Layout, state: Rows, work: Rows, _: Rows) -> None:
    """Move the individuals that were drawn. The rows of the hits now hold their numbers."""
    counts = counts_of(system, state_of(at, state))
    undrawn, *drawn = read(work, at.lots, 1 + at.binomials)
    if system.program.pairs:
        source, target = read(work, at.event, 2)
        counts = [
            count + ops.where(source == float(k), -drawn[0], ops.where(target == float(k), drawn[0], 0.0))
            for k, count in enumerate(counts)
        ]
        work[at.event + 2] = drawn[0] / system.individuals("size")
    if system.program.has_generations:
        breeds = work[at.sweep + Sweep.DUE] == _GENERATION
        counts = [ops.where(breeds, *choices) for choices in zip([*drawn, undrawn], counts, strict=True)]
    write(state, 0, frequencies_of(system, counts))
