"""How far the log-likelihood may fall within an interval, given how the data really scatter.

The cutoff is raised in two stages: for the dispersion of single samples, and for errors that a site's samples
share. Those show in the sandwich variance over sites, or where one site decides, in its runs of residuals.
The strategies and each variable have a dispersion of their own, which counts by their part in an estimate.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, stdtrit

from metapop.fitting.curvature import Curvature
from metapop.fitting.likelihood import HiddenMarkov, LeastSquares, Likelihood
from metapop.fitting.models import Forecasts
from metapop.fitting.projection import Projection
from metapop.fitting.residuals import Series, mean_square
from metapop.fitting.unknowns import Point

LEVEL = 0.95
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


class Scatter(NamedTuple):
    """That of all strategies, or of one variable."""

    # A mask of the design's names.
    own: np.ndarray
    dispersion: float
    freedom: float
    inflation: Inflation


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
        places, d = np.arange(len(design.names)), len(design.scenario.strategies)
        of_strategies = self._scatter(places < d, self.has_own_scale)
        _, self.dispersion, self.freedom, self.of_samples = of_strategies
        # A filter has their variances among its unknowns.
        self.of_variables = {
            law.variable.name: self._scatter(places == k, has_own_scale=True)
            for k, law in enumerate(design.laws, d)
            if law.has_variance and isinstance(likelihood, LeastSquares)
        }
        self._scatters = [of_strategies] * bool(design.sampling.of_strategies.freedom.any())
        self._scatters += self.of_variables.values()
        # The inflations by (field, name).
        self.by_name = np.transpose([self.of_samples if k < d else AS_MODELLED for k in places])
        for scatter in self.of_variables.values():
            self.by_name[:, scatter.own.argmax()] = scatter.inflation

    @property
    def has_own_scale(self) -> bool:
        """Return whether the dispersion is all that is known of the errors' size."""
        return isinstance(self._likelihood, LeastSquares) and self._likelihood.design.has_amounts

    def _scatter(self, own: np.ndarray, has_own_scale: bool) -> Scatter:
        dispersion, freedom = self._dispersion(own)
        if not (has_own_scale and freedom):
            return Scatter(own, dispersion, freedom, AS_MODELLED.raised(dispersion, freedom))
        dispersion = max(dispersion, 1e-10)
        return Scatter(
            own, dispersion, freedom, Inflation(dispersion, dispersion * _squared_t(max(freedom, 1)))
        )

    def _dispersion(self, own: np.ndarray) -> tuple[float, float]:
        """Return a weighted mean of the squared Pearson residuals, and its degrees of freedom."""
        likelihood, design = self._likelihood, self._likelihood.design
        if isinstance(likelihood, LeastSquares):
            weights, variances = ((rows * own).ravel() for rows in design.sampling.scatter(self._logs))
            return mean_square(self._residuals**2, weights, variances, (self.projection.basis**2).sum(axis=1))
        gaps, spreads = self.forecasts.innovations[..., own]
        is_forecast = spreads > 0
        # A count that is seldom above 0 says little.
        weights = is_forecast * (1 if design.has_amounts else spreads / (1 + spreads))
        share = 1 - 1 / design.sampling.same_role.sum(axis=0)
        variances = np.broadcast_to(share, gaps.shape)
        squares = share * gaps**2 / np.where(is_forecast, spreads, 1)
        leverage = (self.projection.basis**2).sum() / max((share * is_forecast).sum(), 1)
        return mean_square(squares, weights, variances, leverage * variances)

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
        parts = [slice(None)] if column < k else list(map(slice, projection.edges, projection.edges[1:]))
        if isinstance(self._likelihood, HiddenMarkov):
            return [self._of_scores(influence[rows], rows) for rows in parts]
        across = [self._across_sites(influence[rows], rows) for rows in parts]
        names, owns = len(self.by_name.T), np.array([scatter.own for scatter in self._scatters])
        shares = np.array([owns @ (influence[rows] ** 2).reshape(-1, names).sum(axis=0) for rows in parts])
        shares = (shares + 1e-300) / (shares + 1e-300).sum(axis=1, keepdims=True)
        if across[0][1]:
            mixed = shares @ np.array([scatter.inflation for scatter in self._scatters])
            return [
                Inflation(*one).raised(*found, least_freedom=1)
                for one, found in zip(mixed, across, strict=True)
            ]
        raised = []
        for scatter, series in zip(self._scatters, self._series, strict=True):
            variances, freedom = series.variances(influence, by_site=column >= k)
            raised.append([scatter.inflation.raised(variance, freedom) for variance in variances])
        return [Inflation(*one) for one in np.einsum("ps,spf->pf", shares, raised)]

    def _across_sites(self, influence: np.ndarray, rows: slice) -> tuple[float, float]:
        """The `influence` of a row is how far a unit of its residual moves the estimate."""
        # Sites of one sample each show nothing beyond the dispersion.
        if len(np.unique(self._samples[rows])) == len(np.unique(self._sites[rows])):
            return 1.0, 0.0
        return _sandwich(influence, self._residuals[rows], self.projection.basis[rows], self._sites[rows])

    def _of_scores(self, scores: np.ndarray, rows: slice) -> Inflation:
        """Take a filter's scores, whose squares add up to 1 if the model holds."""
        sites, count, total = self._sites[rows], np.count_nonzero(scores), scores @ scores
        if (left := count - (self.projection.basis[rows] ** 2).sum()) < 0.5 or total < 1e-100:
            return AS_MODELLED
        # Scores have heavy tails, so an excess counts only as far as the residuals show it too.
        variance = min(total * count / left, self.dispersion)
        # The next score takes back one that came from a noisy sample. These are Newey and West's weights.
        lagged = sum((3 - k) / 3 * (scores[k:] * scores[:-k]) @ (sites[k:] == sites[:-k]) for k in (1, 2))
        within = AS_MODELLED.raised(variance * min(1, 1 + 2 * lagged / total + 2 / count), self.freedom)
        # For the same reason, sites count by their number and not by their scores.
        ratio, freedom = self._across_sites(scores, rows)
        return within.raised(ratio * variance, (len(np.unique(sites[scores != 0])) - 1) * (freedom > 0), 1)

    @cached_property
    def forecasts(self) -> Forecasts:
        assert isinstance(self._likelihood, HiddenMarkov)
        return self._likelihood.forecasts(self._point)

    @cached_property
    def _series(self) -> list[Series]:
        design, basis = self._likelihood.design, self.projection.basis
        return [Series(design, self._logs, self._residuals, basis, scatter.own) for scatter in self._scatters]

    @cached_property
    def _logs(self) -> np.ndarray:
        assert isinstance(self._likelihood, LeastSquares)
        return self._likelihood.logs_at(self._point)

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
