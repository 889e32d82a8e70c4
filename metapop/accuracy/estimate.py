"""What a trial says of the step error of each mean and spread, and how sure that is."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from metapop.accuracy.tolerances import Tolerances
from metapop.accuracy.trial import Trial

# The chances of being wrong: in seeing an error, of which hundreds are looked for; in taking it to last as
# paths are added; and in bounding it.
_CHANCES = np.array([3e-5, 2e-4, 0.025])
# A kind of path that n paths lack may still have the chance of this over n.
_UNSEEN = 2
# Times are pooled between these shares of the duration.
_WINDOWS = (0, 1 / 4, 1 / 2, 1)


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
        """With the upper bounds of one that may overstate the error."""
        most = np.maximum(self.least, np.minimum(self.most, other.most))
        likely = np.where(
            self.least > 0, np.minimum(self.likely, most), np.minimum(self.likely, other.likely)
        )
        return Estimate(self.least, likely, most, np.minimum(self.doubt, other.doubt), self.lasting)


def estimate(trial: Trial, factor: float, tolerances: Tolerances) -> Estimate:
    """The error is `factor` times the change between the trial's two runs."""
    groups, weights, is_judged = trial.groups, trial.sizes / trial.paths, np.isfinite(tolerances.to_show)
    with np.errstate(all="ignore"):
        variance, change = groups.variance @ weights, groups.variance_change @ weights
        both_spreads = np.sqrt(variance) + np.sqrt(np.maximum(variance + change, 0)) + 1e-300
        changes = factor * np.stack([groups.mean_change, groups.variance_change / both_spreads[..., None]])
        # A value that is not finite with the finer steps either is for the run itself to report.
        changes[:, ~np.isfinite(variance)] = 0
        unit = np.where(is_judged, tolerances.to_show, np.nan_to_num(tolerances.promised, posinf=1))
        changes = np.nan_to_num(changes / unit[..., None], nan=1e100).clip(-1e100, 1e100)
        unseen = factor * _UNSEEN / trial.paths * tolerances.surprise / unit

    to_see, to_last, to_bound = -stdtrit(max(1, len(weights) - 1), _CHANCES)
    likely, noise = _size_and_noise(changes, weights)
    least, lasting, most = (
        np.maximum(likely - to_see * noise, 0),
        likely - to_last * noise,
        likely + to_bound * noise,
    )
    # Where noise hides a lasting bias at each time, the average over neighbouring times shows or bounds it.
    windows = np.searchsorted(_WINDOWS, trial.times / trial.times[-1] * (1 - 1e-12))
    for window in np.unique(windows):
        at = np.s_[:, windows == window]
        pooled, scatter = _size_and_noise(changes[at].mean(axis=1, keepdims=True), weights)
        # It does not stand for a time that has an error of its own, or is itself too noisy to show one.
        own = np.maximum(likely[at] - to_bound * noise[at], noise[at])
        most[at] = np.minimum(most[at], np.maximum(pooled + to_bound * scatter, own))
        least[at] = np.maximum(least[at], np.minimum(pooled - to_see * scatter, likely[at]))
        lasting[at] = np.maximum(lasting[at], np.minimum(pooled - to_last * scatter, likely[at]))
    # What is seen gets none of the allowances for noise.
    seen = least * unit / tolerances.promised
    doubt, lasting = (np.where(is_judged, np.maximum(size, seen), 0) for size in (most + unseen, lasting))
    # Paths that agree on a condition say little more of it than their number does.
    most += unseen * tolerances.jumps
    return Estimate(least * unit, likely * unit, most * unit, doubt, lasting)


def _size_and_noise(changes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = changes @ weights
    return np.abs(mean), np.sqrt((changes - mean[..., None]) ** 2 @ weights / max(1, len(weights) - 1))
