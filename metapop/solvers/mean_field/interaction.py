"""Relaxation and resampling along paths: each feels the mean of all, and exact copies only change its weight.

No mesh blurs them, so a thin tail that resampling multiplies is as thin as it should be.
"""

import numpy as np

from metapop.scenario import Scenario
from metapop.solvers.mean_field.flow import Flow
from metapop.solvers.mean_field.steppers import DormandPrince, Stretch

# A frequency is held here rather than lost. If it then gets back to the second, it does so too early.
_RAREST, _RETURNED = 1e-290, 1e-12
# A strategy that only several mutations lead to starts as a high power of t, which no step follows.
_LEAST_BY_MUTATION = 1e-30


class CoupledFlow(Flow):
    """Values are by (row, path): x, the logarithm of the weight, the replacements, and the position.

    The paths form so many `groups` in a row, each a metapopulation of its own.
    """

    def __init__(self, scenario: Scenario, weights: np.ndarray, groups: int) -> None:
        super().__init__(scenario)
        d = self._d = len(scenario.strategies)
        self.positions, self._weights, self._groups = slice(d + 2, None), weights, groups
        self._is_held = np.zeros((d, len(weights)), bool)
        # The greatest share of the mass in which a frequency has returned from the rarest.
        self.returned = 0.0

    def values_of(self, states: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            logs = np.maximum(np.log(self._weights), -1e6)
        return np.vstack([states[: self._d], logs, 0 * logs, states[self._d :]])

    def frequencies_of(self, values: np.ndarray) -> np.ndarray:
        x = np.maximum(values[: self._d], 0)
        return x / x.sum(axis=0)

    def weights_of(self, values: np.ndarray) -> np.ndarray:
        """Return the weights by (group, path in it)."""
        logs = values[self._d].reshape(self._groups, -1)
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def replacements_of(self, values: np.ndarray) -> np.ndarray:
        """Return the mean count of replacements in each group."""
        return values[self._d + 1].reshape(self._groups, -1)[:, 0]

    def rates(self, t: np.ndarray | float, values: np.ndarray) -> np.ndarray:
        (state, at), d, scenario = self._coefficients(t, values), self._d, self.scenario
        rates, x, weights = np.zeros_like(values), state[:d], self.weights_of(values)
        self.work += values.size

        def mean(of: np.ndarray) -> np.ndarray:
            own = np.broadcast_to(of, weights.size).reshape(weights.shape)
            return np.repeat(np.einsum("gp,gp->g", own, weights), weights.shape[1])

        average = sum(xk * f for xk, f in zip(x, at.fitness, strict=True))
        for k, fitness in enumerate(at.fitness):
            rates[k] = x[k] * (fitness - average)
            if term := scenario.terms.relaxation:
                rates[k] += term.rate * (mean(x[k]) - x[k])
        for pair, rate, fraction in at.jumps():
            rates[pair.source] -= (flux := rate * fraction * x[pair.source])
            rates[pair.target] += flux
        if scenario.terms.resampling:
            colonisation, extinction = (np.maximum(rate, 0) for rate in at.resampling())
            rates[d] = colonisation - extinction - mean(colonisation - extinction)
            rates[d + 1] = mean(colonisation + extinction)
        rates[self.positions] = self._velocities(at, state[d:])
        return rates

    def _tolerances_before_positions(
        self, values: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        relative, absolute = np.full(values.shape, 1e-13), np.full(values.shape, tolerance)
        relative[: self._d] = relative[self._d + 1] = tolerance
        absolute[: self._d] = _LEAST_BY_MUTATION if self.scenario.terms.jumps.happens else 100 * _RAREST
        return relative, absolute

    def settled(self, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, x = self._within_walls(after), self.frequencies_of(after)
        is_held = (before[: self._d] >= _RAREST) & (x < _RAREST)
        values[: self._d] = np.where(is_held, _RAREST, x)
        self._is_held |= is_held
        has_returned = (self._is_held & (x > _RETURNED)).any(axis=0)
        self.returned = max(self.returned, self.weights_of(values).ravel() @ has_returned / self._groups)
        return values, np.ones(values.shape[1], bool)


class SharedStepDormandPrince(DormandPrince):
    """All paths take the same steps, by their mean error. One that has no weight yet counts as well."""

    flow: CoupledFlow

    def _step(
        self, stretch: Stretch, t: np.ndarray, h: np.ndarray, before: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        after, curve, errors, suspects = super()._step(stretch, t, h, before)
        weights = self.flow.weights_of(before)
        shares = (weights.ravel() / len(weights) + 1 / len(t)) / 2
        error = shares @ errors
        return after, curve, np.full(len(t), error), np.full(len(t), error > 1 and shares @ suspects > 0.01)
