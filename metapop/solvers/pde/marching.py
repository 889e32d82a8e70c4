"""Stepping a linear equation through time, forwards or backwards."""

import math
from functools import partial

import numpy as np

from metapop import progress
from metapop.dynamics.coefficients import shaping_formulas
from metapop.engine.time_grid import TimeGrid
from metapop.scenario.base.entries import is_zero
from metapop.solvers.common.mesh import Mesh
from metapop.solvers.common.solution import WORK_PER_CALL
from metapop.solvers.common.spacing import COARSEST
from metapop.solvers.common.time_intervals import uses_time
from metapop.solvers.pde.cell_averages import CellAverages
from metapop.solvers.pde.generator import REST, Curvature, Generator
from metapop.solvers.pde.steppers import Explicit, Implicit

# Of building a generator: per entry, and in calls.
_BUILD_PER_ENTRY, _BUILD_CALLS = 50, 150
# The L¹ error of all implicit steps together, on the coarsest mesh.
_STEP_ERROR, _LEAST_STEP_ERROR = 0.02, 1e-9
_CHECK_EVERY = 8
# The first point of Gauss's rule, as a share of an interval.
_GAUSS = 0.5 - 12**-0.5
# How much a relative change in a variance counts beside one in L¹.
_VARIANCE_COUNTS = 0.3
# The direction and shape of the values, the length of an interval, and the error on it.
_NOT_PASSED: tuple[object, float, float] = None, 0.0, 0.0


class TooMuchWorkError(Exception):
    pass


class March:
    """The generator is held at its mean over each interval, which the cheaper kind of step then crosses."""

    def __init__(self, mesh: Mesh, grid: TimeGrid, resolution: int, most_work: float) -> None:
        scenario = mesh.scenario
        self.mesh, self._resolution, self._varies = mesh, resolution, uses_time(scenario)
        self.grid = grid
        self.work, self._most_work = 0.0, most_work
        # The estimated L¹ error of the implicit steps so far.
        self.step_error = 0.0
        # With resampling: the mean count of replacements, the most e-folds by which it can have multiplied
        # any share of the mass, and when that made ripples too great to follow.
        self.replacements, self.folds, self.lost_at = 0.0, 0.0, math.inf
        self._allowed = max(_STEP_ERROR * (COARSEST / resolution) ** 2 / self.grid.steps, _LEAST_STEP_ERROR)
        # A finer mesh takes more steps even where it need not, so that their error shows as well.
        self._least_steps = 1 if self._varies else math.ceil(resolution / COARSEST)
        self._around = CellAverages(mesh, (formula.node for formula in shaping_formulas(scenario)))
        self._curvatures = {
            k: Curvature(mesh, k) for k in mesh.gridded if np.isfinite(mesh.lines[k].up).any()
        }
        self._built: tuple[int, Generator, Implicit] | None = None
        self._implicit_steps, self._explicit_run, self._unchecked = 1, 0, 0
        self._passed = _NOT_PASSED

    def _spend(self, work: float) -> None:
        self.work += work
        if not self.work <= self._most_work:
            raise TooMuchWorkError

    def _at(self, interval: int) -> tuple[Generator, Implicit]:
        if not self._built or (self._varies and self._built[0] != interval):
            begin, end = self.grid.times[interval : interval + 2]
            at_time = partial(Generator, self._around, self._curvatures, self._resolution)
            generator = at_time(begin + _GAUSS * (end - begin))
            if self._varies:
                generator.average_with(at_time(end - _GAUSS * (end - begin)))
            self._built = interval, generator, Implicit(generator)
            self._spend(2 * (_BUILD_PER_ENTRY * generator.matrix.nnz + _BUILD_CALLS * WORK_PER_CALL))
        return self._built[1:]

    def generator(self, interval: int) -> Generator:
        return self._at(interval)[0]

    def advance(self, values: np.ndarray, interval: int, is_forward: bool) -> np.ndarray:
        """`values` are by state, or by (state, column)."""
        progress.advance()
        generator, implicit = self._at(interval)
        length = self.grid.times[interval + 1] - self.grid.times[interval]
        explicit = Explicit(generator, is_forward, self._resolution)
        steps = explicit.steps(length, self._least_steps)
        work = explicit.work(values, steps)
        if (after := self._implicitly(implicit, values, length, is_forward, work)) is not None:
            self._explicit_run = 0
            return after
        # Now and then, see whether the solution has become smooth enough for longer implicit steps.
        self._explicit_run += 1
        if self._explicit_run.bit_count() == 1:
            self._implicit_steps = max(1, self._implicit_steps // 2)
        self._spend(work)
        return explicit.advance(values, length, int(steps))

    def _implicitly(
        self, implicit: Implicit, values: np.ndarray, length: float, is_forward: bool, rival: float
    ) -> np.ndarray | None:
        """Halve the steps until that changes little. Return None if that takes more work than the `rival`."""

        def take(steps: int) -> np.ndarray:
            self._spend(implicit.work_to_prepare(length / steps) + implicit.work(values, steps))
            return implicit.advance(values, length, steps, is_forward)

        steps, (problem, known_length, error) = self._implicit_steps, self._passed
        # While the equation stays the same its solution only gets smoother, so a check holds for a while.
        if not self._varies and problem == (is_forward, values.shape) and math.isclose(length, known_length):
            self._unchecked = (self._unchecked + 1) % _CHECK_EVERY
            if self._unchecked:
                self.step_error += error if 8 * error > self._allowed else 8 * error
                return take(2 * steps if 8 * error > self._allowed else steps)
        coarse, reuses, self._passed = None, 1 if self._varies else self.grid.steps / 4, _NOT_PASSED
        while True:
            steps = self._implicit_steps
            to_prepare = implicit.work_to_prepare(length / steps) + implicit.work_to_prepare(
                length / steps / 2
            )
            if implicit.work(values, (3 if self._varies else 2) * steps) + to_prepare / reuses >= rival:
                return None
            coarse, fine = take(steps) if coarse is None else coarse, take(2 * steps)
            # The method is of order 3.
            error = max(_distance(fine, coarse, is_forward), self._change_in_spread(fine, coarse)) / 7
            if not error > self._allowed:
                self.step_error += error
                if steps > 1 and 16 * error < self._allowed:
                    self._implicit_steps = steps // 2
                else:
                    self._passed = (is_forward, values.shape), length, error
                return fine
            coarse, self._implicit_steps = fine, 2 * steps

    def _change_in_spread(self, first: np.ndarray, second: np.ndarray) -> float:
        """A spread far below the gaps is exact in space, but L¹ does not show its error in time."""
        mesh, change = self.mesh, 0.0
        for k, row in enumerate(mesh.scenario.motion.diffusion if first.ndim == 1 else (), mesh.first_axis):
            if k in mesh.gridded and not all(map(is_zero, row)):
                places = mesh.flat(mesh.places[k])
                ours, theirs = (
                    mass @ (places - mass @ places / mass.sum()) ** 2
                    for mass in (first[:REST], second[:REST])
                )
                rounding = 1e-7 * np.abs(first[:REST]) @ (places - places[first[:REST].argmax()]) ** 2
                change = max(change, _VARIANCE_COUNTS * abs(ours - theirs) / (abs(ours) + rounding + 1e-300))
        return change


def _distance(first: np.ndarray, second: np.ndarray, is_forward: bool) -> float:
    """Compare masses in L¹, and expected values as a share of their size."""
    change = np.abs(first[:REST] - second[:REST]).sum(axis=0)
    return float(np.max(change if is_forward else change / (np.abs(first[:REST]).sum(axis=0) + 1e-300)))
