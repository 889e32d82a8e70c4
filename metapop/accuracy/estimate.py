"""What a trial says of the step error of each mean and spread, and how sure that is."""

from dataclasses import dataclass

import numpy as np

from metapop.accuracy.tolerances import Tolerances
from metapop.accuracy.trial import Trial

# In standard errors. An error is taken as seen only far beyond chance, since hundreds are looked at.
_TO_SEE, _TO_BOUND = 4, 2
# A kind of path that n paths lack may still have the chance of this over n.
_UNSEEN = 2
# Times are pooled between these shares of the duration.
_WINDOWS = (0, 1 / 16, 1 / 4, 1 / 2, 1)
# A pooled bound stands for a single time's own only if that is within this many tolerances.
_LOOSEST_POOLED = 3


@dataclass(frozen=True)
class Estimate:
    """Sizes of errors, by (mean or spread, time, quantity)."""

    likely: np.ndarray
    noise: np.ndarray
    # The error is at least this,
    least: np.ndarray
    # and at most this, in units of what is to be shown. `lasting` is the part that more paths would leave.
    most: np.ndarray
    lasting: np.ndarray

    @property
    def bound(self) -> np.ndarray:
        return self.likely + _TO_BOUND * self.noise


def estimate(trial: Trial, factor: float, tolerances: Tolerances) -> Estimate:
    """The error is `factor` times the change between the trial's two runs."""
    groups, weights, to_show = trial.groups, trial.sizes / trial.paths, tolerances.to_show
    with np.errstate(all="ignore"):
        variance, change = groups.variance @ weights, groups.variance_change @ weights
        both_spreads = np.sqrt(variance) + np.sqrt(np.maximum(variance + change, 0)) + 1e-300
        changes = factor * np.stack([groups.mean_change, groups.variance_change / both_spreads[..., None]])
        # A value that is not finite with the finer steps either is for the run itself to report.
        changes[:, ~np.isfinite(variance)] = 0
        unit = np.where(np.isfinite(to_show), to_show, tolerances.promised).clip(max=1e300)
        changes = np.nan_to_num(changes / unit[..., None], nan=1e100).clip(-1e100, 1e100)

    likely, noise = _size_and_noise(changes, weights)
    least = np.maximum(likely - _TO_SEE * noise, 0)
    unseen = factor * _UNSEEN / trial.paths * tolerances.surprise / unit
    most, lasting = likely + _TO_BOUND * noise + unseen, likely - _TO_BOUND * noise
    # Where noise hides a lasting bias at each time, the average over neighbouring times shows or bounds it.
    windows = np.searchsorted(_WINDOWS, trial.times / trial.times[-1] * (1 - 1e-12))
    for window in np.unique(windows):
        within = windows == window
        pooled, scatter = _size_and_noise(changes[:, within].mean(axis=1, keepdims=True), weights)
        own = np.maximum(most[:, within] / _LOOSEST_POOLED, least[:, within])
        together = np.maximum(pooled + _TO_BOUND * scatter + unseen[:, within], own)
        most[:, within] = np.minimum(most[:, within], together)
        least[:, within] = np.maximum(
            least[:, within], np.minimum(pooled - _TO_SEE * scatter, likely[:, within])
        )
        lasting[:, within] = np.maximum(
            least[:, within], np.minimum(pooled - _TO_BOUND * scatter, most[:, within])
        )
    is_judged = np.isfinite(to_show)
    return Estimate(likely * unit, noise * unit, least * unit, most * is_judged, lasting * is_judged)


def _size_and_noise(changes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard error is widened for few groups, as Student's t is."""
    mean, freedom = changes @ weights, max(1, len(weights) - 1)
    return np.abs(mean), np.sqrt((changes - mean[..., None]) ** 2 @ weights / freedom) * (1 + 2 / freedom)
