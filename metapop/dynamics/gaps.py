"""The gap between a variable and a level that it only approaches, as 1 - n in a logistic change.

Floating point loses such a gap below 1e-16, and the variable could then never leave that level again.
"""

from collections.abc import Iterator
from typing import NamedTuple

from metapop.formulas.arithmetic import constant_value
from metapop.formulas.expression import ONE, ZERO, Formula, Node, walk, with_nodes
from metapop.scenario import Scenario


class Gap(NamedTuple):
    coordinate: int
    # The factor of the change: intercept + slope * variable. Those two are constants.
    factor: Node
    intercept: Node
    slope: Node


def gaps_of(scenario: Scenario) -> Iterator[Gap]:
    """Yield at most one for each variable."""
    for k, change in enumerate(scenario.motion.drift[len(scenario.axes) :], len(scenario.axes)):
        lines = _lines_in(change.node, Node("y", index=k))
        gaps = (Gap(k, node, *line) for node, line in lines.items() if all(map(constant_value, line)))
        yield from [gap for gap in gaps if _is_a_factor(gap.factor, change.node)][-1:]


def with_gap(change: Formula, gap: Gap, value: Node) -> Formula:
    return Formula(change.key, change.text, with_nodes(change.node, {gap.factor: value}))


def _lines_in(root: Node, variable: Node) -> dict[Node, tuple[Node, Node]]:
    """Return the intercept and the slope of each part that is linear in the variable, and reads no other."""
    lines = {variable: (ZERO, ONE)}
    for node in walk([root]):
        if not (node.args and all(arg in lines or arg.is_constant for arg in node.args)) or node.is_constant:
            continue
        parts = [lines.get(arg, (arg, ZERO)) for arg in node.args]
        intercept = Node(node.op, *(part[0] for part in parts))
        if node.op in ("+", "-", "negate"):
            lines[node] = intercept, Node(node.op, *(part[1] for part in parts))
        elif node.op in ("*", "/") and node.args[1].is_constant:
            lines[node] = intercept, Node(node.op, parts[0][1], node.args[1])
        elif node.op == "*" and node.args[0].is_constant:
            lines[node] = intercept, Node("*", node.args[0], parts[1][1])
    return lines


def _is_a_factor(factor: Node, root: Node) -> bool:
    vanishing = {factor, ZERO}
    for node in walk([root]):
        have = [arg in vanishing for arg in node.args]
        if (
            (node.op == "*" and any(have))
            or (node.op in ("/", "^", "negate") and have[0])
            or (node.op in ("+", "-", "where") and all(have[-2:]))
        ):
            vanishing.add(node)
    return root in vanishing
