"""How large the rounding in a rate may be. No step is held to less, and it must not pass for a flow."""

import operator
from collections.abc import Sequence
from functools import reduce

from metapop.dynamics.replicator import total
from metapop.formulas.arithmetic import Evaluator, Value, small_whole_exponent, whole_power
from metapop.formulas.expression import Node
from metapop.ode.equations import ABSENT, Lane, Values
from metapop.vector import ops

_ROUNDING = 1e-15
# Near a zero these pass on the rounding of their argument. The others have one of their own there.
_THROUGH_ZERO = ("abs", "negate", "sin", "sinh", "tan", "tanh", "atan")


class _Sizes(Evaluator):
    """The sizes to which the rounding of formulas is in proportion, since their terms may cancel."""

    def __init__(self, point: Evaluator, known: Sequence[tuple[Node, Value]] = ()) -> None:
        super().__init__(ops, known=known)
        self._point = point

    def _leaf(self, node: Node) -> Value:
        return ops.abs(self._point(node))

    def _apply(self, node: Node, args: Sequence[Value]) -> Value:
        point = self._point
        match node.op:
            case "+" | "-":
                return args[0] + args[1]
            case "/":
                return args[0] / self._leaf(node.args[1])
            case "where":
                return ops.where(point(node.args[0]) != 0.0, args[1], args[2])
            case "min" | "max":
                return ops.where(point(node) == point(node.args[0]), *args)
        # To first order: a product of sizes would make (1 - a)^99 as large as (1 + a)^99.
        if node.op in ("*", "fma"):
            first, second = map(self._leaf, node.args[:2])
            return total([ops.greater(args[0] * second, first * args[1]), *args[2:]])
        if node.op == "^" and (exponent := small_whole_exponent(node)):
            return args[0] * whole_power(self._leaf(node.args[0]), exponent - 1) if exponent > 1 else args[0]
        if node.op in _THROUGH_ZERO:
            return ops.greater(args[0], self._leaf(node))
        return self._leaf(node) + (1.0 if node.field or node.op in ("cos", "log") else 0.0)


def noise_of_drift(lane: Lane, x: Sequence[Value], values: Values, step: Value) -> list[Value]:
    """Return by coordinate the size whose rounding a step has. It vanishes with y, if the drift does."""
    point = lane.point(x, y := lane.positions(values.y), values.t)
    sizes = [step * size for size in _Sizes(point).each(lane.flow.drift)]
    # A coordinate that rests at 0 hands its rounding on to those that read it.
    for _ in y[1:]:
        known = [
            (Node("y", index=k), ops.abs(yk) + ops.lesser(size, high - low))
            for k, (yk, size, (low, high)) in enumerate(zip(y, sizes, lane.windows, strict=True))
        ]
        sizes = [step * size for size in _Sizes(point, known).each(lane.flow.drift)]
    return [ops.where(size < 1e300, size, 0.0) for size in sizes]


def rests_at_its_start(lane: Lane, x: Sequence[Value], values: Values) -> Value:
    """Return the differences in fitness that are mere rounding, if x is still as it started. Otherwise 0."""
    are_absent = [w < ABSENT / 2 for w in values.w]
    are_unmoved = [is_absent | (w == 0.0) for is_absent, w in zip(are_absent, values.w, strict=True)]

    def rounding() -> list[Value]:
        sizes = _Sizes(lane.point(x, lane.positions(values.y), values.t)).each(lane.flow.fitness)
        return [_ROUNDING * reduce(ops.greater, map(ops.where, are_absent, [0.0] * len(x), sizes))]

    return ops.patch([0.0], reduce(operator.and_, are_unmoved), rounding)[0]


def unless_at_rest(values: Values, growth: Sequence[Value], rounding: Value) -> list[Value]:
    """Return the rates of w, or 0 if all are within the rounding. So a start stays on an unstable point."""
    sizes = [ops.where(w < ABSENT / 2, 0.0, ops.abs(g)) for w, g in zip(values.w, growth, strict=True)]
    factor = ops.where(reduce(ops.greater, sizes) < rounding, 0.0, 1.0)
    return [factor * g for g in growth]
