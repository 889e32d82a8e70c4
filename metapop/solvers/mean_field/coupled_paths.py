"""Relaxation and resampling along paths: each feels the mean of all, and exact copies only change its weight.

No mesh blurs them, so a thin tail that resampling multiplies is as thin as it should be.
"""

from contextlib import suppress

import numpy as np

from metapop.dynamics.coefficients import shaping_formulas
from metapop.formulas.expression import walk
from metapop.formulas.features import DISCONTINUOUS
from metapop.scenario import Scenario
from metapop.scenario.grids import bin_states
from metapop.solvers.common.aims import widened
from metapop.solvers.common.solution import Solution, moments_of, tallied_of
from metapop.solvers.mean_field.coupled_flow import CoupledFlow
from metapop.solvers.mean_field.faults import StalledError
from metapop.solvers.mean_field.frames import quantities_at, solution_of
from metapop.solvers.mean_field.sample import BATCHES, STANDARD_ERRORS, Sample
from metapop.solvers.mean_field.shared_steps import Settings, SharedSteps
from metapop.solvers.one_cell.thin_tails import hold_great_errors

# Settings, and the looser ones that check them.
_FEW, _MANY = (Settings(1e-10), Settings(1e-8)), (Settings(1e-7), Settings(3e-6))
# For paths that meet switches or walls at ever other times.
_AT_SWITCHES = Settings(1e-7, 1 / 8192), Settings(3e-6, 1 / 2048)
_FEW_PATHS = 256
_WORTH_A_WARNING = 1e-6


def solve_coupled(
    scenario: Scenario, starts: np.ndarray, weights: np.ndarray, sample: Sample | None
) -> tuple[Solution, float]:
    """Return the solution, and the number of evaluations."""
    parts = walk(formula.node for formula in shaping_formulas(scenario))
    has_switches = any(part.op in DISCONTINUOUS | {"slope"} and part.uses & {"x", "y"} for part in parts)
    has_switches |= scenario.motion.happens and any(axis.has_walls for axis in scenario.axes)
    is_few = len(weights) <= _FEW_PATHS
    if not has_switches:
        return _solved(scenario, starts, weights, sample, *(_FEW if is_few else _MANY))
    if is_few:
        with suppress(StalledError):
            return _solved(scenario, starts, weights, sample, *_FEW)
    return _solved(scenario, starts, weights, sample, *_AT_SWITCHES)


def _solved(
    scenario: Scenario,
    starts: np.ndarray,
    weights: np.ndarray,
    sample: Sample | None,
    tight: Settings,
    loose: Settings,
) -> tuple[Solution, float]:
    """Solve twice. An error of the sample feeds back through the mean.

    So the run that checks the steps also takes each batch of the sample as a metapopulation of its own, and
    their scatter includes that.
    """
    flow, check = (CoupledFlow(scenario, weights, groups) for groups in (1, BATCHES if sample else 1))
    runs = SharedSteps(flow, tight).frames(starts), SharedSteps(check, loose).frames(starts)
    tallies, grids, grains, counts = [], [], [], []
    for t, ours, theirs in zip(scenario.record.times, *runs, strict=True):
        states, others = (flow.states_of(ours), check.states_of(theirs)) if t else (starts, starts)
        shares, batches, tally = flow.weights_of(ours)[0], check.weights_of(theirs), []
        both = quantities_at(scenario, states, t), quantities_at(scenario, others, t)
        for name, values, checked in zip(tallied_of(scenario), *both, strict=True):
            mean, spread = moments_of(values, shares)
            error = _errors(mean, spread, checked.reshape(batches.shape), batches)
            error += 1e-13 * shares @ np.abs(values)
            if sample:
                error = np.maximum(error, sample.errors(name, values, mean, spread, shares))
            else:
                # Errors of single paths may cancel by chance in one mean.
                error += (
                    shares @ np.abs(values - checked) + np.abs((shares - batches[0]) * (values - mean)).sum()
                )
            tally.append([(mean, spread), error, (0, 0)])
        tallies.append(np.array(tally))
        grids.append(bin_states(scenario, states, shares))
        grains.append(_density_error(scenario, grids[-1]["density"], others, batches))
        count, checked = flow.replacements_of(ours)[0], check.replacements_of(theirs)
        counts.append((count, abs(count - checked.mean()) + _scatter(checked)))

    solution = solution_of(scenario, tallies, grids, loose.tolerance, shares, ours[flow.integrals])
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
