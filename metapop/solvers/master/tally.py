"""The means and the grids of the chains' mass, with the errors that follow from its own."""

import math
from functools import cache

import numpy as np
from scipy import sparse

from metapop.formulas import array_ops
from metapop.formulas.arithmetic import Evaluator
from metapop.scenario import Scenario
from metapop.scenario.base.axes import bin_of
from metapop.scenario.grids import Grid, bin_counts, bin_ranges, grids_of
from metapop.solvers.common.lattice import Lattice
from metapop.solvers.common.solution import moments_of, tallied_of
from metapop.solvers.master.starts import Chains


class Tally:
    def __init__(self, scenario: Scenario, lattice: Lattice, chains: Chains) -> None:
        self._lattice, self._chains, self._formulas = lattice, chains, tallied_of(scenario)
        self._grids, self._d = grids_of(scenario), lattice.strategies
        self._steady_values = cache(lambda name: self._values(name, 0.0))
        # By place: its share of its chain.
        self._shares = chains.weights / np.bincount(chains.chain_of, chains.weights)[chains.chain_of]
        ranges, self._counts = bin_ranges(scenario), bin_counts(scenario)
        self._bins = [
            bin_of(array_ops, row.clip(low, high) - low, count / (high - low), count - 1).astype(int)
            for row, (low, high), count in zip(
                [*lattice.x, *chains.places], ranges, self._counts, strict=True
            )
        ]
        low, high = np.reshape(ranges[self._d :], (-1, 2)).T[..., None]
        self._is_inside = ((low <= chains.places) & (chains.places <= high)).all(axis=0)
        self._sums = {grid.name: self._sums_of(grid) for grid in self._grids}

    def _sums_of(self, grid: Grid) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return shares by (cell of its strategies, state), and by (cell of its axes, chain)."""

        def onto(rows: list[int], shares: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
            cells = np.zeros(len(columns), int)
            for row in rows:
                cells = cells * self._counts[row] + self._bins[row]
            count = math.prod(self._counts[row] for row in rows)
            return sparse.csr_array((shares, (cells, columns)), (count, columns.max() + 1))

        states = self._lattice.states
        return (
            onto([row for row in grid.rows if row < self._d], np.ones(states), np.arange(states)),
            onto(
                [row for row in grid.rows if row >= self._d],
                self._shares * self._is_inside,
                self._chains.chain_of,
            ),
        )

    def grids(self, mass: np.ndarray) -> dict[str, np.ndarray]:
        grids = {}
        for grid in self._grids:
            of_x, of_y = self._sums[grid.name]
            grids[grid.name] = shares = (of_y @ (of_x @ mass.T).T).T.reshape(grid.shape)
            for name, x in zip(grid.means, self._lattice.x, strict=False):
                grids[name] = (of_y @ (mass @ x)).reshape(grid.shape) / np.where(shares > 0, shares, np.nan)
        return grids

    def _values(self, name: str, t: float) -> np.ndarray:
        """Return by (place, state), with one row or one column where they do not matter."""
        point = Evaluator(x=list(self._lattice.x), y=list(self._chains.places[..., None]), t=t)
        return np.atleast_2d(np.asarray(point(self._formulas[name].node), float))

    def readings(self, mass: np.ndarray, error: float, t: float) -> dict[str, tuple[float, ...]]:
        """Return each quantity's `_reading`. The `error` is that of the mass, in L¹."""
        chains, by_state, readings = self._chains, mass.sum(axis=0), {}
        for name, formula in self._formulas.items():
            values = self._values(name, t) if "t" in formula.node.uses else self._steady_values(name)
            if values.shape[1] == 1:
                weights = chains.weights if len(values) > 1 else np.ones(1)
            else:
                weights = by_state if len(values) == 1 else mass[chains.chain_of] * self._shares[:, None]
            readings[name] = _reading(values.ravel(), weights.ravel(), error * (values.shape[1] > 1))
        return readings


def _reading(values: np.ndarray, weights: np.ndarray, error: float) -> tuple[float, ...]:
    """Return the mean, the spread, their errors, and the share of the mass for which there is no value."""
    undefined = 0.0
    if not (is_number := np.isfinite(values)).all():
        undefined, values, weights = weights[~is_number].sum(), values[is_number], weights[is_number]
        if not weights.any():
            return np.nan, np.nan, np.nan, np.nan, undefined
        weights = weights / weights.sum()
    with np.errstate(over="ignore", invalid="ignore"):
        mean, spread = moments_of(values, weights)
        # An error of the mass sums to 0, so it moves a mean by half of the range at most.
        low, high = values.min(), values.max()
        of_variance = error * max(high - mean, mean - low) ** 2
        of_spread = min(np.sqrt(of_variance), of_variance / spread if spread else np.inf)
    return mean, spread, error * (high - low) / 2, of_spread, undefined
