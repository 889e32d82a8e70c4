"""Stepping a mesh whose equation is nonlinear, since it has the terms of `one_cell.exchange`."""

import math

import numpy as np
from scipy import sparse

from metapop import progress
from metapop.engine.time_grid import TimeGrid
from metapop.solvers.common.mesh import Mesh
from metapop.solvers.common.spacing import COARSEST
from metapop.solvers.common.start import Start
from metapop.solvers.one_cell.exchange import Exchange
from metapop.solvers.one_cell.founders import MOST_CHANCES, chances_on
from metapop.solvers.one_cell.rosenbrock import Equation, Rosenbrock, StepControl
from metapop.solvers.pde.generator import REST, Generator
from metapop.solvers.pde.marching import March, TooMuchWorkError

# On the coarsest mesh: the L¹ error of a step, and the e-folds by which one state may outgrow another in it.
_STEP_ERROR, _LEAST_STEP_ERROR, _FOLDS = 3e-4, 1e-10, 0.5
# For each dimension, how many times the mass its ripples may come to.
_MOST_RIPPLES = 2.5
# Diffusion that would shorten explicit steps so many times is taken implicitly.
_STIFF = 2.5


class CoupledMarch(March):
    """It goes forwards only. Each column of the values is a metapopulation of its own."""

    def __init__(self, mesh: Mesh, grid: TimeGrid, resolution: int, most_work: float, start: Start) -> None:
        super().__init__(mesh, grid, resolution, most_work)
        self._is_possible = _within_reach(mesh, start)
        self._chances = chances_on(mesh)
        if self._chances > MOST_CHANCES:
            raise TooMuchWorkError
        self._exchange = Exchange.on_mesh(mesh)
        self._places, coarseness = mesh.size // self._exchange.states, COARSEST / resolution
        tolerance = max(_STEP_ERROR * coarseness**3, _LEAST_STEP_ERROR)
        self._control = StepControl(
            tolerance, _FOLDS * coarseness, unchecked=1 / resolution, span=mesh.scenario.run.duration / 2
        )
        self._steps: list[Rosenbrock] = []
        self._known: tuple[Generator, Equation] | None = None

    def advance(self, values: np.ndarray, interval: int, is_forward: bool) -> np.ndarray:
        progress.advance()
        equation, (begin, end) = self._equation(interval), self.grid.times[interval : interval + 2]
        columns = values.reshape(len(values), -1).T
        self._steps = self._steps or [
            Rosenbrock(self._exchange, self._places, False, self._control, self._spend) for _ in columns
        ]
        with np.errstate(all="ignore"):
            after = np.column_stack(
                [
                    steps.across(np.append(column, 0.0), begin, end, lambda _: equation, self._settle)
                    for steps, column in zip(self._steps, columns, strict=True)
                ]
            )
        self.replacements += after[-1, 0]
        self.step_error, self.folds = self._steps[0].error, self._steps[0].folds
        return after[:-1].reshape(values.shape)

    def _settle(self, values: np.ndarray, t: float) -> None:
        """Resampling multiplies a trough below 0 as it does a crest, and would do so without bound."""
        mass = values[: self.mesh.size]
        if not np.isfinite(mass).all():
            raise TooMuchWorkError
        if np.abs(mass).sum() > _MOST_RIPPLES ** max(1, len(self.mesh.shape)):
            np.maximum(mass, 0, out=mass)
            self.lost_at = min(self.lost_at, t)
        mass /= mass.sum()

    def _equation(self, interval: int) -> Equation:
        generator, implicit = self._at(interval)
        if not self._known or self._known[0] is not generator:
            for fault, where in generator.faults.items():
                generator.faults[fault] = where & self._is_possible
            matrix, rates = generator.matrix.T, generator.resampling
            resampling = None if rates is None else rates.reshape(2, self._exchange.states, -1)
            # Jumps would be stable with longer steps, but not accurate.
            fastest = max(
                generator.fastest_without_noise, generator.fastest_jump * math.sqrt(self._resolution)
            )
            is_stiff = generator.fastest_move > _STIFF * fastest
            equation = Equation(
                own=matrix.__matmul__,
                stiff=lambda: matrix[:REST, :REST],
                entries=matrix.nnz + self._chances,
                fill=implicit.fill,
                work_to_factor=implicit.work_to_prepare(1.0),
                fastest_stiff=fastest if is_stiff else max(fastest, generator.fastest_move),
                fastest_other=0.0,
                resampling=resampling,
                motion=_between_positions(matrix[:REST, :REST], self._places) if is_stiff else None,
            )
            self._known = generator, equation
        return self._known[1]


def _between_positions(matrix: sparse.sparray, places: int) -> sparse.sparray:
    """Return the part of a matrix that leaves the frequencies as they are."""
    moves = sparse.coo_array(matrix)
    kept = (moves.row // places == moves.col // places) & (moves.row != moves.col)
    moves = sparse.csc_array((moves.data[kept], (moves.row[kept], moves.col[kept])), moves.shape)
    return moves - sparse.diags_array(moves.sum(axis=0))


def _within_reach(mesh: Mesh, start: Start) -> np.ndarray:
    """Along an axis without motion, a mesh blurs some mass past the start, where no formula need hold."""
    is_within = np.ones(mesh.shape, bool)
    for k in mesh.gridded:
        if k >= mesh.first_axis and not mesh.scenario.motion.is_along(k - mesh.first_axis):
            places = start.rule(k)[0]
            is_within &= (places.min() <= mesh.places[k]) & (mesh.places[k] <= places.max())
    return is_within.ravel()
