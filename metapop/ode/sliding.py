"""A stride along a switch: Heun's method, with all that jumps taken from the side where the stride starts.

The pushes of the two sides then cancel only with Filippov's shares of the time. Averaging across the switch
can come to rest on one side, however short the strides.
"""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

from metapop.dynamics.roughness import MapBox
from metapop.formulas.arithmetic import JUMPING, Evaluator, Value
from metapop.formulas.expression import Node
from metapop.formulas.intervals import Interval
from metapop.ode.equations import Lane, Values
from metapop.vector import ops

# A part that changes by more than this share of its size, plus the second, is as good as a switch.
_SUDDEN, _NEGLIGIBLE = 0.05, 1e-12


class _OneSided(Evaluator):
    """Formulas at the end of a stride, but for the parts that have jumped since its `start`."""

    def __init__(self, start: Evaluator, parts: set[Node], **point: Any) -> None:
        super().__init__(ops, **point)
        self._start, self._parts, self.crossings = start, parts, list[Value]()

    def _apply(self, node: Node, args: Sequence[Value]) -> Value:
        value = super()._apply(node, args)
        if node not in self._parts:
            return value
        before = self._start(node)
        slack = 0.0 if node.op in JUMPING else ops.fma(_SUDDEN, ops.abs(before), _NEGLIGIBLE)
        # A branch may have no value beyond its switch.
        has_jumped = ~(ops.abs(value - before) <= slack)
        self.crossings.append(has_jumped & ~ops.isnan(before))
        return ops.where(has_jumped, before, value)


class Stride(NamedTuple):
    # The rates at its start times its length, and the values at its end.
    first: list[Value]
    end: list[Value]
    # How far the rates change within it on one side, times its length. And 1 if it crosses a switch.
    change: Value
    crosses: Value
    # The most that a formula changes by the time alone, times its length.
    change_in_time: Value


def stride(lane: Lane, now: Values, x: Sequence[Value], step: Value) -> Stride:
    flow, y = lane.flow, lane.positions(now.y)
    start = lane.point(x, y, now.t)
    first = [step * rate for rate in lane.rates(now, start).flat()]
    ahead = lane.split(list(map(operator.add, now.flat(), first)))
    places, crossings = lane.positions(ahead.y), list[Value]()
    for k, window in enumerate(flow.windows):
        if window.boundary == "periodic":
            # A seam is a switch too.
            within = y[k] + (ahead.y[k] - now.y[k])
            crossings.append(ops.abs(places[k] - within) > 0.5 * (lane.windows[k][1] - lane.windows[k][0]))
            places[k] = within
    ops.next_stage()
    end = _OneSided(
        start, flow.switches, x=lane.frequencies(ahead), y=places, t=lane.time(ahead.t), slots=lane
    )
    changes = [
        ops.fma(step, rate, -before)
        for rate, before in zip(lane.rates(ahead, end).flat(), first, strict=True)
    ]
    by = lane.split(changes)
    sizes = [
        *map(operator.mul, by.w, x),
        *map(operator.truediv, by.y, lane.widths),
    ]
    box = MapBox(ops, x=x, y=y, t=Interval(lane.time(now.t), lane.time(ahead.t)), slots=lane)
    clocked = [(box(node), lane[weight.index]) for node, weight in flow.watched if "t" in node.uses]
    return Stride(
        first,
        [ops.fma(0.5, change, value) for change, value in zip(changes, ahead.flat(), strict=True)],
        reduce(ops.greater, map(ops.abs, sizes)),
        reduce(ops.greater, [ops.where(c, 1.0, 0.0) for c in crossings + end.crossings], ops.constant(0.0)),
        step * reduce(ops.greater, [w * (high - low) for (low, high), w in clocked], ops.constant(0.0)),
    )
