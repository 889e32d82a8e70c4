"""The deterministic model: the limit of small, frequent jumps, with no noise in space."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.integrate import DOP853

from metapop.accuracy.switches import switch_times
from metapop.errors import Mistake, RunError, scenario_error
from metapop.scenario import Scenario
from metapop.theory.coefficients import Coefficients
from metapop.theory.marching import intervals_to_follow_time
from metapop.theory.solution import Solution, from_frames, left_out, tally_states
from metapop.theory.start import Start

_STARTS = 8192
_TIGHT, _LOOSE = 1e-10, 1e-7
_MOST_EVALUATIONS = 400_000


def solve_replicator_mutator(scenario: Scenario) -> Solution:
    try:
        states, weights, is_exact = _starts(scenario)
    except Mistake as mistake:
        raise scenario_error(scenario.source, [mistake]) from None
    times, flow = np.array(scenario.record.times), _Flow(scenario)
    solution, check = (
        from_frames(
            times,
            [
                tally_states(scenario, now, weights, t)
                for t, now in zip(times, flow.paths(states, rtol), strict=True)
            ],
        )
        for rtol in (_TIGHT, _LOOSE)
    )
    for name, means in solution.means.items():
        if not np.isfinite(means).all():
            formula, time = scenario.observables[name], times[np.isfinite(means).argmin()]
            raise RunError(
                f'{scenario.source}: {formula.key}: "{formula.text}" is not finite at t = {time:.4g}; '
                "guard it with where(...)"
            )
        from_starts = 0 if is_exact else 2 * solution.spreads[name] / np.sqrt(len(weights))
        solution.errors[name] = np.abs(means - check.means[name]) + from_starts
    solution.warnings = left_out(scenario)
    if scenario.motion.is_random:
        solution.warnings.append("motion.diffusion: is left out, since this model is deterministic")
    if flow.was_clipped:
        solution.warnings.append(
            "mutation.negative_fitness: fitness was negative, and the mutation rate there was 0"
        )
    solution.facts = {"starts": len(weights)}
    return solution


def _starts(scenario: Scenario) -> tuple[np.ndarray, np.ndarray, bool]:
    """States, their weights, and whether they are all of ρ₀ and not just a fixed sample of it."""
    if atoms := Start(scenario).atoms():
        return *atoms, True
    return scenario.initial.starts(0, np.arange(1, _STARTS + 1)), np.full(_STARTS, 1 / _STARTS), False


class _Flow:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._strategies = scenario, len(scenario.strategies)
        self.was_clipped = False
        self._evaluations = 0

    def _confined(self, state: np.ndarray) -> np.ndarray:
        x, y = np.maximum(state[: self._strategies], 0), state[self._strategies :]
        places = [
            row.clip(axis.low, axis.high) if axis.boundary == "reflect" else axis.confine(row)
            for axis, row in zip(self._scenario.axes, y, strict=True)
        ]
        return np.vstack([x / x.sum(axis=0), *places])

    def _rates(self, t: float, flat: np.ndarray) -> np.ndarray:
        scenario, d = self._scenario, self._strategies
        state = self._confined(flat.reshape(len(scenario.state_names), -1))
        x, y, rates = state[:d], state[d:], np.empty_like(state)
        at = Coefficients(scenario, list(x), list(y), t)
        mean = sum(xk * f for xk, f in zip(x, at.fitness, strict=True))
        for k, fitness in enumerate(at.fitness):
            rates[k] = x[k] * (fitness - mean)
        for pair, rate, fraction in at.jumps():
            rates[pair.source] -= (flux := rate * fraction * x[pair.source])
            rates[pair.target] += flux
        for k, axis in enumerate(scenario.axes):
            drift = at.drift(k)
            is_held = ((y[k] <= axis.low) & (drift < 0)) | ((y[k] >= axis.high) & (drift > 0))
            rates[d + k] = np.where(is_held & (axis.boundary == "reflect"), 0, drift)
        self._evaluations += 1
        self._last = at
        return rates.ravel()

    def _check(self, t: float) -> None:
        """The last evaluation of a step is at its end."""
        source = self._scenario.source
        if fault := next((f for f in self._last.faults() if not f.startswith("motion.diffusion")), None):
            raise RunError(f"{source}: {fault} at t = {t:.4g}; keep it in bounds with min(...) or max(...)")
        self.was_clipped |= bool(np.any(self._last.is_clipped()))
        if self.was_clipped and self._scenario.mutation.negative_fitness == "error":
            raise RunError(
                f"{source}: mutation.negative_fitness: fitness is negative at t = {t:.4g}; "
                'add a constant to every payoff, or choose "clip" to make the mutation rate 0 there'
            )

    def paths(self, starts: np.ndarray, rtol: float) -> Iterator[np.ndarray]:
        """The states at each recorded time."""
        scenario, state, pending = self._scenario, starts.ravel(), list(self._scenario.record.times[:0:-1])
        duration, self._evaluations = scenario.run.duration, 0
        # Without inflow, a frequency is followed by its ratio however rare it is.
        floors = [1e-18 if scenario.mutation.happens else 1e-290] * self._strategies
        floors += [rtol * (axis.high - axis.low) / 10 for axis in scenario.axes]
        limits = {"rtol": rtol, "atol": np.repeat(floors, starts.shape[1])}
        longest = duration / max(32, intervals_to_follow_time(scenario))
        yield starts
        for begin, end in pairwise(np.union1d([0, duration], switch_times(scenario))):
            inset = 1e-12 * (end - begin)

            def rates(
                t: float, flat: np.ndarray, low: float = begin + inset, high: float = end - inset
            ) -> np.ndarray:
                with np.errstate(all="ignore"):
                    return self._rates(min(max(t, low), high), flat)

            rates(begin, state)
            self._check(begin)
            stepper = DOP853(
                rates,
                begin,
                state,
                end,
                max_step=longest,
                first_step=min(longest, end - begin) / 64,
                **limits,
            )
            while stepper.status == "running":
                with np.errstate(all="ignore"):
                    stepper.step()
                self._check(stepper.t)
                if stepper.status == "failed" or self._evaluations > _MOST_EVALUATIONS:
                    raise RunError(
                        f"{scenario.source}: the equation cannot be followed past t = {stepper.t:.4g}, since "
                        "its rates grow without bound or keep switching; smooth the formulas, or simulate"
                    )
                if pending and pending[-1] <= stepper.t:
                    between = stepper.dense_output()
                    while pending and pending[-1] <= stepper.t:
                        yield self._confined(between(pending.pop()).reshape(starts.shape))
            state = stepper.y
