"""A map of classes as flat cells, and the borders between them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.colors import Colormap

from metapop.plots.base.style import ink

# Up to so many, classes are shaded by their rank, since codes like 11, 17 and 210 are no amounts.
_MOST_RANKED = 20
# In widths of the panel. Longer borders would hide what is drawn with them.
_LONGEST_BORDERS = 30


def cell_edges(borders: np.ndarray, low: float, high: float, most: int) -> np.ndarray:
    """Those of the map within the window; even ones if it has more cells than can be seen."""
    inside = borders[(low < borders) & (borders < high)]
    return np.hstack([low, inside, high]) if len(inside) < most else np.linspace(low, high, most + 1)


def draw_cells(
    axes: Axes, edges: list[np.ndarray], values: np.ndarray, colours: Colormap
) -> tuple[QuadMesh, list[str]]:
    """Returns also the classes that the shades 0, 1, ... stand for; none if the shades are the values."""
    classes = np.unique(values)
    if len(classes) > _MOST_RANKED:
        return axes.pcolormesh(*edges, values, cmap=colours, rasterized=True, zorder=0), []
    ranks, steps = np.searchsorted(classes, values), colours.resampled(len(classes))
    mesh = axes.pcolormesh(
        *edges, ranks, cmap=steps, vmin=-0.5, vmax=len(classes) - 0.5, rasterized=True, zorder=0
    )
    return mesh, [f"{value:.10g}" for value in classes]


def border_lines(edges: list[np.ndarray], values: np.ndarray) -> LineCollection | None:
    """Between cells that differ. `values` are by (up, across)."""
    across, up = edges
    segments = np.concatenate([_upright(across, up, values), _upright(up, across, values.T)[..., ::-1]])
    length = (np.ptp(segments, axis=1) / [np.ptp(across), np.ptp(up)]).sum()
    if not 0 < length <= _LONGEST_BORDERS:
        return None
    return LineCollection(list(segments), colors=[ink(0)], linewidths=0.5, capstyle="projecting", zorder=2)


def _upright(across: np.ndarray, up: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By (segment, end, coordinate), each as long as it runs straight."""
    differs = np.pad((values[:, 1:] != values[:, :-1]).T, [(0, 0), (1, 1)])
    columns, ends = np.nonzero(differs[:, 1:] != differs[:, :-1])
    return np.column_stack([across[columns + 1], up[ends]]).reshape(-1, 2, 2)
