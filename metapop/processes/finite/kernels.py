"""The kernels that take finite subpopulations from one event to the next, with y and t held fixed.

An event is a meeting in one role, one of the paper's jumps, or a generation of all Wright-Fisher roles.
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
from metapop.processes.finite.individuals import individuals_of
from metapop.processes.finite.rules import Rules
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
    now, program = state_of(at, state), system.program
    rules = program.part(Rules)
    # Generations alone leave the time to go as it was.
    by_generations = not (rules.has_meetings or program.channels)
    time = ops.greater(until - left, state[at.generation] if by_generations else 0.0)
    watch_passage(system, at, state, time)
    roles = individuals_of(system, now)
    meetings = [members.meetings(moment) for members in roles if not members.rules.has_generations]
    rate = total([total(rates.exposed) for rates in meetings] or [ops.constant(0.0)])
    unsound = [rates.unsound for rates in meetings if rates.unsound is not None]
    masks = {flags.PART_FAULT: reduce(operator.or_, unsound)} if unsound else {}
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
    if rules.bred:
        last = ops.floor(ops.fma(system.number(program.duration), WHOLE_TIME_SLACK, until))
        # Generations pass unseen where they can change nothing, up to any jump.
        is_idle = reduce(
            operator.and_, [members.is_fixed() for members in roles if members.rules.has_generations]
        )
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
    if rules.bred:
        passed = ops.where(rings, ops.floor(until - rest), last)
        state[at.generation] = ops.where(goes_on & is_idle, ops.greater(coming - 1.0, passed), coming - 1.0)
    state[at.clock] = ops.where(goes_on & ~rings, clock - hazard, clock)
    work[at.sweep + Sweep.LEFT] = rest
    work[at.sweep + Sweep.DUE] = ops.where(rings, _BY_THE_CLOCK, otherwise)


def happen(system: System, at: Layout, state: Rows, work: Rows, _: Rows) -> None:
    """Make a meeting's change. For a jump or a generation, set out the binomial variables to draw."""
    moment, due = work[at.sweep + Sweep.MOMENT], work[at.sweep + Sweep.DUE]
    now, program = state_of(at, state), system.program
    roles, rings = individuals_of(system, now), due == _BY_THE_CLOCK
    meetings = {members: members.meetings(moment) for members in roles if not members.rules.has_generations}
    of_meetings = total([total(rates.exposed) for rates in meetings.values()] or [ops.constant(0.0)])
    of_jumps = rate_at(system, now, moment) if program.channels else ops.constant(0.0)
    variate = ops.where(rings, work[at.chance] * (of_meetings + of_jumps), -1.0)

    trials, hits, misses, jump, faults = [], [], [], None, []
    if bred := [members for members in roles if members.rules.has_generations]:
        breeds, generation = due == _GENERATION, state[at.generation] + 1.0
        births = [members.births(generation) for members in bred]
        unsound = reduce(operator.or_, [of_role.unsound for of_role in births])
        faults.append(unsound & breeds)
        trials = [ops.where(breeds, members.size, 0.0) for members in bred]
        hits = [share for shares, _ in births for share in shares[:-1]]
        misses = [total(shares[k:]) for shares, _ in births for k in range(1, len(shares))]
        state[at.generation] = ops.where(breeds, generation, state[at.generation])
    elif program.channels:
        trials, hits, misses = [ops.constant(0.0)], [ops.constant(0.0)], [ops.constant(1.0)]
    if program.channels:
        chance = ops.where(variate >= of_meetings, (variate - of_meetings) / of_jumps, -1.0)
        jump = decide(system, now, system.at(now, moment), Bound(of_jumps, []), chance)
        moves, counts = jump.source >= 0.0, [count for members in roles for count in members.counts]
        movable = total([ops.where(jump.source == float(k), count, 0.0) for k, count in enumerate(counts)])
        trials[0] = ops.where(moves, movable, trials[0])
        hits[0] = ops.where(moves, jump.fraction, hits[0])
        misses[0] = ops.where(moves, 1.0 - jump.fraction, misses[0])
        write(work, at.event, [jump.source, jump.target])
    write(work, at.binomials, [*hits, *misses, *trials])
    for members, rates in meetings.items():
        after, undefined = members.replaced(moment, rates, variate, work[at.sweep + Sweep.COIN])
        if undefined is not None:
            faults.append(undefined & (variate >= 0.0))
            # A faulty state stays as it is, for the message.
            after = [ops.where(undefined, *choices) for choices in zip(members.counts, after, strict=True)]
        write(state, members.rules.own.start, members.frequencies(after))
        variate = variate - total(rates.exposed)
    if faults:
        time = ops.where(breeds, generation, moment) if bred else moment
        _report(at, work, {flags.PART_FAULT: reduce(operator.or_, faults)}, due < 0.0, time)
    if jump:
        apply_jump(system, at, state, jump)
    state[at.clock] = ops.where(rings, work[at.sweep + Sweep.NEXT_CLOCK], state[at.clock])
    state[at.candidates] += ops.where(due < 0.0, 1.0, 0.0)


def settle(system: System, at: Layout, state: Rows, work: Rows, _: Rows) -> None:
    """Move the individuals that were drawn. The rows of the hits now hold their numbers."""
    program = system.program
    binomials = program.part(Rules).binomials(program)
    drawn = read(work, at.binomials, sum(binomials))
    undrawn, moved = read(work, at.binomials + 2 * len(drawn), len(binomials)), drawn[0]
    size = None
    for members in individuals_of(system, state_of(at, state)):
        own, counts = members.rules.own, members.counts
        if program.channels:
            source, target = read(work, at.event, 2)
            counts = [
                count + ops.where(source == float(k), -moved, ops.where(target == float(k), moved, 0.0))
                for k, count in zip(own, counts, strict=True)
            ]
            size = members.size if size is None else ops.where(source >= float(own.start), members.size, size)
        if members.rules.has_generations:
            born, drawn = [*drawn[: len(own) - 1], undrawn.pop(0)], drawn[len(own) - 1 :]
            breeds = work[at.sweep + Sweep.DUE] == _GENERATION
            counts = [ops.where(breeds, *choices) for choices in zip(born, counts, strict=True)]
        write(state, own.start, members.frequencies(counts))
    if size is not None:
        work[at.event + 2] = moved / size
