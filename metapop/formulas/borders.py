"""Where a reading of a map of classes jumps. Between cells that have the same value it does not."""

from collections.abc import Iterable, Sequence

import numpy as np

from metapop.formulas import array_ops
from metapop.formulas.classes import Legend
from metapop.formulas.expression import Node
from metapop.formulas.nearest import cell_at
from metapop.formulas.tabulation import readings_of_classes

# By axis of the space, its low and high end.
Window = Sequence[Sequence[float]]


def cells_within(legend: Legend, window: Window) -> tuple[slice, ...]:
    spans = (
        cell_at(array_ops, legend.map.table, k, legend.map.halvings[k], np.array(window[axis], float))
        for k, axis in enumerate(legend.map.axes)
    )
    return tuple(slice(int(first), int(last) + 1) for first, last in spans)


def crossings(legend: Legend, axis: int, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Return the line of cells and the place of each jump along an axis, sorted by line and then place."""
    dimension, spans = legend.map.axes.index(axis), cells_within(legend, window)
    cells = np.moveaxis(legend.map.blocks.cells[spans], dimension, -1)
    cells = cells.reshape(-1, cells.shape[-1])
    lines, gaps = np.nonzero(cells[:, 1:] != cells[:, :-1])
    below, above = legend.values[cells[lines, gaps]], legend.values[cells[lines, gaps + 1]]
    differs = (below != above) & ~(np.isnan(below) & np.isnan(above))
    return lines[differs], legend.map.borders[dimension][spans[dimension].start + gaps[differs]]


def borders_along(roots: Iterable[Node], axis: int, window: Window) -> np.ndarray:
    """Return the places on an axis at which a map makes one of the formulas jump, within the window."""
    legends = [node.field for node in readings_of_classes(roots) if axis in node.field.map.axes]
    return np.unique(np.concatenate([[], *(crossings(legend, axis, window)[1] for legend in legends)]))
