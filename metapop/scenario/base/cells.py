"""The cells within which subpopulations meet."""

import math
from typing import Any

import numpy as np

from metapop.errors import Mistake
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.entries import Reader

# In cells. It keeps 0.3 in the fourth cell of width 0.1, where rounding would put it in the third.
CELL_NUDGE = 1e-9

# A cell's width along each axis. With none, all of space is one cell.
Widths = tuple[float, ...]


def cell_widths(key: str, entry: Any, reader: Reader) -> Widths:
    if entry is None:
        return ()
    if reader.has_network:
        raise Mistake(key, "cannot stand beside [network], whose links take the place of cells; remove it")
    widths = reader.per_axis(key, entry, reader.positive)
    for axis, width in zip(reader.space.axes, widths, strict=True):
        if width < (least := 1e-12 * max(abs(axis.low), abs(axis.high))):
            raise Mistake(key, f"is {width:g}, finer than positions are stored; give {least:g} or more")
    return widths


def cells_across(axis: Axis, width: float) -> int:
    """Return how many cells cover the range of an axis."""
    return max(1, math.ceil((axis.high - axis.low) / width - CELL_NUDGE))


def cells_in_window(axes: tuple[Axis, ...], widths: Widths) -> int:
    return math.prod(map(cells_across, axes, widths))


def cells_at(axis: Axis, width: float, places: np.ndarray) -> np.ndarray:
    """Number the cells of these places. Those that rest on the upper wall belong to the last cell."""
    cells = np.floor((places - axis.low) * (1 / width) + CELL_NUDGE)
    return cells if axis.boundary == "open" else np.minimum(cells, cells_across(axis, width) - 1)


def axes_to_fit(axes: tuple[Axis, ...], widths: Widths) -> list[int]:
    """List the open axes along which one cell is as wide as space.range, and so is meant to hold all."""
    pairs = enumerate(zip(axes, widths, strict=False))
    return [k for k, (axis, width) in pairs if axis.boundary == "open" and cells_across(axis, width) == 1]


def among_whom(axes: tuple[Axis, ...], widths: Widths, has_links: bool) -> str:
    if not widths:
        return "along the links" if has_links else "among all subpopulations"
    whole = " and ".join(axes[k].name for k in axes_to_fit(axes, widths))
    cells = f"within cells of width {' by '.join(f'{width:g}' for width in widths)}"
    return cells + f", of which one must hold all along {whole}" * bool(whole)
