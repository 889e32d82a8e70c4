"""The grids of a frame as integers: how they are laid out, and their shares."""

from itertools import accumulate, pairwise

import numpy as np

from metapop.scenario.grids import Grid

# A grid starts with this many cells for outside the window, so that additions need not queue.
OUTSIDE_CELLS = 8
# Frequencies are summed per cell as integers, in which the order of addition does not matter.
COMPOSITION_UNIT = 2.0**32
_NUMBERS_IN_CACHE = 2**15


class Histograms:
    """All grids of a frame in one row. A cell has its count, and then the sums of any `Grid.means`."""

    def __init__(self, grids: tuple[Grid, ...]) -> None:
        self.kept = grids
        sizes = ((1 + len(grid.means)) * (OUTSIDE_CELLS + grid.cells) for grid in grids)
        edges = list(accumulate(sizes, initial=0))
        self.parts, self.size = [slice(*ends) for ends in pairwise(edges)], edges[-1]

    @staticmethod
    def outside(rows: np.ndarray, count: int) -> np.ndarray:
        return rows[..., :OUTSIDE_CELLS].sum(axis=-1) / count

    def density(self, rows: np.ndarray, count: int) -> np.ndarray:
        """Return the first of the `grids`."""
        cells = rows[..., OUTSIDE_CELLS : self.parts[0].stop]
        return cells.reshape(*rows.shape[:-1], *self.kept[0].shape) / count

    def grids(self, rows: np.ndarray, count: int, overwrite: bool = False) -> dict[str, np.ndarray]:
        """Return by name the shares of all subpopulations per cell, and the mean frequencies of `Grid.means`.

        With `overwrite` they may take the memory of `rows`. New memory costs more time than the divisions.
        """
        shares = rows.view(float) if overwrite and rows.flags.writeable else np.empty(rows.shape)
        counted, shared, grids = np.atleast_2d(rows), np.atleast_2d(shares), {}
        for grid, part in zip(self.kept, self.parts, strict=True):
            names, frames = (grid.name, *grid.means), max(1, _NUMBERS_IN_CACHE // (part.stop - part.start))
            for first in range(0, len(counted), frames):
                some, out = (table[first : first + frames, part] for table in (counted, shared))
                _share(some.reshape(len(some), -1, len(names)), count, out.reshape(len(some), len(names), -1))
            for name, layer in zip(names, np.split(shares[..., part], len(names), axis=-1), strict=True):
                grids[name] = layer[..., OUTSIDE_CELLS:].reshape(*rows.shape[:-1], *grid.shape)
        return grids


def _share(cells: np.ndarray, count: int, out: np.ndarray) -> None:
    """Divide counts by (frame, cell, layer) into shares by (frame, layer, cell), even in the same memory."""
    layers = cells.astype(float).swapaxes(1, 2)
    np.divide(layers[:, 0], count, out=out[:, 0])
    if layers.shape[1] > 1:
        units = np.where(out[:, :1] > 0, COMPOSITION_UNIT * layers[:, :1], np.nan)
        np.divide(layers[:, 1:], units, out=out[:, 1:])
