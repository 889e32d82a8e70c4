"""The ensemble at one recorded time, merged from its blocks."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from metapop.engine.grids import Grid
from metapop.engine.job import COMPOSITION_UNIT
from metapop.engine.layout import OUTSIDE_CELLS


@dataclass(frozen=True)
class Tally:
    time: float
    count: int
    # Of each of `Scenario.quantity_names`: the mean, and the sum of squares about it.
    mean: np.ndarray
    squares: np.ndarray
    outside: int
    # Counts by grid name, and for a grid with compositions, each strategy's summed frequency.
    cells: dict[str, np.ndarray]
    compositions: dict[str, np.ndarray]
    # x and y of the tracked subpopulations, one a column.
    tracked: np.ndarray


def merge_moments(sizes: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and sums of squares of a whole from those of its parts, given by (frame, part, quantity, 2)."""
    weights, first = sizes[:, None], moments[:, 0, :, 0]
    offsets = moments[..., 0] - first[:, None]
    shift = (weights * offsets).sum(axis=1) / sizes.sum()
    return first + shift, (moments[..., 1] + weights * (offsets - shift[:, None]) ** 2).sum(axis=1)


class Histograms:
    """All grids of a frame in one row of integers. Each layer of a grid starts with its counts outside."""

    def __init__(self, grids: tuple[Grid, ...], strategies: int) -> None:
        self._grids = grids
        layers = [1 + strategies * grid.with_composition for grid in self._grids]
        self._edges = list(
            accumulate(
                (n * (g.cells + OUTSIDE_CELLS) for n, g in zip(layers, self._grids, strict=True)), initial=0
            )
        )
        self.size = self._edges[-1]

    def table(self) -> np.ndarray:
        """For `Job.grids`."""
        rows = zip(self._edges, self._grids, strict=False)
        return np.array(
            [(start, grid.cells + OUTSIDE_CELLS, grid.with_composition) for start, grid in rows], np.int64
        ).reshape(-1, 3)

    def split(self, row: np.ndarray) -> tuple[int, dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The count outside, the cells and the compositions."""
        cells, compositions = {}, {}
        for k, grid in enumerate(self._grids):
            layers = row[self._edges[k] : self._edges[k + 1]].reshape(-1, grid.cells + OUTSIDE_CELLS)[
                :, OUTSIDE_CELLS:
            ]
            cells[grid.name] = layers[0].reshape(grid.shape)
            if grid.with_composition:
                compositions[grid.name] = layers[1:].reshape(-1, *grid.shape) / COMPOSITION_UNIT
        return int(row[:OUTSIDE_CELLS].sum()), cells, compositions
