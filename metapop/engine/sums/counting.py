"""Counting subpopulations in the cells of their grids, in a kernel."""

import operator
from functools import reduce

import numpy as np

from metapop.dynamics.program import Program
from metapop.dynamics.system import State
from metapop.engine.sums.histograms import COMPOSITION_UNIT, OUTSIDE_CELLS, Histograms
from metapop.formulas.arithmetic import Evaluator
from metapop.scenario.base.axes import bin_of
from metapop.vector import ops
from metapop.vector.cell_sums import Addition, adding_at, counting_at
from metapop.vector.instructions import in_low_word, whole_to_bits
from metapop.vector.lanes import Bits, Lanes, Rows
from metapop.vector.loops import emitter
from metapop.vector.memory import aligned_zeros

_GRIDS_PER_STAGE = 8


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
    """Emit the last stages of a kernel. `addresses` is a frame's row of those of `Counters`, or null."""
    loop, additions = emitter(), _additions(program, now, point)
    for first in range(0, len(additions), _GRIDS_PER_STAGE):
        loop.next_scalar_stage(unless_zero=addresses.address)
        for k, add in enumerate(additions[first : first + _GRIDS_PER_STAGE], first):
            add(addresses.integer(k))


def _additions(program: Program, now: State, point: Evaluator) -> list[Addition]:
    windows = zip(now.y[: program.axes], program.windows, strict=False)
    within = [(value >= point(window.low)) & (value <= point(window.high)) for value, window in windows]
    bins = [
        bin_of(ops, value - point(binning.low), point(binning.bins_per_unit), point(binning.last_bin))
        for value, binning in zip([*now.x, *now.y], program.binnings, strict=True)
    ]
    elsewhere = in_low_word(Lanes.counting(OUTSIDE_CELLS), plus=0)

    def addition(rows: tuple[int, ...], has_means: bool) -> Addition:
        cells = in_low_word(bins[rows[-1]], plus=OUTSIDE_CELLS)
        if len(rows) > 1:
            cells = ops.fma(bins[rows[0]], point(program.binnings[rows[1]].bins), cells)
        if within:
            cells = ops.where(reduce(operator.and_, within), cells, elsewhere)
        if not has_means:
            return counting_at(cells)
        return adding_at(cells, [Bits.of(1), *(whole_to_bits(x * COMPOSITION_UNIT) for x in now.x)])

    return [addition(*grid) for grid in program.grids]
