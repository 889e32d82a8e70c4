"""How a sample arises from a site's frequencies: as counts, or as amounts.

A sample is one draw for each role, with a total of its own, which is 0 where the role was not observed.
Arrays end in (sample, strategy). Residuals are the model less the data, in standard deviations.
`sds` are the errors of the logs of amounts, and then those of each variable.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import gammaln, xlogy

LEAST_LOG = math.log(1e-300)


def logs_of(x: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.maximum(np.log(x), LEAST_LOG)


class Sampling(ABC):
    def __init__(self, amounts: np.ndarray, spans: Sequence[range]) -> None:
        roles = np.repeat(np.arange(len(spans)), [len(own) for own in spans])
        # By (strategy, strategy), 1 for those of one role. A product with it gives each its role's total.
        self.same_role = (roles[:, None] == roles).astype(float)
        self.amounts, self.sizes = amounts, amounts @ self.same_role
        self.spans, self._firsts = spans, [own.start for own in spans]
        # The part of it that leaves out any variables.
        self.of_strategies: Sampling = self

    def logs(self, states: np.ndarray, axis: int = -1) -> np.ndarray:
        """Return states, which lie along this axis, as the other methods take them."""
        return logs_of(states)

    @property
    def shares(self) -> np.ndarray:
        """Return the observed frequencies, or NaN."""
        return self.amounts / np.where(self.sizes > 0, self.sizes, np.nan)

    @property
    @abstractmethod
    def freedom_by_role(self) -> np.ndarray:
        """Return how many independent numbers each sample has, by (sample, role)."""

    @cached_property
    def freedom(self) -> np.ndarray:
        return self.freedom_by_role.sum(axis=1)

    @abstractmethod
    def residuals(self, logs: np.ndarray) -> np.ndarray:
        """Return those whose half squares add up to the loss in log-likelihood against a perfect fit."""

    @abstractmethod
    def slopes(self, logs: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return what small changes in the logs of the frequencies add to the `residuals`."""

    @abstractmethod
    def pearson(self, logs: np.ndarray) -> np.ndarray:
        """Return residuals that have the mean 0, unlike the others."""

    @abstractmethod
    def deviations(self, logs: np.ndarray) -> np.ndarray:
        """Return by how many standard deviations a unit of the `contrasts` moves the samples' means."""

    @abstractmethod
    def contrasts(self, changes: np.ndarray, is_small: bool = True) -> np.ndarray:
        """Return what the samples can show of changes in the logs."""

    @abstractmethod
    def scatter(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each `pearson` residual's weight in the dispersion, and its variance."""

    @abstractmethod
    def log_likelihood(self, logs: np.ndarray) -> float: ...

    @abstractmethod
    def log_chances(self, samples: np.ndarray, logs: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """Return them by (sample, state), for logs by (sample or 1, strategy, state)."""

    @abstractmethod
    def innovations(
        self, samples: np.ndarray, x: np.ndarray, mass: np.ndarray, sds: np.ndarray
    ) -> np.ndarray:
        """Return the data less their mean, and its variance, by (2, sample, strategy).

        `x` is by (sample or 1, strategy, state), and its law `mass` by (sample or 1, state).
        """


class Counts(Sampling):
    """Multinomial draws, with replacement."""

    @cached_property
    def freedom_by_role(self) -> np.ndarray:
        return ((self.same_role.sum(axis=0) - 1) * (self.sizes > 0))[:, self._firsts]

    @cached_property
    def _log_orders(self) -> np.ndarray:
        return gammaln(self.sizes[:, self._firsts] + 1).sum(axis=1) - gammaln(self.amounts + 1).sum(axis=1)

    @cached_property
    def _log_shares(self) -> np.ndarray:
        return np.log(np.maximum(self.amounts, 1) / np.maximum(self.sizes, 1))

    def residuals(self, logs: np.ndarray) -> np.ndarray:
        gaps = logs - self._log_shares
        halves = np.where(self.amounts > 0, self.amounts * (np.expm1(gaps) - gaps), self.sizes * np.exp(logs))
        return np.copysign(np.sqrt(2 * np.maximum(halves, 0)), np.where(self.amounts > 0, gaps, 1))

    def slopes(self, logs: np.ndarray, changes: np.ndarray) -> np.ndarray:
        means, residuals = self.sizes * np.exp(logs), self.residuals(logs)
        is_clear = (np.abs(residuals) > 1e-4) | ((self.amounts == 0) & (residuals > 0))
        ratios = (means - self.amounts) / np.where(is_clear, residuals, 1)
        return np.where(is_clear, ratios, np.sqrt(means)) * changes

    def pearson(self, logs: np.ndarray) -> np.ndarray:
        means = self.sizes * np.exp(logs)
        return (means - self.amounts) / np.sqrt(np.where(means > 0, means, 1))

    def deviations(self, logs: np.ndarray) -> np.ndarray:
        return np.sqrt(self.sizes * np.exp(logs))

    def contrasts(self, changes: np.ndarray, is_small: bool = True) -> np.ndarray:
        return changes if is_small else np.expm1(np.minimum(changes, 50))

    def scatter(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Large samples decide the estimates, and are the ones that scatter too much.
        x = np.exp(logs)
        return self.sizes * x * (1 - x), (1 - x) * (self.sizes > 0)

    def log_likelihood(self, logs: np.ndarray) -> float:
        perfect = xlogy(self.amounts, self.amounts / np.maximum(self.sizes, 1))
        return float(self._log_orders.sum() + perfect.sum() - (self.residuals(logs) ** 2).sum() / 2)

    def log_chances(self, samples: np.ndarray, logs: np.ndarray, sds: np.ndarray) -> np.ndarray:
        return (self.amounts[samples, None] @ logs)[:, 0] + self._log_orders[samples, None]

    def innovations(
        self, samples: np.ndarray, x: np.ndarray, mass: np.ndarray, sds: np.ndarray
    ) -> np.ndarray:
        (mean, variance), n = moments(x, mass), self.sizes[samples]
        return np.array([self.amounts[samples] - n * mean, n * (mean * (1 - mean) + (n - 1) * variance)])


class Amounts(Sampling):
    """Normal errors in the logarithms. Only ratios within a role count, and an amount of 0 is in none."""

    # Residuals are in this unit, and the dispersion makes up for it.
    UNIT = 0.05

    @cached_property
    def freedom_by_role(self) -> np.ndarray:
        return self._measured[:, self._firsts] - 1

    @cached_property
    def _measured(self) -> np.ndarray:
        """Return how many of each one's role were, but at least 1."""
        return np.maximum((self.amounts > 0) @ self.same_role, 1)

    @cached_property
    def _logs(self) -> np.ndarray:
        return np.log(np.where(self.amounts > 0, self.amounts, 1))

    @cached_property
    def _centring(self) -> np.ndarray:
        """Return by sample the matrix that takes each role's mean off the logs that were measured."""
        seen = (self.amounts > 0).astype(float)
        return seen[:, None] * (np.eye(seen.shape[1]) - self.same_role * (seen / self._measured)[..., None])

    def _centred(self, logs: np.ndarray) -> np.ndarray:
        seen = self.amounts > 0
        logs = logs * seen
        return (logs - logs @ self.same_role / self._measured) * seen

    def residuals(self, logs: np.ndarray) -> np.ndarray:
        return self._centred(logs - self._logs) / self.UNIT

    def slopes(self, logs: np.ndarray, changes: np.ndarray) -> np.ndarray:
        return self._centred(changes) / self.UNIT

    def pearson(self, logs: np.ndarray) -> np.ndarray:
        return self.residuals(logs)

    def deviations(self, logs: np.ndarray) -> np.ndarray:
        return np.array(1 / self.UNIT)

    def contrasts(self, changes: np.ndarray, is_small: bool = True) -> np.ndarray:
        return self._centred(changes)

    def scatter(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(logs.shape), np.diagonal(self._centring, axis1=1, axis2=2)

    def log_likelihood(self, logs: np.ndarray) -> float:
        return float(-self.freedom.sum() / 2 * (1 + np.log(2 * np.pi * max(self.variance(logs), 1e-300))))

    def variance(self, logs: np.ndarray) -> float:
        """Return the most likely one."""
        return float((self._centred(logs - self._logs) ** 2).sum() / max(self.freedom.sum(), 1))

    def log_chances(self, samples: np.ndarray, logs: np.ndarray, sds: np.ndarray) -> np.ndarray:
        gaps = self._centring[samples] @ (logs - self._logs[samples, :, None]) / (sd := sds[0] or 1)
        return -((gaps**2).sum(axis=1) + self.freedom[samples, None] * math.log(2 * math.pi * sd**2)) / 2

    def innovations(
        self, samples: np.ndarray, x: np.ndarray, mass: np.ndarray, sds: np.ndarray
    ) -> np.ndarray:
        centring = self._centring[samples]
        # Something was measured, so states that lack it are ruled out.
        mass = mass * ((x > 0) | (self.amounts[samples, :, None] == 0)).all(axis=1) + 1e-300
        mean, variance = moments(centring @ (self._logs[samples, :, None] - logs_of(x)), mass)
        return np.array([mean, variance + sds[0] ** 2 * np.diagonal(centring, axis1=1, axis2=2)])


def moments(values: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of values by (..., row, state), under a law by (..., state)."""
    law = (mass / mass.sum(axis=-1, keepdims=True))[..., None]
    mean = values @ law
    return mean[..., 0], ((values - mean) ** 2 @ law)[..., 0]
