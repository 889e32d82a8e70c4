"""[mixing]: exchange between the subpopulations of a cell."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from metapop.errors import Mistake
from metapop.scenario.axes import Axis
from metapop.scenario.entries import Reader
from metapop.scenario.sections.keys import Keys, One, OneOrRow, declare

# In cells. It keeps 0.3 in the fourth cell of width 0.1, where rounding would put it in the third.
CELL_NUDGE = 1e-9


class MixingSection(Keys):
    rate: One = declare(
        "At which frequencies move towards the mean of their cell",
        if_missing="rate = 0.5, or another m, under [mixing]",
    )
    cell: OneOrRow = declare("A cell's width, per axis; all of space by default", None)


@dataclass(frozen=True)
class Mixing:
    rate: float
    # None for all of space.
    cell: tuple[float, ...] | None


def build_mixing(section: MixingSection, reader: Reader, axes: tuple[Axis, ...]) -> Mixing:
    widths = cell_widths("mixing.cell", section.cell, reader, axes)
    return Mixing(reader.non_negative("mixing.rate", section.rate), widths)


def cell_widths(key: str, entry: Any, reader: Reader, axes: tuple[Axis, ...]) -> tuple[float, ...] | None:
    if entry is None:
        return None
    widths = reader.per_axis(key, entry, reader.positive)
    for axis, width in zip(axes, widths, strict=True):
        if width < (least := 1e-12 * max(abs(axis.low), abs(axis.high))):
            raise Mistake(key, f"is {width:g}, finer than positions are stored; give {least:g} or more")
    return widths


def cells_across(axis: Axis, width: float) -> int:
    """How many cover its range."""
    return max(1, math.ceil((axis.high - axis.low) / width - CELL_NUDGE))


def cells_at(axis: Axis, width: float, places: np.ndarray) -> np.ndarray:
    """Their numbers along an axis. Those that rest on the upper wall belong to the last cell."""
    cells = np.floor((places - axis.low) * (1 / width) + CELL_NUDGE)
    return cells if axis.boundary == "open" else np.minimum(cells, cells_across(axis, width) - 1)


def axes_to_fit(axes: tuple[Axis, ...], widths: tuple[float, ...]) -> list[int]:
    """The open axes along which one cell is as wide as space.range, and so is meant to hold everybody."""
    pairs = enumerate(zip(axes, widths, strict=True))
    return [k for k, (axis, width) in pairs if axis.boundary == "open" and cells_across(axis, width) == 1]
