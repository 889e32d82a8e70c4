"""Where a root in σ ends an open axis, as sqrt(y) does at 0. True paths may reach that point, not pass it."""

import math
from collections.abc import Sequence

import numpy as np

from metapop.formulas.arithmetic import Evaluator, small_whole_exponent
from metapop.formulas.expression import ZERO, Node, axes_read, walk


def radicands(row: Sequence[Node], axis: int) -> list[Node]:
    """Return what a row of σ takes roots of, as far as that depends on its own axis alone."""
    roots = [n for n in walk(row) if n.op == "sqrt" or (n.op == "^" and not small_whole_exponent(n))]
    nodes = [_unguarded(root.args[0]) for root in roots]
    return [node for node in nodes if axes_read([node]) == {axis} and node.uses.isdisjoint({"x", "t"})]


def _unguarded(node: Node) -> Node:
    """Strip abs(y) and max(y, 0), which only keep a root defined for steps that overshoot."""
    if node.op == "abs" or (node.op == "max" and ZERO in node.args):
        return node.args[node.args[0] == ZERO]
    if node.op in ("*", "/"):
        return Node(node.op, *map(_unguarded, node.args))
    return node


def domain_around(row: Sequence[Node], axis: int, start: float) -> tuple[float, float]:
    """Return the stretch around `start` on which no radicand is negative. Its ends may be infinite."""
    nodes = radicands(row, axis)

    def is_outside(y: np.ndarray) -> np.ndarray:
        point = Evaluator(y=[y] * (axis + 1))
        return np.any([point(node) < 0 for node in nodes], axis=0)

    def end(side: float) -> float:
        probes = np.append(start, start + side * 2.0 ** np.arange(-200, 200, 0.125))
        # Each round narrows the first crossing by 2^12, down to two neighbouring floats. 0 is one of them.
        for _ in range(8):
            first = int(is_outside(probes).argmax())
            if not first:
                return side * math.inf
            inside, outside = probes[first - 1 : first + 1]
            probes = np.union1d(np.linspace(inside, outside, 4097), np.clip(0.0, *sorted((inside, outside))))
            probes = probes[:: int(side)]
        return float(inside)

    return end(-1.0), end(1.0)
