"""Showing that a number of steps keeps the promise, with as many trial paths as that takes.

A few paths are run with the steps and with finer ones, which shows an error whatever its order. Where they
are too noisy to bound it, many are run with the steps and with coarser ones: that is cheaper, and the change
is at least three times the error, so it takes far fewer to tell.
"""

from dataclasses import dataclass

import numpy as np

from metapop.accuracy.estimate import Estimate, estimate
from metapop.accuracy.setup import FEWEST_STEPS, Setup
from metapop.accuracy.tolerances import Tolerances, tolerances_of
from metapop.accuracy.trial import Trial
from metapop.engine.checks.error_messages import Fault
from metapop.engine.time_grid import CUT

# Uneven, so that no period in t fits both a step and its parts.
_FINER = (CUT * CUT, CUT * (1 - CUT), (1 - CUT) * CUT, (1 - CUT) * (1 - CUT))
_EVEN = (0.25,) * 4
# From a change to the error, at order 1, which is the worst that the methods have.
_BY_FINER, _BY_COARSER = 1 / (1 - sum(share * share for share in _FINER)), 1 / 3
# When the paths are compared, as shares of the duration. A few are odd, in case a period fits the others.
_TIMES = np.array([0, 1, 2, 4, 37, 101, 165, 250, *range(8, 257, 8)]) / 256
_MOST_RECORDED_TIMES = 32
_FEWEST_PATHS, _FIRST_PATHS, _FIRST_WORK = 64, 256, 1e6
_FIRST_COARSER_PATHS, _FEWEST_STEPS_FOR_COARSER = 2048, 64
# In plain steps of one path, of which a core does about 10⁸ a second.
_MOST_WORK, _CHEAP = 4e9, 2e7
# More paths cannot show an error that takes up this much of its tolerance, at any bearable cost.
_TOO_CLOSE = 0.6


@dataclass(frozen=True)
class Check:
    steps: int
    names: list[str]
    finer: Trial
    tolerances: Tolerances
    by_finer: Estimate
    by_coarser: Estimate | None
    # Whether the paths were too few for a verdict, and more would take too long.
    is_spent: bool = False

    @property
    def work_per_path(self) -> float:
        return self.finer.work[0] / self.finer.paths

    @property
    def is_rough(self) -> bool:
        return bool(self.finer.rough_steps[0])

    @property
    def over_aim(self) -> float:
        return float((self.by_finer.least / self.tolerances.aimed_for).max())

    @property
    def seen(self) -> np.ndarray:
        """Above 1 where the promise is surely broken."""
        return self.by_finer.least / self.tolerances.promised

    @property
    def doubt(self) -> np.ndarray:
        """Above 1 where it is not shown to be kept."""
        most = np.minimum(self.by_finer.most, self.by_coarser.most) if self.by_coarser else self.by_finer.most
        return np.maximum(most, self.seen)


def check_steps(setup: Setup, steps: int, threads: int, may_add_steps: bool) -> Check:
    """With `may_add_steps`, it ends as soon as more steps are the better way. Raises a trial's Fault."""
    scenario, times = setup.scenario, _times(setup, steps)
    finer, coarser = Trial(setup, setup.grid(steps, times), _FINER, threads), None
    finer.grow(np.clip(_FIRST_WORK / steps, _FEWEST_PATHS, _FIRST_PATHS))
    may_coarsen, before = steps >= _FEWEST_STEPS_FOR_COARSER, np.inf
    while True:
        check = _judged(setup, steps, finer, coarser)
        doubt = check.doubt
        if doubt.max() <= 1 or check.seen.max() > 1 or not scenario.is_random:
            return check
        if may_add_steps and (check.over_aim > 1 or check.is_rough):
            return check

        if may_coarsen and not coarser:
            coarser = Trial(setup, setup.grid(steps // 4, times, as_for=steps), _EVEN, threads)
            trial, paths = (
                coarser,
                np.clip(_CHEAP / check.work_per_path, _FIRST_COARSER_PATHS / 4, _FIRST_COARSER_PATHS),
            )
        else:
            is_blocked = not check.by_coarser or check.by_coarser.lasting[doubt > 1].max() > _TOO_CLOSE
            trial = finer if is_blocked or not coarser else coarser
            most = (
                (check.by_finer if trial is finer else check.by_coarser or check.by_finer)
                .most[doubt > 1]
                .max()
            )
            paths, cost = trial.paths * np.clip(1.3 * most * most, 2, 8), trial.work.sum() / trial.paths
            # A few paths far out in a tail can make all of an error, and then more of them are no help.
            is_futile = is_blocked or most > 0.9 * before
            if (
                may_add_steps
                and is_futile
                and paths * cost > _CHEAP
                and check.work_per_path < _CHEAP / _FEWEST_PATHS
            ):
                return check
            paths, before = min(paths, _MOST_WORK / cost), most
            if paths < 1.3 * trial.paths:
                return Check(**vars(check) | {"is_spent": True})
        try:
            trial.grow(paths)
        except Fault:
            if trial is finer:
                raise
            may_coarsen, coarser = False, None


def _times(setup: Setup, steps: int) -> np.ndarray:
    duration, record = setup.scenario.run.duration, setup.scenario.record
    times = duration * (np.unique(np.ceil(_TIMES * steps)) / steps)
    recorded = np.array(record.times[: 2 if record.evenly_spaced else _MOST_RECORDED_TIMES])
    return np.union1d(times, recorded[np.abs(recorded[:, None] - times).min(axis=1) > 1e-12 * duration])


def _judged(setup: Setup, steps: int, finer: Trial, coarser: Trial | None) -> Check:
    scenario = setup.scenario
    # The aim eases as the cost grows. The promise does not.
    ease = max(1, finer.work[0] / finer.paths / (2 * FEWEST_STEPS)) ** 0.25
    tolerances = tolerances_of(
        scenario, finer, coarser if coarser and coarser.paths > finer.paths else finer, ease
    )
    names = [*scenario.quantity_names, *(f"log {name}" for name in scenario.strategies)]
    by_coarser = coarser and estimate(coarser, _BY_COARSER, tolerances)
    return Check(steps, names, finer, tolerances, estimate(finer, _BY_FINER, tolerances), by_coarser)
