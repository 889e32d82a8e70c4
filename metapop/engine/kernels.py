"""The vector kernels that are compiled for each program. Each is one loop over a block's columns."""

import math
import operator
from collections.abc import Callable
from functools import cache, reduce
from typing import Any, NamedTuple

from numba import cfunc, types
from numba.extending import intrinsic

from metapop.dynamics.mutation import NEGATIVE, Bound, decide, has_negative_rate
from metapop.dynamics.noise import sigma_at, variance_rate
from metapop.dynamics.program import Program
from metapop.dynamics.rate_bounds import local_bound
from metapop.dynamics.roughness import longest_step
from metapop.dynamics.schemes import SCHEMES, Step
from metapop.dynamics.selection import held_above_underflow
from metapop.dynamics.system import State, System
from metapop.dynamics.walls import unless_absorbed
from metapop.engine.checks import flags
from metapop.engine.layout import OUTSIDE_CELLS, Layout, layout_of
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.expression import axes_read
from metapop.scenario.axes import WALLS, bin_of
from metapop.vector import ops
from metapop.vector.compiler import compile_cached
from metapop.vector.instructions import in_low_word
from metapop.vector.lanes import Constants, Lanes, Rows
from metapop.vector.loops import INT, emitting

# A step is rough if its corrector moves the frequencies, or a position against its scale, by this much.
_ROUGH = 0.05
_NEAR_UNDERFLOW = 1e-200
# After a part of a step was smooth, or was not, the next to be tried is this many times as long.
_LONGER, _SHORTER = 1.5, 1 / 3


def _read(rows: Rows, first: int, count: int) -> list[Lanes]:
    return [rows[first + k] for k in range(count)]


def _write(rows: Rows, first: int, values: list[Any]) -> None:
    for k, value in enumerate(values):
        rows[first + k] = value


def _state(at: Layout, rows: Rows) -> State:
    values = _read(rows, 0, at.stepped)
    return State(values[: at.strategies], values[at.strategies : at.variables], values[at.variables :])


def _set_flags(at: Layout, work: Rows, packed: Lanes) -> None:
    work[at.flags] = packed
    work.mark(at.flags)


def flow(system: System, at: Layout, state: Rows, work: Rows, increments: Rows) -> None:
    """Step the state without jumps. Leaves the flags in `work`, with the start and noise of any flagged."""
    program, old, noise = system.program, _state(at, state), _read(increments, 0, at.channels)
    start = system.start_of_step(old, work[at.time], work[at.step])
    factors = [start(program.fitness[source]) for source in sorted({pair[0] for pair in program.pairs})]
    varying_rates = start.each(node for node in program.rates if not node.is_constant)
    least_factor = reduce(ops.lesser, factors + varying_rates) if factors else None
    step = SCHEMES[program.scheme].step(system, old, start, work[at.time], work[at.step], noise)

    # One cheap test passes nearly every vector. NaN and infinity fail it too.
    unease = step.x_error
    for value in (*step.end.y, *varying_rates):
        unease = ops.fma(value, 0.0, unease)
    for axis, error in step.y_errors.items():
        unease = ops.fma(error, start(program.windows[axis].per_width), unease)
    crossings = _crossings(system, old, start, work[at.step])
    unease = ops.where(crossings > 1.0, unease + _ROUGH, unease) if crossings is not None else unease
    margin = reduce(ops.lesser, step.end.x) - _NEAR_UNDERFLOW
    suspect = ~(unease < _ROUGH) | ((ops.lesser(least_factor, margin) if factors else margin) < 0.0)

    def inspect() -> list[Lanes]:
        _write(work, 0, [*old.x, *old.y])
        _write(work, at.increment, noise)
        again = system.start_of_step(old, work[at.time], work[at.step])
        *held, noticed = _inspect(system, old, again, work[at.step], step, unease)
        _set_flags(at, work, ops.where(suspect, noticed, 0.0))
        return held

    x = ops.patch(step.end.x, suspect, inspect)
    _write(state, 0, [*x, *step.end.y, *step.end.carried])


def _crossings(system: System, old: State, start: Evaluator, h: Lanes) -> Lanes | None:
    """Above 1 where the noise of a step spans half of a closed axis. Longer steps all give the same law."""
    program, sigma = system.program, sigma_at(system, start)
    read = axes_read([*program.fitness, *program.drift, *sum(program.diffusion, ()), *program.rates])
    shares = [
        variance_rate(ops, sigma[axis]) * (start(window.per_width) * start(window.per_width))
        for axis, (boundary, window) in enumerate(zip(program.boundaries, program.windows, strict=True))
        if sigma[axis] and (boundary in WALLS or (boundary == "periodic" and axis in read))
    ]
    return (
        unless_absorbed(system, old.y, [4.0 * h * reduce(ops.greater, shares)], [0.0])[0] if shares else None
    )


def _inspect(
    system: System, old: State, start: Evaluator, h: Lanes, step: Step, unease: Lanes
) -> list[Lanes]:
    """The new frequencies, held above underflow, and then the flags."""
    program = system.program
    x, revived = held_above_underflow(ops, old.x, step.end.x)
    masks = {flags.REVIVED: revived, flags.ROUGH: step.x_error > _ROUGH, flags.NOT_FINITE: ops.isnan(unease)}
    for axis, error in step.y_errors.items():
        low, high = system.window(axis)
        scale = high - low + ops.abs(old.y[axis] - ops.greater(low, ops.lesser(high, 0.0)))
        # The window may be far smaller than the motion.
        noise = ops.sqrt(h * variance_rate(ops, sigma_at(system, start)[axis]))
        masks[flags.ROUGH] |= error > _ROUGH * scale + noise
    if (crossings := _crossings(system, old, start, h)) is not None:
        masks[flags.ROUGH] |= crossings > 1.0
    if program.pairs:
        rates = start.each(program.rates)
        masks[flags.NEGATIVE_FITNESS] = has_negative_rate(system, start.each(program.fitness), rates)
        masks[flags.NOT_FINITE] |= reduce(ops.lesser, rates) < NEGATIVE
    return [*x, flags.packed(masks)]


def shorten(system: System, at: Layout, state: Rows, work: Rows, _: Rows) -> None:
    """Take the next part off the rest of a step. The step's row comes with the least that it may be."""
    rest, reach = work[at.rest_step], ops.where(state[at.reach] > 0.0, state[at.reach], math.inf)
    tried = ops.lesser(rest, ops.greater(reach, work[at.step]))
    allowed = longest_step(system, _state(at, state), work[at.time], tried, work[at.fineness])
    # NaN is for `flow` to report.
    part = ops.greater(ops.lesser(allowed, tried), work[at.step])
    part = ops.where(part < 0.99 * rest, part, rest)
    state[at.reach] = ops.where(
        allowed < tried, ops.greater(part, _SHORTER * tried), ops.greater(reach, _LONGER * tried)
    )
    work[at.step] = part
    work[at.rest_step] = rest - part


def carry(system: System, at: Layout, state: Rows, work: Rows, _: Rows) -> None:
    """Compute the carried values afresh: at the start, and after y was set."""
    now = _state(at, state)
    _write(state, at.variables, system.at(State(now.x, now.y), 0.0).each(system.program.carried))


def bound(system: System, at: Layout, state: Rows, work: Rows, _: Rows) -> None:
    """Bound the rates over the step that `flow` has just made."""
    result = local_bound(system, _state(at, work), _state(at, state), work[at.time], work[at.step])
    work[at.bound] = result.total
    _write(work, at.ceiling, result.ceilings)


def jump(system: System, at: Layout, state: Rows, work: Rows, _: Rows) -> None:
    """Decide the candidate jumps that `flow` has just stepped to, and make those that are accepted."""
    time = work[at.time] + work[at.step]
    limit = Bound(work[at.bound], _read(work, at.ceiling, at.flags - at.ceiling))
    result = decide(system, _state(at, state), time, limit, work[at.chance])
    masks = {
        flags.NOT_FINITE: result.undefined,
        flags.NEGATIVE_FITNESS: result.negative_fitness,
        flags.TOO_FREQUENT: result.too_frequent,
        flags.ABOVE_BOUND: result.above_bound,
    }
    _set_flags(at, work, flags.packed(masks))
    work[at.time] = time
    _write(work, at.event, [result.source, result.target, result.amount])
    state[at.mutations] += ops.where(result.accepted, 1.0, 0.0)
    _write(state, 0, result.x)


def observe(system: System, at: Layout, state: Rows, work: Rows, _: Rows) -> None:
    """The observables, and each grid's cell in the low 32 bits of its row."""
    program, now = system.program, _state(at, state)
    point = system.at(now, work[at.time], state[at.mutations])
    _write(work, at.observable, point.each(program.observables))

    inside = reduce(
        operator.and_,
        [
            (value >= point(w.low)) & (value <= point(w.high))
            for value, w in zip(now.y, program.windows, strict=True)
        ],
    )
    offsets = [*now.x, *(value - point(w.low) for value, w in zip(now.y, program.windows, strict=True))]
    bins = [
        bin_of(ops, offset, point(binning.bins_per_unit), point(binning.last_bin))
        for offset, binning in zip(offsets, program.binnings, strict=True)
    ]
    # Each lane has its own count for outside, just before the first cell.
    outside = in_low_word(Lanes.counting(OUTSIDE_CELLS), plus=0)
    for k, (first, second) in enumerate(program.grids):
        column = in_low_word(bins[second], plus=OUTSIDE_CELLS)
        cell = ops.fma(bins[first], point(program.binnings[second].bins), column)
        work[at.cell + k] = ops.where(inside, cell, outside)


class Kernels(NamedTuple):
    """Addresses of machine code, for `primitives.call`."""

    flow: int
    observe: int
    carry: int = 0
    bound: int = 0
    jump: int = 0
    shorten: int = 0


@cache
def kernels_of(program: Program, in_parts: bool = False) -> Kernels:
    # The bound is compiled even if a global one holds, since other parameter values may need it.
    bodies = [flow, observe] + [carry] * bool(program.carried) + [bound, jump] * bool(program.pairs)
    return Kernels(
        **{body.__name__: _compile(program, body).address for body in bodies + [shorten] * in_parts}
    )


_SIGNATURE = types.void(*[types.int64] * 5)
_loop: Any = None


def _entry(count: int, constants: int, state: int, work: int, noise: int) -> None:
    _loop(count, constants, state, work, noise)


@cache
def _compile(program: Program, body: Callable[[System, Layout, Rows, Rows, Rows], None]) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count, constants, *tables = args
        with emitting(builder) as loop, loop.each_vector(count, staged=True):
            system = System(program, ops, Constants(constants))
            body(system, layout_of(program), *map(Rows, tables))
        return INT(0)

    @intrinsic
    def vector_loop(typing: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
        return types.int64(*_SIGNATURE.args), emit

    return compile_cached(cfunc, _SIGNATURE, _entry, f"{body.__name__}_{program.key}", _loop=vector_loop)
