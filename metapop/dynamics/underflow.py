"""Frequencies too small for a float, which may yet come back.

One that is `depth` below the floor, in logs, is stored as floor / (1 + depth / 2²⁰). That is as good as 0 to
any formula, and it goes wherever x is copied. Steps and jumps that touch one are done again in logs.
Mixing averages x, and so can only hold it at the floor.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce

import numpy as np

from metapop.dynamics.program import Program
from metapop.dynamics.replicator import SMALLEST_FREQUENCY, mean_fitness, total
from metapop.dynamics.system import State, System
from metapop.formulas import array_ops
from metapop.formulas.arithmetic import JUMPING, Ops, Value, small_whole_exponent
from metapop.formulas.expression import Node, walk
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.scenario import Scenario

_LOG_FLOOR = math.log(SMALLEST_FREQUENCY)
# A step rounds a depth by 2e-10. The greatest is 1e13.
_UNIT_OF_DEPTH, _MOST_UNITS = 2.0**20, 1e7
# Below this, a frequency may owe much to the floor.
_NEAR_THE_FLOOR = 1e3 * SMALLEST_FREQUENCY
# Steps that start or end below this are inspected. One that is dying out seldom climbs back so far.
NEAR_UNDERFLOW = 1e-200
# In logs: it takes more growth than this to bring it to 1e-9.
_HARMLESS_GROWTH = math.log(1e-9 / _NEAR_THE_FLOOR)


def true_log(ops: Ops, x: Value) -> Value:
    depth = _UNIT_OF_DEPTH * (SMALLEST_FREQUENCY / x - 1.0)
    return ops.where(x < SMALLEST_FREQUENCY, _LOG_FLOOR - depth, ops.log(x))


def _stored(ops: Ops, log: Value, plain: Value) -> Value:
    """Return how to store the frequency with this log. It is `plain`, if that is above the floor."""
    units = ops.lesser((_LOG_FLOOR - log) * (1 / _UNIT_OF_DEPTH), _MOST_UNITS)
    below = ops.where(log > -math.inf, SMALLEST_FREQUENCY / (1.0 + units), 0.0)
    return ops.where(log < _LOG_FLOOR, below, ops.greater(SMALLEST_FREQUENCY, plain))


def as_stored(x: np.ndarray) -> np.ndarray:
    """Take frequencies that come from outside."""
    if not ((x > 0) & (x < SMALLEST_FREQUENCY)).any():
        return x
    with np.errstate(divide="ignore"):
        return _stored(array_ops, np.log(x), x)


def log_ratios(
    ops: Ops, before: Sequence[Value], after: Sequence[Value], of_tiny: Sequence[Value] = ()
) -> list[Value]:
    """Return each log growth. Only an inflow lifts one far from the floor, which forgets its depth."""
    of_tiny = of_tiny or [ops.log(new / old) for old, new in zip(before, after, strict=True)]
    return [
        ops.where(new > NEAR_UNDERFLOW, ops.log(new) - true_log(ops, old), growth)
        for old, new, growth in zip(before, after, of_tiny, strict=True)
    ]


def after_growth(
    system: System, before: Sequence[Value], after: Sequence[Value], growth: Callable[[], Sequence[Value]]
) -> list[Value]:
    """Mend a step that starts or ends below the floor. `growth` is as in a `Step`."""
    ops, by_simplex = system.ops, system.program.by_simplex
    # A division puts a pure strategy back at exactly 1.
    usual = [new / whole for (own,) in by_simplex(after) for whole in [total(own)] for new in own]
    pairs = zip(before, usual, strict=True)
    are_deep = [(old > 0.0) & (ops.lesser(old, new) < SMALLEST_FREQUENCY) for old, new in pairs]

    def in_logs() -> list[Value]:
        rows = zip(before, growth(), usual, strict=True)
        logs = [ops.where(old > 0.0, true_log(ops, old) + z, ops.log(new)) for old, z, new in rows]
        return [xk for (own,) in by_simplex(logs) for xk in _normalised(ops, own)]

    return ops.patch(usual, reduce(operator.or_, are_deep), in_logs)


def _normalised(ops: Ops, logs: Sequence[Value]) -> list[Value]:
    most = reduce(ops.greater, logs)
    weights = [ops.exp_of_negative(log - most) for log in logs]
    shift = most + ops.log(whole := total(weights))
    return [_stored(ops, log - shift, weight / whole) for log, weight in zip(logs, weights, strict=True)]


def after_jump(
    ops: Ops, before: Sequence[Value], after: Sequence[Value], source: Value, target: Value, fraction: Value
) -> list[Value]:
    """Mend a jump that moves or leaves less than the floor, or that adds little to what is below it."""

    def of(index: Value) -> Value:
        return total([ops.where(index == float(k), xk, 0.0) for k, xk in enumerate(before)])

    giver = of(source)
    least = giver * ops.lesser(fraction, ops.where(fraction < 1.0, 1.0 - fraction, 1.0))

    def in_logs() -> list[Value]:
        given, taker = true_log(ops, giver), true_log(ops, of(target))
        left, moved = given + ops.log(1.0 - fraction), given + ops.log(fraction)
        most, rest = ops.greater(taker, moved), ops.lesser(taker, moved)
        joined = ops.where(rest > -math.inf, most + ops.log(1.0 + ops.exp_of_negative(rest - most)), most)
        kept = _stored(ops, left, giver * (1.0 - fraction))
        taken = _stored(ops, joined, ops.exp_of_negative(ops.lesser(joined, 0.0)))
        return [
            ops.where(source == float(k), kept, ops.where(target == float(k), taken, xk))
            for k, xk in enumerate(before)
        ]

    return ops.patch(after, (giver > 0.0) & (fraction > 0.0) & (least < 1e20 * SMALLEST_FREQUENCY), in_logs)


def return_from_the_floor(
    system: System, before: Sequence[Value], after: Sequence[Value], have_left: Sequence[Value]
) -> tuple[Value, list[Value]]:
    """Return whether one that has left the floor is well on its way back, and 1 for each that has left it."""
    ops, has_inflow = system.ops, system.program.fluxes or any(system.program.offspring)

    def leaves(old: Value, new: Value) -> Value:
        grows = (old < _NEAR_THE_FLOOR) & (new > old * (1 + 1e-9))
        # One that an inflow brings in, or lifts far, owes nothing to the floor.
        return grows & (old > 0.0) & (new < NEAR_UNDERFLOW) if has_inflow else grows

    rows = zip(before, after, have_left, strict=True)
    have_left = [ops.where(leaves(old, new), 1.0, left) for old, new, left in rows]
    rows = zip(before, after, have_left, strict=True)
    are_back = [(left > 0.0) & (new > ops.greater(old, NEAR_UNDERFLOW)) for old, new, left in rows]
    return reduce(operator.or_, are_back), have_left


def _is_singular(formula: Node) -> bool:
    """Return whether it may tell tiny frequencies apart, as log(a), a/(a + b) and a > 2*b do."""

    def may(node: Node) -> bool:
        if node.op in JUMPING:
            return sum(part.op == "x" for part in walk([node])) > 1
        if node.op == "^":
            return not small_whole_exponent(node)
        return node.op in ("log", "/") and "x" in node.args[-1].uses

    return any(may(node) for node in walk([formula]) if "x" in node.uses)


def may_read_the_floor(program: Program) -> bool:
    formulas = [*program.fitness, *program.other_coefficients, *program.observables]
    return not program.is_finite and any(map(_is_singular, formulas))


def reads_the_floor(system: System, now: State, t: Value, events: Sequence[Value]) -> Value:
    """Return whether a formula changes if those below the floor are spread out, towards their true ratios.

    The fitness of one that is dying out counts only if it may grow.
    """
    ops, program = system.ops, system.program
    are_deep = [(xk > 0.0) & (xk < SMALLEST_FREQUENCY) for xk in now.x]
    logs = [ops.where(deep, true_log(ops, xk), -1e300) for xk, deep in zip(now.x, are_deep, strict=True)]
    top = reduce(ops.greater, logs)
    # Floats leave 15 in logs, into which the gaps are squeezed in their order.
    spread = [
        SMALLEST_FREQUENCY / 2 * ops.exp_of_negative(15 * (log - top) / (15 + top - log)) for log in logs
    ]
    here, there = (
        system.at(state, t, events)
        for state in (now, now._replace(x=list(map(ops.where, are_deep, spread, now.x))))
    )

    def differs(node: Node) -> Value:
        return ops.abs(here(node) - there(node)) > 1e-6 * (1.0 + ops.abs(here(node)))

    signs = [
        differs(node) for node in (*program.other_coefficients, *program.observables) if _is_singular(node)
    ]
    means = mean_fitness(system, now.x, here.each(program.fitness))
    for node, xk, mean in zip(program.fitness, now.x, means, strict=True):
        if _is_singular(node):
            signs.append(
                differs(node) & ((xk > NEAR_UNDERFLOW) | (ops.greater(here(node), there(node)) > mean))
            )
    return reduce(operator.or_, signs)


@lru_cache(maxsize=4)
def floor_may_decide(scenario: Scenario) -> bool:
    """Return whether mixing holds frequencies at the floor, from which selection has time to raise them."""
    if not (scenario.terms.relaxation and scenario.has_spread) or all(r.revises for r in scenario.game.roles):
        return False
    y = [
        (-math.inf, math.inf) if a.boundary == "open" else (a.low, a.high) for a in scenario.space.coordinates
    ]
    box = IntervalEvaluator(
        x=[Interval(0.0, 1.0)] * len(scenario.strategies),
        y=[Interval(*ends) for ends in y],
        t=Interval(0.0, scenario.run.duration),
    )
    lows, highs = zip(*box.each(formula.node for formula in scenario.game.entries), strict=True)
    return (
        not scenario.game.is_plain
        or not (float(max(highs)) - float(min(lows))) * scenario.run.duration < _HARMLESS_GROWTH
    )
