"""Formulas with their exact slopes along some directions, on NumPy arrays.

A jump becomes a ramp too narrow to matter. A point at which the flow meets from both sides of a switch is
then an ordinary root, with the shares of the two sides that Filippov's rule gives.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from metapop.formulas import array_ops
from metapop.formulas.arithmetic import CONDITIONS, Evaluator, Value, apply
from metapop.formulas.expression import Node

# Its width along the steepest of the directions.
RAMP = 1e-8

# From the argument and the value.
_SLOPES: dict[str, Callable[[Value, Value], Value]] = {
    "negate": lambda u, value: -1.0,
    "abs": lambda u, value: np.sign(u),
    "sqrt": lambda u, value: 0.5 / value,
    "exp": lambda u, value: value,
    "log": lambda u, value: 1 / u,
    "sin": lambda u, value: np.cos(u),
    "cos": lambda u, value: -np.sin(u),
    "tan": lambda u, value: 1 + value**2,
    "atan": lambda u, value: 1 / (1 + u**2),
    "tanh": lambda u, value: 1 - value**2,
    "sinh": lambda u, value: np.cosh(u),
    "cosh": lambda u, value: np.sinh(u),
}


class Sloped(NamedTuple):
    value: Value
    # By (direction, point), or 0.
    slope: Value = 0.0


class SlopeEvaluator(Evaluator):
    """An Evaluator whose frequencies, and results, are Sloped."""

    def _leaf(self, node: Node) -> Sloped:
        value = super()._leaf(node)
        return value if isinstance(value, Sloped) else Sloped(value)

    def _apply(self, node: Node, args: Sequence[Sloped]) -> Sloped:
        value = apply(array_ops, node, [arg.value for arg in args])
        if not any(np.ndim(arg.slope) for arg in args):
            return Sloped(value)
        if partials := _partials(node.op, args[0].value, args[-1].value, value):
            return Sloped(value, sum(map(_chained, partials, args)))
        if node.op in ("field", "slope"):
            return Sloped(value, sum(_chained(_on_a_map(node, args, k), arg) for k, arg in enumerate(args)))
        return _switched(node, args, value)


def _on_a_map(node: Node, args: Sequence[Sloped], k: int) -> Value:
    """Return the partial derivative by one argument, as a difference. A map is smooth within its cells."""
    at = [arg.value for arg in args]
    step = RAMP * (1 + np.abs(at[k]))
    low, high = (apply(array_ops, node, [*at[:k], at[k] + by, *at[k + 1 :]]) for by in (-step, step))
    return (high - low) / (2 * step)


def _chained(partial: Value, arg: Sloped) -> Value:
    if not np.ndim(arg.slope):
        return 0.0
    # What does not move has no effect, even through the infinite slope of a root at 0.
    return partial * arg.slope if np.isfinite(partial).all() else np.where(arg.slope, partial * arg.slope, 0)


def _partials(op: str, a: Value, b: Value, value: Value) -> tuple[Value, ...]:
    """Return the partial derivative by each argument, or none for an operation that jumps."""
    if op in _SLOPES:
        return (_SLOPES[op](a, value),)
    match op:
        case "+" | "-":
            return 1.0, 1.0 if op == "+" else -1.0
        case "*":
            return b, a
        case "/":
            return 1 / b, -value / b
        case "^":
            return np.where(b == 0, 0, b * np.power(a, b - 1)), np.where(value == 0, 0, value * np.log(a))
        case "min" | "max":
            return 1.0 * (value == a), 1.0 * (value != a)
    return ()


def _switched(node: Node, args: Sequence[Sloped], sharp: Value) -> Sloped:
    a, b = args[0], args[-1]
    match node.op:
        case ">" | ">=":
            return _ramp(a.value - b.value, a.slope - b.slope, sharp, 0, 1)
        case "<" | "<=":
            return _ramp(b.value - a.value, b.slope - a.slope, sharp, 0, 1)
        case "sign":
            return _ramp(a.value, a.slope, sharp, -1, 2)
        case "floor":
            return _ramp(a.value - np.rint(a.value), a.slope, sharp, np.rint(a.value) - 1, 1)
        case "==" | "!=" | "nearest":
            return Sloped(sharp)
    truths = [
        arg if part.op in CONDITIONS else Sloped(1.0 * (arg.value != 0))
        for part, arg in zip(node.args, args, strict=True)
    ]
    yes, no = {
        "where": args[-2:],
        "not": (Sloped(0.0), Sloped(1.0)),
        "and": (truths[-1], Sloped(0.0)),
        "or": (Sloped(1.0), truths[-1]),
    }[node.op]
    share, rise = truths[0]
    slope = share * yes.slope + (1 - share) * no.slope + rise * (yes.value - no.value)
    return Sloped(
        np.where(np.isnan(mixed := share * yes.value + (1 - share) * no.value), sharp, mixed),
        np.where(share == 1, yes.slope, np.where(share == 0, no.slope, slope)) + 0 * rise,
    )


def _ramp(gap: Value, slope: Value, sharp: Value, foot: Value, height: float) -> Sloped:
    """Return a step that rises from its `foot` where the `gap` passes 0."""
    width = RAMP * np.abs(slope).max(axis=0)
    is_on = (np.abs(gap) < width / 2) & np.isfinite(width)
    return Sloped(
        np.where(is_on, foot + height * (0.5 + gap / width), sharp),
        np.where(is_on, height * slope / width, 0),
    )
