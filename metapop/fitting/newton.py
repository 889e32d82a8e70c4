"""Newton's method in a trust region, from one point to the nearest optimum.

Each site's own columns are fitted for every trial of the shared ones, and all sites at once.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from metapop.fitting.likelihood import Derivatives, Likelihood
from metapop.fitting.unknowns import Point

# The gains at which a search ends: of the shared columns, and of each site's own.
_TOLERANCE, _OWN_TOLERANCE = 1e-5, 1e-4
# A step changes a column by at most so many times its size.
_LONGEST, _LONGEST_OWN = 10, 3
# In logs, from its first guess.
_START_REACH = 5
# The most steps of a minimise, and those of the own columns for one trial of the shared.
_MOST_STEPS, _STEPS_IN_A_TRIAL = 100, 6
# A search is given up once the best so far is beyond so many more steps like its last, and this margin.
_HOPE, _MARGIN = 20, 100


class Optimum(NamedTuple):
    point: Point
    # By unit.
    losses: np.ndarray
    has_converged: bool = True

    @property
    def loss(self) -> float:
        return float(self.losses.sum())


def root_of_inverse(matrices: np.ndarray) -> np.ndarray:
    """Return L with L Lᵀ the inverse. Curvatures count by their size, and a column with none is held."""
    sizes = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    scales = np.where(sizes > 1e-100, 1 / np.maximum(sizes, 1e-100), 0)
    values, vectors = np.linalg.eigh(matrices * scales[..., None] * scales[..., None, :])
    return scales[..., None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-12))[..., None, :]


def _own_inverses(likelihood: Likelihood, own: np.ndarray, slopes: Derivatives) -> np.ndarray:
    """Return each unit's inverse Hessian, without the columns that press against a bound."""
    unknowns, k = likelihood.unknowns, likelihood.unknowns.count
    gradient = slopes.gradient[:, k:]
    is_free = ~(
        (own <= unknowns.low[:, k:]) & (gradient > 0) | (own >= unknowns.high[:, k:]) & (gradient < 0)
    )
    roots = root_of_inverse(slopes.own[..., k:] * is_free[:, None] * is_free[..., None])
    return roots @ roots.swapaxes(1, 2)


class Quadratic(NamedTuple):
    """The loss as a function of the shared columns, with each site's own at their best."""

    gradient: np.ndarray
    hessian: np.ndarray
    # By (unit, own column, shared column).
    response: np.ndarray

    @classmethod
    def at(cls, likelihood: Likelihood, point: Point, is_varied: np.ndarray) -> "Quadratic":
        return cls.of(likelihood, point, likelihood.slopes(point, is_varied))

    @classmethod
    def of(cls, likelihood: Likelihood, point: Point, slopes: Derivatives) -> "Quadratic":
        k = likelihood.unknowns.count
        response = -_own_inverses(likelihood, point.own, slopes) @ slopes.own[..., :k]
        gradient = slopes.gradient[:, :k].sum(axis=0) + np.einsum(
            "uok,uo->k", response, slopes.gradient[:, k:]
        )
        return cls(
            gradient, slopes.shared + np.einsum("uok,uol->kl", slopes.own[..., :k], response), response
        )

    def step(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the best step within these limits, and its gain."""
        sizes, step = np.sqrt(np.abs(np.diagonal(self.hessian))), np.zeros(len(low))
        if not (free := (sizes > 1e-100) & (low * sizes < high * sizes)).any():
            return step, 0.0
        sizes = sizes[free]
        values, vectors = np.linalg.eigh(self.hessian[np.ix_(free, free)] / np.outer(sizes, sizes))
        roots, gradient = np.sqrt(np.maximum(np.abs(values), 1e-10)), self.gradient[free] / sizes
        matrix = roots[:, None] * vectors.T
        best = lsq_linear(
            matrix, -gradient @ vectors / roots, (low[free] * sizes, high[free] * sizes), "bvls"
        ).x
        step[free] = best / sizes
        return step, float(-gradient @ best - ((matrix @ best) ** 2).sum() / 2)


def minimise_own(
    likelihood: Likelihood, point: Point, is_varied: np.ndarray, steps: int = _MOST_STEPS
) -> Optimum:
    """Fit each site's own columns, with the shared ones held."""
    unknowns, k = likelihood.unknowns, likelihood.unknowns.count
    if not (is_varied := is_varied & (np.arange(len(is_varied)) >= k)).any():
        return Optimum(point, likelihood.losses(unknowns.columns_of(point)[None])[0])
    own, slopes, share = point.own, likelihood.slopes(point, is_varied), np.ones(len(point.own))
    for _ in range(steps):
        newton = -(_own_inverses(likelihood, own, slopes) @ slopes.gradient[:, k:, None])[..., 0]
        sizes = _LONGEST_OWN * unknowns.sizes_at(unknowns.columns_of(Point(point.shared, own)))[:, k:]
        taken = np.minimum(share, 1 / (np.abs(newton) / sizes + 1e-300).max(axis=1))
        gains = -(newton * slopes.gradient[:, k:]).sum(axis=1) * taken * (1 - taken / 2)
        trial = np.clip(own + taken[:, None] * newton, unknowns.low[:, k:], unknowns.high[:, k:])
        total = slopes.losses[np.isfinite(slopes.losses)].sum()
        if not (is_open := gains > max(_OWN_TOLERANCE * likelihood.scale(total), likelihood.noise)).any():
            # The last step is taken on trust, unless it is long, as on a plateau.
            is_short = (taken == 1) & (np.abs(trial - own) < 0.01 * sizes).all(axis=1)
            return Optimum(
                Point(point.shared, np.where(is_short[:, None], trial, own)), slopes.losses - gains * is_short
            )
        new = likelihood.slopes(Point(point.shared, np.where(is_open[:, None], trial, own)), is_varied)
        with np.errstate(invalid="ignore"):
            is_better, is_good = (is_open & (slopes.losses - new.losses > part * gains) for part in (0, 0.25))
        own = np.where(is_better[:, None], trial, own)
        for kept, rows in (
            (slopes.losses, new.losses),
            (slopes.gradient, new.gradient),
            (slopes.own, new.own),
        ):
            kept[is_better] = rows[is_better]
        share = np.where(is_good, np.minimum(3 * taken, 1), np.where(is_open, taken / 3, share))
    return Optimum(Point(point.shared, own), slopes.losses, has_converged=False)


def best_by_site(likelihood: Likelihood, shared: np.ndarray, choices: list[np.ndarray]) -> Point:
    """Give each site the best of these values for its own columns."""
    unknowns = likelihood.unknowns
    if not choices[0].size:
        return Point(shared, choices[0])
    # A start that went towards 0 has no slope left by which to come back.
    reach = np.where(unknowns.is_start[unknowns.count :], _START_REACH, np.inf)
    near = np.clip(choices[-1], unknowns.guess.own - reach, unknowns.guess.own + reach)
    choices = choices + [near] * bool((near != choices[-1]).any())
    columns = np.clip(
        [unknowns.columns_of(Point(shared, own)) for own in choices], unknowns.low, unknowns.high
    )
    return unknowns.point_of(columns[likelihood.losses(columns).argmin(axis=0), np.arange(columns.shape[1])])


def minimise(
    likelihood: Likelihood,
    point: Point,
    is_varied: np.ndarray,
    looseness: float = 1.0,
    to_beat: float = np.inf,
) -> Optimum:
    """Fit the varied columns. With some `looseness`, gains that are so many times larger end it."""
    unknowns, k = likelihood.unknowns, likelihood.unknowns.count
    if not is_varied[:k].any():
        return minimise_own(likelihood, point, is_varied)
    optimum = minimise_own(likelihood, point, is_varied, _STEPS_IN_A_TRIAL)
    radius = np.inf
    leaps = 3 if looseness == 1 else 1
    losses = []
    for _ in range(_MOST_STEPS):
        losses.append(optimum.loss)
        pace = (losses[-3] - optimum.loss) / 2 if len(losses) > 3 else np.inf
        if optimum.loss == np.inf or optimum.loss - _HOPE * pace > to_beat + _MARGIN * likelihood.scale(
            to_beat
        ):
            break
        shared, own = optimum.point
        quadratic = Quadratic.at(likelihood, optimum.point, is_varied)
        sizes = unknowns.sizes_at(unknowns.columns_of(optimum.point))[0, :k]
        units = np.minimum(1 / np.sqrt(np.abs(np.diagonal(quadratic.hessian)) + 1e-300), sizes)
        tolerance = max(looseness * _TOLERANCE * likelihood.scale(optimum.loss), likelihood.noise)
        while True:
            reach = np.minimum(radius * units, _LONGEST * sizes)
            low = np.maximum(unknowns.low[0, :k], shared - reach)
            high = np.minimum(unknowns.high[0, :k], shared + reach)
            step, gain = quadratic.step(low - shared, high - shared)
            # Rounding must not leave it just short of a bound.
            new = np.select(
                [shared + step <= low + 1e-12 * reach, shared + step >= high - 1e-12 * reach],
                [low, high],
                shared + step,
            )
            start = best_by_site(likelihood, new, [own + quadratic.response @ step, own])
            trial = minimise_own(likelihood, start, is_varied, _STEPS_IN_A_TRIAL)
            ratio, length = (optimum.loss - trial.loss) / max(gain, 1e-300), float(np.abs(step / units).max())
            # Noise would stop the search short, so the last few steps need not look better.
            if likelihood.noise and gain < 1 and trial.loss < optimum.loss + 1:
                if ratio < 0 and unknowns.is_error.any():
                    # Curvatures from the scores of precise samples may be far too low, and steps then swing.
                    share = 1 / (2 - ratio)
                    back = Point(shared + share * step, own + share * (trial.point.own - own))
                    trial = minimise_own(likelihood, back, is_varied, _STEPS_IN_A_TRIAL)
                optimum, leaps, radius = trial, leaps - 1, max(radius, 3 * length)
                if not leaps or gain < tolerance:
                    return optimum._replace(has_converged=True)
                break
            optimum = trial if ratio > 0 else optimum
            if gain < tolerance:
                if optimum.has_converged:
                    return optimum
                optimum, radius = minimise_own(likelihood, optimum.point, is_varied), np.inf
                if not optimum.has_converged:
                    return optimum
                break
            radius = length / 4 if ratio < 0.25 else max(radius, 3 * length)
            if ratio > 0:
                break
    return optimum._replace(has_converged=False)
