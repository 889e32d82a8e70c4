"""Parsed formulas, as graphs in which equal subexpressions are one node."""

import math
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from hashlib import blake2b
from typing import Any

# A named number of players. Only a parameter can hold one, since group_mean puts numbers in its place.
COUNT = "count"
# How often something has happened to a subpopulation.
EVENTS = "events"
# Leaves that have no one value. "x", "y" and EVENTS carry the index of their row.
VARIABLES = frozenset({"x", "y", "t", EVENTS, COUNT})
# A reading of a map of classes. It is among the `uses` of all that depends on it.
NEAREST = "nearest"
# Its argument where that is finite, and else 0. Only allowances for rounding have it.
FINITE = "finite"


class Node:
    """An operation on `args`, or a leaf: a variable, a "number" or a named "parameter"."""

    __slots__ = ("args", "digest", "error", "field", "index", "name", "op", "uses", "value")

    def __init__(
        self,
        op: str,
        *args: "Node",
        value: float = 0.0,
        index: int = 0,
        name: str = "",
        field: Any = None,
        error: float = 0.0,
    ) -> None:
        # How far rounding may have moved a parameter that was worked out from others.
        self.error = error
        # The map of a "field" or a "slope", the legend of a "nearest", or the clock of a "row". Only `name`
        # tells it from another.
        self.field = field
        self.op, self.args, self.value, self.index, self.name = op, args, value, index, name
        self.uses: frozenset[str] = (
            frozenset().union(*[arg.uses for arg in args]) if args else frozenset({op})
        )
        if op == NEAREST:
            self.uses |= {op}
        # Comparing digests keeps equality cheap where parameters expand each other.
        identity = repr((op, value, index, name, [arg.digest for arg in args]))
        self.digest: str = blake2b(identity.encode(), digest_size=16).hexdigest()

    @property
    def is_constant(self) -> bool:
        return self.uses.isdisjoint(VARIABLES)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __reduce__(self) -> tuple[Any, ...]:
        """Give pickle a flat list, since it recurses."""
        places = {node: k for k, node in enumerate(walk([self]))}
        rows = [
            (n.op, [places[a] for a in n.args], n.value, n.index, n.name, n.field, n.error) for n in places
        ]
        return _rebuilt, (rows,)

    def __repr__(self) -> str:
        return f"Node({self.op}, {self.digest})"


def _rebuilt(rows: list[tuple[Any, ...]]) -> Node:
    nodes: list[Node] = []
    for op, places, value, index, name, field, error in rows:
        args = (nodes[k] for k in places)
        nodes.append(Node(op, *args, value=value, index=index, name=name, field=field, error=error))
    return nodes[-1]


def number(value: float) -> Node:
    return Node("number", value=float(value))


ZERO, ONE = number(0), number(1)


@dataclass(frozen=True)
class Formula:
    """A node with the key it came from and the text the user wrote."""

    key: str
    text: str
    node: Node


def axes_read(roots: Iterable[Node]) -> set[int]:
    return {node.index for node in walk(roots) if node.op == "y"}


def sum_of(terms: Iterable[Node]) -> Node:
    return reduce(partial(Node, "+"), [term for term in terms if term != ZERO] or [ZERO])


def row_times_x(row: Iterable[Node], first: int = 0) -> Node:
    """Return the fitness from payoffs against the strategies from `first` on, in plain sums and products."""
    return sum_of(Node("*", entry, Node("x", index=k)) for k, entry in enumerate(row, first) if entry != ZERO)


def degree_in_x(roots: Sequence[Node]) -> float:
    """Return the highest degree in the frequencies. It is infinite for anything but a polynomial."""
    degrees: dict[Node, float] = {}
    for node in walk(roots):
        of = [degrees[arg] for arg in node.args]
        if not any(of):
            degrees[node] = node.op == "x"
        elif node.op in ("+", "-", "negate") or (node.op, of[0]) == ("where", 0):
            degrees[node] = max(of)
        else:
            degrees[node] = sum(of) if node.op == "*" or (node.op, of[-1]) == ("/", 0) else math.inf
    return max(degrees[root] for root in roots)


def with_frequencies(root: Node, x: Sequence[Node]) -> Node:
    """Put these formulas in place of the frequencies."""
    return with_nodes(root, {Node("x", index=k): node for k, node in enumerate(x)})


def with_nodes(root: Node, replacements: Mapping[Node, Node]) -> Node:
    new = dict(replacements)
    for node in walk([root], skip=replacements):
        if not new.keys().isdisjoint(node.args):
            args = (new.get(arg, arg) for arg in node.args)
            new[node] = Node(node.op, *args, index=node.index, name=node.name, field=node.field)
    return new.get(root, root)


def walk(roots: Iterable[Node], skip: Container[Node] = ()) -> Iterator[Node]:
    """Yield each node once, arguments first. It is a loop, since long sums overflow Python's stack."""
    seen: set[str] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, arguments_done = stack.pop()
        if arguments_done:
            yield node
        elif node.digest not in seen and node not in skip:
            seen.add(node.digest)
            if not node.args:
                yield node
                continue
            stack.append((node, True))
            stack += [(arg, False) for arg in node.args[::-1]]
