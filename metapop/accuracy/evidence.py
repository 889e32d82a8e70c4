"""The trials of one number of steps, and what they show together.

A few paths are run with the steps and with finer ones, which shows an error whatever its order. Where they
are too noisy to bound it, many are run with the steps and with coarser ones: that is cheaper, and the change
is at least three times the error, so it takes far fewer to tell. Where even that is costly, the coarser steps
are compared with coarser ones again.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from metapop.accuracy.estimate import Estimate, estimate
from metapop.accuracy.setup import FEWEST_STEPS, Setup, stepped_generations
from metapop.accuracy.tolerances import Tolerances, tolerances_of
from metapop.accuracy.trial import BY_FINER, FINER, Trial, metapopulation_size
from metapop.accuracy.trial_times import trial_times
from metapop.dynamics.lowering import split_scenario
from metapop.engine.checks.error_messages import Fault
from metapop.engine.checks.warning_messages import HARMLESS_ROUGH_STEPS

_EVEN = (0.25,) * 4
# So many of the run's steps make one of a trial's longer ones.
_COARSER, _COARSEST = 4, 16
# Very few steps are too long to be taken in substeps at a slight jump, and then have order ½.
_BY_FEW_STEPS = 1.0
# At order 2, the error is this share of what coarser steps suggest.
_AT_ORDER_TWO = 0.2
FIRST_PATHS, FIRST_COARSER_PATHS = (64, 128), (512, 2048)
_FEWEST_STEPS_FOR_COARSER, _FEWEST_STEPS_FOR_COARSEST, _MOST_TOGETHER_FOR_FINER = 64, 1024, 1024
# The coarsest steps say nothing until so many have passed, since the first ones are cut.
_FIRST_FEW = 16
# In plain steps of one path.
_SECOND_LOOK = 4e7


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
    # The work of all trials.
    spent: float
    # In units of the promise: the least error that the sure change from coarser steps implies.
    implied: np.ndarray
    # Whether the paths were too few for a verdict, and more would take too long.
    is_spent: bool = False

    @property
    def over_aim(self) -> float:
        return float((self.estimate.least / self.tolerances.aimed_for).max())

    @property
    def seen(self) -> np.ndarray:
        """This exceeds 1 where the promise is surely broken."""
        return self.estimate.least / self.tolerances.promised

    @property
    def failure(self) -> np.ndarray:
        """This exceeds 1 where something other than noise keeps the promise from being shown."""
        return np.maximum(self.seen, np.where(self.doubt > 1, self.implied, 0))

    @property
    def doubt(self) -> np.ndarray:
        """This exceeds 1 where the promise is not shown to be kept."""
        return np.maximum(self.estimate.doubt, self.seen)


class Evidence:
    def __init__(self, setup: Setup, steps: int, threads: int) -> None:
        # Large metapopulations cannot be few.
        is_large = (metapopulation_size(setup.scenario) or 0) > _MOST_TOGETHER_FOR_FINER
        self._setup, self._steps, self._threads = setup, steps, threads
        times = trial_times(setup, steps, threads, may_survey=not is_large)
        self.is_late = times[:, None] >= _FIRST_FEW * _COARSEST / steps * times[-1]
        self.finer = Trial(setup, setup.grid(steps, times), FINER, threads)
        # By trial: what turns its change into an error, and its estimate when last judged.
        self._factors = {self.finer: BY_FINER}
        self.estimates: dict[Trial, Estimate] = {}
        self.coarser = self._with_longer_steps(_COARSER) if steps >= _FEWEST_STEPS_FOR_COARSER else None
        if self.coarser and is_large:
            self.grow(self.coarser, 1)
        if not (self.coarser and self.coarser.paths):
            is_cheap = steps <= 4096 and not setup.in_substeps(steps)
            self.finer.grow(FIRST_PATHS[is_cheap])

    @cached_property
    def coarsest(self) -> Trial | None:
        return self._with_longer_steps(_COARSEST) if self._steps >= _FEWEST_STEPS_FOR_COARSEST else None

    def _with_longer_steps(self, ratio: int) -> Trial:
        setup, steps = self._setup, self._steps
        grid = setup.grid(steps // ratio, self.finer.times, as_for=steps)
        trial = Trial(setup, grid, _EVEN, self._threads)
        # At order 1, its runs have `ratio` times the error and a quarter of that.
        factor = 1 / (ratio - ratio / 4) if steps >= FEWEST_STEPS else _BY_FEW_STEPS
        # The trial's times cut its steps, which are then shorter than that.
        taken = max(steps, stepped_generations(setup.scenario))
        shortening = (np.diff(grid.times / setup.scenario.run.duration) ** 2).sum() * taken / ratio
        self._factors[trial] = factor / min(1, shortening)
        return trial

    def grow(self, trial: Trial, paths: float, last: int = -1) -> None:
        try:
            trial.grow(paths, last)
        except Fault:
            if trial is self.finer:
                raise
            self.coarsest = None
            if trial is self.coarser:
                self.coarser = None
                self.finer.grow(FIRST_PATHS[0])

    def take_a_second_look(self) -> bool:
        """Add paths on finer steps where errors of two signs could cancel. Return whether any were added."""
        setup, finer = self._setup, self.finer
        is_irregular = setup.in_substeps(self._steps) or split_scenario(setup.scenario)[0].noise_feedback
        has_leant_on_coarser = self.coarser and self.coarser.paths and finer.paths
        if not (is_irregular and has_leant_on_coarser) or finer.work.sum() > _SECOND_LOOK / 2:
            return False
        finer.grow(_SECOND_LOOK / finer.cost())
        return True

    def judged(self) -> Check:
        scenario, finer, coarser = self._setup.scenario, self.finer, self.coarser
        whole = [trial for trial in (finer, coarser) if trial and trial.paths]
        first, largest = whole[0], max(whole, key=lambda trial: trial.paths)
        own_run = 0 if first is finer else 1
        work = first.work[own_run] / first.paths
        # The aim eases as the cost grows. The promise does not.
        tolerances = tolerances_of(scenario, first, largest, ease=max(1, work / (2 * FEWEST_STEPS)) ** 0.25)
        self.estimates = {
            trial: estimate(trial, factor, tolerances)
            for trial, factor in self._factors.items()
            if trial.spent and (trial is finer or trial is coarser or trial is self.coarsest)
        }
        joint = self.estimates[first]
        if first is coarser:
            joint = replace(joint, least=_AT_ORDER_TWO * joint.least)
        for trial, other in self.estimates.items():
            if coarser and trial not in (finer, coarser):
                # Not where the nearer steps show more, since there the error falls too slowly for it.
                other = other.where(self.is_late & (self.estimates[coarser].lasting <= other.doubt))
            joint = joint if trial is first else joint.narrowed_by(other)
        names = [*scenario.quantity_names, *(f"log {name}" for name in scenario.strategies)]
        is_rough = bool(first.rough_steps[own_run] > HARMLESS_ROUGH_STEPS * first.paths)
        spent = sum(trial.spent for trial in self._factors)
        has_order_one = self._setup.in_substeps(self._steps) or scenario.run.scheme == "euler"
        implied = self.estimates.get(coarser or finer, joint).least / tolerances.promised
        implied *= 1 if has_order_one else _AT_ORDER_TWO
        return Check(
            self._steps,
            names,
            first.times,
            tolerances,
            joint,
            work,
            is_rough,
            first.peak_rate,
            spent,
            implied,
        )
