"""The ensemble at one recorded time, merged from its blocks."""

from collections.abc import Iterator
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
    # x and y of the tracked subpopulations, one a column.
    tracked: np.ndarray
    outside: float
    # By name: shares of all subpopulations per cell, and the mean frequencies of `Grid.means`.
    grids: dict[str, np.ndarray]


def merge_moments(sizes: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and sums of squares of a whole from those of its parts, given by (frame, part, quantity, 2)."""
    means, squares = np.ascontiguousarray(moments.transpose(3, 0, 2, 1))
    offsets = means - means[..., :1]
    shift = (sizes * offsets).sum(axis=-1, keepdims=True) / sizes.sum()
    return (means[..., :1] + shift)[..., 0], (squares + sizes * (offsets - shift) ** 2).sum(axis=-1)


class Histograms:
    """All grids of a frame in one row of integers. Each layer of a grid starts with its counts outside."""

    def __init__(self, grids: tuple[Grid, ...]) -> None:
        self._grids = grids
        layers = [1 + len(grid.means) for grid in self._grids]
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
            [(start, grid.cells + OUTSIDE_CELLS, len(grid.means)) for start, grid in rows], np.int64
        ).reshape(-1, 3)

    def split(self, rows: np.ndarray, count: int) -> Iterator[tuple[float, dict[str, np.ndarray]]]:
        """Per frame, the share outside the window and the grids."""
        grids = {}
        for k, grid in enumerate(self._grids):
            layers = rows[:, self._edges[k] : self._edges[k + 1]].reshape(
                len(rows), -1, grid.cells + OUTSIDE_CELLS
            )
            cells, *sums = layers[:, :, OUTSIDE_CELLS:].reshape(len(rows), -1, *grid.shape).swapaxes(0, 1)
            grids[grid.name] = cells / count
            with np.errstate(invalid="ignore"):
                grids |= {
                    name: total / (COMPOSITION_UNIT * cells)
                    for name, total in zip(grid.means, sums, strict=True)
                }
        for values in grids.values():
            values.flags.writeable = False
        for frame, outside in enumerate(rows[:, :OUTSIDE_CELLS].sum(axis=1).tolist()):
            yield outside / count, {name: values[frame] for name, values in grids.items()}
