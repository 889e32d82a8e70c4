"""The loss, which is minus the log-likelihood, and its slopes.

Sites are independent, so one trial can vary a column of all of them. That keeps the cost linear in the sites.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np

from metapop import progress
from metapop.fitting.coefficients import coefficients_by_site
from metapop.fitting.design import Design
from metapop.fitting.models import Deterministic, Filter, Forecasts, Model
from metapop.fitting.unknowns import Point, Unknowns, Values
from metapop.scenario import Scenario


class Derivatives(NamedTuple):
    # By unit, and by (unit, column).
    losses: np.ndarray
    gradient: np.ndarray
    # The Hessian, or a stand-in for it: among the shared columns, and by (unit, own column, column).
    shared: np.ndarray
    own: np.ndarray


class Linear(NamedTuple):
    """Independent rows, in the order of the sites. `jacobian.T @ residuals` is the gradient."""

    residuals: np.ndarray
    jacobian: np.ndarray
    # The sample that each row belongs to.
    samples: np.ndarray


class Likelihood(ABC):
    # The steps of differences: in standard errors, and at most as a share of the column's size.
    _STEP, _MOST_OF_SIZE = 0.01, 1e-4
    # Gains below this are lost in the noise of the loss.
    noise = 0.0

    def __init__(self, model: Model, unknowns: Unknowns) -> None:
        self.model, self.unknowns = model, unknowns
        self._steps = self._within_limits(unknowns.columns_of(unknowns.guess), np.zeros(unknowns.low.shape))

    @property
    def design(self) -> Design:
        return self.model.design

    def on(self, design: Design) -> Self:
        """Return the same likelihood for other data of these sites."""
        return type(self)(self.model.on(design), self.unknowns)

    def scale(self, loss: float) -> float:
        """Return roughly how much the loss rises over a standard error, against ½."""
        return 1.0

    @abstractmethod
    def losses(self, columns: np.ndarray) -> np.ndarray:
        """Take (trial, unit, column) to (trial, unit). It is inf where values are not allowed."""

    @abstractmethod
    def _slopes(self, columns: np.ndarray, varied: np.ndarray) -> Derivatives: ...

    @abstractmethod
    def linear(self, point: Point) -> Linear: ...

    @abstractmethod
    def sensitivities(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Return close slopes of all that the data can show, by (row, column), and each row's unit."""

    def slopes(self, point: Point, is_varied: np.ndarray) -> Derivatives:
        """Those of the other columns are 0. The steps adapt to the curvature that they find."""
        columns, varied, k = self.unknowns.columns_of(point), np.flatnonzero(is_varied), self.unknowns.count
        for _ in range(5):
            found = self._slopes(columns, varied)
            diagonal = Point(np.diagonal(found.shared), np.diagonal(found.own[..., k:], axis1=1, axis2=2))
            wanted = self._within_limits(columns, np.abs(self.unknowns.columns_of(diagonal)))
            ratios = (self._steps / wanted)[:, varied]
            is_apt = (np.abs(np.log(ratios)) < np.log(6 if self.noise else 30)).all()
            # A noisy curvature is only half believed.
            self._steps[:, varied] = wanted[:, varied] * np.where(
                self.unknowns.is_whole[varied], 1, ratios ** (0.5 * is_apt * bool(self.noise))
            )
            if is_apt:
                break
        return found

    def _within_limits(self, columns: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
        unknowns = self.unknowns
        sizes, errors = unknowns.sizes_at(columns), 1 / np.sqrt(curvatures + 1e-300)
        steps = np.minimum(self._STEP * errors, self._MOST_OF_SIZE * sizes)
        # A guess may be far too small to show the size of a shared parameter.
        is_felt = (np.arange(columns.shape[1]) < unknowns.named_shared) & (curvatures > 0)
        steps = np.maximum(
            steps, np.minimum((0.4 if self.noise else 1e-4) * self._STEP * errors, 100 * sizes) * is_felt
        )
        steps = np.clip(steps, 1e-10 * sizes, np.maximum((unknowns.high - unknowns.low) / 4, 1e-10 * sizes))
        return np.where(unknowns.is_whole, np.ceil(steps), steps)

    def example_at(self, point: Point) -> Scenario:
        """Return the scenario that the first site follows."""
        values = self.unknowns.values_at(point)
        return self.model.variants.at(next(self.model.settings(values, values.parameters))[0])

    def by_unit(self, rows: np.ndarray, sites: np.ndarray, axis: int = 0) -> np.ndarray:
        """Add up rows, which belong to these ascending sites."""
        return np.add.reduceat(rows, np.flatnonzero(np.diff(self.unknowns.unit_of[sites], prepend=-1)), axis)

    def _by_visit(self, columns: np.ndarray, function: Callable[[Values], np.ndarray]) -> np.ndarray:
        """Call a function of the model. Between whole numbers, it is interpolated."""
        progress.tick()
        for column in np.flatnonzero(self.unknowns.is_whole):
            if (shares := columns[..., column] % 1).any():
                ends = np.array([columns, columns])
                ends[..., column] = np.floor(columns[..., column]), np.ceil(columns[..., column])
                low, high = (self._by_visit(end, function) for end in ends)
                return (low.T + shares[:, self.unknowns.unit_of[self.design.site_of]].T * (high - low).T).T
        return function(self.unknowns.values(columns))

    def _moved(self, columns: np.ndarray, varied: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return a trial for each varied column, within the bounds."""
        trials = columns + steps * np.eye(columns.shape[1])[varied, None]
        return np.clip(trials, self.unknowns.low, self.unknowns.high)


class LeastSquares(Likelihood):
    """Where nothing is random, the loss is half a sum of squares."""

    model: Deterministic

    def scale(self, loss: float) -> float:
        if self.design.has_amounts:
            return max(2 * loss / self.design.sampling.freedom.sum(), 1e-8)
        return 1.0

    def logs(self, columns: np.ndarray) -> np.ndarray:
        """Return those of the frequencies, and any variables, by (trial, sample, name)."""
        found = self._by_visit(columns, lambda values: self.design.sampling.logs(self.model.states(values)))
        return found if found.shape[1] == len(self.design.visit_of) else found[:, self.design.visit_of]

    def logs_at(self, point: Point) -> np.ndarray:
        return self.logs(self.unknowns.columns_of(point)[None])[0]

    def _losses(self, residuals: np.ndarray) -> np.ndarray:
        squares = np.einsum("...k,...k", residuals, residuals)
        return np.nan_to_num(self.by_unit(squares, self.design.data.site, -1) / 2, nan=np.inf, posinf=np.inf)

    def losses(self, columns: np.ndarray) -> np.ndarray:
        return self._losses(self.design.sampling.residuals(self.logs(columns)))

    def differences(self, point: Point, like: Likelihood) -> tuple[np.ndarray, np.ndarray]:
        """Return the logs, and their slopes by (column, sample, name), in the steps of `like`."""
        columns = self.unknowns.columns_of(point)
        every = np.arange(columns.shape[1])
        steps = like._steps if point.own.size else like._steps[0]
        sides = [self._moved(columns, every, side * steps) for side in (1, -1)]
        logs = self.logs(np.concatenate([columns[None], *sides]))
        changes = logs[1:] - logs[0]
        gaps = self._gaps(np.concatenate(sides) - columns) * np.isfinite(changes)
        (up, down), (above, below) = np.split(np.nan_to_num(changes), 2), np.split(gaps, 2)
        return logs[0], (up - down) / np.where(above > below, above - below, 1)

    def _gaps(self, changes: np.ndarray) -> np.ndarray:
        return changes.sum(axis=2)[:, self.unknowns.unit_of[self.design.data.site], None]

    def _slopes(self, columns: np.ndarray, varied: np.ndarray) -> Derivatives:
        sampling, k, sites = self.design.sampling, self.unknowns.count, self.design.data.site
        steps = np.where(columns + self._steps > self.unknowns.high, -self._steps, self._steps)
        trials = self._moved(columns, varied, steps)
        logs = self.logs(np.concatenate([columns[None], trials]))
        gaps, residuals = self._gaps(trials - columns), sampling.residuals(logs[0])
        rows = sampling.slopes(logs[0], (logs[1:] - logs[0]) / np.where(gaps == 0, 1, gaps))
        rows[np.isnan(rows)] = 0
        units, count = columns.shape
        gradient = np.zeros((units, count))
        shared = np.zeros((k, k))
        own = np.zeros((units, count - k, count))
        gradient[:, varied] = self.by_unit(np.einsum("csk,sk->sc", rows, np.nan_to_num(residuals)), sites)
        flat, of_all = rows.reshape(len(rows), residuals.size)[varied < k], varied[varied < k]
        shared[np.ix_(of_all, of_all)] = flat @ flat.T
        for row, column in zip(rows[varied >= k], varied[varied >= k], strict=True):
            own[:, column - k, varied] = self.by_unit(np.einsum("csk,sk->sc", rows, row), sites)
        return Derivatives(self._losses(residuals), gradient, shared, own)

    def linear(self, point: Point) -> Linear:
        self.slopes(point, self.unknowns.every)
        (logs, slopes), sampling = self.differences(point, self), self.design.sampling
        rows = sampling.deviations(logs) * sampling.contrasts(slopes)
        samples = np.arange(len(logs)).repeat(logs.shape[1])
        return Linear(sampling.pearson(logs).ravel(), rows.reshape(len(rows), -1).T, samples)

    def sensitivities(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        _, jacobian, samples = self.linear(point)
        return jacobian, self.unknowns.unit_of[self.design.data.site[samples]]


class HiddenMarkov(Likelihood):
    """The loss of a hidden Markov process."""

    model: Filter
    _STEP, _MOST_OF_SIZE = 0.1, 0.05

    def _terms(self, columns: np.ndarray) -> np.ndarray:
        return -self._by_visit(columns, self.model.log_chances)

    def losses(self, columns: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self.by_unit(self._terms(columns), self.design.site_of, 1), nan=np.inf)

    def forecasts(self, point: Point) -> Forecasts:
        samples, d = len(self.design.visit_of), len(self.design.names)
        found = Forecasts(
            np.zeros((3, len(self.design.ages), d)),
            np.zeros((2, samples, d)),
            np.zeros((self.design.sites, len(self.design.free_columns))),
        )
        self.model.log_chances(self.unknowns.values_at(point), found)
        # The samples of a free start were not foreseen.
        found.innovations[1, (self.design.ages[self.design.visit_of] == 0) & self.design.is_free] = 0
        return found

    def _stencil(self, columns: np.ndarray, varied: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return a centre with room to both sides, the terms there, and their changes to each side."""
        unknowns, room = self.unknowns, self._steps * np.isin(np.arange(columns.shape[1]), varied)
        centre = np.clip(columns, unknowns.low + room, unknowns.high - room)
        centre = np.where(unknowns.is_whole & (room > 0), np.rint(centre), centre)
        sides = [self._moved(centre, varied, side * self._steps) for side in (1, -1)]
        terms = self._terms(np.concatenate([centre[None], *sides]))
        up, down = np.split(terms[1:] - terms[0], 2)
        up, down = np.nan_to_num([np.where(np.isnan(up), -down, up), np.where(np.isnan(down), -up, down)])
        return centre, terms[0], up, down

    def _slopes(self, columns: np.ndarray, varied: np.ndarray) -> Derivatives:
        (units, count), k, sites = columns.shape, self.unknowns.count, self.design.site_of
        centre, terms, up, down = self._stencil(columns, varied)
        steps = self._steps[:, varied]
        gradient = np.zeros(columns.shape)
        hessians = np.zeros((units, count, count))
        curvatures = self._curvatures(centre, varied, terms, up, down)
        hessians[:, varied[:, None], varied] = curvatures / (steps[:, None] * steps[..., None])
        gradient[:, varied] = self.by_unit((up - down).T, sites) / (2 * steps)
        gradient += (hessians @ (columns - centre)[..., None])[..., 0]
        losses = self.by_unit(terms, sites) if (centre == columns).all() else self.losses(columns[None])[0]
        return Derivatives(
            np.nan_to_num(losses, nan=np.inf), gradient, hessians[:, :k, :k].sum(axis=0), hessians[:, k:]
        )

    def _curvatures(
        self, centre: np.ndarray, varied: np.ndarray, terms: np.ndarray, up: np.ndarray, down: np.ndarray
    ) -> np.ndarray:
        """Return the second differences, by (unit, varied, varied)."""
        sites = self.design.site_of
        diagonal = self.by_unit((up + down).T, sites)
        found, eye = diagonal[:, None] * np.eye(len(varied)), np.eye(centre.shape[1])[varied]
        for i, j in combinations(range(len(varied)), 2):
            both = self._steps * (eye[i] + eye[j])
            along = self.by_unit(
                (self._terms(np.array([centre + both, centre - both])) - terms).sum(axis=0), sites
            )
            found[:, i, j] = found[:, j, i] = np.nan_to_num(along - diagonal[:, i] - diagonal[:, j]) / 2
        return found

    def linear(self, point: Point) -> Linear:
        """Each visit's score is a row, since those are uncorrelated."""
        columns = self.unknowns.columns_of(point)
        _, _, up, down = self._stencil(columns, np.arange(columns.shape[1]))
        scores = (up - down).T / (2 * self._steps[self.unknowns.unit_of[self.design.site_of]])
        return Linear(np.ones(len(scores)), scores, self.design.first_samples)

    def sensitivities(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        unknowns = self.unknowns
        columns = np.where(unknowns.is_whole, np.rint(unknowns.columns_of(point)), unknowns.columns_of(point))
        steps = np.where(unknowns.is_whole, 1, 1e-4 * unknowns.sizes_at(columns))
        every = np.arange(columns.shape[1])
        sides = [self._moved(columns, every, side * steps) for side in (1, -1)]
        up, down = (coefficients_by_site(self.model, unknowns.values(side)) for side in sides)
        slopes = np.nan_to_num((up - down) / (sides[0] - sides[1]).sum(axis=2)[:, unknowns.unit_of, None])
        # The time of a switch and the weight of a mixture move no coefficient, but may move the likelihood.
        unseen = np.zeros((*slopes.shape[:2], len(every)))
        for column in np.flatnonzero(~slopes.any(axis=(1, 2))):
            steps = np.where(unknowns.is_whole, 1, 0.05 * unknowns.sizes_at(columns))
            losses = self.losses(
                np.concatenate([self._moved(columns, every[[column]], side * steps) for side in (1, -1)])
            )
            unseen[column, :, column] = (
                ~np.isclose(losses[0], losses[1], rtol=0, atol=1e-6)[unknowns.unit_of]
                / steps[unknowns.unit_of, column]
            )
        slopes = np.concatenate([slopes, unseen], axis=2)
        return slopes.reshape(len(every), -1).T, unknowns.unit_of.repeat(slopes.shape[2])


class SimulatedLikelihood(HiddenMarkov):
    """A loss with Monte Carlo noise, which only long steps see past."""

    _STEP, _MOST_OF_SIZE, noise = 1.0, 0.4, 0.02

    def _curvatures(
        self, centre: np.ndarray, varied: np.ndarray, terms: np.ndarray, up: np.ndarray, down: np.ndarray
    ) -> np.ndarray:
        """Take the correlations from the visits' scores, which noise cannot make indefinite."""
        sites, scores, is_shared = self.design.site_of, (up - down).T / 2, varied < self.unknowns.count
        products = self.by_unit(scores[:, None] * scores[..., None], sites)
        seen, implied = self.by_unit((up + down).T, sites), np.diagonal(products, axis1=1, axis2=2)
        seen, implied = (np.where(is_shared, rows.sum(axis=0), rows) for rows in (seen, implied))
        factors = np.sqrt(np.maximum(seen, implied / 4) / (implied + 1e-300))
        if any(law.has_variance for law in self.design.laws):
            # The scores of errors have such heavy tails that their correlations would mislead the search.
            is_error = self.unknowns.is_error[varied]
            products *= ~(is_error[:, None] | is_error) | np.eye(len(varied), dtype=bool)
        return products * factors[:, None] * factors[..., None]
