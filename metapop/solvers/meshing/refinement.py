"""Solving on finer and finer meshes, until the errors are small or the next would take too long."""

from collections.abc import Callable

import numpy as np

from metapop.errors import Mistake
from metapop.solvers.common.aims import DEFAULT_TOLERANCE, against_sizes, against_spreads, worst_error
from metapop.solvers.common.solution import Solution
from metapop.solvers.common.spacing import COARSEST
from metapop.solvers.meshing.convergence import MOST_NODES, MeshSequence
from metapop.solvers.pde.backward import columns_of, horizons_of, maps_of
from metapop.solvers.pde.domain import Domain
from metapop.solvers.pde.marching import TooMuchWorkError

# The most work for the next mesh: once the errors are small beside the spreads, while they are not, and
# for whoever asks for a tolerance or a resolution.
_QUICK, _PATIENT, _MOST_WORK = 3e9, 4e10, 3e11
_FOR_MAPS = 1e10
_FINEST_CHOSEN = 4096
# Below this, two meshes may agree by chance.
LEAST_TRUSTED = 48
# Errors fall regularly from about this resolution on, so it is always taken if it costs no more than this.
_SETTLED, _INSTANT = 256, 3e8
# How often a mesh may change its shape, and by how much at a time on one line.
_MOST_RESHAPINGS, _MOST_FINER = 3, 4
# In multiples of the aim: an error that a line can quadruple, and one that a slightly finer mesh mends.
_NEGLIGIBLE, _CLOSE = 0.03, 2
# The ratio between two lines' errors at which another shape is worth starting again for.
_LOPSIDED = 6


def refined(
    domain: Domain,
    backward: bool,
    tolerance: float | None,
    resolution: int | None,
    improve: Callable[[Solution], Solution],
) -> Solution:
    """Solve on finer and finer meshes, up to any given `resolution`.

    `improve` puts in what is known more exactly.
    """
    times = horizons_of(domain) if backward else np.array(domain.scenario.record.times)
    meshes = MeshSequence(domain, times, with_density=not backward)
    if resolution:
        levels = [resolution // 4] * (resolution >= 4 * COARSEST) + [resolution // 2, resolution]
        if domain.mesh(resolution).size > MOST_NODES or not all(meshes.add(n, _MOST_WORK) for n in levels):
            raise Mistake("resolution", f"{resolution} would take too long; choose a lower one")
        solution = meshes.finest()
    else:
        meshes = _Refiner(tolerance, improve).refine(meshes)
        solution = improve(meshes.finest())
    if not backward:
        return solution
    columns, budget = columns_of(domain, solution), _MOST_WORK if tolerance else _FOR_MAPS
    affordable = [n for n, work in zip(meshes.levels, meshes.works, strict=True) if work * columns <= budget]
    level = resolution or max([meshes.levels[1], *affordable])
    return maps_of(meshes.domain, level, solution, columns * _MOST_WORK)


class _Refiner:
    def __init__(self, tolerance: float | None, improve: Callable[[Solution], Solution]) -> None:
        self._tolerance, self._improve = tolerance, improve
        self._budget = _MOST_WORK if tolerance else _PATIENT

    def _needed(self, domain: Domain, solution: Solution) -> float:
        """Return the worst error, as a multiple of what would be warned of."""
        return worst_error(domain.scenario, self._improve(solution), self._tolerance).times_aim

    def _meets_strict_aims(self, meshes: MeshSequence) -> bool:
        scenario, solution = meshes.domain.scenario, self._improve(meshes.finest())
        return bool(self._tolerance) or (
            against_sizes(scenario, solution, DEFAULT_TOLERANCE).times_aim <= 1
            and against_spreads(scenario, solution, strictly=True).times_aim <= 1
        )

    def refine(self, meshes: MeshSequence) -> MeshSequence:
        if not (meshes.add(COARSEST, _PATIENT) and (_step(meshes, _PATIENT) or _step(meshes, _MOST_WORK))):
            raise TooMuchWorkError
        while meshes.levels[-1] < LEAST_TRUSTED:
            if not _step(meshes, self._budget):
                return meshes
        reshapings = _MOST_RESHAPINGS if len(meshes.domain.layouts) > 1 else 0
        while meshes.levels[-1] < _FINEST_CHOSEN:
            if not (needed := self._needed(meshes.domain, meshes.finest())) > 1:
                break
            if reshapings and needed > _CLOSE and (better := self._reshaped(meshes, needed)):
                meshes, reshapings = better, reshapings - 1
                continue
            # Close to the aim, a mesh half as much finer may do, though it shows its error less clearly.
            leeway = 1 if needed > _CLOSE else 2
            if not _step(meshes, self._budget / leeway, self._budget * leeway):
                return meshes
            reshapings = 0
        while meshes.levels[-1] < _SETTLED and meshes.add(2 * meshes.levels[-1], _INSTANT):
            pass
        while meshes.levels[-1] < _FINEST_CHOSEN and not self._meets_strict_aims(meshes):
            if not _step(meshes, _QUICK):
                break
        return meshes

    def _reshaped(self, meshes: MeshSequence, needed: float) -> MeshSequence | None:
        """Add nodes on the lines that cause the error, or return None if all cause it alike."""
        domain, errors = meshes.domain, {}
        for k in domain.layouts:
            if not (changes := meshes.errors_from_dimension(k)):
                return None
            errors[k] = self._needed(domain, changes)
        if not _LOPSIDED * min(errors.values()) < max(errors.values()) < np.inf:
            return None
        # At order 2, this leaves each line a third of what is allowed.
        factors = {
            k: 0.5 if share < _NEGLIGIBLE else float(np.clip(np.sqrt(share), 1, _MOST_FINER))
            for k, share in errors.items()
        }
        factors[max(errors, key=errors.__getitem__)] = max(1.5, *factors.values())
        other = meshes.reshaped(factors)
        if not all(other.add(level, self._budget) for level in meshes.levels[-3:]):
            return None
        return other if self._needed(domain, other.finest()) < needed / 1.5 else None


def _step(meshes: MeshSequence, budget: float, budget_for_less: float | None = None) -> bool:
    """Add a mesh twice as fine, or else one half as much finer."""
    level = meshes.levels[-1]
    return meshes.add(2 * level, budget) or meshes.add(3 * level // 2, budget_for_less or budget)
