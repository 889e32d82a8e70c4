"""A start on a rest point stays there, even on an unstable one. Rounding must not pass for a flow."""

import operator
from collections.abc import Sequence
from functools import reduce

from metapop.formulas.arithmetic import Evaluator, Value
from metapop.formulas.expression import Node
from metapop.ode.equations import ABSENT, Lane, Values
from metapop.vector import ops

_ROUNDING = 1e-15


class _Sizes(Evaluator):
    """What formulas would come to if none of their terms cancelled."""

    def __init__(self, point: Evaluator) -> None:
        super().__init__(ops)
        self._point = point

    def _leaf(self, node: Node) -> Value:
        return ops.abs(self._point(node))

    def _apply(self, node: Node, args: Sequence[Value]) -> Value:
        if node.op in ("+", "-"):
            return args[0] + args[1]
        return super()._apply(node, args) if node.op in ("*", "fma") else self._leaf(node)


def unless_at_rest(lane: Lane, values: Values, growth: Sequence[Value]) -> Sequence[Value]:
    """Return the rates of w, or 0 for a lane that is still at its start and has only rounding to move it."""
    if lane.flow.fluxes:
        return growth
    are_absent = [w < ABSENT / 2 for w in values.w]

    def flushed() -> list[Value]:
        point = lane.point(lane.frequencies(values), lane.positions(values.y), values.t)
        sizes = [*map(ops.where, are_absent, [0.0] * len(growth), _Sizes(point).each(lane.flow.fitness))]
        noise = _ROUNDING * reduce(ops.greater, sizes)
        rests = reduce(
            operator.and_,
            [is_absent | (ops.abs(g) < noise) for is_absent, g in zip(are_absent, growth, strict=True)],
        )
        return [ops.where(rests, 0.0 * g, g) for g in growth]

    are_unmoved = [is_absent | (w == 0.0) for is_absent, w in zip(are_absent, values.w, strict=True)]
    return ops.patch(growth, reduce(operator.and_, are_unmoved), flushed)
