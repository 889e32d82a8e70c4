"""A variable: the values that it can take, and the law of its start."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from metapop.formulas.arithmetic import Evaluator, Value
from metapop.formulas.expression import Node
from metapop.scenario.base.axes import Axis


@dataclass(frozen=True)
class Start:
    """Its terms may read the subpopulation's frequencies and position at t = 0."""

    key: str
    text: str
    # The terms are the value; the mean and sd; the low and high end; or a weight for each of the values.
    law: Literal["formula", "normal", "uniform", "categorical"]
    terms: tuple[Node, ...]

    @property
    def is_random(self) -> bool:
        return self.law != "formula"


@dataclass(frozen=True)
class Variable(Axis):
    """A number that changes as a position does, but has no cells and no part in who meets whom.

    Either end may be infinite.
    """

    # None where a table gives it.
    start: Start | None = None
    # Those among which it switches. A continuous one has none.
    values: tuple[float, ...] = ()
    is_shared: bool = False
    # Whether it is a patch's number, from a network's table.
    is_column: bool = False
    # A size that it takes. It stands in for the width, where an end is infinite.
    size: float = 1.0

    @property
    def window(self) -> tuple[float, float]:
        low = self.low if math.isfinite(self.low) else min(self.high, self.size) - 2 * self.size
        return low, self.high if math.isfinite(self.high) else max(low, -self.size) + 2 * self.size

    @np.errstate(all="ignore")
    def start_at(self, point: Evaluator, chances: Value = 0.5) -> Value:
        """Return the quantiles of its start. A normal law is mirrored at the ends of the range."""
        assert self.start
        terms = point.each(self.start.terms)
        if self.start.law == "formula":
            return terms[0]
        if self.start.law == "uniform":
            return terms[0] + (terms[1] - terms[0]) * chances
        if self.start.law == "categorical":
            return np.take(self.values, np.searchsorted(np.cumsum(terms)[:-1] / sum(terms), chances, "right"))
        from scipy.special import ndtri

        return self.confine(terms[0] + terms[1] * ndtri(chances))

    def fault_in(self, given: Value) -> str:
        """Say what is wrong with the first of these that it cannot take, and the remedy."""
        if not (wrong := np.ravel(given)[np.ravel(self.excludes(given))]).size:
            return ""
        if self.values:
            choices = ", ".join(repr(float(value)).removesuffix(".0") for value in self.values)
            return f"{wrong[0]:.15g} is not one of its values; choose from {choices}"
        if not math.isfinite(wrong[0]):
            return f"{wrong[0]} is not a finite number; give one"
        return (
            f"{wrong[0]:.15g} is outside the range [{self.low:g}, {self.high:g}]; move it, or widen the range"
        )

    def excludes(self, given: Value) -> Value:
        if self.values:
            return ~np.isin(given, self.values)
        return ~np.isfinite(given) | self.walls_exclude(given)
