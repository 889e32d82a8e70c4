"""The means over paths that affect each other, with their errors.

An error of the sample feeds back through the mean. So the run that checks the steps also takes each batch of
the sample as a metapopulation of its own, and their scatter includes that.
"""

import numpy as np

from metapop import progress
from metapop.scenario import Scenario
from metapop.scenario.grids import bin_states
from metapop.solvers.common.aims import widened
from metapop.solvers.common.solution import Solution, moments_of, tally_states
from metapop.solvers.mean_field.frames import (
    quantities_at,
    solution_of,
    switches_with_state,
    values_at_frames,
)
from metapop.solvers.mean_field.interaction import CoupledFlow, SharedStepDormandPrince
from metapop.solvers.mean_field.sample import BATCHES, STANDARD_ERRORS, Sample
from metapop.solvers.mean_field.steppers import Settings
from metapop.solvers.one_cell.thin_tails import hold_great_errors

# The tolerances of a run and of its check: for a few starts, and for many.
_OF_FEW, _OF_MANY, _FEW = (1e-10, 1e-8), (1e-7, 3e-6), 256
# As shares of the run, where paths meet switches or walls at ever other times: steps that need no check.
_AT_SWITCHES = 1 / 8192, 1 / 2048
_WORTH_A_WARNING = 1e-6


def coupled_methods(scenario: Scenario, paths: int) -> list[list[Settings]]:
    """Return the settings of a run and its check to try, each pair if the one before stalls."""
    tolerances = _OF_FEW if paths <= _FEW else _OF_MANY
    has_switches = switches_with_state(scenario)
    has_switches |= scenario.motion.happens and any(axis.has_walls for axis in scenario.axes)
    methods = [[Settings(tolerance) for tolerance in tolerances]] * (not has_switches or paths <= _FEW)
    return methods + [list(map(Settings, _OF_MANY, _AT_SWITCHES))] * has_switches


def solve_coupled(
    scenario: Scenario,
    starts: np.ndarray,
    weights: np.ndarray,
    sample: Sample | None,
    tight: Settings,
    loose: Settings,
) -> tuple[Solution, float]:
    """Return the solution, and the number of evaluations."""
    flow, check = (CoupledFlow(scenario, weights, groups) for groups in (1, BATCHES if sample else 1))
    steppers = (
        SharedStepDormandPrince(flow, tight, len(weights)),
        SharedStepDormandPrince(check, loose, len(weights)),
    )
    times, frames, grains, counts = np.array(scenario.record.times), [], [], []
    errors: list[list[np.ndarray]] = []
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
            errors[-1].append(error)
        grains.append(_density_error(scenario, frames[-1][1]["density"], others, batches))
        count, checked = flow.replacements_of(ours)[0], check.replacements_of(theirs)
        counts.append((count, abs(count - checked.mean()) + _scatter(checked)))
        progress.advance(1 / len(times))

    solution = solution_of(steppers[0], frames, shares)
    for name, own in zip(solution.means, np.transpose(errors, (1, 2, 0)), strict=True):
        solution.errors[name], solution.spread_errors[name] = (
            widened(error) + loose.tolerance * np.ptp(solution.means[name]) for error in own
        )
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
