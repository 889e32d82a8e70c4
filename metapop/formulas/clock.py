"""From the time to the row of a map over time. As in `arithmetic`, it runs on NumPy arrays or compiled lanes.

Such a map has one more dimension, its rows, so that all else reads it as any other. Between two of its
`breaks` it is linear in time or constant, and no step may span one.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any, Literal

import numpy as np

from metapop.formulas.expression import Node, walk

ROW = "row"
Interpolation = Literal["linear", "nearest", "previous"]


@dataclass(frozen=True, eq=False)
class Clock:
    # As the file has them, with dates as days from the first. They ascend, and one that repeats is a jump.
    written: np.ndarray
    # The one of those at which t = 0.
    origin: float
    interpolation: Interpolation
    # Of the first row, if the file has dates.
    date: np.datetime64 | None = None

    @cached_property
    def times(self) -> np.ndarray:
        return self.written - self.origin

    @cached_property
    def breaks(self) -> np.ndarray:
        """Return the time from which each row counts."""
        times = self.times
        return np.append(times[0], (times[:-1] + times[1:]) / 2) if self.interpolation == "nearest" else times

    @cached_property
    def table(self) -> np.ndarray:
        return np.hstack([len(self.breaks), self.breaks, math.inf])

    @cached_property
    def digest(self) -> str:
        return f"{self.interpolation} {sha256(self.times.tobytes()).hexdigest()}"

    @property
    def tables(self) -> tuple[np.ndarray, ...]:
        return (self.table,)

    @property
    def kind(self) -> tuple[int, bool]:
        """Return the steps of a binary search, and whether a row holds until the next."""
        return len(self.written).bit_length(), self.interpolation != "linear"

    @property
    def node(self) -> Node:
        return Node(ROW, Node("t"), name=self.digest, field=self)


def row_at(ops: Any, clock: Clock, args: Sequence[Any]) -> Any:
    """Return the row, with the share of the way to the next. In compiled code, `args` end in an address."""
    table, t, (halvings, holds) = ops.table_of(clock, args[-1]), args[0], clock.kind
    place, last = ops.constant(1.0), ops.entry(table, 0)
    for bit in reversed(range(halvings)):
        probe = ops.lesser(place + 2.0**bit, last)
        place = ops.where(ops.look_up(table, probe) <= t, probe, place)
    if holds:
        return place - 1.0
    start = ops.look_up(table, place)
    return place - 1.0 + ops.greater((t - start) / (ops.look_up(table, place + 1.0) - start), 0.0)


def clocks_in(roots: Iterable[Node]) -> list[Clock]:
    return [node.field for node in walk(root for root in roots if "t" in root.uses) if node.op == ROW]


def breaks_of(clocks: Iterable[Clock], duration: float) -> np.ndarray:
    """Return the times within a run at which their maps may jump or bend."""
    times = np.unique(np.concatenate([[], *(clock.breaks for clock in clocks)]))
    return times[(times > 0) & (times < duration)]
