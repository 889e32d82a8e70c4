"""The vector kernels that are compiled for each program. Each is one loop over a block's columns."""

import math
import operator
from collections.abc import Callable
from functools import cache, reduce

from metapop.dynamics.jumps import Bound, decide
from metapop.dynamics.passage import approach
from metapop.dynamics.program import Program
from metapop.dynamics.rate_bounds import local_bound
from metapop.dynamics.roughness import FLOW_REACH, longest_step
from metapop.dynamics.schemes import SCHEMES
from metapop.dynamics.sliding import feedbacks, from_one_side, in_strides, state_for_rates
from metapop.dynamics.system import State, System
from metapop.dynamics.underflow import after_jump, may_read_the_floor, reads_the_floor, return_from_the_floor
from metapop.engine.blocks import flags
from metapop.engine.blocks.compiling import kernel_address
from metapop.engine.blocks.job import Kernels
from metapop.engine.blocks.layout import Layout
from metapop.engine.blocks.rows import (
    apply_jump,
    counters_of,
    read,
    set_flags,
    state_of,
    watch_passage,
    write,
)
from metapop.engine.steps.indicator import error_indicator, inspected, rate_factors
from metapop.engine.sums.counting import count_in_cells
from metapop.vector import ops
from metapop.vector.lanes import Lanes, Mask, Rows

# After a substep was smooth, or was not, the next to be tried is this many times as long.
_LONGER, _SHORTER = 1.5, 1 / 3


def flow(
    system: System, at: Layout, state: Rows, work: Rows, increments: Rows, may_slide: bool = False
) -> None:
    """Step the state without jumps. Leave the flags in `work`, with the start and noise of any flagged."""
    program, old, noise = system.program, state_of(at, state), read(increments, 0, at.channels)
    if program.interacts:
        _fetch_next_block(program, at, state, increments)
        watch_passage(system, at, state, work[at.time], after_others=True)
    start = system.start_of_step(old, work[at.time], work[at.step])
    factors = rate_factors(system, start)
    step = SCHEMES[program.scheme].step(system, old, start, work[at.time], work[at.step], noise)
    if may_slide:
        step = from_one_side(system, old, work[at.time], work[at.step], noise, step)

    indicator, suspect = error_indicator(system, old, start, work[at.step], step, factors)

    def inspect() -> list[Lanes]:
        write(work, 0, [*old.x, *old.y])
        write(work, at.increment, noise)
        again = system.start_of_step(old, work[at.time], work[at.step])
        held, masks = inspected(system, old, again, work[at.step], step, indicator)
        if signs := _signs_of_the_floor(system, at, state, work, old, held):
            masks[flags.FLOOR_MATTERS] = reduce(operator.or_, signs)
        set_flags(at, work, ops.where(suspect, flags.packed(masks), 0.0))
        return held

    x = ops.patch(step.end.x, suspect, inspect)
    write(state, 0, [*(old.x if program.is_finite else x), *step.end.y, *step.end.carried])
    watch_passage(system, at, state, work[at.time] + work[at.step])


def _signs_of_the_floor(
    system: System, at: Layout, state: Rows, work: Rows, old: State, x: list[Lanes]
) -> list[Mask]:
    program, signs = system.program, []
    if program.holds_at_the_floor:
        is_back, have_left = return_from_the_floor(
            system, old.x, x, read(state, at.left_floor, at.strategies)
        )
        write(state, at.left_floor, have_left)
        signs.append(is_back)
    if may_read_the_floor(program):
        signs.append(reads_the_floor(system, old._replace(x=x), work[at.time], counters_of(at, state)))
    return signs


def _fetch_next_block(program: Program, at: Layout, state: Rows, increments: Rows) -> None:
    """Prefetch it, since with interaction a block takes one step at a time and would wait for memory."""
    busy = [getattr(at, name) for part in program.parts for name in part.busy_rows]
    for row in [*range(at.candidates), *[at.clock] * bool(program.channels), *busy]:
        state.prefetch(at.state_rows + row)
    for channel in range(at.channels):
        increments.prefetch(at.state_rows + channel)


def shorten(system: System, at: Layout, state: Rows, work: Rows, _: Rows) -> None:
    """Take the next substep off the rest of a step. The step's row comes with the least that it may be."""
    rest, reach = work[at.rest_step], ops.where(state[at.reach] > 0.0, state[at.reach], math.inf)
    tried = ops.lesser(rest, ops.greater(reach, work[at.step]))
    now, flow_reach = state_of(at, state), FLOW_REACH
    whole_step = system.number(system.program.duration) / work[at.fineness]
    if feedbacks(system.program):
        tried, flow_reach = in_strides(system, now, work[at.time], tried, rest, reach, whole_step)
    allowed = longest_step(system, now, work[at.time], tried, work[at.fineness], flow_reach)
    if system.program.passage is not None:
        state[at.passage], is_too_long = approach(
            system, state[at.passage], now, work[at.time], tried, whole_step, counters_of(at, state)
        )
        allowed = ops.where(is_too_long, 0.0, allowed)
    # NaN is for `flow` to report.
    substep = ops.greater(ops.lesser(allowed, tried), work[at.step])
    substep = ops.where(substep < 0.99 * rest, substep, rest)
    state[at.reach] = ops.where(
        allowed < tried, ops.greater(substep, _SHORTER * tried), ops.greater(reach, _LONGER * tried)
    )
    work[at.step] = substep
    work[at.rest_step] = rest - substep


def carry(system: System, at: Layout, state: Rows, work: Rows, _: Rows) -> None:
    """Compute the carried values afresh: at the start, and after y was set."""
    now = state_of(at, state)
    write(state, at.carried, system.at(State(now.x, now.y), 0.0).each(system.program.carried))


def bound(system: System, at: Layout, state: Rows, work: Rows, _: Rows) -> None:
    """Bound the rates over the step that `flow` has just made."""
    result = local_bound(system, state_of(at, work), state_of(at, state), work[at.time], work[at.step])
    work[at.bound] = result.total
    write(work, at.ceiling, result.ceilings)


def jump(system: System, at: Layout, state: Rows, work: Rows, _: Rows, may_slide: bool = False) -> None:
    """Decide the candidate jumps that `flow` has just stepped to, and make those that are accepted."""
    time = work[at.time] + work[at.step]
    limit = Bound(work[at.bound], read(work, at.ceiling, at.flags - at.ceiling))
    now = point = state_of(at, state)
    if may_slide:
        noise = read(work, at.increment, at.channels)
        point = state_for_rates(system, state_of(at, work), now, work[at.time], work[at.step], noise)
    result = decide(system, now, system.at(point, time), limit, work[at.chance])
    masks = {
        flags.NOT_FINITE: result.undefined,
        flags.NEGATIVE_FITNESS: result.negative_fitness,
        flags.TOO_FREQUENT: result.too_frequent,
        flags.ABOVE_BOUND: result.above_bound,
    }
    set_flags(at, work, flags.packed(masks))
    work[at.time] = time
    write(work, at.event, [result.source, result.target, result.amount])
    apply_jump(system, at, state, result)
    write(state, 0, after_jump(ops, now.x, result.end.x, result.source, result.target, result.fraction))
    watch_passage(system, at, state, time)


def observe(system: System, at: Layout, state: Rows, work: Rows, grids: Rows) -> None:
    """Compute the observables, internal ones too, and count each subpopulation in its cells."""
    program, now = system.program, state_of(at, state)
    watch_passage(system, at, state, work[at.time], after_others=True)
    point = system.at(now, work[at.time], counters_of(at, state))
    write(work, at.observable, point.each(program.observables + program.internal_observables))
    count_in_cells(program, now, point, grids)


@cache
def kernels_of(program: Program, in_substeps: bool = False) -> Kernels:
    # The bound is compiled even if a global one holds, since other parameter values may need it.
    bodies: list[Callable[..., None]] = [flow, observe]
    bodies += [carry] * bool(program.carried) + [bound, jump] * program.thins + [shorten] * in_substeps
    sliding = (flow, jump) if in_substeps and feedbacks(program) else ()
    return Kernels(**{f.__name__: kernel_address(program, f, *[True] * (f in sliding)) for f in bodies})
