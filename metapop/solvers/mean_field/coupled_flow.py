"""The rates of change of paths that feel the mean of all."""

import numpy as np

from metapop.dynamics.coefficients import Coefficients
from metapop.scenario import Scenario

# A frequency is held here rather than lost. If it then gets back to the second, it does so too early.
_RAREST, _RETURNED = 1e-290, 1e-12
# A strategy that only several mutations lead to starts as a high power of t, which no step follows.
_LEAST_BY_MUTATION = 1e-30
# Revision brings a strategy in at a stroke, however rare it is. Below this, its errors count as amounts.
_RARE_BY_REVISION = 1e-3
# A position keeps its digits down to this share of the window.
_DEPTH = 1e-12
# The error that a step may add to the integrals. They serve only a message.
_OF_INTEGRALS = 1e-5


class CoupledFlow:
    """Values are by (row, path): x, the logarithm of the weight, the replacements, integrals, and y.

    The integrals are those of `fluxes.mutating_flow`. The paths form so many `groups` in a row, each a
    metapopulation of its own.
    """

    def __init__(self, scenario: Scenario, weights: np.ndarray, groups: int) -> None:
        self.scenario, self._weights, self._groups = scenario, weights, groups
        d = self._d = len(scenario.strategies)
        self.integrals = slice(d + 2, d + 2 + 2 * scenario.terms.jumps.happens)
        self.positions = slice(self.integrals.stop, None)
        roles = [role for role in scenario.game.roles for _ in role.own]
        # By (strategy, 1).
        self._revises = np.array([[role.revises] for role in roles])
        self._mutates = scenario.terms.jumps.happens or any(role.mutates for role in roles)
        self._is_held = np.zeros((d, len(weights)), bool)
        # The greatest share of the mass in which a frequency has returned from the rarest.
        self.returned = 0.0
        # The numbers whose rates were asked for so far.
        self.work = 0

    def values_of(self, states: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            logs = np.maximum(np.log(self._weights), -1e6)
        zeros = np.zeros((self.positions.start - self._d - 1, len(logs)))
        return np.vstack([states[: self._d], logs, zeros, states[self._d :]])

    def states_of(self, values: np.ndarray) -> np.ndarray:
        x = np.maximum(values[: self._d], 0)
        places = [
            row.clip(axis.low, axis.high) if axis.has_walls else axis.confine(row)
            for axis, row in zip(self.scenario.axes, values[self.positions], strict=True)
        ]
        shares = (x[own] / x[own].sum(axis=0) for own in self.scenario.space.spans)
        return np.vstack([*shares, *places])

    def weights_of(self, values: np.ndarray) -> np.ndarray:
        """Return the weights by (group, path in it)."""
        logs = values[self._d].reshape(self._groups, -1)
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def replacements_of(self, values: np.ndarray) -> np.ndarray:
        """Return the mean count of replacements in each group."""
        return values[self._d + 1].reshape(self._groups, -1)[:, 0]

    def rates(self, t: float, values: np.ndarray) -> np.ndarray:
        state, d, scenario = self.states_of(values), self._d, self.scenario
        at = Coefficients(scenario, list(state[:d]), list(state[d:]), t)
        rates, x, weights = np.zeros_like(values), state[:d], self.weights_of(values)
        self.work += values.size

        def mean(of: np.ndarray) -> np.ndarray:
            own = np.broadcast_to(of, weights.size).reshape(weights.shape)
            return np.repeat(np.einsum("gp,gp->g", own, weights), weights.shape[1])

        for k, velocity in enumerate(at.velocity()):
            rates[k] = velocity
            if term := scenario.terms.relaxation:
                rates[k] += at.value(term.rate.node) * (mean(x[k]) - x[k])
        if scenario.terms.jumps.happens:
            for pair, rate, fraction in at.jumps():
                rates[pair.source] -= (flux := rate * fraction * x[pair.source])
                rates[pair.target] += flux
                rates[d + 2] += rate
            rates[d + 3] = at.is_clipped() / scenario.run.duration
        if scenario.terms.resampling:
            colonisation, extinction = (np.maximum(rate, 0) for rate in at.resampling())
            rates[d] = colonisation - extinction - mean(colonisation - extinction)
            rates[d + 1] = mean(colonisation + extinction)
        rates[self.positions] = self._velocities(at, state[d:])
        return rates

    def _velocities(self, at: Coefficients, y: np.ndarray) -> np.ndarray:
        velocities, is_absorbed = np.empty(y.shape), np.zeros(y.shape[1], bool)
        for k, axis in enumerate(self.scenario.axes):
            drift, is_low, is_high = at.drift(k), y[k] <= axis.low, y[k] >= axis.high
            velocities[k] = np.where(
                ((is_low & (drift < 0)) | (is_high & (drift > 0))) & axis.has_walls, 0, drift
            )
            is_absorbed |= (is_low | is_high) & (axis.boundary == "absorb")
        return np.where(is_absorbed, 0, velocities)

    def allowed_errors(self, before: np.ndarray, after: np.ndarray, tolerance: float) -> np.ndarray:
        d, size = self._d, np.maximum(np.abs(before), np.abs(after))
        widths = np.array([axis.high - axis.low for axis in self.scenario.axes])[:, None]
        allowed = 1e-13 * size
        allowed[:d] += tolerance * (size[:d] + _RARE_BY_REVISION * self._revises)
        allowed[:d] += _LEAST_BY_MUTATION if self._mutates else 100 * _RAREST
        allowed[d] += tolerance
        allowed[d + 1] += tolerance * (1 + size[d + 1])
        allowed[self.integrals] += _OF_INTEGRALS * (1 + size[self.integrals])
        # Far from 0, the digits that matter are the last ones.
        allowed[self.positions] += tolerance * (np.minimum(size[self.positions], widths) + _DEPTH * widths)
        return allowed

    def settled(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Return the values to go on from after a step."""
        values, (x, y) = after.copy(), np.split(self.states_of(after), [self._d])
        walled = [axis.has_walls for axis in self.scenario.axes]
        values[self.positions][walled] = y[walled]
        is_held = (before[: self._d] >= _RAREST) & (x < _RAREST) & ~self._revises
        values[: self._d] = np.where(is_held, _RAREST, x)
        self._is_held |= is_held
        has_returned = (self._is_held & (x > _RETURNED)).any(axis=0)
        self.returned = max(self.returned, self.weights_of(values).ravel() @ has_returned / self._groups)
        return values
