"""Where resampling favours some subpopulations, two solutions that once parted may meet again, both wrong.

Each has then lost the same thin tail, or grown the same false one. So they are compared at times between
the recorded ones too, and an error that has once been great is taken to stay so.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from metapop.scenario import Scenario
from metapop.solvers.common.solution import Solution

_LOOKS = 32
# A great error: as a share of the most that a frequency varies, over subpopulations or time; and the least.
_GREAT, _LEAST_GREAT = 0.2, 0.02


def resampling_selects(scenario: Scenario) -> bool:
    """Return whether resampling can multiply some frequencies at the cost of others."""
    rates = term.rates if (term := scenario.terms.resampling) else ()
    return any(formula.node.uses & {"x", "y"} for formula in rates)


def with_tail_check(scenario: Scenario, solve: Callable[[Scenario], Solution]) -> Solution:
    if not resampling_selects(scenario):
        return solve(scenario)
    recorded, looks = np.array(scenario.record.times), np.linspace(0, scenario.run.duration, _LOOKS + 1)
    looks = looks[np.abs(looks[:, None] - recorded).min(axis=1) > 0.51 * looks[1]]
    times = np.union1d(recorded, looks[looks < recorded[-1]])
    solution = solve(replace(scenario, record=replace(scenario.record, times=tuple(times.tolist()))))
    if (is_lost := hold_great_errors(scenario, solution)).any():
        solution.warnings.append(
            f"{scenario.interaction}: from t = {times[is_lost.argmax()]:.3g} on, the solution is not to be "
            f"trusted, since {scenario.interaction} multiplies a tail of the density that is too thin to "
            "follow; shorten run.duration"
        )
    return solution.at(recorded)


def _variation(solution: Solution, name: str) -> float:
    return max(np.ptp(solution.means[name]), np.max(solution.spreads.get(name, 0.0)))


def hold_great_errors(scenario: Scenario, solution: Solution) -> np.ndarray:
    """Flag the times from the first great error on, and widen their errors to all that each mean varies."""
    great = [
        ~(solution.errors[name] < max(_GREAT * _variation(solution, name), _LEAST_GREAT))
        for name in scenario.strategies
    ]
    great.append(np.broadcast_to(solution.step_error, len(solution.times)) > 1)
    is_lost = np.logical_or.accumulate(np.any(great, axis=0)) & resampling_selects(scenario)
    for errors in (solution.errors, solution.spread_errors):
        for name, own in errors.items():
            whole = 1.0 if name in scenario.strategies else np.fmax(own, _variation(solution, name))
            errors[name] = np.where(is_lost, whole, own)
    if solution.density_error is not None:
        solution.density_error = np.where(is_lost, 2.0, solution.density_error)
    return is_lost
