"""Mixing: dx/dt = m (x̄ − x), where x̄ is the mean of the subpopulations in the same cell.

While nobody moves that has an exact solution, which is stable at any rate and keeps each cell's mean.
A step's mixing is done in two parts, before and after all else.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from metapop.dynamics.migration import Rates, draws_needed
from metapop.dynamics.program import OwnRows, Program
from metapop.dynamics.replicator import SMALLEST_FREQUENCY
from metapop.engine.blocks.job import Job, Scratch
from metapop.engine.interaction.means import Means, fetch_means
from metapop.engine.interaction.meetings import Averages
from metapop.engine.steps.parts import Action, Arrays, Between, Coupling, Workspace, stage_of
from metapop.processes.mixing.along_links import InDraws, Infinite
from metapop.processes.mixing.migration import migrate, turns_of
from metapop.processes.mixing.one_by_one import OneByOne
from metapop.scenario.base.terms import Relaxation
from metapop.vector.compiler import Numbers, unsigned_range
from metapop.vector.memory import BLOCK


@dataclass(frozen=True)
class MixingPart(Between):
    has_links: bool

    averages = True

    def rows(self, program: Program) -> OwnRows:
        count = self.has_links and program.is_finite
        return OwnRows(state={"mixing_tries": count, "mixing_clock": count})

    def start(self, space: Workspace) -> Coupling:
        if not (network := space.scenario.network):
            return _InCells(space)
        if not space.scenario.population:
            return Infinite(space, network)
        return (InDraws if draws_needed(space.scenario) else OneByOne)(space, network)


class _InCells(Coupling):
    def __init__(self, space: Workspace) -> None:
        (term,), population = space.scenario.terms.each(Relaxation), space.scenario.population
        self._space, self._rates, self._is_finite = space, Rates(space.scenario), bool(population)
        self._averages = Averages(space, term)
        self._mix = stage_of(migrate if population else relax, self._averages.means)
        # A lone subpopulation is its cell's mean, so that only chance can change it.
        self.is_active = term.happens and (space.together > 1 or self._is_finite)

    def refresh(self, step: int) -> Iterator[Action]:
        return self._averages.update(step, have_moved=True)

    def before(self, step: int, follows_after: bool) -> Iterator[Action]:
        return self._half(step, is_after=False, has_means=follows_after)

    def after(self, step: int) -> Iterator[Action]:
        yield from self._averages.update(step + 1, self._space.job.moves)
        yield from self._half(step, is_after=True, has_means=False)

    def _half(self, step: int, is_after: bool, has_means: bool) -> Iterator[Action]:
        start, end = times = self._space.times[step : step + 2]
        parts = shares(float(self._rates.over(times)), end - start, is_after)
        if not self._is_finite:
            yield self._mix(*parts, has_means)
            return
        for turn, share in turns_of(self._space.job, 2 * step + is_after, 2):
            yield self._mix(*part_of(*parts, share), turn)

    def snapshot(self) -> Arrays:
        return self._averages.snapshot()

    def restore(self, saved: Arrays) -> Iterator[Action]:
        self._averages.restore(saved)
        return iter(())


def shares(rate: float, step: float, is_after: bool) -> tuple[float, float]:
    """Return the shares of its individuals that a subpopulation keeps and exchanges in one part.

    The second part keeps what would be left of a change made evenly through the step, so that selection
    and mixing find their balance however strong the mixing. Where it is weak, each part is half.
    """
    exposure = max(rate * step, 1e-300)
    kept_after = -math.expm1(-exposure) / exposure
    kept = kept_after if is_after else min(1.0, math.exp(-exposure) / kept_after)
    # A series, since 1 - kept would lose a rare strategy's first migrants to rounding.
    return kept, exposure / 2 if exposure < 1e-8 else 1 - kept


def part_of(kept: float, exchanged: float, share: float) -> tuple[float, float]:
    """Return the same two for a share of that time."""
    return kept**share, -math.expm1(share * math.log1p(-exchanged)) if exchanged < 0.5 else 1 - kept**share


def relax(job: Job, scratch: Scratch, means: Means, thread: int, block: int, numbers: Numbers) -> None:
    """Mix a block. The numbers are the two `shares`, and whether its means have been fetched."""
    kept, exchanged, count = numbers[0], numbers[1], min(BLOCK, job.size - block * BLOCK)
    if not numbers[2]:
        fetch_means(means, scratch, block)
    for strategy in unsigned_range(0, means.cells.strategies):
        x, mean = job.state[block, strategy], scratch.due_state[strategy]
        for k in unsigned_range(0, count):
            # An average of those below the floor is not of their depths.
            mixed = min(kept * x[k] + exchanged * mean[k], 1.0)
            x[k] = max(mixed, SMALLEST_FREQUENCY) if mixed > 0 else mixed
