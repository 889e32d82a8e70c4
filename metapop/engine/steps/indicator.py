"""A step's local error indicator, and its flags: for values that are not finite, or a step too long."""

from functools import reduce
from typing import NamedTuple

from metapop.dynamics.jumps import NEGATIVE, has_negative_rate
from metapop.dynamics.noise import sigma_at, variance_rate
from metapop.dynamics.schemes import Step
from metapop.dynamics.system import State, System
from metapop.dynamics.underflow import NEAR_UNDERFLOW, after_growth
from metapop.dynamics.walls import unless_at_rest
from metapop.engine.blocks import flags
from metapop.formulas.arithmetic import Evaluator
from metapop.scenario.base.axes import WALLS
from metapop.vector import ops
from metapop.vector.lanes import Lanes, Mask

# A step is rough if its corrector moves the frequencies, or a position against its scale, by this much.
_ROUGH = 0.05


class RateFactors(NamedTuple):
    # The λ that vary, and the least of them and of the fitnesses that mutate.
    rates: list[Lanes]
    least: Lanes | None


def rate_factors(system: System, start: Evaluator) -> RateFactors:
    program = system.program
    if not program.thins:
        return RateFactors([], None)
    fitness = [start(program.multipliers[k]) for k in sorted({c.multiplier for c in program.channels})]
    rates = start.each(node for node in program.rates if not node.is_constant)
    return RateFactors(rates, reduce(ops.lesser, fitness + rates))


def error_indicator(
    system: System, old: State, start: Evaluator, h: Lanes, step: Step, factors: RateFactors
) -> tuple[Lanes, Mask]:
    """Return a size, and a cheap test of it that nearly every vector passes. NaN and infinity fail it."""
    program = system.program
    indicator = step.x_error
    for value in (*step.end.y, *factors.rates):
        indicator = ops.fma(value, 0.0, indicator)
    for axis, error in step.y_errors.items():
        indicator = ops.fma(error, start(program.windows[axis].per_width), indicator)
    if (crossings := _crossings(system, old, start, h)) is not None:
        indicator = ops.where(crossings > 1.0, indicator + _ROUGH, indicator)
    if program.is_finite:
        return indicator, ~(indicator < _ROUGH)
    margin = reduce(ops.lesser, [*old.x, *step.end.x]) - NEAR_UNDERFLOW
    suspect = ~(indicator < _ROUGH) | (
        (ops.lesser(factors.least, margin) if program.channels else margin) < 0.0
    )
    return indicator, suspect


def _crossings(system: System, old: State, start: Evaluator, h: Lanes) -> Lanes | None:
    """Return over 1 where a step's noise spans half of a closed axis. Longer steps all give the same law."""
    program, sigma = system.program, sigma_at(system, start)
    shares = [
        variance_rate(ops, sigma[axis]) * (start(window.per_width) * start(window.per_width))
        for axis, (boundary, window) in enumerate(zip(program.boundaries, program.windows, strict=True))
        if sigma[axis] and (boundary in WALLS or (boundary == "periodic" and axis in program.felt))
    ]
    if not shares:
        return None
    return unless_at_rest(system, old.y, [4.0 * h * reduce(ops.greater, shares)], 0.0)[0]


def inspected(
    system: System, old: State, start: Evaluator, h: Lanes, step: Step, indicator: Lanes
) -> tuple[list[Lanes], dict[int, Mask]]:
    """Return the new frequencies, mended where they would underflow, and the flags."""
    program, x = system.program, list(step.end.x)
    masks = {flags.ROUGH: step.x_error > _ROUGH, flags.NOT_FINITE: ops.isnan(indicator)}
    if not program.is_finite:
        x = after_growth(system, old.x, x, step.growth)
    for axis, error in step.y_errors.items():
        low, high = system.window(axis)
        scale = high - low + ops.abs(old.y[axis] - ops.greater(low, ops.lesser(high, 0.0)))
        # The window may be far smaller than the motion.
        noise = ops.sqrt(h * variance_rate(ops, sigma_at(system, start)[axis]))
        masks[flags.ROUGH] |= error > _ROUGH * scale + noise
    if (crossings := _crossings(system, old, start, h)) is not None:
        masks[flags.ROUGH] |= crossings > 1.0
    if program.thins:
        rates = start.each(program.rates)
        masks[flags.NEGATIVE_FITNESS] = has_negative_rate(system, start)
        masks[flags.NOT_FINITE] |= reduce(ops.lesser, rates) < NEGATIVE
    return x, masks
