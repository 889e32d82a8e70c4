"""A simplex with fluxes between its strategies, as under a mutator or a revision rule.

There dx_k/dt = a_k x_k + b_k, with the net growth a and the inflow b. A step solves that with both held fixed
(exponential time differencing), so frequencies stay positive, and a rest point stays where it is.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from metapop.dynamics.replicator import SERIES_RANGE, dot, is_large, normalised
from metapop.dynamics.system import System
from metapop.formulas.arithmetic import Evaluator, Ops, Value


class Balance(NamedTuple):
    """Both are times the length of the step."""

    growth: list[Value]
    inflow: list[Value]


def balance(system: System, own: range, x: Sequence[Value], point: Evaluator, h: Value) -> Balance:
    """Return that of one simplex. `x` and `point` are those of all."""
    ops, program = system.ops, system.program
    growth = [point(program.growth[k]) for k in own]
    mean = dot(ops, [x[k] for k in own], growth)
    net, inflow = (
        {k: g - mean for k, g in zip(own, growth, strict=True)},
        dict.fromkeys(own, ops.constant(0.0)),
    )
    for source, target, rate in program.fluxes_in(own):
        net[source] = net[source] - point(rate)
        inflow[target] = ops.fma(point(rate), x[source], inflow[target])
    # A fitness of 0 may be below it by rounding.
    return Balance([h * a for a in net.values()], [h * ops.greater(0.0, b) for b in inflow.values()])


def velocities(system: System, x: Sequence[Value], point: Evaluator) -> list[Value]:
    """Return dx/dt on all simplices, with fluxes or without."""
    rows = (zip(own, *balance(system, own, x, point, 1.0), strict=True) for own in system.program.spans)
    return [system.ops.fma(a, x[k], b) for row in rows for k, a, b in row]


def roughly_advanced(ops: Ops, x: Sequence[Value], step: Balance) -> list[Value]:
    """Return the frequencies after the step, to first order. What is lost is taken implicitly."""
    return normalised(
        [
            ops.fma(xk, ops.greater(0.0, a), xk + b) / (1.0 - ops.lesser(0.0, a))
            for xk, a, b in zip(x, *step, strict=True)
        ]
    )


def advanced(ops: Ops, x: Sequence[Value], step: Balance) -> list[Value]:
    """Return weights in proportion to x exp(a) + b (exp(a) − 1) / a."""
    rows = list(zip(x, *step, strict=True))

    def series(a: Value) -> Value:
        return reduce(lambda tail, n: ops.fma(tail, a, 1 / math.factorial(n)), (5, 4, 3, 2, 1), 1 / 720)

    def by_any_amount() -> list[Value]:
        most = reduce(ops.greater, [ops.where(xk + b > 0.0, a, 0.0) for xk, a, b in rows], ops.constant(0.0))
        unit, weights = ops.exp_of_negative(-most), []
        for xk, a, b in rows:
            factor = ops.exp_of_negative(ops.lesser(0.0, a - most))
            gain = ops.where(ops.abs(a) > SERIES_RANGE, (factor - unit) / a, unit * series(a))
            # 0 times an infinite growth is NaN, so that the clamps cannot hide it.
            weights.append(ops.fma(xk, factor, ops.fma(b, gain, 0.0 * a)))
        return weights

    usual = [ops.fma(ops.fma(a, xk, b), series(a), xk) for xk, a, b in rows]
    return ops.patch(usual, is_large(ops, step.growth), by_any_amount)
