"""How far rounding may have moved a formula, and formulas in which it decides no tie.

29 of 100 is no float, so 100*a is 28.999999999999996. Values that differ by less than their rounding count
as equal. All is written out as ordinary nodes, so every evaluator gives the same answer.
"""

from collections.abc import Callable

from metapop.formulas.arithmetic import COMPARISONS, CONDITIONS, JUMPING, small_whole_exponent
from metapop.formulas.expression import COUNT, FINITE, ZERO, Node, number, sum_of, walk

# What one operation may be off by, as a share of its value. It is ample for rounding, and far below 1/N.
_OF_A_VALUE = 1e-13
# The `index` of a comparison or a floor that needs no further allowance. It changes no value.
_EXACT = 3


def nearest_whole(node: Node) -> Node:
    return Node("floor", Node("+", node, number(0.5)), index=_EXACT)


class Rounding:
    """Gives the formula for a bound on another's rounding error. Shared parts are worked out once."""

    def __init__(self) -> None:
        self._errors: dict[Node, Node] = {}

    def __call__(self, *roots: Node) -> Node:
        """Bound the error of the sum of the roots. The bound is 0 where it would not be finite."""
        for node in walk(roots, skip=self._errors):
            self._errors[node] = _error(node, [self._errors[arg] for arg in node.args])
        total = sum_of(self._errors[root] for root in roots)
        return ZERO if total == ZERO else Node(FINITE, total)


def _error(node: Node, errors: list[Node]) -> Node:
    """Return a node's error from those of its arguments."""
    if node.op in JUMPING | {COUNT, FINITE} or (node.op == "number" and node.value.is_integer()):
        return ZERO
    if node.op == "parameter":
        return Node("parameter", name=f"{node.name}/error", value=node.error + _OF_A_VALUE * abs(node.value))
    if node.op in ("negate", "abs"):
        return errors[0]
    if node.op == "where":
        return Node("where", node.args[0], *errors[1:])
    if node.op in ("min", "max"):
        return Node("where", Node("==", node, node.args[0], index=_EXACT), *errors)
    inexact = [k for k, error in enumerate(errors) if error != ZERO and not node.field]
    if node.op == "*":
        return sum_of(Node("*", errors[k], Node("abs", node.args[1 - k])) for k in inexact)
    own = Node("*", number(_OF_A_VALUE), Node("abs", node))
    if node.op in ("+", "-") or not node.args:
        return sum_of([own, *errors])
    # Any other function is tried at each argument plus its error.
    moved = ([*node.args[:k], Node("+", node.args[k], errors[k]), *node.args[k + 1 :]] for k in inexact)
    changes = (Node("abs", Node("-", Node(node.op, *args), node)) for args in moved)
    return sum_of(Node(FINITE, part) for part in (own, *changes))


def with_exact_ties(root: Node, reads_counts: Callable[[Node], bool]) -> Node:
    """Rewrite a formula so that each part that `reads_counts` gives what it would without rounding."""
    rounding, new, may_cancel = Rounding(), dict[Node, Node](), set[Node]()
    for node in walk([root]):
        if node.op in ("-", "negate") or node.value < 0 or not may_cancel.isdisjoint(node.args):
            may_cancel.add(node)
        args = tuple(new[arg] for arg in node.args)
        new[node] = node if args == node.args else Node(node.op, *args, index=node.index)
        if node.args and node.index != _EXACT and reads_counts(node):
            signed = [arg in may_cancel for arg in node.args]
            new[node] = _decided(new[node], signed, rounding)
    return new[root]


def _decided(node: Node, signed: list[bool], rounding: Rounding) -> Node:
    """`signed` says which arguments may be negative, or a difference that should be 0."""

    def compared(op: str, a: Node, b: Node) -> Node:
        if op in ("==", "!="):
            both = Node("and", compared("<=", a, b), compared(">=", a, b))
            return both if op == "==" else Node("not", both)
        return Node(op, a, Node("+" if op in ("<=", ">") else "-", b, rounding(a, b)), index=_EXACT)

    def truth(part: Node) -> Node:
        return part if part.op in CONDITIONS else compared("!=", part, ZERO)

    def snapped(part: Node, to: Node) -> Node:
        return Node("where", compared("==", part, to), to, part)

    op, first, last = node.op, node.args[0], node.args[-1]
    if op in COMPARISONS:
        return compared(op, first, last)
    if op in CONDITIONS:
        return Node(op, *map(truth, node.args))
    if op == "where":
        return Node(op, truth(first), *node.args[1:])
    if op == "sign":
        return Node("-", compared(">", first, ZERO), compared("<", first, ZERO))
    if op == "floor":
        return Node(op, Node("+", first, rounding(first)), index=_EXACT)
    # These can tell 0 from -1e-17, and a power of a negative number needs a whole exponent.
    if op in ("sqrt", "log", "/") and signed[-1] and not last.is_constant:
        return Node(op, *node.args[:-1], snapped(last, ZERO))
    if op == "^" and signed[0] and not small_whole_exponent(node):
        base = first if first.is_constant else snapped(first, ZERO)
        return Node(op, base, last if last.is_constant else snapped(last, nearest_whole(last)))
    return node
