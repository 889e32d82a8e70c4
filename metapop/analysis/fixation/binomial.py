"""The binomial law in logs, from its distance to the mean. Factorials of N would cancel."""

import numpy as np
from scipy.special import gammaln, log_expit, xlogy


class Binomials:
    """The laws of `size` trials with these log odds, at these counts."""

    def __init__(self, size: int, log_odds: np.ndarray, counts: np.ndarray) -> None:
        self._size, self._counts = size, counts
        self._log_means = np.log(size) + log_expit([log_odds, -log_odds])
        self._means = size * np.exp(log_expit([log_odds, -log_odds]))
        self._peaks = _stirling(np.array([size], float)) - _stirling(counts) - _stirling(size - counts)

    def log_chances(self, laws: np.ndarray | int, ends: np.ndarray | slice = slice(None)) -> np.ndarray:
        """`laws` indexes the log odds, and `ends` the counts."""
        values, counts = self._peaks[ends], self._counts[ends]
        for k, means, logs in zip((counts, self._size - counts), self._means, self._log_means, strict=True):
            mean = means[laws]
            with np.errstate(all="ignore"):
                excess = (k - mean) / mean
                log_ratio = np.where(np.abs(excess) < 0.5, np.log1p(excess), np.log(k) - logs[laws])
                values = values - np.where(k > 0, k * log_ratio, 0) + (k - mean)
        return values


def _stirling(k: np.ndarray) -> np.ndarray:
    """Return log k! − k log k + k."""
    n = np.maximum(k, 30)
    series = np.log(2 * np.pi * n) / 2 + (1 / 12 - (1 / 360 - (1 / 1260 - 1 / 1680 / n**2) / n**2) / n**2) / n
    return np.where(k < 30, gammaln(k + 1) - xlogy(k, k) + k, series)
