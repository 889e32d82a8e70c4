"""Solving on finer and finer meshes, until the errors are small or the next would take too long."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from metapop.errors import Mistake
from metapop.theory.aims import DEFAULT_TOLERANCE, against_sizes, against_spreads, widened
from metapop.theory.domain import Domain
from metapop.theory.marching import March, TooMuchWorkError
from metapop.theory.mesh import Mesh
from metapop.theory.solution import Solution
from metapop.theory.spacing import COARSEST

# The most work for the next mesh: once the errors are small beside the spreads, while they are not, and
# for whoever asks for a tolerance or a resolution.
_QUICK, _PATIENT, _MOST_WORK = 3e9, 4e10, 3e11
# A mesh is given up when it has taken this many times the work allowed.
_OVERRUN = 1.5
_MOST_NODES = 1_500_000
_FINEST_CHOSEN = 4096
# Below this, two meshes may agree by chance.
LEAST_TRUSTED = 48
# However slowly the differences between meshes fall, the error is taken as at most this many of the last.
_MOST_TO_COME = 4

Solver = Callable[[Domain, int, float], tuple[Solution, March]]


def refined(
    domain: Domain,
    solver: Solver,
    tolerance: float | None,
    resolution: int | None,
    improve: Callable[[Solution], Solution],
) -> Solution:
    """With a `resolution`, on that mesh and coarser ones. `improve` puts in what is known more exactly."""
    meshes = _Meshes(domain, solver)
    if resolution:
        levels = [resolution // 4] * (resolution >= 4 * COARSEST) + [resolution // 2, resolution]
        if domain.mesh(resolution).size > _MOST_NODES or not all(meshes.add(n, _MOST_WORK) for n in levels):
            raise Mistake("resolution", f"{resolution} would take too long; choose a lower one")
        return meshes.finest()
    if not (meshes.add(COARSEST, _PATIENT) and (meshes.refine(_PATIENT) or meshes.refine(_MOST_WORK))):
        raise TooMuchWorkError
    while True:
        solution, level = improve(meshes.finest()), meshes.levels[-1]
        is_met = against_sizes(domain.scenario, solution, tolerance or DEFAULT_TOLERANCE).times_aim <= 1
        is_kept = level >= LEAST_TRUSTED and (
            is_met if tolerance else against_spreads(domain.scenario, solution).times_aim <= 1
        )
        budget = _MOST_WORK if tolerance else _QUICK if is_kept else _PATIENT
        if (is_met and is_kept) or level >= _FINEST_CHOSEN or not meshes.refine(budget):
            return solution


class _Meshes:
    def __init__(self, domain: Domain, solver: Solver) -> None:
        self._domain, self._solver = domain, solver
        self.levels: list[int] = []
        self._works: list[float] = []
        self._solutions: list[Solution] = []

    def _expected_work(self, level: int) -> float:
        if not self.levels:
            return 0
        # Twice as fine takes twice the nodes in each dimension, and up to four times the steps.
        power = dimensions = len(self._domain.layouts)
        if len(self.levels) > 1:
            seen = np.log(self._works[-1] / self._works[-2]) / np.log(self.levels[-1] / self.levels[-2])
            power = np.clip(seen + 0.3, dimensions, dimensions + 2)
        return self._works[-1] * (level / self.levels[-1]) ** power

    def add(self, level: int, budget: float) -> bool:
        if self._expected_work(level) > budget or self._domain.mesh(level).size > _MOST_NODES:
            return False
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                solution, march = self._solver(self._domain, level, _OVERRUN * budget)
        except TooMuchWorkError:
            return False
        solution.facts |= {"resolution": level, "mesh": _mesh_facts(march.mesh)}
        self.levels.append(level)
        self._works.append(march.work)
        self._solutions = [*self._solutions[-2:], solution]
        return True

    def refine(self, budget: float) -> bool:
        level = self.levels[-1]
        return self.add(2 * level, budget) or self.add(3 * level // 2, budget)

    def finest(self) -> Solution:
        """With its errors, and spreads that are not negative."""
        solutions, levels = self._solutions[::-1], np.array(self.levels[:-4:-1])
        fine, coarse, scale = solutions[0], solutions[1], 1 / (levels[0] / levels[1] - 1)
        errors, spread_errors, grids = {}, {}, dict(fine.grids)
        for name, means in fine.means.items():
            # Errors that no finer mesh would show.
            unseen = fine.step_error * np.abs(fine.spreads.get(name, means)) + 1e-13 * np.abs(means)
            errors[name] = _error(levels, [one.means[name] for one in solutions]) + unseen
            if name in fine.spreads:
                spread_errors[name] = _error(levels, [one.spreads[name] for one in solutions]) + unseen
            if (layer := f"{name}_mean") in grids:
                grids[f"{name}_error"] = scale * np.abs(grids[layer] - coarse.grids[layer])
        density_error = fine.density_error
        if "density" in grids:
            change = np.abs(grids["density"] - coarse.grids["density"]).sum(axis=(1, 2))
            density_error = density_error + scale * change + fine.step_error
        return replace(
            fine,
            spreads={name: np.maximum(spread, 0) for name, spread in fine.spreads.items()},
            grids=grids,
            errors=errors,
            spread_errors=spread_errors,
            density_error=density_error,
        )


def _error(levels: np.ndarray, curves: list[np.ndarray]) -> np.ndarray:
    """Of the first curve, from the next as if the order were 1, or less if the differences fall slower.

    The one before that, at order 2, guards against two meshes that agree by chance.
    """
    ratios, last = levels[:-1] / levels[1:], np.abs(curves[0] - curves[1])
    error = last / (ratios[0] - 1)
    if len(curves) > 2:
        # 1 at order 1, and more at a higher one.
        fall = np.abs(curves[1] - curves[2]).max() / (ratios[0] * (ratios[1] - 1) * error.max() + 1e-300)
        error = error * min(_MOST_TO_COME, 1 / max(2 * min(fall, 1) - 1, 1e-9))
        error = np.maximum(error, np.abs(curves[0] - curves[2]) / (ratios.prod() ** 2 - 1))
    return widened(error)


def _mesh_facts(mesh: Mesh) -> dict[str, dict[str, float]]:
    names, facts = [*mesh.scenario.strategies[:-1], *mesh.scenario.axis_names], {}
    for k in mesh.gridded:
        low, high = (0.0, 1.0) if k < mesh.first_axis else mesh.lines[k].places[[0, -1]].tolist()
        facts[names[k]] = {"nodes": len(mesh.lines[k]), "low": low, "high": high}
    return facts
