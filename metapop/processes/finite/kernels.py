"""The kernels that take finite subpopulations from one event to the next, with y and t held fixed.

An event is a meeting of two individuals, one of the paper's jumps, or a whole Wright-Fisher generation.
"""

import operator
from enum import IntEnum
from functools import reduce

from metapop.dynamics.jumps import Bound, decide, rate_at
from metapop.dynamics.replicator import total
from metapop.dynamics.system import WHOLE_TIME_SLACK, System
from metapop.engine.blocks import flags
from metapop.engine.blocks.layout import Layout
from metapop.engine.blocks.rows import apply_jump, read, set_flags, state_of, watch_passage, write
from metapop.processes.finite.individuals import Individuals, Rules
from metapop.vector import ops
from metapop.vector.lanes import Lanes, Mask, Rows


class Sweep(IntEnum):
    """The rows from `sweep` on."""

    UNTIL = 0
    LEFT = 1  # the time to go
    MOMENT = 2  # the t of the coefficients
    DUE = 3  # below 0 while an event is to come
    FLAGGED_AT = 4
    COIN = 5
    NEXT_CLOCK = 6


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
    rules = program.part(Rules)
    # Generations alone leave the time to go as it was.
    by_generations = rules.has_generations and not program.channels
    time = ops.greater(until - left, state[at.generation] if by_generations else 0.0)
    watch_passage(system, at, state, time)
    members = Individuals(system, now)
    if not rules.has_generations:
        _, exposed, unsound = members.meetings(moment)
        rate, masks = total(exposed), {} if unsound is None else {flags.PART_FAULT: unsound}
    if program.channels:
        jump_rate = rate_at(system, now, moment)
        # With a variate that misses, this only checks the rates.
        jump = decide(system, now, system.at(now, moment), Bound(jump_rate, []), -1.0)
        masks |= {flags.NOT_FINITE: jump.undefined, flags.NEGATIVE_FITNESS: jump.negative_fitness}
        masks[flags.TOO_FREQUENT], rate = jump.too_frequent, rate + jump_rate
    goes_on = due < 0.0
    if masks:
        _report(at, work, masks, goes_on, moment)

    clock, span, otherwise = state[at.clock], left, ops.constant(0.0)
    if rules.has_generations:
        last = ops.floor(ops.fma(system.number(program.duration), WHOLE_TIME_SLACK, until))
        # Generations pass unseen where they can change nothing, up to any jump.
        is_idle = members.is_pure() & (system.number(rules.to_each) == 0.0)
        coming = state[at.generation] + 1.0
        breeds = goes_on & (coming <= last) & ~is_idle
        span = ops.where(breeds, ops.greater(0.0, left - ops.greater(0.0, until - coming)), left)
        otherwise = ops.where(breeds, _GENERATION, 0.0)
    if by_generations:
        # Nothing can end an idle period but a new x from outside.
        state[at.generation] = ops.where(goes_on & is_idle, last, coming - 1.0)
        write(work, at.sweep + Sweep.DUE, [otherwise])
        return
    hazard = rate * span
    rings = goes_on & (clock < hazard)
    rest = left - ops.where(rings, clock / rate, span)
    if rules.has_generations:
        passed = ops.where(rings, ops.floor(until - rest), last)
        state[at.generation] = ops.where(goes_on & is_idle, ops.greater(coming - 1.0, passed), coming - 1.0)
    state[at.clock] = ops.where(goes_on & ~rings, clock - hazard, clock)
    work[at.sweep + Sweep.LEFT] = rest
    work[at.sweep + Sweep.DUE] = ops.where(rings, _BY_THE_CLOCK, otherwise)


def happen(system: System, at: Layout, state: Rows, work: Rows, _: Rows) -> None:
    """Make a meeting's change. For a jump or a generation, set out the binomial variables to draw."""
    moment, due = work[at.sweep + Sweep.MOMENT], work[at.sweep + Sweep.DUE]
    now, program = state_of(at, state), system.program
    members, rings = Individuals(system, now), due == _BY_THE_CLOCK
    rules, counts = members.rules, members.counts
    rates = None if rules.has_generations else members.meetings(moment)
    of_meetings = total(rates.exposed) if rates else ops.constant(0.0)
    of_jumps = rate_at(system, now, moment) if program.channels else ops.constant(0.0)
    variate = ops.where(rings, work[at.chance] * (of_meetings + of_jumps), -1.0)

    trials, binomials, jump = ops.constant(0.0), rules.binomials(program), None
    hits, misses = [trials] * binomials, [ops.constant(1.0)] * binomials
    if not rates:
        breeds, generation = due == _GENERATION, state[at.generation] + 1.0
        shares, unsound = members.births(generation)
        _report(at, work, {flags.PART_FAULT: unsound}, breeds, generation)
        trials, hits = ops.where(breeds, members.size, 0.0), shares[:-1]
        misses = [total(shares[k + 1 :]) for k in range(binomials)]
        state[at.generation] = ops.where(breeds, generation, state[at.generation])
    if program.channels:
        chance = ops.where(variate >= of_meetings, (variate - of_meetings) / of_jumps, -1.0)
        jump = decide(system, now, system.at(now, moment), Bound(of_jumps, []), chance)
        moves = jump.source >= 0.0
        movable = total([ops.where(jump.source == float(k), count, 0.0) for k, count in enumerate(counts)])
        trials = ops.where(moves, movable, trials)
        hits[0] = ops.where(moves, jump.fraction, hits[0])
        misses[0] = ops.where(moves, 1.0 - jump.fraction, misses[0])
        write(work, at.event, [jump.source, jump.target])
    if binomials:
        write(work, at.trials, [trials, *hits, *misses])
    if rates:
        after, undefined = members.replaced(moment, rates, variate, work[at.sweep + Sweep.COIN])
        if undefined is not None:
            _report(at, work, {flags.PART_FAULT: undefined}, variate >= 0.0, moment)
            # A faulty state stays as it is, for the message.
            after = [ops.where(undefined, *choices) for choices in zip(counts, after, strict=True)]
        write(state, 0, members.frequencies(after))
    if jump:
        apply_jump(system, at, state, jump)
    state[at.clock] = ops.where(rings, work[at.sweep + Sweep.NEXT_CLOCK], state[at.clock])
    state[at.candidates] += ops.where(due < 0.0, 1.0, 0.0)


def settle(system: System, at: Layout, state: Rows, work: Rows, _: Rows) -> None:
    """Move the individuals that were drawn. The rows of the hits now hold their numbers."""
    members = Individuals(system, state_of(at, state))
    rules, counts = members.rules, members.counts
    undrawn, *drawn = read(work, at.trials, 1 + rules.binomials(system.program))
    if system.program.channels:
        source, target = read(work, at.event, 2)
        counts = [
            count + ops.where(source == float(k), -drawn[0], ops.where(target == float(k), drawn[0], 0.0))
            for k, count in enumerate(counts)
        ]
        work[at.event + 2] = drawn[0] / members.size
    if rules.has_generations:
        breeds = work[at.sweep + Sweep.DUE] == _GENERATION
        counts = [ops.where(breeds, *choices) for choices in zip([*drawn, undrawn], counts, strict=True)]
    write(state, 0, members.frequencies(counts))
