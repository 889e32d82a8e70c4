"""Which histograms a run keeps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from metapop.formulas import array_ops
from metapop.scenario import Scenario
from metapop.scenario.base.axes import bin_of


@dataclass(frozen=True)
class Grid:
    """Counts over one or two rows of the state: strategies first, then axes."""

    name: str
    rows: tuple[int, ...]
    shape: tuple[int, ...]
    # The names under which it also keeps each strategy's mean frequency in each cell, if it does.
    means: tuple[str, ...] = ()

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def kind(self) -> str:
        """Return "density", "simplex", "joint" or "occupancy"."""
        return self.name.partition("_")[0]


def mirrors(scenario: Scenario) -> dict[int, int]:
    """Return the rows that have no grids, each with the row that it mirrors: the second of a role of two."""
    return {own[1]: own[0] for own in scenario.space.spans if len(own) == 2}


def density_of(scenario: Scenario, strategy: str) -> tuple[str, bool]:
    """Name the grid with this strategy along the first axis, and say whether it holds the complement."""
    row = scenario.strategies.index(strategy)
    held = mirrors(scenario).get(row, row)
    return f"density_{scenario.strategies[held]}" if held else "density", held != row


def bin_counts(scenario: Scenario) -> tuple[int, ...]:
    return scenario.record.x_bins + scenario.record.y_bins


def bin_ranges(scenario: Scenario) -> list[tuple[float, float]]:
    return [*scenario.record.x_ranges, *scenario.windows]


def bin_centres(scenario: Scenario, row: int) -> np.ndarray:
    (low, high), bins = bin_ranges(scenario)[row], bin_counts(scenario)[row]
    return low + (high - low) * (np.arange(bins) + 0.5) / bins


def grids_of(scenario: Scenario) -> tuple[Grid, ...]:
    d, names, bins = len(scenario.strategies), scenario.strategies + scenario.axis_names, bin_counts(scenario)

    def grid(name: str, *rows: int, means: tuple[str, ...] = ()) -> Grid:
        return Grid(name, rows, tuple(bins[row] for row in rows), means)

    first_axis = range(d, len(names))[:1]
    grids = [grid("density", 0, *first_axis)]
    grids += [grid(f"density_{names[k]}", k, *first_axis) for k in range(1, d) if k not in mirrors(scenario)]
    grids += [grid(f"density_{names[k]}", 0, k) for k in range(d + 1, len(names))]
    spans = scenario.space.spans
    for role, own in zip(scenario.space.roles, spans, strict=True):
        if len(own) == 3:
            grids.append(grid(f"simplex_{role}" if len(spans) > 1 else "simplex", own[0], own[1]))
    if list(map(len, spans)) == [2, 2]:
        grids.append(grid("joint", 0, 2))
    if len(scenario.axes) > 1:
        grids.append(grid("occupancy", d, d + 1, means=tuple(f"mean_{name}" for name in scenario.strategies)))
    return tuple(grids)


def row_sums(cells: np.ndarray) -> np.ndarray:
    """Sum over all dimensions but the first, however many there are."""
    return cells.sum(axis=tuple(range(1, cells.ndim)))


def density_cell(scenario: Scenario, state: np.ndarray) -> tuple[int, ...] | None:
    """Return the cell of the grid "density" that the `observe` kernel finds for this x and y."""
    ranges, bins = bin_ranges(scenario), bin_counts(scenario)
    if not all(low <= value <= high for value, (low, high) in zip(state, ranges, strict=False)):
        return None

    def index(row: int) -> int:
        low, high = ranges[row]
        return int(bin_of(array_ops, state[row] - low, bins[row] / (high - low), bins[row] - 1))

    return tuple(map(index, grids_of(scenario)[0].rows))


def space_cells(scenario: Scenario, y: np.ndarray) -> np.ndarray:
    """Return each column's cell over all axes as a flat index, or the number of cells if it is outside."""
    cells, inside = np.zeros(y.shape[1]), np.ones(y.shape[1], bool)
    for axis, bins, row in zip(scenario.axes, scenario.record.y_bins, y, strict=True):
        inside &= (axis.low <= row) & (row <= axis.high)
        cells = cells * bins + bin_of(array_ops, row - axis.low, bins / (axis.high - axis.low), bins - 1)
    return np.where(inside, cells, math.prod(scenario.record.y_bins)).astype(int)


def bin_states(
    scenario: Scenario,
    states: np.ndarray,
    weights: np.ndarray,
    windows: Sequence[tuple[float, float]] | None = None,
) -> dict[str, np.ndarray]:
    """Return the grids of weighted states, one a column, over space.range or over other windows."""
    d, ranges = len(scenario.strategies), bin_ranges(scenario)
    states = states[: len(ranges)]
    low, high = np.array(ranges[:d] + list(windows or ranges[d:])).T[..., None]
    inside = ((low <= states) & (states <= high))[d:].all(axis=0)
    states, weights, counts = states[:, inside], weights[inside], np.array(bin_counts(scenario))[:, None]
    bins, grids = bin_of(array_ops, states - low, counts / (high - low), counts - 1).astype(int), {}
    for grid in grids_of(scenario):
        cells = np.ravel_multi_index(tuple(bins[list(grid.rows)]), grid.shape)
        grids[grid.name] = shares = np.bincount(cells, weights, grid.cells).reshape(grid.shape).astype(float)
        for name, x in zip(grid.means, states, strict=False):
            totals = np.bincount(cells, weights * x, grid.cells).reshape(grid.shape)
            grids[name] = totals / np.where(shares > 0, shares, np.nan)
    return grids
