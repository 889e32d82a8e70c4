"""The axes: their window, their boundaries, and the cells of the density grid."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from metapop.formulas import array_ops
from metapop.formulas.arithmetic import Ops, Value

Boundary = Literal["open", "reflect", "absorb", "periodic"]
BOUNDARIES = get_args(Boundary)
WALLS = ("reflect", "absorb")


@dataclass(frozen=True)
class Axis:
    name: str
    low: float = 0.0
    high: float = 1.0
    boundary: str = "open"

    @property
    def origin(self) -> float:
        """Return the point from which a position's size is measured. A map's may be in the millions."""
        return min(max(0.0, self.low), self.high)

    @property
    def window(self) -> tuple[float, float]:
        """Return finite ends, by which to scale and to draw."""
        return self.low, self.high

    @property
    def width(self) -> float:
        return self.window[1] - self.window[0]

    @property
    def has_walls(self) -> bool:
        return self.boundary in WALLS

    def confine(self, y: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return confine(array_ops, self.boundary, y, self.low, self.high)

    def walls_exclude(self, y: Value) -> Value:
        return self.has_walls & ((y < self.low) | (y > self.high))


def confine(ops: Ops, boundary: str, y: Value, low: Value, high: Value) -> Value:
    """Wrap, mirror or stop the positions that are past a boundary; leave the others to the bit."""
    if boundary == "open":
        return y
    if boundary == "absorb":
        return ops.lesser(high, ops.greater(low, y))

    def bring_back() -> list[Value]:
        width = high - low
        period = width if boundary == "periodic" else 2.0 * width
        offset = y - low - period * ops.floor((y - low) / period)
        if boundary == "periodic":
            return [ops.where((offset < 0.0) | (low + offset >= high), low, low + offset)]
        # Where one end is infinite, a single mirror does.
        mirrored = ops.where(
            width < np.inf, high - ops.abs(offset - width), 2.0 * ops.where(y < low, low, high) - y
        )
        return [ops.lesser(high, ops.greater(low, mirrored))]

    past_high = y >= high if boundary == "periodic" else y > high
    return ops.patch([y], (y < low) | past_high, bring_back)[0]


def bin_of(ops: Ops, offset: Value, bins_per_unit: Value, last_bin: Value) -> Value:
    """Return the bin at `offset` from the low end of a range. The upper end belongs to the last bin."""
    return ops.lesser(ops.floor(offset * bins_per_unit), last_bin)
