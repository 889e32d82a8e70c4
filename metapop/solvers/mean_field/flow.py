"""The rates of change of many paths, in variables that keep a frequency however rare it gets.

A frequency is exp(z) + m exp(s). Its logarithm z follows selection and what mutates away. What mutates
in, which may start from nothing, is m, on a scale s that stays fixed until m is folded into z. Values are
by (row, path): z; with mutation, m and s; and the position.
"""

import numpy as np

from metapop.dynamics.coefficients import Coefficients
from metapop.dynamics.negative_fitness import KEY, remedy_of_refusal
from metapop.errors import RunError
from metapop.scenario import Scenario

# An inflow below the first is not followed closely, so m is folded in as it falls past the second.
_LEAST_INFLOW, _FOLDED_AT = 1e-30, 1e-18
# The most by which a scale may be out of date, as a logarithm.
_MOST_DRIFT = 10
# A position keeps its digits down to this share of the window, and an inflow to this share of its scale.
_DEPTH = 1e-12


class Flow:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, d = scenario, len(scenario.strategies)
        self._mutates = bool(scenario.terms.jumps.pairs)
        self._z, self._m, self._s = (slice(k * d, (k + 1) * d) for k in range(3))
        self.positions = slice(3 * d if self._mutates else d, None)
        # By (target, source): whether mutations can lead from the one to the other.
        self._feeds = np.eye(d, dtype=bool)
        for pair in scenario.terms.jumps.pairs:
            self._feeds[pair.target, pair.source] = True
        for _ in range(d.bit_length()):
            self._feeds = self._feeds @ self._feeds
        # The numbers whose rates were asked for so far.
        self.work = 0

    def values_of(self, states: np.ndarray) -> np.ndarray:
        d = len(self.scenario.strategies)
        with np.errstate(divide="ignore"):
            return self._from_logs(np.log(states[:d]), states[d:])

    def _from_logs(self, logs: np.ndarray, y: np.ndarray) -> np.ndarray:
        # An absent strategy is given a finite logarithm, on which a library can do arithmetic.
        logs = np.maximum(logs - logs.max(axis=0), -1e100)
        return np.vstack([logs, 0 * logs, self._scales(logs), y] if self._mutates else [logs, y])

    def _scales(self, logs: np.ndarray) -> np.ndarray:
        return np.array([logs[sources].max(axis=0) for sources in self._feeds])

    def _logs(self, values: np.ndarray) -> np.ndarray:
        if not self._mutates:
            return values[self._z]
        with np.errstate(divide="ignore"):
            return np.logaddexp(values[self._z], values[self._s] + np.log(np.maximum(values[self._m], 0)))

    def frequencies_of(self, values: np.ndarray) -> np.ndarray:
        logs = self._logs(values)
        x = np.exp(logs - logs.max(axis=0))
        return x / x.sum(axis=0)

    def states_of(self, values: np.ndarray) -> np.ndarray:
        places = [
            row.clip(axis.low, axis.high) if axis.has_walls else axis.confine(row)
            for axis, row in zip(self.scenario.axes, values[self.positions], strict=True)
        ]
        return np.vstack([self.frequencies_of(values), *places])

    def is_absorbed(self, y: np.ndarray) -> np.ndarray:
        absorbed = np.zeros(y.shape[1], bool)
        for axis, row in zip(self.scenario.axes, y, strict=True):
            if axis.boundary == "absorb":
                absorbed |= (row <= axis.low) | (row >= axis.high)
        return absorbed

    def _coefficients(self, t: np.ndarray | float, values: np.ndarray) -> tuple[np.ndarray, Coefficients]:
        state, d = self.states_of(values), len(self.scenario.strategies)
        return state, Coefficients(self.scenario, list(state[:d]), list(state[d:]), t)

    def rates(self, t: np.ndarray | float, values: np.ndarray) -> np.ndarray:
        (state, at), d = self._coefficients(t, values), len(self.scenario.strategies)
        rates, y = np.zeros_like(values), state[d:]
        self.work += values.size
        mean = sum(xk * f for xk, f in zip(state, at.fitness, strict=False))
        for k, fitness in enumerate(at.fitness):
            rates[k] = fitness - mean
        if self._mutates:
            z, m, s, gains = values[self._z], values[self._m], values[self._s], rates[self._m]
            for pair, rate, fraction in at.jumps():
                source, target, flux = pair.source, pair.target, rate * fraction
                rates[source] -= flux
                scaled = np.exp(np.minimum(z[source] - s[target], 700)) + m[source] * np.exp(
                    s[source] - s[target]
                )
                gains[target] += flux * scaled
            gains += rates[self._z] * m
        rates[self.positions] = self._velocities(at, y)
        return rates

    def _velocities(self, at: Coefficients, y: np.ndarray) -> np.ndarray:
        velocities, is_absorbed = np.empty(y.shape), self.is_absorbed(y)
        for k, axis in enumerate(self.scenario.axes):
            drift = at.drift(k)
            is_held = ((y[k] <= axis.low) & (drift < 0)) | ((y[k] >= axis.high) & (drift > 0))
            velocities[k] = np.where(is_absorbed | (is_held & axis.has_walls), 0, drift)
        return velocities

    def _tolerances_before_positions(
        self, values: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        relative, absolute = np.full(values.shape, 1e-13), np.full(values.shape, tolerance)
        if self._mutates:
            relative[self._m] = tolerance
            held = np.exp(np.minimum(values[self._z] - values[self._s], 0))
            absolute[self._m] = _LEAST_INFLOW + tolerance * np.minimum(held, _DEPTH)
        return relative, absolute

    def tolerances(self, values: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the relative and the absolute tolerances."""
        relative, absolute = self._tolerances_before_positions(values, tolerance)
        widths = np.array([axis.high - axis.low for axis in self.scenario.axes])[:, None]
        # Far from 0, the digits that matter are the last ones.
        relative[self.positions] += tolerance * widths / np.maximum(np.abs(values[self.positions]), widths)
        absolute[self.positions] *= _DEPTH * widths
        return relative, absolute

    def _within_walls(self, values: np.ndarray) -> np.ndarray:
        inside, walled = values.copy(), [axis.has_walls for axis in self.scenario.axes]
        inside[self.positions][walled] = self.states_of(values)[-len(walled) :][walled]
        return inside

    def settled(self, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values to go on from after a step, and for which paths they differ from `after`."""
        values = self._within_walls(after)
        changed = (values[self.positions] != after[self.positions]).any(axis=0)
        if self._mutates:
            logs = self._logs(after)
            is_fading = (before[self._m] >= _FOLDED_AT) & (after[self._m] < _FOLDED_AT)
            folded = (is_fading | (np.abs(self._scales(logs) - after[self._s]) > _MOST_DRIFT)).any(axis=0)
            if folded.any():
                values[:, folded] = self._from_logs(logs[:, folded], values[self.positions][:, folded])
            changed |= folded
        return values, changed

    def check(self, t: np.ndarray, values: np.ndarray) -> Coefficients:
        """Return the coefficients, or raise if they are not sound."""
        source, at = self.scenario.source, self._coefficients(t, values)[1]
        for fault, where in at.faults().items():
            if not fault.startswith("motion.diffusion"):
                when = t[np.broadcast_to(where, t.shape)].min()
                raise RunError(
                    f"{source}: {fault} at t = {when:.4g}; keep it in bounds with min(...) or max(...)"
                )
        if self.scenario.terms.jumps.negative_fitness == "error" and np.any(clipped := at.is_clipped()):
            when = t[np.broadcast_to(clipped, t.shape)].min()
            raise RunError(
                f"{source}: {KEY}: fitness is negative at t = {when:.4g}; {remedy_of_refusal(self.scenario)}"
            )
        return at
