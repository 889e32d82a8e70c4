"""What a step may have passed over: a pulse, a narrow habitat, a switch, or a touch of a wall.

An error estimate sees the formulas at a few points. Interval arithmetic bounds them on all of the step.
"""

import operator
from collections.abc import Iterable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

from metapop.dynamics.roughness import MapBox
from metapop.formulas.arithmetic import COMPARISONS, JUMPING, Evaluator, Value
from metapop.formulas.expression import ZERO, Node, axes_read, walk
from metapop.formulas.features import nonpolynomial_parts
from metapop.formulas.intervals import Interval
from metapop.ode.equations import Lane, Values
from metapop.vector import ops

# A part is resolved if it strays from a straight line by less than this share of its size, or the second.
_OF_ITS_SIZE, _NEGLIGIBLE = 0.05, 1e-12


def _hull(first: Value, middle: Value, last: Value, ahead: Value) -> Interval:
    """Bound the parabola through three values, and a fourth."""
    values = first, last, ops.fma(2.0, middle, -0.5 * (first + last)), ahead
    return Interval(reduce(ops.lesser, values), reduce(ops.greater, values))


def _range_of_frequency(*values: Value) -> Interval:
    low, high = _hull(*values)
    return Interval(ops.greater(low, 0.25 * reduce(ops.lesser, values)), ops.lesser(high, 1.0))


class _Along(MapBox):
    """Ranges over a step, and which parts it may not have resolved.

    Intervals cannot see that two terms move together, as in a lasting tie. So where all below is resolved,
    a sum or a difference has the range of its samples.
    """

    def __init__(self, points: list[Evaluator], parts: Iterable[Node], **box: Any) -> None:
        super().__init__(ops, **box)
        self._points, self._parts, self.unresolved = points, set(parts), dict[Node, Value]()

    def _apply(self, node: Node, args: Sequence[Interval]) -> Interval:
        doubts = [self.unresolved[arg] for arg in node.args if arg in self.unresolved]
        are_varied = not any(arg.is_constant for arg in node.args)
        if node.op in COMPARISONS and are_varied:
            gap = Node("-", *node.args)
            args = [self._narrowed(gap, super()._apply(gap, args), doubts), self(ZERO)]
        found = super()._apply(node, args)
        if node.op in ("+", "-") and are_varied:
            found = self._narrowed(node, found, doubts)
        if node in self._parts:
            doubts.append(self._is_unresolved(node, *found))
        if doubts:
            self.unresolved[node] = reduce(operator.or_, doubts)
        return found

    def _narrowed(self, node: Node, bounds: Interval, doubts: list[Value]) -> Interval:
        low, high = _hull(*(point(node) for point in self._points))
        narrow = [ops.greater(low, bounds.low), ops.lesser(high, bounds.high)]
        return Interval(
            *(map(partial(ops.where, reduce(operator.or_, doubts)), bounds, narrow) if doubts else narrow)
        )

    def _is_unresolved(self, part: Node, low: Value, high: Value) -> Value:
        if part.op in JUMPING:
            return low < high
        first, middle, last, _ = values = [point(part) for point in self._points]
        least, most = reduce(ops.lesser, values), reduce(ops.greater, values)
        slack = ops.fma(_OF_ITS_SIZE, ops.greater(most, -least), _NEGLIGIBLE)
        # Intervals are loose by about as much as the values change.
        hides = ops.greater(high - most, least - low) > ops.fma(2.0, most - least, slack)
        return hides | (ops.abs(middle - 0.5 * (first + last)) > ops.fma(0.25, most - least, slack))


class Guard:
    def __init__(self, lane: Lane, along: Sequence[Values], step: Value) -> None:
        """`along` has the values at the start, the middle and the end of the step, and after its first stage.

        That one shows a switch from which the later stages are turned back.
        """
        self._lane, self._step = lane, step
        self._steep = [pair for pair in lane.flow.watched if nonpolynomial_parts([pair[0]])]
        y = [list(values.y) for values in along]
        for k, (window, (low, high)) in enumerate(zip(lane.flow.windows, lane.windows, strict=True)):
            if window.boundary == "periodic":
                laps = (high - low) * ops.floor((y[0][k] - low) / (high - low))
                for row in y:
                    row[k] = row[k] - laps
        self._start, self._spans = y[0], list(map(_hull, *y))
        if self._steep:
            x = list(map(lane.frequencies, along))
            rows = zip(x, y, along, strict=True)
            self._points = [lane.point(xs, lane.positions(ys, wraps=False), v.t) for xs, ys, v in rows]
            ends = [lane.positions([span[side] for span in self._spans], wraps=False) for side in (0, 1)]
            self._box = _Along(
                self._points,
                nonpolynomial_parts(node for node, _ in self._steep),
                x=list(map(_range_of_frequency, *x)),
                y=list(map(Interval, *ends)),
                t=Interval(lane.time(along[0].t), lane.time(along[2].t)),
                slots=lane,
            )

    def doubts(self) -> Iterator[tuple[Value, Value]]:
        """Yield how far the step may be off for what it has not resolved, and the size of any jump."""
        for node, slot in self._steep:
            (low, high), weight = self._box(node), self._lane[slot.index]
            is_unresolved = self._box.unresolved[node]
            first, middle, last, ahead = (point(node) for point in self._points)
            # Both are small beside its change, if the formula is smooth.
            jump = ops.greater(ops.abs(2.0 * middle - first - last), ops.abs(ahead - last))
            size = ops.greater(ops.abs(last - first), ops.abs(ahead - first))
            jump = ops.where(is_unresolved & (jump > 0.8 * size), weight * jump, 0.0)
            doubt = ops.where(is_unresolved, weight * (high - low) * self._step, 0.0)
            yield doubt, 0.0 if self._lane.flow.switches.isdisjoint(walk([node])) else jump
        yield from self._at_the_ends_of_axes()

    def _at_the_ends_of_axes(self) -> Iterator[tuple[Value, Value]]:
        """At a wall the drift jumps, and at a seam any formula may."""
        lane, read = self._lane, axes_read(node for node, _ in self._lane.flow.watched)
        for k, (window, (low, high), span) in enumerate(
            zip(lane.flow.windows, lane.windows, self._spans, strict=True)
        ):
            if window.boundary == "open" or (window.boundary == "periodic" and k not in read):
                continue
            is_free = [self._start[k] > low, self._start[k] < high]
            below, above = span.low < low, span.high > high
            meets = (
                below | above
                if window.boundary == "periodic"
                else (below & is_free[0]) | (above & is_free[1])
            )
            way = ops.where(meets, (span.high - span.low) / lane.widths[k], 0.0)
            yield way, way / self._step if window.boundary == "periodic" else 0.0
