"""A look at every point of a range, for those whose steps do worse than its representatives'.

A few paths of each are run as in a trial, all in one batch. That bounds no error, but it ranks the points.
They stand for the other paths only where the formulas are gentle.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from metapop.accuracy.gentleness import are_gentle
from metapop.accuracy.promise import AIMS
from metapop.accuracy.setup import TRIAL_SEED
from metapop.accuracy.trial import FINER
from metapop.dynamics.lowering import split_scenario
from metapop.engine.batch import Batch, Member
from metapop.engine.time_grid import TimeGrid
from metapop.scenario.workload import distinct_agents

_PATHS, _MOST_TOGETHER, _TIMES = 7, 32, 16
# A point stands out with so many times the greatest change of the representatives.
_MARGIN = 2
# In spreads. Single paths scatter widely, so the second worst stands out only beyond this.
_GROSS = 0.1


class Changes(NamedTuple):
    """By point: what finer steps change in each quantity, in the median path and the second worst."""

    seen: np.ndarray
    # So much would not matter.
    negligible: np.ndarray


class Limits(NamedTuple):
    """Of a range's representatives: the greatest `Changes.seen`, and their extent by (coordinate, end)."""

    changes: np.ndarray
    extent: np.ndarray


def need_own_plans(
    points: Sequence[Member],
    limits: Sequence[Limits],
    grid: TimeGrid,
    steps: int,
    threads: int,
    varied: Collection[int],
) -> np.ndarray:
    """Raise a Fault if some path fails."""
    most, extents = map(np.array, zip(*limits, strict=True))
    seen, negligible = changes_of(points, grid, threads, varied)
    program = split_scenario(points[0].scenario)[0]
    constants = np.array([point.constants for point in points])
    stand_out = (seen > _MARGIN * most + negligible).any(axis=1)
    return stand_out | ~are_gentle(program, constants, extents, steps)


def changes_of(
    points: Sequence[Member], grid: TimeGrid, threads: int, varied: Collection[int] = ()
) -> Changes:
    """Raise a Fault if some path fails."""
    first = points[0].scenario
    paths = _PATHS if first.is_random else 1
    together = min(distinct_agents(first), _MOST_TOGETHER) if first.interaction else 1
    together = first.network.size if first.network else together
    members = [point._replace(seed=TRIAL_SEED + k) for point in points for k in range(paths)]
    steps = np.unique(np.ceil(np.arange(1, _TIMES + 1) / _TIMES * grid.steps).astype(int))
    grids = replace(grid, frame_times=grid.times[steps], frame_steps=steps).coarse_and_fine(FINER)
    coarse, fine = (
        Batch(members, own, threads, varied, together)
        .finish()
        .blocks[..., 0]
        .reshape(len(steps), len(points), paths, -1)
        for own in grids
    )
    of_scale, of_spread = AIMS[first.run.scheme]
    changes, spread = np.abs(coarse - fine).max(axis=0), fine.std(axis=2).max(axis=0)
    negligible = of_scale * np.abs(fine).max(axis=(0, 2)) + of_spread * spread
    # Not the worst, since a jump that only one of the two runs makes parts them for good.
    ranked = np.sort(changes, axis=1)[:, [paths // 2, max(0, paths - 2)]]
    gross = negligible + _GROSS * spread
    # Conditions and counts flip by chance.
    gross[:, len(first.state_names) :] = np.inf
    return Changes(ranked.reshape(len(points), -1), np.hstack([negligible, gross]))
