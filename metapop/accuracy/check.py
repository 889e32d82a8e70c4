"""Showing that a number of steps keeps the promise, with as many trial paths as that takes.

A few paths are run with the steps and with finer ones, which shows an error whatever its order. Where they
are too noisy to bound it, many are run with the steps and with coarser ones: that is cheaper, and the change
is at least three times the error, so it takes far fewer to tell.
"""

from dataclasses import dataclass, replace

import numpy as np

from metapop.accuracy.estimate import Estimate, estimate
from metapop.accuracy.setup import FEWEST_STEPS, Setup
from metapop.accuracy.tolerances import Tolerances, tolerances_of
from metapop.accuracy.trial import BY_FINER, FINER, Trial, metapopulation_size
from metapop.accuracy.trial_times import trial_times
from metapop.dynamics.program import split_scenario
from metapop.engine.checks.error_messages import Fault
from metapop.engine.checks.warning_messages import HARMLESS_ROUGH_STEPS

_EVEN = (0.25,) * 4
# From a change to the error, at order 1.
_BY_COARSER = 1 / 3
# Very few steps are too long to be taken in parts at a slight jump, and then have order ½.
_BY_FEW_STEPS = 1.0
# At order 2, the error is this share of what coarser steps suggest.
_AT_ORDER_TWO = 0.2
_FIRST_PATHS, _FIRST_COARSER_PATHS = (64, 128), (512, 2048)
_FEWEST_STEPS_FOR_COARSER, _MOST_TOGETHER_FOR_FINER = 64, 1024
# In plain steps of one path, of which a core does about 10⁸ a second.
_CHEAP, _SECOND_LOOK, _MOST_WORK = 2e7, 4e7, 1e10
# More paths cannot show an error that takes up this much of its tolerance, at any bearable cost.
_TOO_CLOSE = 0.6
# Nor can they if the doubt is this many times what their number should have brought it down to.
_NOT_FALLING = 2.5


@dataclass(frozen=True)
class Check:
    steps: int
    names: list[str]
    times: np.ndarray
    tolerances: Tolerances
    estimate: Estimate
    # Of the trial's run with these steps.
    work_per_path: float
    is_rough: bool
    peak_rate: float
    # Whether the paths were too few for a verdict, and more would take too long.
    is_spent: bool = False

    @property
    def over_aim(self) -> float:
        return float((self.estimate.least / self.tolerances.aimed_for).max())

    @property
    def seen(self) -> np.ndarray:
        """Above 1 where the promise is surely broken."""
        return self.estimate.least / self.tolerances.promised

    @property
    def doubt(self) -> np.ndarray:
        """Above 1 where it is not shown to be kept."""
        return np.maximum(self.estimate.doubt, self.seen)


def check_steps(setup: Setup, steps: int, threads: int, may_add_steps: bool) -> Check:
    """With `may_add_steps`, it ends as soon as more steps are the better way. Raises a trial's Fault."""
    trials = _Trials(setup, steps, threads)
    least_doubt_of_one = {trials.finer: np.inf, trials.coarser: np.inf}
    while True:
        check, estimates = trials.judged()
        in_doubt = check.doubt > 1
        if check.seen.max() > 1 or not setup.scenario.is_random:
            return check
        if may_add_steps and (check.over_aim > 1 or check.is_rough):
            return check
        if not in_doubt.any():
            if not trials.take_a_second_look():
                return check
            continue
        if trials.coarser and not trials.coarser.paths:
            trials.grow(trials.coarser, np.clip(_CHEAP / check.work_per_path, *_FIRST_COARSER_PATHS))
            continue

        coarser = trials.coarser
        is_blocked = not coarser or estimates[coarser].lasting[in_doubt].max() > _TOO_CLOSE
        trial = coarser if coarser and not is_blocked else trials.finer
        if not trial.paths:
            if may_add_steps:
                return check
            trial.grow(1)
            continue
        doubt, cost = estimates[trial].doubt[in_doubt].max(), trial.cost
        paths = trial.paths * np.clip(1.3 * doubt * doubt, 2, 8)
        # A few paths far out in a tail can make all of an error, and then more of them are no help.
        is_futile = is_blocked or doubt * trial.paths**0.5 > _NOT_FALLING * least_doubt_of_one[trial]
        least_doubt_of_one[trial] = min(least_doubt_of_one[trial], doubt * trial.paths**0.5)
        if may_add_steps and is_futile and paths * cost > _CHEAP:
            return check
        if _MOST_WORK / cost < 1.3 * trial.paths:
            return replace(check, is_spent=True)
        trials.grow(trial, min(paths, _MOST_WORK / cost))


def check_with_work(setup: Setup, steps: int, threads: int, work: float) -> Check:
    """With as many paths as that much work buys, whatever they show. Raises a trial's Fault."""
    trials = _Trials(setup, steps, threads)
    for trial in (trials.finer, trials.coarser):
        if trial:
            trials.grow(trial, _FIRST_PATHS[0])
            trials.grow(trial, work / 2 / max(trial.cost, steps))
    return trials.judged()[0]


class _Trials:
    def __init__(self, setup: Setup, steps: int, threads: int) -> None:
        # Large metapopulations cannot be few.
        is_large = (metapopulation_size(setup.scenario) or 0) > _MOST_TOGETHER_FOR_FINER
        self._setup, self._steps, times = (
            setup,
            steps,
            trial_times(setup, steps, threads, may_survey=not is_large),
        )
        self.finer = Trial(setup, setup.grid(steps, times), FINER, threads)
        self.coarser: Trial | None = None
        if steps >= _FEWEST_STEPS_FOR_COARSER:
            grid = setup.grid(steps // 4, times, as_for=steps)
            self.coarser = Trial(setup, grid, _EVEN, threads)
            # The trial's times cut its steps, whose quarters are then shorter than the run's.
            shortening = (np.diff(grid.times) ** 2).sum() / 4 / (setup.scenario.run.duration**2 / steps)
            self._by_coarser = (_BY_COARSER if steps >= FEWEST_STEPS else _BY_FEW_STEPS) / min(1, shortening)
        if self.coarser and is_large:
            self.grow(self.coarser, 1)
        if not (self.coarser and self.coarser.paths):
            is_cheap = steps <= 4096 and not setup.in_parts(steps)
            self.finer.grow(_FIRST_PATHS[is_cheap])

    def grow(self, trial: Trial, paths: float) -> None:
        try:
            trial.grow(paths)
        except Fault:
            if trial is self.finer:
                raise
            self.coarser = None
            self.finer.grow(_FIRST_PATHS[0])

    def take_a_second_look(self) -> bool:
        """With more paths on finer steps, where errors of two signs can make coarser ones look no worse."""
        setup, finer = self._setup, self.finer
        is_irregular = setup.in_parts(self._steps) or split_scenario(setup.scenario)[0].noise_feedback
        has_leant_on_coarser = self.coarser and self.coarser.paths and finer.paths
        if not (is_irregular and has_leant_on_coarser) or finer.work.sum() > _SECOND_LOOK / 2:
            return False
        finer.grow(_SECOND_LOOK / finer.cost)
        return True

    def judged(self) -> tuple[Check, dict[Trial, Estimate]]:
        scenario, finer = self._setup.scenario, self.finer
        trials = [trial for trial in (finer, self.coarser) if trial and trial.paths]
        first = trials[0]
        own_run = 0 if first is finer else 1
        work = first.work[own_run] / first.paths
        # The aim eases as the cost grows. The promise does not.
        ease = max(1, work / (2 * FEWEST_STEPS)) ** 0.25
        tolerances = tolerances_of(scenario, first, max(trials, key=lambda trial: trial.paths), ease)
        estimates = {t: estimate(t, BY_FINER if t is finer else self._by_coarser, tolerances) for t in trials}
        if first is finer:
            joint = estimates[finer].narrowed_by(estimates[trials[-1]])
        else:
            joint = replace(estimates[first], least=_AT_ORDER_TWO * estimates[first].least)
        names = [*scenario.quantity_names, *(f"log {name}" for name in scenario.strategies)]
        facts = work, bool(first.rough_steps[own_run] > HARMLESS_ROUGH_STEPS * first.paths), first.peak_rate
        return Check(self._steps, names, first.times, tolerances, joint, *facts), estimates
