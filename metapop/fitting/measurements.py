"""Samples that also measure variables. Each variable is one more column, after the strategies."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from metapop.fitting.error_laws import ErrorLaw
from metapop.fitting.sampling import LEAST_LOG, Sampling, logs_of, moments


class WithVariables(Sampling):
    """Its `logs` have each variable on the scale of its errors.

    A sum of amounts errs with their ratios. So it is seen through the mean of their logs, which does not.
    """

    def __init__(self, of_strategies: Sampling, values: np.ndarray, laws: Sequence[ErrorLaw]) -> None:
        super().__init__(of_strategies.amounts, of_strategies.spans)
        self.of_strategies, self.laws, self._d = of_strategies, laws, self.amounts.shape[1]
        self.is_seen, self._units = ~np.isnan(values), np.array([law.unit for law in laws])
        self._is_exact = np.array([law.kind == "exact" for law in laws])
        # By (sample, variable, strategy): the weights of the frequencies' logs in what is seen.
        parts = np.array([np.isin(np.arange(self._d), law.parts) for law in laws])
        parts = parts & (self.amounts > 0)[:, None]
        self._weights = parts / np.maximum(parts.sum(axis=2, keepdims=True), 1)
        own = np.transpose([law.scaled(column) for law, column in zip(laws, values.T, strict=True)])
        of_parts = np.einsum("svk,sk->sv", self._weights, logs_of(self.amounts))
        self._data = np.where(parts.any(axis=2), of_parts, np.nan_to_num(own))

    @cached_property
    def freedom_by_role(self) -> np.ndarray:
        return np.hstack([self.of_strategies.freedom_by_role, self.is_seen])

    def logs(self, states: np.ndarray, axis: int = -1) -> np.ndarray:
        rows = np.moveaxis(states, axis, 0)
        # Wild trials must not overflow.
        own = (law.scaled(row).clip(-1e50, 1e50) for law, row in zip(self.laws, rows[self._d :], strict=True))
        return np.stack([*logs_of(rows[: self._d]), *own], axis)

    def _shown(self, logs: np.ndarray) -> np.ndarray:
        return logs[..., self._d :] + np.einsum("svk,...sk->...sv", self._weights, logs[..., : self._d])

    def errors(self, logs: np.ndarray) -> np.ndarray:
        """Return the model less the data by (sample, variable), or 0."""
        return (self._shown(logs) - self._data) * self.is_seen

    def variances(self, logs: np.ndarray) -> np.ndarray:
        """Return the most likely one of each variable."""
        return (self.errors(logs) ** 2).sum(axis=0) / np.maximum(self.is_seen.sum(axis=0), 1)

    def residuals(self, logs: np.ndarray) -> np.ndarray:
        return _beside(self.of_strategies.residuals(logs[..., : self._d]), self.errors(logs) / self._units)

    def slopes(self, logs: np.ndarray, changes: np.ndarray) -> np.ndarray:
        first = self.of_strategies.slopes(logs[..., : self._d], changes[..., : self._d])
        return _beside(first, self._shown(changes) * self.is_seen / self._units)

    def pearson(self, logs: np.ndarray) -> np.ndarray:
        return _beside(self.of_strategies.pearson(logs[..., : self._d]), self.errors(logs) / self._units)

    def deviations(self, logs: np.ndarray) -> np.ndarray:
        first = np.broadcast_to(self.of_strategies.deviations(logs[:, : self._d]), self.amounts.shape)
        return _beside(first, self.is_seen / self._units)

    def contrasts(self, changes: np.ndarray, is_small: bool = True) -> np.ndarray:
        return _beside(self.of_strategies.contrasts(changes[..., : self._d], is_small), self._shown(changes))

    def scatter(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights, variances = self.of_strategies.scatter(logs[:, : self._d])
        return _beside(weights, self.is_seen), _beside(variances, self.is_seen)

    def log_likelihood(self, logs: np.ndarray) -> float:
        own = self.is_seen.sum(axis=0) @ (1 + logs_of(2 * np.pi * self.variances(logs))) / 2
        return self.of_strategies.log_likelihood(logs[:, : self._d]) - float(own)

    def errors_of_states(self, samples: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """Return them by (sample, variable, state), for logs by (sample or 1, column, state)."""
        shown = logs[:, self._d :] + self._weights[samples] @ logs[:, : self._d]
        return np.where(self.is_seen[samples, :, None], shown - self._data[samples, :, None], 0)

    def log_chances(self, samples: np.ndarray, logs: np.ndarray, sds: np.ndarray) -> np.ndarray:
        errors, own = self.errors_of_states(samples, logs), np.where(sds[1:] > 0, sds[1:], 1)[:, None]
        normal = -((errors / own) ** 2 + np.log(2 * math.pi * own**2)) / 2
        # The engine's values may differ from the file's by rounding.
        exact = LEAST_LOG * (np.abs(errors) > 1e-12 * np.abs(self._data[samples, :, None]))
        chances = np.where(self._is_exact[:, None], exact, normal) * self.is_seen[samples, :, None]
        return self.of_strategies.log_chances(samples, logs[:, : self._d], sds) + chances.sum(axis=1)

    def innovations(
        self, samples: np.ndarray, x: np.ndarray, mass: np.ndarray, sds: np.ndarray
    ) -> np.ndarray:
        # States that lack a part of a sum are ruled out.
        is_possible = (self._weights[samples] @ (x[:, : self._d] <= 0) == 0).all(axis=1)
        mean, variance = moments(self.errors_of_states(samples, self.logs(x, 1)), mass * is_possible + 1e-300)
        own = np.array([-mean, (variance + sds[1:] ** 2) * self.is_seen[samples]])
        return _beside(self.of_strategies.innovations(samples, x[:, : self._d], mass, sds), own)


def _beside(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.concatenate([first, second], axis=-1)
