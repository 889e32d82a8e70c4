"""Formulas of the frequencies at many places at once. All is by (point, formula)."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from metapop.formulas.arithmetic import Evaluator, Value, small_whole_exponent
from metapop.formulas.derivatives import Sloped, SlopeEvaluator
from metapop.formulas.expression import Node, walk
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.formulas.rounding import Rounding

_AT_ONCE = 4096


@lru_cache(maxsize=8)
def _error_nodes(nodes: tuple[Node, ...]) -> list[Node]:
    return list(map(Rounding(), nodes))


class Places:
    def __init__(self, y: np.ndarray, t: Value) -> None:
        """`y` is by (axis, place). `t` is one for all places, or one each."""
        self.y, self.t = y, np.broadcast_to(t, y.shape[1])

    def values(self, nodes: Sequence[Node], x: np.ndarray, place: np.ndarray) -> np.ndarray:
        def of(x: np.ndarray, at: np.ndarray) -> np.ndarray:
            return _rows(Evaluator(x=x.T, y=self.y[:, at], t=self.t[at]).each(nodes), len(x)).T

        return _in_parts(of, x, place)

    def errors(self, nodes: Sequence[Node], x: np.ndarray, place: np.ndarray) -> np.ndarray:
        """Return an ample bound on the rounding in the values."""
        return self.values(_error_nodes(tuple(nodes)), x, place)

    def sloped(
        self, nodes: Sequence[Node], along: np.ndarray, x: np.ndarray, place: np.ndarray
    ) -> np.ndarray:
        """Return on a last axis the value, and then its slope along each direction."""

        def of(x: np.ndarray, at: np.ndarray) -> np.ndarray:
            moving = [Sloped(k, by[:, None] if by.any() else 0.0) for k, by in zip(x.T, along.T, strict=True)]
            both = np.empty((len(nodes), 1 + len(along), len(x)))
            point = SlopeEvaluator(x=moving, y=self.y[:, at], t=self.t[at])
            for k, node in enumerate(nodes):
                both[k, 0], both[k, 1:] = point(node)
            return both.transpose(2, 0, 1)

        return _in_parts(of, x, place)

    def bounds(
        self, nodes: Sequence[Node], low: np.ndarray, high: np.ndarray, place: np.ndarray
    ) -> np.ndarray:
        """Bound the values within boxes, by (box, formula, side)."""

        def of(sides: np.ndarray, at: np.ndarray) -> np.ndarray:
            box = IntervalEvaluator(x=[Interval(*side) for side in sides.T], y=self.y[:, at], t=self.t[at])
            return np.array([_rows(ends, len(at)) for ends in box.each(nodes)]).transpose(2, 0, 1)

        return _in_parts(of, np.stack([low, high], axis=1), place)

    def at_the_first(self, nodes: Sequence[Node], slot: Callable[[float], Node]) -> list[Node]:
        """Return the formulas at the first place, with a `slot` for each number."""
        held, new = Evaluator(y=self.y[:, 0], t=self.t[0]), dict[Node, Node]()

        def of(node: Node) -> Node:
            return new[node] if node in new else slot(float(held(node)))

        for node in (node for node in walk(nodes) if "x" in node.uses):
            is_product = node.op == "^" and small_whole_exponent(node)
            args = [of(node.args[0]), node.args[1]] if is_product else map(of, node.args)
            new[node] = Node(node.op, *args, index=node.index)
        return list(map(of, nodes))


def _in_parts(of: Callable[..., np.ndarray], x: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Evaluate in chunks, since an evaluator keeps every part of its formulas."""
    parts = [slice(first, first + _AT_ONCE) for first in range(0, max(1, len(x)), _AT_ONCE)]
    return np.concatenate([of(x[part], place[part]) for part in parts])


def _rows(values: Sequence[Value], length: int) -> np.ndarray:
    rows = np.empty((len(values), length))
    for row, value in zip(rows, values, strict=True):
        row[:] = value
    return rows
