"""The grids of a frame as integers: how they are laid out, how a kernel fills them, and their shares."""

import operator
from functools import reduce
from itertools import accumulate, pairwise

import numpy as np

from metapop.dynamics.program import Program
from metapop.dynamics.system import State
from metapop.formulas.arithmetic import Evaluator
from metapop.scenario.axes import bin_of
from metapop.scenario.grids import Grid
from metapop.vector import ops
from metapop.vector.cell_sums import Addition, adding_at, counting_at
from metapop.vector.instructions import in_low_word, whole_to_bits
from metapop.vector.lanes import Bits, Lanes, Rows
from metapop.vector.loops import emitter
from metapop.vector.memory import aligned_zeros

# A grid starts with this many cells for outside the window, so that additions need not queue.
_OUTSIDE = 8
# Frequencies are summed per cell as integers, in which the order of addition does not matter.
_COMPOSITION_UNIT = 2.0**32
_GRIDS_PER_STAGE = 8
_NUMBERS_IN_CACHE = 2**15


class Histograms:
    """All grids of a frame in one row. A cell has its count, and then the sums of any `Grid.means`."""

    def __init__(self, grids: tuple[Grid, ...]) -> None:
        self.kept = grids
        sizes = ((1 + len(grid.means)) * (_OUTSIDE + grid.cells) for grid in grids)
        edges = list(accumulate(sizes, initial=0))
        self.parts, self.size = [slice(*ends) for ends in pairwise(edges)], edges[-1]

    @staticmethod
    def outside(rows: np.ndarray, count: int) -> np.ndarray:
        return rows[..., :_OUTSIDE].sum(axis=-1) / count

    def density(self, rows: np.ndarray, count: int) -> np.ndarray:
        """The first of the `grids`."""
        return rows[..., _OUTSIDE : self.parts[0].stop].reshape(*rows.shape[:-1], *self.kept[0].shape) / count

    def grids(self, rows: np.ndarray, count: int, overwrite: bool = False) -> dict[str, np.ndarray]:
        """By name: shares of all subpopulations per cell, and the mean frequencies of `Grid.means`.

        With `overwrite` they may take the memory of `rows`. New memory costs more time than the divisions.
        """
        shares = rows.view(float) if overwrite and rows.flags.writeable else np.empty(rows.shape)
        counted, shared, grids = np.atleast_2d(rows), np.atleast_2d(shares), {}
        for grid, part in zip(self.kept, self.parts, strict=True):
            names, frames = (grid.name, *grid.means), max(1, _NUMBERS_IN_CACHE // (part.stop - part.start))
            for first in range(0, len(counted), frames):
                some = counted[first : first + frames, part]
                layers = _shares(some.reshape(len(some), -1, len(names)), count)
                shared[first : first + frames, part] = layers.reshape(len(some), -1)
            for name, layer in zip(names, np.split(shares[..., part], len(names), axis=-1), strict=True):
                grids[name] = layer[..., _OUTSIDE:].reshape(*rows.shape[:-1], *grid.shape)
        return grids


def _shares(cells: np.ndarray, count: int) -> np.ndarray:
    """From (frame, cell, layer) to (frame, layer, cell)."""
    layers = cells.swapaxes(1, 2).astype(float, order="C")
    if layers.shape[1] > 1:
        layers[:, 1:] /= np.where(layers[:, :1] > 0, _COMPOSITION_UNIT * layers[:, :1], np.nan)
    layers[:, 0] /= count
    return layers


class Counters:
    """One thread's grids, for some frames. Mere counts are narrow, so that more of them stay in cache."""

    def __init__(self, layout: Histograms, frames: int) -> None:
        self._layout, self._tables = layout, list[np.ndarray]()
        # By (frame, grid), for `count_in_cells`.
        self.addresses = np.zeros((frames, len(layout.kept)), np.int64)
        for k, (grid, part) in enumerate(zip(layout.kept, layout.parts, strict=True)):
            shape = frames, part.stop - part.start
            table = aligned_zeros(*shape).view(np.int64) if grid.means else np.zeros(shape, np.uint32)
            self.addresses[:, k] = table.ctypes.data + table.strides[0] * np.arange(frames)
            self._tables.append(table)

    def empty_into(self, rows: np.ndarray, adds: bool) -> None:
        for table, part in zip(self._tables, self._layout.parts, strict=True):
            if adds:
                rows[:, part] += table[: len(rows)]
            else:
                rows[:, part] = table[: len(rows)]
            table[: len(rows)] = 0


def count_in_cells(program: Program, now: State, point: Evaluator, addresses: Rows) -> None:
    """The last stages of a kernel. `addresses` is a frame's row of those of `Counters`, or null."""
    loop, additions = emitter(), _additions(program, now, point)
    for first in range(0, len(additions), _GRIDS_PER_STAGE):
        loop.next_scalar_stage(unless_zero=addresses.address)
        for k, add in enumerate(additions[first : first + _GRIDS_PER_STAGE], first):
            add(addresses.integer(k))


def _additions(program: Program, now: State, point: Evaluator) -> list[Addition]:
    windows = zip(now.y, program.windows, strict=True)
    within = [(value >= point(window.low)) & (value <= point(window.high)) for value, window in windows]
    inside = reduce(operator.and_, within)
    bins = [
        bin_of(ops, value - point(binning.low), point(binning.bins_per_unit), point(binning.last_bin))
        for value, binning in zip([*now.x, *now.y], program.binnings, strict=True)
    ]
    elsewhere = in_low_word(Lanes.counting(_OUTSIDE), plus=0)

    def addition(first: int, second: int) -> Addition:
        column, columns = in_low_word(bins[second], plus=_OUTSIDE), point(program.binnings[second].bins)
        cells = ops.where(inside, ops.fma(bins[first], columns, column), elsewhere)
        # Only the grid over two axes has means.
        if first < program.strategies:
            return counting_at(cells)
        return adding_at(cells, [Bits.of(1), *(whole_to_bits(x * _COMPOSITION_UNIT) for x in now.x)])

    return [addition(*rows) for rows in program.grids]
