"""How far the log-likelihood may fall within an interval, given how the data really scatter.

The cutoff is raised in two stages: for the dispersion of single samples, and for errors that a site's samples
share. Those show in the sandwich variance over sites, or where one site decides, in its runs of residuals.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, stdtrit

from metapop.fitting.curvature import Curvature
from metapop.fitting.likelihood import HiddenMarkov, LeastSquares, Likelihood
from metapop.fitting.projection import Projection
from metapop.fitting.sampling import Amounts
from metapop.fitting.unknowns import Point

LEVEL = 0.95
_MOST_LAGS = 60
# A sandwich is of no use if the fit takes up more than this share of what its clusters would show.
_MOST_LEVERAGE = 0.95


class Inflation(NamedTuple):
    """Both are against the model's own variance: the one that is found, and the squared half-width."""

    variance: float
    cutoff: float

    def raised(self, variance: float, freedom: float, least_freedom: float = 2.0) -> "Inflation":
        """Allow for a noisy estimate of a variance that cannot be below this one.

        Its whole t interval would be too wide where there is no excess, and none too narrow where there is.
        Counting what exceeds about its median keeps the coverage at 90 to 98%, even with two sites.
        Elsewhere, under two degrees of freedom would now and then give absurd widths.
        """
        if not (freedom := max(freedom, least_freedom) * (freedom > 0)):
            return self
        excess = max(variance - self.variance * min(1, 1.1 * chdtri(freedom, 0.5) / freedom), 0)
        return Inflation(max(variance, self.variance), self.cutoff + _squared_t(freedom) * excess)


def _squared_t(freedom: float) -> float:
    return float(stdtrit(freedom, (1 + LEVEL) / 2) ** 2)


AS_MODELLED = Inflation(1.0, _squared_t(1e12))


class Widening:
    def __init__(self, likelihood: Likelihood, point: Point) -> None:
        self._likelihood = likelihood
        self._point = point
        unknowns = likelihood.unknowns
        design = likelihood.design
        self._residuals, self._jacobian, samples = likelihood.linear(point)
        self.curvature = Curvature(likelihood, point)
        self._sites, self._samples = design.data.site[samples], samples
        self.projection = Projection(self._jacobian, unknowns.unit_of[self._sites], unknowns.count)
        # At a bound they have a trend, which is no scatter.
        self._residuals = self.projection.unexplained(self._residuals)
        self.dispersion, self.freedom = self._dispersion()
        self.of_samples = AS_MODELLED.raised(self.dispersion, self.freedom)
        if self.has_own_scale and self.freedom:
            self.dispersion = max(self.dispersion, 1e-10)
            self.of_samples = Inflation(self.dispersion, self.dispersion * _squared_t(max(self.freedom, 1)))

    @property
    def has_own_scale(self) -> bool:
        """Return whether the dispersion is all that is known of the errors' size."""
        return isinstance(self._likelihood, LeastSquares) and isinstance(
            self._likelihood.design.sampling, Amounts
        )

    def _dispersion(self) -> tuple[float, float]:
        """Return a weighted mean of the squared Pearson residuals, and its degrees of freedom."""
        likelihood, design = self._likelihood, self._likelihood.design
        if isinstance(likelihood, LeastSquares):
            weights, variances = (rows.ravel() for rows in design.sampling.scatter(self._logs))
            squares = self._residuals**2
            left = np.maximum(variances - (self.projection.basis**2).sum(axis=1), 0)
        else:
            assert isinstance(likelihood, HiddenMarkov)
            gaps, spreads = likelihood.forecasts(self._point)[1].innovations
            is_forecast = (spreads > 0) & ((design.ages[design.visit_of, None] > 0) | (not design.is_free))
            # A count that is seldom above 0 says little.
            weights = is_forecast * (1 if isinstance(design.sampling, Amounts) else spreads / (1 + spreads))
            share = (gaps.shape[1] - 1) / gaps.shape[1]
            variances = np.full(gaps.shape, share)
            squares = share * gaps**2 / np.where(is_forecast, spreads, 1)
            left = variances * max(
                0, 1 - (self.projection.basis**2).sum() / max(share * is_forecast.sum(), 1)
            )
        if not (total := (weights * left).sum()) > 1e-3 * (weights * variances).sum():
            return 1.0, 0.0
        return float((weights * squares).sum() / total), float(total**2 / (weights**2 * left).sum())

    def inflations(self, column: int) -> list[Inflation]:
        """Return that of a shared column; or of an own one at each site, with the shared ones held."""
        projection, k = self.projection, len(self.projection.root)
        if isinstance(self._likelihood, HiddenMarkov):
            influence = (self._jacobian * self.curvature.trace(column)[projection.units]).sum(axis=1)
            influence *= np.sqrt(self.curvature.variances(column))[projection.units * (column >= k)]
        elif column < k:
            influence = projection.basis[:, :k] @ projection.root[column]
        else:
            influence = (projection.basis[:, k:] * projection.own_roots[projection.units, column - k]).sum(
                axis=1
            )
        parts = [slice(None)] if column < k else map(slice, projection.edges, projection.edges[1:])
        return [self._inflation(influence[rows], rows) for rows in parts]

    def _inflation(self, influence: np.ndarray, rows: slice) -> Inflation:
        """The `influence` of a row is how far a unit of its residual moves the estimate."""
        sites, arrays = self._sites[rows], (influence, self._residuals[rows], self.projection.basis[rows])
        # Sites of one sample each show nothing beyond the dispersion.
        has_clusters = len(np.unique(self._samples[rows])) > len(np.unique(sites))
        ratio, freedom = _sandwich(*arrays, sites) if has_clusters else (1.0, 0.0)
        if isinstance(self._likelihood, HiddenMarkov):
            if self._likelihood.noise:
                # Monte Carlo noise in the curvature is not scatter in the data.
                influence = influence * np.sqrt(min(1, self.dispersion / (influence @ influence + 1e-300)))
            return _of_scores(influence, sites, arrays[2]).raised(ratio * influence @ influence, freedom, 1)
        if freedom or not self._correlation:
            return self.of_samples.raised(ratio, freedom, 1)
        return self.of_samples.raised(*self._along_time(influence, sites))

    def _along_time(self, influence: np.ndarray, sites: np.ndarray) -> tuple[float, float]:
        """Return the variance if each site's errors are autoregressive, and its degrees of freedom."""
        rho, d, total = self._correlation, self._logs.shape[1], influence @ influence + 1e-300
        lags = range(d, min(len(sites), d * _MOST_LAGS), d)
        ratio = 1 + 2 / total * sum(
            rho ** (k // d) * (influence[k:] * influence[:-k]) @ (sites[k:] == sites[:-k]) for k in lags
        )
        # The fit takes up more of such errors than of independent ones, which hides part of the dispersion.
        left = max(1 - self._taken_up * ratio, 0.25) / (1 - self._taken_up)
        return self.dispersion * ratio / min(left, 1), self.freedom * (1 - rho) / 2

    @cached_property
    def _logs(self) -> np.ndarray:
        assert isinstance(self._likelihood, LeastSquares)
        return self._likelihood.logs_at(self._point)

    @cached_property
    def _taken_up(self) -> float:
        """Return the share of the data's degrees of freedom that the fit uses."""
        return min(
            float((self.projection.basis**2).sum() / self._likelihood.design.sampling.freedom.sum()), 0.9
        )

    @cached_property
    def _correlation(self) -> float:
        """Return that of successive residuals of a site, pooled over all sites."""
        d, basis, residuals = self._logs.shape[1], self.projection.basis, self._residuals
        is_next = self._sites[d:] == self._sites[:-d]
        samples = len(self._logs) / self._likelihood.design.sites
        # Fitting makes them alternate a little, and short series show too little of it.
        products = residuals[d:] * residuals[:-d] + self.dispersion * (basis[d:] * basis[:-d]).sum(axis=1)
        shown = products @ is_next / (residuals @ residuals + 1e-300)
        return float(np.clip(shown / max(1 - 4 / samples - self._taken_up, 0.4), 0, 0.95))

    def bias(self) -> np.ndarray:
        """Return what fitting each site's own columns adds to the shared ones, by Box's formula.

        It does not shrink with more sites, as the standard errors do.
        """
        likelihood, projection, k = self._likelihood, self.projection, len(self.projection.root)
        if not (isinstance(likelihood, LeastSquares) and self._point.own.size):
            return np.zeros(k)
        columns, sampling = likelihood.unknowns.columns_of(self._point), likelihood.design.sampling
        directions = np.pad(projection.own_roots.transpose(2, 0, 1), ((0, 0), (0, 0), (k, 0)))
        shares = 0.1 / np.maximum(
            np.abs(directions / likelihood.unknowns.sizes).max(axis=2, keepdims=True), 1
        )
        logs = likelihood.logs(
            np.concatenate([columns[None], columns + shares * directions, columns - shares * directions])
        )
        moved = sampling.deviations(logs[0]) * sampling.contrasts(logs[1:] - logs[0], is_small=False)
        bends = np.nan_to_num(np.add(*np.split(moved, 2))) / shares[:, likelihood.design.data.site] ** 2
        return (
            -self.of_samples.variance
            / 2
            * projection.root
            @ (projection.basis[:, :k].T @ bends.sum(axis=0).ravel())
        )


def _sandwich(
    influence: np.ndarray, residuals: np.ndarray, basis: np.ndarray, clusters: np.ndarray
) -> tuple[float, float]:
    """Return the variance against that of independent rows, and its degrees of freedom, or 0 for those.

    It has Bell and McCaffrey's corrections for few clusters.
    """
    firsts = np.flatnonzero(np.diff(clusters, prepend=-1))
    shares = np.add.reduceat(influence**2, firsts)
    overlaps = np.add.reduceat(influence[:, None] * basis, firsts)
    left = shares - (overlaps**2).sum(axis=1)
    if shares[is_seen := left > (1 - _MOST_LEVERAGE) * shares].sum() <= shares.sum() / 2:
        return 1.0, 0.0
    sums, factors = np.add.reduceat(influence * residuals, firsts)[is_seen], shares[is_seen] / left[is_seen]
    overlaps, shares = overlaps[is_seen] * np.sqrt(factors)[:, None], shares[is_seen]
    across = ((overlaps.T @ overlaps) ** 2).sum() - ((overlaps**2).sum(axis=1) ** 2).sum()
    return float(factors @ sums**2 / shares.sum()), float(shares.sum() ** 2 / (shares @ shares + across))


def _of_scores(scores: np.ndarray, sites: np.ndarray, basis: np.ndarray) -> Inflation:
    """Take a filter's scores, whose squares add up to 1 if the model holds."""
    count, total = np.count_nonzero(scores), scores @ scores
    if (left := count - (basis**2).sum()) < 0.5 or total < 1e-100:
        return AS_MODELLED
    # The next score takes back one that came from a noisy sample. These are Newey and West's weights.
    lagged = sum(
        (3 - lag) / 3 * (scores[lag:] * scores[:-lag]) @ (sites[lag:] == sites[:-lag]) for lag in (1, 2)
    )
    variance = min(total, total + 2 * lagged + 2 * total / count) * count / left
    return AS_MODELLED.raised(variance, min(left, 3 * total**2 / (scores**4).sum()))
