"""Solving on finer and finer meshes, until the errors are small or the next would take too long."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from metapop.errors import Mistake
from metapop.theory.aims import DEFAULT_TOLERANCE, against_sizes, against_spreads, widened
from metapop.theory.backward import horizons_of, maps_of
from metapop.theory.domain import Domain
from metapop.theory.forward import solve_forward
from metapop.theory.marching import TooMuchWorkError
from metapop.theory.mesh import Mesh
from metapop.theory.solution import Solution
from metapop.theory.spacing import COARSEST

# The most work for the next mesh: once the errors are small beside the spreads, while they are not, and
# for whoever asks for a tolerance or a resolution.
_QUICK, _PATIENT, _MOST_WORK = 3e9, 4e10, 3e11
_FOR_MAPS = 2.5e10
# A mesh is given up when it has taken this many times the work allowed.
_OVERRUN = 1.5
_MOST_NODES = 1_500_000
_FINEST_CHOSEN = 4096
# Below this, two meshes may agree by chance.
LEAST_TRUSTED = 48
# The order of convergence is taken as a share of that seen, and within these bounds.
_ORDERS = np.linspace(0.1, 3, 30)
_OF_ORDER_SEEN, _ORDERS_TRUSTED = 0.75, (1 / 3, 1.5)


def refined(
    domain: Domain,
    backward: bool,
    tolerance: float | None,
    resolution: int | None,
    improve: Callable[[Solution], Solution],
) -> Solution:
    """With a `resolution`, on that mesh and coarser ones. `improve` puts in what is known more exactly."""
    meshes = _Meshes(domain, backward)
    solution = _summary(meshes, tolerance, resolution, improve)
    if not backward:
        return solution
    columns, budget = len(solution.means), _MOST_WORK if tolerance or resolution else _FOR_MAPS
    affordable = [n for n, work in zip(meshes.levels, meshes.works, strict=True) if work * columns <= budget]
    return maps_of(domain, resolution or max([meshes.levels[1], *affordable]), solution, columns * _MOST_WORK)


def _summary(
    meshes: "_Meshes", tolerance: float | None, resolution: int | None, improve: Callable[[Solution], Solution]
) -> Solution:
    domain = meshes.domain
    if resolution:
        levels = [resolution // 4] * (resolution >= 4 * COARSEST) + [resolution // 2, resolution]
        if domain.mesh(resolution).size > _MOST_NODES or not all(meshes.add(n, _MOST_WORK) for n in levels):
            raise Mistake("resolution", f"{resolution} would take too long; choose a lower one")
        return meshes.finest()
    if not (meshes.add(COARSEST, _PATIENT) and (meshes.refine(_PATIENT) or meshes.refine(_MOST_WORK))):
        raise TooMuchWorkError
    while True:
        solution, level = improve(meshes.finest()), meshes.levels[-1]
        scenario, is_trusted = domain.scenario, level >= LEAST_TRUSTED
        # Each as a multiple of its aim.
        wished = needed = against_sizes(scenario, solution, tolerance or DEFAULT_TOLERANCE).times_aim
        if not tolerance:
            needed = against_spreads(scenario, solution).times_aim
            wished = max(wished, against_spreads(scenario, solution, strictly=True).times_aim)
        if (is_trusted and wished <= 1) or level >= _FINEST_CHOSEN:
            return solution
        budget = _MOST_WORK if tolerance else _QUICK if is_trusted and needed <= 1 else _PATIENT
        if not meshes.refine(budget, is_close=needed < 2):
            return solution


class _Meshes:
    def __init__(self, domain: Domain, backward: bool) -> None:
        self.domain, self._backward = domain, backward
        self._times = horizons_of(domain) if backward else np.array(domain.scenario.record.times)
        self.levels: list[int] = []
        self.works: list[float] = []
        self._solutions: list[Solution] = []

    def _expected_work(self, level: int) -> float:
        if not self.levels:
            return 0
        # Twice as fine takes twice the nodes in each dimension, and up to four times the steps.
        power = dimensions = len(self.domain.layouts)
        if len(self.levels) > 1:
            seen = np.log(self.works[-1] / self.works[-2]) / np.log(self.levels[-1] / self.levels[-2])
            power = np.clip(seen + 0.3, dimensions, dimensions + 2)
        return self.works[-1] * (level / self.levels[-1]) ** power

    def add(self, level: int, budget: float) -> bool:
        if self._expected_work(level) > budget or self.domain.mesh(level).size > _MOST_NODES:
            return False
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                march = self.domain.march(level, self._times, _OVERRUN * budget)
                solution = solve_forward(self.domain, march, with_density=not self._backward)
        except TooMuchWorkError:
            return False
        solution.facts |= {"resolution": level, "mesh": _mesh_facts(march.mesh)}
        self.levels.append(level)
        self.works.append(march.work)
        self._solutions = [*self._solutions[-2:], solution]
        return True

    def refine(self, budget: float, is_close: bool = False) -> bool:
        """Twice as fine; or half as much finer, if that is too slow or slower than is needed."""
        level = self.levels[-1]
        return self.add(2 * level, min(budget, _QUICK) if is_close else budget) or self.add(3 * level // 2, budget)

    def finest(self) -> Solution:
        """With its errors, and spreads that are not negative."""
        solutions, levels = self._solutions[::-1], np.array(self.levels[:-4:-1])
        fine, coarse, scale = solutions[0], solutions[1], 1 / (levels[0] / levels[1] - 1)
        errors, spread_errors, grids = {}, {}, fine.grids
        for name, means in fine.means.items():
            # Errors that no finer mesh would show.
            unseen = fine.step_error * np.abs(fine.spreads.get(name, means)) + 1e-13 * np.abs(means)
            errors[name] = _error(levels, [one.means[name] for one in solutions]) + unseen
            if name in fine.spreads:
                spread_errors[name] = _error(levels, [one.spreads[name] for one in solutions]) + unseen
        density_error = fine.density_error
        if "density" in grids:
            change = np.abs(grids["density"] - coarse.grids["density"]).sum(axis=(1, 2))
            density_error = density_error + scale * change + fine.step_error
        return replace(
            fine,
            spreads={name: np.maximum(spread, 0) for name, spread in fine.spreads.items()},
            errors=errors,
            spread_errors=spread_errors,
            density_error=density_error,
        )


def _error(levels: np.ndarray, curves: list[np.ndarray]) -> np.ndarray:
    """Of the first curve: its difference from the next, times all that is to come at the order seen.

    The one before that, at order 2, guards against two meshes that agree by chance.
    """
    ratios, last = levels[:-1] / levels[1:], np.abs(curves[0] - curves[1])
    if len(curves) == 2:
        return widened(last / (ratios[0] - 1))
    # What the last difference would be, as a share of the one before, at each order.
    shares = (1 - ratios[0] ** -_ORDERS) / (ratios[1] ** _ORDERS - 1)
    seen = last.max() / (np.abs(curves[1] - curves[2]).max() + 1e-300)
    order = np.clip(_OF_ORDER_SEEN * np.interp(-seen, -shares, _ORDERS), *_ORDERS_TRUSTED)
    guard = np.abs(curves[0] - curves[2]) / (ratios.prod() ** 2 - 1)
    return widened(np.maximum(last / (ratios[0] ** order - 1), guard))


def _mesh_facts(mesh: Mesh) -> dict[str, dict[str, float]]:
    names, facts = [*mesh.scenario.strategies[:-1], *mesh.scenario.axis_names], {}
    for k in mesh.gridded:
        low, high = (0.0, 1.0) if k < mesh.first_axis else mesh.lines[k].places[[0, -1]].tolist()
        facts[names[k]] = {"nodes": len(mesh.lines[k]), "low": low, "high": high}
    return facts
