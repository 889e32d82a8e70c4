"""Relaxation and resampling along paths: each feels the mean of all, and exact copies only change its weight.

No mesh blurs them, so a thin tail that resampling multiplies is as thin as it should be.
"""

from typing import Any

import numpy as np

from metapop import progress
from metapop.scenario import Scenario
from metapop.scenario.grids import bin_states
from metapop.solvers.common.aims import widened
from metapop.solvers.common.solution import Solution, moments_of, tally_states
from metapop.solvers.mean_field.flow import Flow
from metapop.solvers.mean_field.frames import (
    Method,
    quantities_at,
    solution_of,
    values_at_frames,
)
from metapop.solvers.mean_field.sample import BATCHES, STANDARD_ERRORS, Sample
from metapop.solvers.mean_field.steppers import DormandPrince, Stretch
from metapop.solvers.one_cell.thin_tails import hold_great_errors

# A frequency is held here rather than lost. If it then gets back to the second, it does so too early.
_RAREST, _RETURNED = 1e-290, 1e-12
# A strategy that only several mutations lead to starts as a high power of t, which no step follows.
_LEAST_BY_MUTATION = 1e-30
_WORTH_A_WARNING = 1e-6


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


def solve_coupled(
    scenario: Scenario, method: Method, starts: np.ndarray, weights: np.ndarray, sample: Sample | None
) -> tuple[Solution, float]:
    """Return the solution, and the number of evaluations.

    An error of the sample feeds back through the mean. So the run that checks the steps also takes each batch
    of the sample as a metapopulation of its own, and their scatter includes that.
    """
    stepper_type, tight, loose = method
    flow, check = (CoupledFlow(scenario, weights, groups) for groups in (1, BATCHES if sample else 1))
    steppers = stepper_type(flow, tight, len(weights)), stepper_type(check, loose, len(weights))
    times, frames, grains, counts = np.array(scenario.record.times), [], [], []
    errors: list[list[Any]] = []
    for t, ours, theirs in zip(times, *(values_at_frames(one, starts) for one in steppers), strict=True):
        states, others = (flow.states_of(ours), check.states_of(theirs)) if t else (starts, starts)
        shares, batches = flow.weights_of(ours)[0], check.weights_of(theirs)
        frames.append(tally_states(scenario, states, shares, t))
        errors.append([])
        pairs = zip(quantities_at(scenario, states, t), quantities_at(scenario, others, t), strict=True)
        for (name, (mean, spread)), (values, checked) in zip(frames[-1][0].items(), pairs, strict=True):
            error = _errors(mean, spread, checked.reshape(batches.shape), batches)
            error += 1e-13 * shares @ np.abs(values)
            if sample:
                error = np.maximum(error, sample.errors(name, values, mean, spread, shares))
            else:
                # Errors of single paths may cancel by chance in one mean.
                error += (
                    shares @ np.abs(values - checked) + np.abs((shares - batches[0]) * (values - mean)).sum()
                )
            errors[-1].append([error, (0, 0)])
        grains.append(_density_error(scenario, frames[-1][1]["density"], others, batches))
        count, checked = flow.replacements_of(ours)[0], check.replacements_of(theirs)
        counts.append((count, abs(count - checked.mean()) + _scatter(checked)))
        progress.advance(1 / len(times))

    solution = solution_of(steppers[0], frames, shares, errors, loose.tolerance)
    if counter := (term := scenario.terms.resampling) and term.counter:
        solution.means[counter], error = np.transpose(counts)
        solution.errors[counter] = widened(error) + loose.tolerance * solution.means[counter]
    solution.density_error = np.array(grains) if sample else None
    hold_great_errors(scenario, solution)
    if flow.returned > _WORTH_A_WARNING:
        solution.warnings.append(
            "game: a frequency falls below 1e-290, the least that is followed, so its return comes too early "
            "and the frequencies may be off by up to 1; shorten run.duration, or simulate"
        )
    return solution, flow.work + check.work


def _scatter(by_batch: np.ndarray) -> float:
    return STANDARD_ERRORS * by_batch.std(ddof=1) / len(by_batch) ** 0.5 if len(by_batch) > 1 else 0.0


def _errors(mean: float, spread: float, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the errors of a mean and a spread, from the check's values and weights by (batch, path)."""
    means, spreads = np.transpose([moments_of(*batch) for batch in zip(values, weights, strict=True)])
    of_variance = abs(spread**2 - np.mean(spreads**2)) + _scatter(spreads**2)
    of_spread = min(of_variance / spread if spread else np.inf, np.sqrt(of_variance))
    return np.array([abs(mean - means.mean()) + _scatter(means), of_spread])


def _density_error(scenario: Scenario, density: np.ndarray, states: np.ndarray, weights: np.ndarray) -> float:
    """Estimate the density's L¹ error from each half of the batches."""
    if len(weights) == 1:
        return 0.0
    halves = zip(np.hsplit(states, 2), np.split(2 * weights.ravel() / len(weights), 2), strict=True)
    return max(np.abs(bin_states(scenario, *half)["density"] - density).sum() for half in halves)
