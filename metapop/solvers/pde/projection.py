"""Mass on a mesh as the grids of a result, so that they subtract from a simulation's."""

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter

from metapop.scenario.grids import bin_counts, bin_states, grids_of
from metapop.solvers.common.mesh import Mesh

_QUANTILES = (np.arange(1024) + 0.5) / 1024
_MOST_SAMPLES = 4_000_000
_SWEEPS = 8


class Projection:
    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._grids = mesh, grids_of(mesh.scenario)
        free, d = mesh.first_axis, len(mesh.scenario.strategies)
        self._axes = [self._axis_bins(axis) for axis in range(len(mesh.scenario.axes))]
        self._x_nodes = int(np.prod([len(line) for line in mesh.lines[:free]]))
        samples = max(16, min(1024, _MOST_SAMPLES // self._x_nodes))
        sampled = np.broadcast_arrays(*mesh.state(mesh.samples(range(free), samples))[0])
        bins = mesh.scenario.record.x_bins[0]
        cells = [np.minimum((xk * bins).astype(int), bins - 1).reshape(-1, self._x_nodes) for xk in sampled]
        # By the strategies that a grid has among its dimensions: shares by (cell, node of the simplex).
        self._strategies = {}
        for rows in {tuple(row for row in grid.rows if row < d) for grid in self._grids}:
            cell = sum((cells[row] * bins**k for k, row in enumerate(reversed(rows))), 0 * cells[0])
            self._strategies[rows] = _shares(cell, bins ** len(rows))
        first = self._strategies[(0,)].toarray().reshape(bins, len(mesh.lines[0]), -1)[..., 0]
        # By coordinate: how much of each node's mass is within a node of another cell.
        self._split = {
            k: _near_an_edge(shares)
            for k, shares in zip((0, free), (first, *self._axes), strict=False)
            if np.isfinite(mesh.lines[k].up).any()
        }
        self._x = [mesh.flat(xk) for xk in mesh.state()[0]]
        self._at_rest = {}
        if mesh.rest:
            self._at_rest = bin_states(mesh.scenario, np.hstack(mesh.state(mesh.rest))[:, None], np.ones(1))

    def _axis_bins(self, index: int) -> np.ndarray:
        """Return the shares by (bin, node)."""
        scenario, line = self._mesh.scenario, self._mesh.lines[self._mesh.first_axis + index]
        axis, bins = scenario.axes[index], scenario.record.y_bins[index]
        if line.spread:
            return np.histogram(line.spread[0], bins, (axis.low, axis.high), weights=line.spread[1])[0][
                :, None
            ]
        places = line.around(_QUANTILES)
        cells = np.minimum(np.floor((places - axis.low) * (bins / (axis.high - axis.low))), bins - 1)
        outside = (places < axis.low) | (places > axis.high)
        return _shares(
            np.where(outside & (axis.boundary == "open"), bins, cells.clip(0)).astype(int), bins + 1
        ).toarray()[:-1]

    def _contract(self, mass: np.ndarray, rows: tuple[int, ...]) -> np.ndarray:
        d, bins = len(self._mesh.scenario.strategies), bin_counts(self._mesh.scenario)
        values: np.ndarray = mass.reshape(self._x_nodes, -1, 1)
        for row, shares in enumerate(self._axes, d):
            shares = shares if row in rows else shares.sum(axis=0, keepdims=True)
            values = values.reshape(self._x_nodes, shares.shape[1], -1, values.shape[-1])
            values = np.tensordot(values, shares, (1, 1))
            values = values.reshape(*values.shape[:2], -1)
        by_cell = self._strategies[tuple(row for row in rows if row < d)] @ values[:, 0]
        return by_cell.reshape([bins[row] for row in rows])

    def doubt(self, mass: np.ndarray) -> float:
        """Return the density's L¹ error from thin ridges that every mesh blurs across a cell's edge."""
        mesh, total = self._mesh, 0.0
        for k, split in self._split.items():
            rows = np.moveaxis(mass.reshape(mesh.shape), mesh.gridded.index(k), 0).reshape(len(split), -1)
            rows = np.pad(rows, ((2, 2), (0, 0)))
            total += split @ np.maximum(rows[2:-2] - (rows[4:] + rows[:-4]) / 2, 0).sum(axis=1)
        return total

    def __call__(self, mass: np.ndarray, resting: float) -> tuple[dict[str, np.ndarray], float]:
        """Return the grids, and the L¹ distance by which the density had to change to be nowhere negative."""
        grids, moved = {}, {}
        for grid in self._grids:
            shares = self._contract(mass, grid.rows)
            totals = [self._contract(mass * x, grid.rows) for x in self._x[: len(grid.means)]]
            if self._at_rest:
                shares = shares + resting * (own := self._at_rest[grid.name])
                for total, name in zip(totals, grid.means, strict=True):
                    total += resting * own * np.nan_to_num(self._at_rest[name])
            for total, name in zip(totals, grid.means, strict=True):
                # Where there is next to no mass, its composition is an artefact of the mesh.
                grids[name] = np.clip(total / np.where(shares > 1e-9, shares, np.nan), 0, 1)
            grids[grid.name] = _without_negatives(shares)
            moved[grid.name] = np.abs(grids[grid.name] - shares).sum()
        return grids, moved["density"]


def _without_negatives(shares: np.ndarray) -> np.ndarray:
    """Fill each trough from nearby, and keep the total. A mesh ripples beside a steep front."""
    total = min(max(shares.sum(), 0), 1)
    for _ in range(_SWEEPS):
        if shares.min() > -1e-14:
            break
        shares = np.maximum(shares, 0) + uniform_filter(np.minimum(shares, 0), 3)
    shares = np.maximum(shares, 0)
    return shares * (total / shares.sum()) if shares.any() else shares


def _near_an_edge(shares: np.ndarray) -> np.ndarray:
    """Return how much of each node's mass is beside another cell, from shares by (cell, node)."""
    change = np.pad(np.abs(np.diff(shares)).sum(axis=0), 1)
    return np.minimum(change[1:] + change[:-1], 2) / 2


def _shares(cells: np.ndarray, count: int) -> sparse.csr_array:
    """Return shares by (cell, node), from each node's cells by (sample, node)."""
    samples, nodes = cells.shape
    columns = np.broadcast_to(np.arange(nodes), cells.shape).ravel()
    return sparse.csr_array((np.full(cells.size, 1 / samples), (cells.ravel(), columns)), (count, nodes))
