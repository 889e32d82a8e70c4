"""Upper bounds on the rates of jumps, for thinning: over a whole run, or over one step.

A rate is a product of two factors, a fitness and a λ. Each factor gets a ceiling by interval arithmetic.
"""

import math
from functools import reduce

import numpy as np

from metapop.dynamics.jumps import CANCELLED, Bound, rate_at, total_rate
from metapop.dynamics.noise import sigma_at, variance_rate
from metapop.dynamics.program import Program
from metapop.dynamics.replicator import total
from metapop.dynamics.system import State, System
from metapop.formulas import array_ops
from metapop.formulas.arithmetic import Value
from metapop.formulas.expression import ZERO, Node
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.scenario.base.axes import WALLS

# Covers rounding in the intervals.
_MARGIN = 1 + 1e-9
# Box-Muller's tails end at 6.76, and a Brownian bridge's spread is at most half the step's.
_BRIDGE_REACH = 3.5
# Where intervals prove no useful bound, as near a pole, a step gets this many candidates beyond
# twice what its ends call for. Each candidate still checks the bound.
_MOST_IDLE_CANDIDATES = 16.0


def _with_baseline(system: System, box: IntervalEvaluator, highs: list[Value]) -> list[Value]:
    def raised(high: Value, baseline: Node) -> Value:
        most = box(baseline).high
        return high if baseline == ZERO else high + (most + CANCELLED * system.ops.abs(most))

    return list(map(raised, highs, system.program.baselines))


def _bound_in_box(system: System, x: list[Interval], box: IntervalEvaluator) -> Bound:
    ops, program = system.ops, system.program

    def fitness_ceiling(strategy: int) -> Value:
        if not program.payoff:
            return box(program.fitness[strategy]).high
        highs = [
            (box(entry).high, xk)
            for entry, xk in zip(program.payoff[strategy], x, strict=True)
            if entry != ZERO
        ]
        if not highs:
            return 0.0
        weighted = total([high * ops.where(high > 0.0, xk.high, xk.low) for high, xk in highs])
        # Fitness is an average of its row of payoffs, zeros included.
        return ops.lesser(
            weighted, reduce(ops.greater, [box(e).high for e in dict.fromkeys(program.payoff[strategy])])
        )

    highs = _with_baseline(system, box, [fitness_ceiling(k) for k in range(program.strategies)])
    highs += [box(node).high for node in (*program.multipliers[program.strategies :], *program.rates)]
    ceilings = [_MARGIN * ops.greater(0.0, high) for high in highs]
    return Bound(total_rate(system, ceilings), ceilings)


def global_bound(program: Program, constants: np.ndarray, duration: float) -> Bound:
    """Return a bound for every state and time of the run. It is infinite if there is no proof of one."""
    system = System(program, array_ops, constants)
    x = [Interval(0.0, 1.0)] * program.strategies
    y = [
        Interval(-math.inf, math.inf) if boundary == "open" else Interval(*system.window(axis))
        for axis, boundary in enumerate(program.boundaries)
    ]
    box = IntervalEvaluator(x=x, y=y, t=Interval(0.0, duration), slots=constants)
    with np.errstate(all="ignore"):
        bound = _bound_in_box(system, x, box)
        limit = bound.total
        if program.payoff and program.clock == "single" and len(program.spans) == 1:
            # Λ is convex in x, so it is greatest at a pure strategy.
            rates = bound.ceilings[program.strategies :]
            columns = [
                [_MARGIN * high for high in _with_baseline(system, box, [box(e).high for e in column])]
                for column in zip(*program.payoff, strict=True)
            ]
            limit = max(total_rate(system, column + rates) for column in columns)
    return Bound(float(limit) if np.isfinite(limit) else math.inf, [float(value) for value in bound.ceilings])


def local_bound(system: System, start: State, end: State, t: Value, h: Value) -> Bound:
    """Return a bound on a box around one jump-free step from `start` to `end`."""
    ops, program = system.ops, system.program
    x = []
    for a, b in zip(start.x, end.x, strict=True):
        change = ops.abs(b - a)
        least = ops.greater(0.0, 0.9 * ops.lesser(a, b) - change)
        x.append(Interval(least, ops.lesser(1.0, 1.1 * ops.greater(a, b) + change)))

    points = [system.at(start, t), system.at(end, t + h)]
    sigmas = [sigma_at(system, point) for point in points]
    y = []
    for axis, boundary in enumerate(program.boundaries):
        speed = ops.greater(*(ops.abs(point(program.drift[axis])) for point in points))
        spread = ops.sqrt(h * ops.greater(*(variance_rate(ops, sigma[axis]) for sigma in sigmas)))
        # A wall's push can add as much again.
        reach = ops.fma(h, speed, _BRIDGE_REACH * spread) * (2.0 if boundary == "reflect" else 1.0)
        a, b = start.y[axis], end.y[axis]
        near, far = ops.lesser(a, b) - reach, ops.greater(a, b) + reach
        low, high = system.window(axis)
        if boundary in WALLS:
            near, far = ops.greater(low, near), ops.lesser(high, far)
        elif boundary == "periodic":
            wraps = (near < low) | (far >= high)
            near, far = ops.where(wraps, low, near), ops.where(wraps, high, far)
        y.append(Interval(near, far))

    box = IntervalEvaluator(ops, x=x, y=y, t=Interval(t, t + h), slots=system.constants)
    bound = _bound_in_box(system, x, box)

    def capped() -> list[Value]:
        at_ends = ops.greater(rate_at(system, start, t), rate_at(system, end, t + h))
        cap = ops.fma(2.0, at_ends, _MOST_IDLE_CANDIDATES / ops.greater(h, 1e-300))
        return [ops.lesser(bound.total, cap)]

    is_loose = ~(bound.total * h <= _MOST_IDLE_CANDIDATES)
    return Bound(ops.patch([bound.total], is_loose, capped)[0], bound.ceilings)
