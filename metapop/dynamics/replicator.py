"""The replicator equation on one simplex, dx_k/dt = x_k (f_k − x·f), in steps that stay on the simplex.

Every frequency is stored, and only ever multiplied. An absent strategy therefore stays absent, and a
tiny one keeps its relative accuracy.
"""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from itertools import accumulate

from metapop.dynamics.system import System
from metapop.formulas.arithmetic import Ops, Value

# A present strategy is never stored as much less, or it would be lost to underflow. See `underflow.py`.
SMALLEST_FREQUENCY = 1e-300
# Up to this log growth, a short series replaces exp. Its error, 5e-9 at most, is far below the step's.
SERIES_RANGE = 0.125
_LEAST_EULER_FACTOR = 1e-12


def total(values: Sequence[Value]) -> Value:
    return reduce(operator.add, values)


def dot(ops: Ops, left: Sequence[Value], right: Sequence[Value]) -> Value:
    pairs = list(zip(left, right, strict=True))
    return reduce(lambda partial, pair: ops.fma(*pair, partial), pairs[1:], left[0] * right[0])


def sums_of_the_others(values: Sequence[Value]) -> list[Value]:
    """Add up without subtracting, which would lose a small rest."""
    before, after = list(accumulate(values[:-1])), list(accumulate(values[:0:-1]))[::-1]
    return [after[0], *(a + b for a, b in zip(before, after[1:], strict=False)), before[-1]]


def mean_fitness(system: System, x: Sequence[Value], fitness: Sequence[Value]) -> list[Value]:
    """Return, for each strategy, the mean of its own simplex."""
    simplices = system.program.by_simplex(x, fitness)
    return [mean for own, f in simplices for mean in [dot(system.ops, own, f)] * len(f)]


def log_growth(fitness: Sequence[Value], h: Value) -> list[Value]:
    """Return the log growth of each strategy but the last, relative to the last."""
    return [h * (f - fitness[-1]) for f in fitness[:-1]]


def is_large(ops: Ops, growth: Sequence[Value]) -> Value:
    return reduce(ops.greater, map(ops.abs, growth)) > SERIES_RANGE


def _grown_any_amount(ops: Ops, x: Sequence[Value], growth: Sequence[Value]) -> list[Value]:
    pairs = list(zip(x, [*growth, 0.0], strict=True))
    most = reduce(ops.greater, [ops.where(xk > 0.0, z, -math.inf) for xk, z in pairs])
    # 0 times an infinite growth is NaN, so that the clamps cannot hide it.
    return [ops.fma(xk, ops.exp_of_negative(ops.lesser(0.0, z - most)), 0.0 * z) for xk, z in pairs]


def grown(ops: Ops, x: Sequence[Value], growth: Sequence[Value]) -> list[Value]:
    """Return weights in proportion to x exp(growth): the exact flow under frozen fitness."""

    def series(z: Value) -> Value:
        square = z * z
        tail = ops.fma(ops.fma(z, 1 / 120, 1 / 24), square, ops.fma(z, 1 / 6, 1 / 2))
        return ops.fma(tail, square, z + 1.0)

    weights = [xk * series(z) for xk, z in zip(x, growth, strict=False)] + [x[-1]]
    return ops.patch(weights, is_large(ops, growth), lambda: _grown_any_amount(ops, x, growth))


def predicted(ops: Ops, x: Sequence[Value], growth: Sequence[Value]) -> list[Value]:
    """Grow the frequencies to first order.

    Euler's formula needs no division, and is safe for small growth.
    """
    mean = dot(ops, x[:-1], growth)
    guess = [ops.fma(xk, z - mean, xk) for xk, z in zip(x, growth, strict=False)]
    guess.append(ops.fma(-x[-1], mean, x[-1]))
    return ops.patch(guess, is_large(ops, growth), lambda: normalised(_grown_any_amount(ops, x, growth)))


def euler_grown(
    ops: Ops, x: Sequence[Value], fitness: Sequence[Value], h: Value, mean: Value = None
) -> tuple[list[Value], Value]:
    """Return weights x (1 + h (f - x·f)), and whether one had to be stopped short of 0."""
    mean = dot(ops, x, fitness) if mean is None else mean
    factors = [ops.fma(h, f - mean, 1.0) for f in fitness]
    overshot = reduce(ops.lesser, [xk * factor for xk, factor in zip(x, factors, strict=True)]) < 0.0
    weights = [xk * ops.greater(_LEAST_EULER_FACTOR, factor) for xk, factor in zip(x, factors, strict=True)]
    return weights, overshot


def normalised(weights: Sequence[Value]) -> list[Value]:
    scale = 1.0 / total(weights)
    return [weight * scale for weight in weights]
