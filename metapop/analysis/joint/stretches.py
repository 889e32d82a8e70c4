"""The range of a coordinate, cut into ends and the stretches between them.

Each becomes a role of two strategies with the frequencies u and v, so the search for a game's rest points
serves as it is. A stretch is mapped onto u so that it holds sizes from 10⁻²⁸ to 10²⁸ times the usual one.
"""

import math
from itertools import pairwise
from typing import NamedTuple

from metapop.analysis.equilibria.games import Coordinate
from metapop.formulas.expression import ONE, ZERO, Formula, Node, number, sum_of
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.variables import Variable

_POWER = 4
# A range that is so many times the usual size is as good as unbounded.
_WIDE = 1e3
# So small a share of the usual size is next to nothing.
_NEXT_TO = 1e-6
# Where the coordinate is, as two bits.
AT_ZERO, AT_LOW, AT_HIGH, INSIDE = range(4)


class Stretch(NamedTuple):
    """On an end, `low` is `high`."""

    low: float
    high: float
    size: float
    where: int = INSIDE
    boundary: str = ""

    @property
    def course(self) -> list[float]:
        """Return y at u = 0 and at u = 1."""
        return sorted(self[:2], key=abs)

    @property
    def _powers(self) -> list[int]:
        """Floats come as near to 0 as one likes, and to no other number."""
        is_fine = self.course[0] in (0, -math.inf), self.high - self.low > _WIDE * self.size
        return [_POWER if own else 1 for own in is_fine]

    def chart(self, first: int) -> tuple[Node, Node]:
        """Return y, and u v dy/du, where u is the frequency of the strategy `first`."""
        u, v, (low, high, size) = Node("x", index=first), Node("x", index=first + 1), self[:3]
        if self.boundary:
            step = number(-size if self.where == AT_HIGH else size)
            return sum_of([number(low), Node("*", step, u)]), step
        if math.isinf(low) and math.isinf(high):
            up, down = _ratio(u, _POWER, v, _POWER), _ratio(v, _POWER, u, _POWER)
            scale = size / _POWER**2
            return _times(scale, Node("-", up, down)), _times(scale * _POWER, Node("+", up, down))
        (start, end), (near, far) = self.course, self._powers
        powers = number(near) if near == far else Node("+", _times(near, v), _times(far, u))
        if math.isinf(end):
            offset = _times(math.copysign(size, end), _ratio(u, near, v, far))
            return sum_of([number(start), offset]), Node("*", offset, powers)
        odds = _times((high - low) / size if far > 1 else 1, _ratio(v, far, u, near))
        offset = Node("/", number(end - start), Node("+", ONE, odds))
        left = Node("/", powers, Node("+", ONE, Node("/", ONE, odds)))
        return sum_of([number(start), offset]), Node("*", offset, left)

    def role(self, first: int, drift: Formula) -> Coordinate:
        own, rate = range(first, first + 2), Node("/", drift.node, self.chart(first)[1])
        fitness = tuple(Formula(drift.key, drift.text, node) for node in (rate, ZERO))
        tails = tuple(_NEXT_TO ** (1 / power) for power in self._powers)
        return Coordinate(drift.key, own, own, (), fitness, end=self.boundary, tails=tails)


def stretches_of(axis: Axis, stays_at_zero: bool) -> list[Stretch]:
    """An abundance `stays_at_zero`. Sizes near 0 are then told apart, even if its range goes on below."""
    size = min(axis.size, axis.high - axis.low) if isinstance(axis, Variable) else axis.width
    cuts = [axis.low, *[0.0] * (stays_at_zero and axis.low < 0 < axis.high), axis.high]
    # On a ring the two ends are one.
    ends = {AT_LOW: axis.low} | ({} if axis.boundary == "periodic" else {AT_HIGH: axis.high})
    return [
        *(Stretch(y, y, size, where, axis.boundary) for where, y in ends.items() if math.isfinite(y)),
        *(Stretch(y, y, size, AT_ZERO, "open") for y in cuts[1:-1]),
        *(Stretch(low, high, size) for low, high in pairwise(cuts)),
    ]


def _ratio(top: Node, first: int, bottom: Node, second: int) -> Node:
    return Node("/", *(a if p == 1 else Node("^", a, number(p)) for a, p in ((top, first), (bottom, second))))


def _times(factor: float, node: Node) -> Node:
    return node if factor == 1 else Node("*", number(factor), node)
