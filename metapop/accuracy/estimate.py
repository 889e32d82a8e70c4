"""What a trial says of the step error of each mean and spread, and how sure that is."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from metapop.accuracy.tolerances import Tolerances
from metapop.accuracy.trial import Trial, averaged

# The chances of being wrong: in seeing an error, of which hundreds are looked for; in taking it to last as
# paths are added; and in bounding it.
_CHANCES = np.array([3e-5, 2e-4, 0.025])
# A kind of path that n paths lack may still have the chance of this over n.
_UNSEEN = 2
# Times are pooled between these shares of the duration.
_PERIODS = (0, 1 / 4, 1 / 2, 1)


@dataclass(frozen=True)
class Estimate:
    """Sizes of errors, by (mean or spread, time, quantity)."""

    least: np.ndarray
    likely: np.ndarray
    most: np.ndarray
    # In units of what is to be shown: the most, with an allowance for paths that the trial lacks, and the
    # part of that which more paths would leave.
    doubt: np.ndarray
    lasting: np.ndarray

    def narrowed_by(self, other: "Estimate") -> "Estimate":
        """Tighten the upper bounds with those of an estimate that may overstate the error."""
        most = np.maximum(self.least, np.minimum(self.most, other.most))
        likely = np.where(
            self.least > 0, np.minimum(self.likely, most), np.minimum(self.likely, other.likely)
        )
        return Estimate(self.least, likely, most, np.minimum(self.doubt, other.doubt), self.lasting)

    def where(self, holds: np.ndarray) -> "Estimate":
        """Return an estimate that says nothing outside of `holds`."""
        likely, most, doubt = (np.where(holds, size, np.inf) for size in (self.likely, self.most, self.doubt))
        return Estimate(self.least * holds, likely, most, doubt, self.lasting * holds)


def estimate(trial: Trial, factor: float, tolerances: Tolerances) -> Estimate:
    """Estimate the error as `factor` times the change between the trial's two runs."""
    groups, weights, is_judged = trial.groups, trial.weights, np.isfinite(tolerances.to_show)
    paths = trial.paths_by_time
    with np.errstate(all="ignore"):
        variance, change = averaged(groups.variance, weights), averaged(groups.variance_change, weights)
        both_spreads = np.sqrt(variance) + np.sqrt(np.maximum(variance + change, 0)) + 1e-300
        changes = factor * np.stack([groups.mean_change, groups.variance_change / both_spreads[..., None]])
        # A value that is not finite with the finer steps either is for the run itself to report.
        changes[:, ~np.isfinite(variance)] = 0
        unit = np.where(is_judged, tolerances.to_show, np.nan_to_num(tolerances.promised, posinf=1))
        # NaN becomes the upper limit.
        changes = np.maximum(np.fmin(changes / unit[..., None], 1e100), -1e100)
        unseen = factor * _UNSEEN / np.maximum(paths, 1)[:, None] * tolerances.surprise / unit

    freedoms, by_time = np.unique(np.maximum(1, np.count_nonzero(weights, axis=1) - 1), return_inverse=True)
    quantiles = -stdtrit(freedoms, _CHANCES[:, None])[:, by_time, None]
    likely, noise = _size_and_noise(changes, weights)
    to_see, to_last, to_bound = quantiles[:, None] * noise
    least, lasting, most = np.maximum(likely - to_see, 0), likely - to_last, likely + to_bound
    # A pool does not stand for a time that has an error of its own, or is itself too noisy to show one.
    own = np.maximum(likely - to_bound, noise)
    # Where noise hides a lasting bias at each time, the average over neighbouring times shows or bounds it.
    periods = np.searchsorted(_PERIODS, trial.times / trial.times[-1] * (1 - 1e-12))
    # A pool ends with its period, or where some paths end.
    for last in np.flatnonzero(np.diff(periods, append=-1) | np.diff(paths, append=0)):
        at = np.s_[:, np.searchsorted(periods, periods[last]) : last + 1]
        pooled, scatter = _size_and_noise(changes[at].mean(axis=1, keepdims=True), weights[last, None])
        to_see, to_last, to_bound = quantiles[:, last, 0, None, None, None] * scatter
        most[at] = np.minimum(most[at], np.maximum(pooled + to_bound, own[at]))
        least[at] = np.maximum(least[at], np.minimum(pooled - to_see, likely[at]))
        lasting[at] = np.maximum(lasting[at], np.minimum(pooled - to_last, likely[at]))
    # What is seen gets none of the allowances for noise.
    seen = least * unit / tolerances.promised
    doubt, lasting = (np.where(is_judged, np.maximum(size, seen), 0) for size in (most + unseen, lasting))
    # Paths that agree on a condition say little more of it than their number does.
    most += unseen * tolerances.jumps
    found = Estimate(least * unit, likely * unit, most * unit, doubt, lasting)
    return found if trial.paths else found.where(paths[:, None] > 0)


def _size_and_noise(changes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, freedom = averaged(changes, weights), np.maximum(1, np.count_nonzero(weights, axis=1) - 1)
    return np.abs(mean), np.sqrt(averaged((changes - mean[..., None]) ** 2, weights) / freedom[:, None])
