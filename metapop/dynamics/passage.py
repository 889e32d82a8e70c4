"""The first time at which a subpopulation meets a condition.

The condition is tested after each event and each substep. A substep is taken only if interval arithmetic
shows that the condition cannot come true within its reach, so substeps shrink as a path nears the boundary.
"""

import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from functools import reduce

from metapop.dynamics.program import Program
from metapop.dynamics.replicator import dot, mean_fitness, sums_of_the_others, total
from metapop.dynamics.system import State, System
from metapop.dynamics.walls import unless_at_rest
from metapop.formulas.arithmetic import COMPARISONS, Evaluator, Value
from metapop.formulas.expression import ZERO, Node, axes_read, degree_in_x, walk
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.scenario.base.axes import WALLS

# A path's record is its time of passage, or this so far. Where the condition was undefined, it is -1 - t.
NOT_YET = math.inf
# In standard deviations. One part in 16,000 goes farther.
_NOISE_REACH = 4.0
# The shortest substep, as a share of a whole step or of the time so far, whichever is less.
_RESOLUTION = 1e-8
_LARGEST_EXPONENT = 300.0
_BELOW_ONE = math.nextafter(1, 0)


def substeps_needed(program: Program) -> int:
    """Return how many a step may need to close in on the boundary.

    Brownian motion dithers on its way there.
    """
    if program.passage is None:
        return 0
    return 8192 if program.noise_channels and "y" in program.passage.uses else 256


def after_test(system: System, record: Value, now: State, t: Value, events: Sequence[Value]) -> Value:
    """Return the record, once the condition has been tested at this state."""
    ops, condition = system.ops, system.program.passage
    assert condition is not None
    value = system.at(State(_short_of_one(system, now.x, now.x), now.y), t, events)(condition)
    found = ops.where(ops.isnan(value), -1.0 - t, ops.where(value != 0.0, t, NOT_YET))
    return ops.where(record < NOT_YET, record, found)


def approach(
    system: System, record: Value, now: State, t: Value, h: Value, whole_step: Value, events: Sequence[Value]
) -> tuple[Value, Value]:
    """Return the record, and whether a substep of length h could hide a passage.

    At the shortest substep, a path counts as having arrived if its noise alone would take it there.
    Otherwise it would never be seen on a reflecting wall, or at a value that the condition names with ==.
    """
    ops, condition = system.ops, system.program.passage
    assert condition is not None
    box = _Box(system, now, t, h)
    may_arrive = (record == NOT_YET) & box.may_meet(condition, box.x, box.y, Interval(t, t + h), events)
    is_shortest = h <= _RESOLUTION * ops.lesser(whole_step, ops.fma(1e-3, whole_step, t))
    arrives = may_arrive & is_shortest
    if not any(node.op == "==" for node in walk([condition])):
        arrives &= box.may_meet(condition, _short_of_one(system, now.x, now.x), box.by_noise, t, events)
    return ops.where(arrives, t, record), may_arrive & ~is_shortest


def after_interaction(
    system: System, record: Value, before: Sequence[Value], now: State, t: Value, events: Sequence[Value]
) -> Value:
    """Return the record, once the condition has been tested on the straight way from the x `before`."""
    ends = (State(_short_of_one(system, x, x), now.y) for x in (before, now.x))
    way = _Segment(*(system.at(end, t, events) for end in ends))
    assert system.program.passage is not None
    return system.ops.where((record == NOT_YET) & _may_hold(way(system.program.passage)), t, record)


def _may_hold(values: Interval) -> Value:
    return (values.low < 0.0) | (values.high > 0.0)


def _rivals(system: System, weights: Sequence[Value]) -> list[Value]:
    return [rest for (own,) in system.program.by_simplex(weights) for rest in sums_of_the_others(own)]


def _short_of_one(system: System, values: Sequence[Value], x: Sequence[Value]) -> list[Value]:
    """Keep a frequency below 1 if it only rounds to 1, since it has not fixed."""
    ops, pairs = system.ops, zip(values, _rivals(system, x), strict=True)
    return [ops.where(others > 0.0, ops.lesser(value, _BELOW_ONE), value) for value, others in pairs]


class _Segment(IntervalEvaluator):
    """Ranges between two points. Those of what is linear in x are exact, so that a tie stays one."""

    def __init__(self, first: Evaluator, last: Evaluator) -> None:
        super().__init__(first.ops)
        self._ends = first, last

    def _leaf(self, node: Node) -> Interval:
        values = [end(node) for end in self._ends]
        return Interval(self.ops.lesser(*values), self.ops.greater(*values))

    def _apply(self, node: Node, args: Sequence[Interval]) -> Interval:
        if degree_in_x([node]) <= 1:
            return self._leaf(node)
        if node.op in COMPARISONS and degree_in_x(node.args) <= 1:
            args = [self._leaf(Node("-", *node.args)), self._leaf(ZERO)]
        return super()._apply(node, args)


class _Box:
    """The ranges of x and y within a substep."""

    def __init__(self, system: System, now: State, t: Value, h: Value) -> None:
        self._system, self._now, self._h = system, now, h
        self.x, self.y = ([Interval(value, value) for value in values] for values in (now.x, now.y))
        # The second round sees how the coefficients change on the box of the first.
        for _ in range(2):
            box = IntervalEvaluator(
                system.ops, x=self.x, y=self.y, t=Interval(t, t + h), slots=system.constants
            )
            self.y, self.by_noise = self._positions(box, True), self._positions(box, False)
            if not system.program.is_finite:
                fitness = system.at(now, t).each(system.program.growth)
                self.x = self._frequencies(box, mean_fitness(system, now.x, fitness))

    def _positions(self, box: IntervalEvaluator, with_drift: bool) -> list[Interval]:
        system, ops, program = self._system, self._system.ops, self._system.program
        spans = []
        for axis, y in enumerate(self._now.y):
            sizes = [ops.greater(-box(node).low, box(node).high) for node in program.diffusion[axis]]
            spread = _NOISE_REACH * ops.sqrt(self._h * dot(ops, sizes, sizes))
            drift = box(program.drift[axis] if with_drift else ZERO)
            ways = [
                self._h * ops.lesser(drift.low, 0.0) - spread,
                self._h * ops.greater(drift.high, 0.0) + spread,
            ]
            span = [y + way for way in unless_at_rest(system, self._now.y, ways, 0.0)]
            # Where a root in σ ends, only a drift can lead on.
            if program.limits[axis] and (program.boundaries[axis] in WALLS or not with_drift):
                low, high = system.limits(axis)
                span = [ops.greater(span[0], ops.lesser(low, y)), ops.lesser(span[1], ops.greater(high, y))]
            spans.append(Interval(*span))
        return spans

    def _clipped(self, axis: int, first: Value, last: Value) -> Interval:
        low, high = self._system.window(axis)
        return Interval(self._system.ops.greater(first, low), self._system.ops.lesser(last, high))

    def _frequencies(self, box: IntervalEvaluator, means: Sequence[Value]) -> list[Interval]:
        """Bound the frequencies. Each is highest if it grows as fast as it can, and all others as slowly."""
        ops, program = self._system.ops, self._system.program
        fitness, least, most = box.each(program.growth), [], []
        for k, (xk, f, mean) in enumerate(zip(self._now.x, fitness, means, strict=True)):
            outflow = [box(flux.rate).high for flux in program.fluxes if flux.source == k]
            inflow = [
                box(flux.rate).high * self.x[flux.source].high for flux in program.fluxes if flux.target == k
            ]
            low, high = self._h * (f.low - total([mean, *outflow])), self._h * (f.high - mean)
            least.append(xk * ops.exp(ops.lesser(ops.greater(low, -_LARGEST_EXPONENT), 0.0)))
            raised = total([xk, *(self._h * amount for amount in inflow)])
            most.append(raised * ops.exp(ops.greater(ops.lesser(high, _LARGEST_EXPONENT), 0.0)))
        ends = (
            [own / (own + others) for own, others in zip(weights, _rivals(self._system, rivals), strict=True)]
            for weights, rivals in ((least, most), (most, least))
        )
        return list(map(Interval, *(_short_of_one(self._system, end, self._now.x) for end in ends)))

    def may_meet(
        self, condition: Node, x: Sequence[Value], y: Sequence[Interval], t: Value, events: Sequence[Value]
    ) -> Value:
        system, read = self._system, axes_read([condition])
        pieces = [
            list(self._on_the_ring(axis, span)) if kind == "periodic" and axis in read else [span]
            for axis, (kind, span) in enumerate(zip(system.program.boundaries, y, strict=True))
        ]
        ranges = [
            IntervalEvaluator(system.ops, x=x, y=piece, t=t, slots=system.constants, events=events)(condition)
            for piece in itertools.product(*pieces)
        ]
        return reduce(operator.or_, map(_may_hold, ranges))

    def _on_the_ring(self, axis: int, span: Interval) -> Iterator[Interval]:
        """Yield the part of a span on this side of the seam, and any part beyond it."""
        ops, (low, high) = self._system.ops, self._system.window(axis)
        shift = (high - low) * ops.where(span.low < low, 1.0, ops.where(span.high > high, -1.0, 0.0))
        yield self._clipped(axis, *span)
        yield self._clipped(axis, span.low + shift, span.high + shift)
