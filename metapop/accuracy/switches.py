"""The times at which a formula jumps, as where(t < 10, ...) does. Steps are cut there."""

import numpy as np

from metapop.formulas.arithmetic import JUMPING, Evaluator
from metapop.formulas.bisection import split
from metapop.formulas.expression import Node, walk
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.scenario import Scenario

# Equality holds for no stretch of time, and logic jumps only where its arguments do.
_JUMPING = JUMPING - {"==", "!=", "and", "or", "not"}
# Beyond this many, the steps themselves must resolve them.
_MOST_SWITCHES = 100_000
_ROUNDING = 1e-14


def switch_times(scenario: Scenario) -> np.ndarray:
    nodes = walk(formula.node for formula in scenario.dynamic_formulas())
    clocked = [n for n in nodes if n.op in _JUMPING and "t" in n.uses and n.uses.isdisjoint({"x", "y"})]
    times = np.sort(np.concatenate([[], *(_jumps_of(node, scenario.run.duration) for node in clocked)]))
    return times[np.diff(times, prepend=-np.inf) > 2 * _ROUNDING * scenario.run.duration]


def _jumps_of(node: Node, duration: float) -> np.ndarray:
    """Halve every stretch of time on which interval arithmetic cannot show the node to be constant."""
    low, high = np.array([0.0]), np.array([duration])
    for _ in range(56):
        low, high = split(low, high)
        least, most = IntervalEvaluator(t=Interval(low, high))(node)
        # One half of two neighbouring floats is empty.
        may_jump = (least != most) & (low < high)
        low, high = low[may_jump], high[may_jump]
        if len(low) > _MOST_SWITCHES:
            return np.array([])
    # Intervals round otherwise than numbers, so the jump may lie a few floats to either side.
    slack = _ROUNDING * duration
    before, after = np.maximum(low - slack, 0), np.minimum(high + slack, duration)
    return high[Evaluator(t=before)(node) != Evaluator(t=after)(node)]
