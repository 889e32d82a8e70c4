"""Solving on finer and finer meshes, until the errors are small or the next would take too long."""

from collections.abc import Callable

import numpy as np

from metapop.errors import Mistake
from metapop.solvers.common.aims import DEFAULT_TOLERANCE, against_sizes, against_spreads, miss_of
from metapop.solvers.common.solution import Solution
from metapop.solvers.common.spacing import COARSEST
from metapop.solvers.meshing.convergence import MOST_NODES, Ladder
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
    """With a `resolution`, on that mesh and coarser ones. `improve` puts in what is known more exactly."""
    times = horizons_of(domain) if backward else np.array(domain.scenario.record.times)
    ladder = Ladder(domain, times, with_density=not backward)
    if resolution:
        levels = [resolution // 4] * (resolution >= 4 * COARSEST) + [resolution // 2, resolution]
        if domain.mesh(resolution).size > MOST_NODES or not all(ladder.add(n, _MOST_WORK) for n in levels):
            raise Mistake("resolution", f"{resolution} would take too long; choose a lower one")
        solution = ladder.finest()
    else:
        ladder = _Refiner(tolerance, improve).climbed(ladder)
        solution = improve(ladder.finest())
    if not backward:
        return solution
    columns, budget = columns_of(domain, solution), _MOST_WORK if tolerance else _FOR_MAPS
    affordable = [n for n, work in zip(ladder.levels, ladder.works, strict=True) if work * columns <= budget]
    level = resolution or max([ladder.levels[1], *affordable])
    return maps_of(ladder.domain, level, solution, columns * _MOST_WORK)


class _Refiner:
    def __init__(self, tolerance: float | None, improve: Callable[[Solution], Solution]) -> None:
        self._tolerance, self._improve = tolerance, improve
        self._budget = _MOST_WORK if tolerance else _PATIENT

    def _needed(self, domain: Domain, solution: Solution) -> float:
        """The worst error, as a multiple of what would be warned of."""
        return miss_of(domain.scenario, self._improve(solution), self._tolerance).times_aim

    def _is_all_one_wishes(self, ladder: Ladder) -> bool:
        scenario, solution = ladder.domain.scenario, self._improve(ladder.finest())
        return bool(self._tolerance) or (
            against_sizes(scenario, solution, DEFAULT_TOLERANCE).times_aim <= 1
            and against_spreads(scenario, solution, strictly=True).times_aim <= 1
        )

    def climbed(self, ladder: Ladder) -> Ladder:
        if not (ladder.add(COARSEST, _PATIENT) and (_step(ladder, _PATIENT) or _step(ladder, _MOST_WORK))):
            raise TooMuchWorkError
        while ladder.levels[-1] < LEAST_TRUSTED:
            if not _step(ladder, self._budget):
                return ladder
        reshapings = _MOST_RESHAPINGS if len(ladder.domain.layouts) > 1 else 0
        while ladder.levels[-1] < _FINEST_CHOSEN:
            if not (needed := self._needed(ladder.domain, ladder.finest())) > 1:
                break
            if reshapings and needed > _CLOSE and (better := self._reshaped(ladder, needed)):
                ladder, reshapings = better, reshapings - 1
                continue
            # Close to the aim, a mesh half as much finer may do, though it shows its error less clearly.
            leeway = 1 if needed > _CLOSE else 2
            if not _step(ladder, self._budget / leeway, self._budget * leeway):
                return ladder
            reshapings = 0
        while ladder.levels[-1] < _SETTLED and ladder.add(2 * ladder.levels[-1], _INSTANT):
            pass
        while ladder.levels[-1] < _FINEST_CHOSEN and not self._is_all_one_wishes(ladder):
            if not _step(ladder, _QUICK):
                break
        return ladder

    def _reshaped(self, ladder: Ladder, needed: float) -> Ladder | None:
        """With more nodes on the lines to which the error is owed, if it is not owed to all alike."""
        domain, owed = ladder.domain, {}
        for k in domain.layouts:
            if not (changes := ladder.owed_to(k)):
                return None
            owed[k] = self._needed(domain, changes)
        if not _LOPSIDED * min(owed.values()) < max(owed.values()) < np.inf:
            return None
        # At order 2, this leaves each line a third of what is allowed.
        factors = {
            k: 0.5 if share < _NEGLIGIBLE else float(np.clip(np.sqrt(share), 1, _MOST_FINER))
            for k, share in owed.items()
        }
        factors[max(owed, key=owed.__getitem__)] = max(1.5, *factors.values())
        other = ladder.reshaped(factors)
        if not all(other.add(level, self._budget) for level in ladder.levels[-3:]):
            return None
        return other if self._needed(domain, other.finest()) < needed / 1.5 else None


def _step(ladder: Ladder, budget: float, budget_for_less: float | None = None) -> bool:
    """To a mesh twice as fine, or else half as much finer."""
    level = ladder.levels[-1]
    return ladder.add(2 * level, budget) or ladder.add(3 * level // 2, budget_for_less or budget)
