"""What Pearson residuals show: their dispersion, and how one time's follow from the last one's."""

import numpy as np

from metapop.fitting.design import Design

_MOST_LAGS, _MOST_CORRELATION = 60, 0.95


def mean_square(
    squares: np.ndarray, weights: np.ndarray, variances: np.ndarray, leverages: np.ndarray
) -> tuple[float, float]:
    """Return the squares against what the model expects of them after a fit, and the degrees of freedom."""
    left = np.maximum(variances - leverages, 0)
    if not (total := (weights * left).sum()) > 1e-3 * (weights * variances).sum():
        return 1.0, 0.0
    return float((weights * squares).sum() / total), float(total**2 / (weights**2 * left).sum())


class Series:
    """Each site's residuals as an autoregressive series of order 1. Those of one visit are pooled."""

    def __init__(
        self, design: Design, logs: np.ndarray, residuals: np.ndarray, basis: np.ndarray, own: np.ndarray
    ) -> None:
        """It is of the strategies or the variable that are its `own`, among the design's names."""
        self._design, sampling, firsts = design, design.sampling, design.first_samples
        weights, variances = (rows * own for rows in sampling.scatter(logs))
        shares = sampling.deviations(logs) * (variances > 0)
        self._shares = shares / np.sqrt(np.add.reduceat(shares**2, firsts) + 1e-300)[design.visit_of]
        errors, basis = self._pooled(residuals)[..., 0], self._pooled(basis)
        weights, variances = (
            np.add.reduceat(weights, firsts),
            np.add.reduceat(variances * self._shares**2, firsts),
        )
        leverages = (basis**2).sum(axis=2)
        self._dispersion, self._freedom = mean_square(errors**2, weights, variances, leverages)
        self._leverage = min(leverages.sum() / variances.sum(), 0.9)
        # Fitting makes them alternate a little, and short series show too little of any correlation.
        shown = (self._lagged(errors, 1) + self._dispersion * self._lagged(basis, 1)).sum() / (
            (errors**2).sum() + 1e-300
        )
        shown /= max(1 - 4 * design.sites / len(firsts) - self._leverage, 0.4)
        self._correlation = float(np.clip(shown, 0, _MOST_CORRELATION))

    def _pooled(self, rows: np.ndarray) -> np.ndarray:
        """Take rows by (sample and name, ...) to (visit, name, column)."""
        weighted = rows.reshape(*self._shares.shape, -1) * self._shares[..., None]
        return np.add.reduceat(weighted, self._design.first_samples)

    def _lagged(self, rows: np.ndarray, lag: int) -> np.ndarray:
        """Return each site's sum of the products of visits that are so far apart."""
        sites, end = self._design.site_of, len(rows) - lag
        products = (rows[lag:] * rows[:end]).sum(axis=tuple(range(1, rows.ndim))) * (
            sites[lag:] == sites[:end]
        )
        return np.bincount(sites[lag:], products, self._design.sites)

    def variances(self, influence: np.ndarray, by_site: bool) -> tuple[np.ndarray, float]:
        """Return that of an estimate, or of each site's, against the model's; and the degrees of freedom."""
        rho, lags = self._correlation, np.arange(min(np.diff(self._design.edges).max(), _MOST_LAGS))
        if not rho and len(self._shares) == len(self._design.ages):
            return np.ones(self._design.sites if by_site else 1), 0.0
        pooled = self._pooled(influence)
        sums = np.array([self._lagged(pooled, lag) for lag in lags.tolist()])
        sums = sums if by_site else sums.sum(axis=1, keepdims=True)
        ratios = 1 + 2 * rho ** lags[1:] @ sums[1:] / (sums[0] + 1e-300)
        # The fit takes up more of such errors than of independent ones, which hides part of the dispersion.
        left = np.clip(np.maximum(1 - self._leverage * ratios, 0.25) / (1 - self._leverage), None, 1)
        return self._dispersion * ratios / left, self._freedom * (1 - rho) / (1 + bool(rho))
