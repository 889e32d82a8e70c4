"""Interval arithmetic: bounds on a formula that hold wherever in a box it is defined.

Rounding is not directed, so a bound may be short by rounding error; callers leave a margin.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from metapop.formulas.arithmetic import Evaluator, Ops, Value, apply, small_whole_exponent, whole_power
from metapop.formulas.expression import Node
from metapop.formulas.interpolation import enclose
from metapop.formulas.nearest import class_range
from metapop.formulas.sampling import averaged_in

INF = math.inf

# Far from every simple fraction, so that no period fits both an interval and its parts.
CUT = (3 - 5**0.5) / 2


class Interval(NamedTuple):
    low: Value
    high: Value


class IntervalEvaluator(Evaluator):
    """An Evaluator whose variables, and results, are Intervals."""

    def _leaf(self, node: Node) -> Interval:
        value = super()._leaf(node)
        if not isinstance(value, Interval):
            return Interval(value, value)
        return Interval(*(self.ops.constant(end) if isinstance(end, int | float) else end for end in value))

    def _apply(self, node: Node, args: Sequence[Interval]) -> Interval:
        if node.is_constant:
            value = apply(self.ops, node, [arg.low for arg in args])
            return Interval(value, value)
        low, high = _enclose(self.ops, node, args)
        least, most = -INF, INF
        if payoffs := self.each(averaged_in(node)):
            # A mean lies among its payoffs. As a sum, its range is up to 2^n times too wide.
            least = reduce(self.ops.lesser, [payoff.low for payoff in payoffs], 0.0)
            most = reduce(self.ops.greater, [payoff.high for payoff in payoffs], 0.0)
        # An end that is NaN, as from inf - inf, says nothing.
        return Interval(self.ops.greater(low, least), self.ops.lesser(high, most))


def _enclose(ops: Ops, node: Node, args: Sequence[Interval]) -> tuple[Value, Value]:
    a, b = args[0], args[-1]
    match node.op:
        case "field" | "slope":
            return enclose(ops, node, args)
        case "nearest":
            return class_range(ops, node.field, args)
        case "+":
            return a.low + b.low, a.high + b.high
        case "-":
            return a.low - b.high, a.high - b.low
        case "negate":
            return -a.high, -a.low
        case "*" if node.args[0] == node.args[1]:
            return _whole_power(ops, a, 2)
        case "*":
            return _product(ops, a, b)
        case "fma":
            product = _product(ops, a, args[1])
            return product.low + b.low, product.high + b.high
        case "/":
            return _product(ops, a, _reciprocal(ops, b))
        case "^":
            exponent = small_whole_exponent(node)
            return _whole_power(ops, a, exponent) if exponent else _power(ops, a, b)
        case "exp" | "atan" | "tanh" | "sinh" | "floor" | "sign" | "min" | "max" | "row":
            return apply(ops, node, [arg.low for arg in args]), apply(ops, node, [arg.high for arg in args])
        case "finite":
            # An allowance for rounding. The most that it can be on a wide box would only blur a condition.
            least = apply(ops, node, [a.low])
            return least, least
        case "sqrt" | "log":
            return apply(ops, node, [ops.greater(a.low, 0.0)]), apply(ops, node, [ops.greater(a.high, 0.0)])
        case "abs":
            return _magnitude(ops, a)
        case "cosh":
            size = _magnitude(ops, a)
            return ops.cosh(size.low), ops.cosh(size.high)
        case "sin":
            return _wave(ops, a, ops.sin(a.low), ops.sin(a.high), crest=math.pi / 2)
        case "cos":
            return _wave(ops, a, ops.cos(a.low), ops.cos(a.high), crest=0.0)
        case "tan":
            pole = _meets(ops, a, math.pi / 2, math.pi)
            return ops.where(pole, -INF, ops.tan(a.low)), ops.where(pole, INF, ops.tan(a.high))
        case "where":
            surely, possibly = _truth(a)
            yes, no = args[1:]
            return (
                ops.where(surely, yes.low, ops.where(possibly, ops.lesser(yes.low, no.low), no.low)),
                ops.where(surely, yes.high, ops.where(possibly, ops.greater(yes.high, no.high), no.high)),
            )
    surely, possibly = _condition(node.op, a, b)
    return ops.where(surely, 1.0, 0.0), ops.where(possibly, 1.0, 0.0)


def _truth(a: Interval) -> tuple[Value, Value]:
    return (a.low > 0.0) | (a.high < 0.0), (a.low != 0.0) | (a.high != 0.0)


def _condition(op: str, a: Interval, b: Interval) -> tuple[Value, Value]:
    """Return whether a condition holds on all of the box, and whether it may on some of it."""
    match op:
        case "<":
            return a.high < b.low, a.low < b.high
        case "<=":
            return a.high <= b.low, a.low <= b.high
        case ">" | ">=":
            return _condition(op.replace(">", "<"), b, a)
        case "==":
            return (a.high <= b.low) & (b.high <= a.low), (a.low <= b.high) & (b.low <= a.high)
        case "!=" | "not":
            surely, possibly = _condition("==", a, b) if op == "!=" else _truth(a)
            return ~possibly, ~surely
    (surely_a, possibly_a), (surely_b, possibly_b) = _truth(a), _truth(b)
    if op == "and":
        return surely_a & surely_b, possibly_a & possibly_b
    assert op == "or", f"no interval rule for {op}"
    return surely_a | surely_b, possibly_a | possibly_b


def _hull(ops: Ops, values: Sequence[Value]) -> Interval:
    return Interval(reduce(ops.lesser, values), reduce(ops.greater, values))


def _ends(a: Interval) -> Sequence[Value]:
    return a[:1] if a.low is a.high else a


def _product(ops: Ops, a: Interval, b: Interval) -> Interval:
    # An infinite end is a limit, not a value: zero times it is zero.
    corners = [p * q for p in _ends(a) for q in _ends(b)]
    return _hull(ops, [ops.where(ops.isnan(corner), 0.0, corner) for corner in corners])


def _reciprocal(ops: Ops, a: Interval) -> Interval:
    spans_zero = ((a.low < 0.0) & (a.high > 0.0)) | ((a.low == 0.0) & (a.high == 0.0))
    return Interval(
        ops.where(spans_zero | (a.high == 0.0), -INF, 1.0 / a.high),
        ops.where(spans_zero | (a.low == 0.0), INF, 1.0 / a.low),
    )


def _magnitude(ops: Ops, a: Interval) -> Interval:
    return Interval(ops.greater(ops.greater(a.low, -a.high), 0.0), ops.greater(-a.low, a.high))


def _whole_power(ops: Ops, a: Interval, exponent: int) -> Interval:
    base = a if exponent % 2 else _magnitude(ops, a)
    return Interval(whole_power(base.low, exponent), whole_power(base.high, exponent))


def _power(ops: Ops, a: Interval, b: Interval) -> Interval:
    size = _hull(ops, [ops.power(p, q) for p in _magnitude(ops, a) for q in b])
    # A negative base is defined at whole exponents only, and is negative at the odd ones.
    may_be_odd = 2.0 * ops.floor((b.high - 1.0) * 0.5) + 1.0 >= b.low
    is_negative = (a.high < 0.0) & may_be_odd & (b.low == b.high)
    low = ops.where((a.low < 0.0) & may_be_odd, -size.high, size.low)
    return Interval(low, ops.where(is_negative, -size.low, size.high))


def _meets(ops: Ops, a: Interval, point: float, period: float) -> Value:
    """Return whether `a` may hold point + k period for a whole k."""
    low, high = (a.low - point) / period, (a.high - point) / period
    slack = 1e-14 * (1.0 + ops.abs(low) + ops.abs(high))
    return ~(ops.floor(high + slack) < low - slack)


def _wave(ops: Ops, a: Interval, at_low: Value, at_high: Value, crest: float) -> Interval:
    return Interval(
        ops.where(_meets(ops, a, crest + math.pi, math.tau), -1.0, ops.lesser(at_low, at_high)),
        ops.where(_meets(ops, a, crest, math.tau), 1.0, ops.greater(at_low, at_high)),
    )
