"""What each operation in a formula means, written once for NumPy arrays and compiled code.

`ops` is `array_ops` or `vector.ops`. An undefined value (NaN) passes through comparisons, min and
max, so that it is reported rather than read as "false". Only `where`, `and` and `or` can set one aside.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from metapop.formulas import array_ops
from metapop.formulas.clock import row_at
from metapop.formulas.expression import EVENTS, NEAREST, Node, walk
from metapop.formulas.interpolation import interpolate
from metapop.formulas.nearest import class_value

# One number per subpopulation: a float, an array, or compiled lanes.
Value = Any
Ops = Any

PRIMITIVES = ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "atan", "tanh", "sinh", "cosh", "floor")
FUNCTIONS = dict.fromkeys(PRIMITIVES, 1) | {"sign": 1, "min": 2, "max": 2, "where": 3}

_OPERATORS: dict[str, Callable[..., Value]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "negate": operator.neg,
}
COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
CONDITIONS = frozenset({*COMPARISONS, "and", "or", "not"})
# Operations that may jump where their arguments do not.
JUMPING = CONDITIONS | {"sign", "floor", NEAREST}


def small_whole_exponent(node: Node) -> int | None:
    """Return the exponent if the power is cheaper, and more exact, as a product."""
    exponent = node.args[1]
    if exponent.op == "number" and exponent.value.is_integer() and 1 <= exponent.value <= 64:
        return int(exponent.value)
    return None


def whole_power(base: Value, exponent: int) -> Value:
    if exponent == 1:
        return base
    half = whole_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def _choose(ops: Ops, condition: Value, if_true: Value, if_false: Value) -> Value:
    return ops.where(ops.isnan(condition), math.nan, ops.where(condition != 0.0, if_true, if_false))


def apply(ops: Ops, node: Node, args: Sequence[Value]) -> Value:
    if node.op in _OPERATORS:
        return _OPERATORS[node.op](*args)
    if node.op in PRIMITIVES or node.op == "fma":
        return getattr(ops, node.op)(*args)
    a, b = args[0], args[-1]
    if node.op in COMPARISONS:
        truth = ops.where(COMPARISONS[node.op](a, b), 1.0, 0.0)
        for arg, value in zip(node.args, args, strict=True):
            # Leaves are checked elsewhere.
            truth = ops.where(ops.isnan(value), math.nan, truth) if arg.args else truth
        return truth
    match node.op:
        case "field" | "slope":
            return interpolate(ops, node, args)
        case "nearest":
            return class_value(ops, node.field, args)
        case "row":
            return row_at(ops, node.field, args)
        case "^":
            exponent = small_whole_exponent(node)
            if exponent:
                return whole_power(a, exponent)
            return ops.where(ops.isnan(a) | ops.isnan(b), math.nan, ops.power(a, b))
        case "finite":
            return ops.where(ops.abs(a) < math.inf, a, 0.0)
        case "sign":
            return ops.where(a > 0.0, 1.0, ops.where(a < 0.0, -1.0, a))
        case "min":
            return ops.where(ops.isnan(a), a, ops.lesser(a, b))
        case "max":
            return ops.where(ops.isnan(a), a, ops.greater(a, b))
        case "where":
            return _choose(ops, *args)
        case "not":
            return _choose(ops, a, 0.0, 1.0)
        case "and":
            return ops.where(b == 0.0, 0.0, _choose(ops, a, _choose(ops, b, 1.0, 0.0), 0.0))
        case "or":
            return ops.where(ops.abs(b) > 0.0, 1.0, _choose(ops, a, 1.0, _choose(ops, b, 1.0, 0.0)))
    raise AssertionError(f"no arithmetic for {node.op}")


class Evaluator:
    """Formulas at one state. Subexpressions that they share are computed once."""

    def __init__(
        self,
        ops: Ops = array_ops,
        *,
        x: Sequence[Value] | np.ndarray = (),
        y: Sequence[Value] | np.ndarray = (),
        t: Value = 0.0,
        events: Sequence[Value] | np.ndarray = (),
        slots: Any = (),
        known: Iterable[tuple[Node, Value]] = (),
    ) -> None:
        self.ops = ops
        counts: Any = events if len(events) else defaultdict(float)
        self._leaves = {"x": x, "y": y, "t": [t], EVENTS: counts, "slot": slots}
        self._known = dict(known)

    def __call__(self, root: Node) -> Value:
        if root in self._known:
            return self._known[root]
        with np.errstate(all="ignore"):
            for node in walk([root], skip=self._known):
                args = [self._known[arg] for arg in node.args]
                self._known[node] = self._apply(node, args) if args else self._leaf(node)
        return self._known[root]

    def each(self, nodes: Iterable[Node]) -> list[Value]:
        return [self(node) for node in nodes]

    def _leaf(self, node: Node) -> Value:
        value = self._leaves[node.op][node.index] if node.op in self._leaves else node.value
        return self.ops.constant(value) if isinstance(value, int | float) else value

    def _apply(self, node: Node, args: Sequence[Value]) -> Value:
        return apply(self.ops, node, args)


@lru_cache(maxsize=256)
def constant_value(node: Node) -> float:
    return float(Evaluator()(node))
