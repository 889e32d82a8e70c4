"""Paths at the recorded times."""

from collections.abc import Iterator

import numpy as np

from metapop.dynamics.coefficients import fault_of
from metapop.errors import RunError
from metapop.formulas.arithmetic import Evaluator
from metapop.scenario import Scenario
from metapop.solvers.common.aims import widened
from metapop.solvers.common.solution import Solution, tallied_of


def quantities_at(scenario: Scenario, states: np.ndarray, t: np.ndarray | float) -> Iterator[np.ndarray]:
    """Yield each quantity, in the shape of a row of the states."""
    d = len(scenario.strategies)
    point = Evaluator(x=states[:d], y=states[d:], t=t)
    for formula in tallied_of(scenario).values():
        values = np.broadcast_to(point(formula.node), states.shape[1:])
        if not (are_finite := np.isfinite(values)).all():
            when = np.broadcast_to(t, values.shape)[~are_finite].min()
            raise RunError(
                f"{scenario.source}: {fault_of(formula)} at t = {when:.4g}; guard it with where(...)"
            )
        yield values


def solution_of(
    scenario: Scenario,
    tallies: list[np.ndarray],
    grids: list[dict[str, np.ndarray]],
    tolerance: float,
    weights: np.ndarray,
    integrals: np.ndarray,
) -> Solution:
    """Return the solution from the tallies and the grids at each time.

    A tally is by (quantity, kind, mean or spread). The kinds are the value, its difference from a looser run,
    and the error of the sample. No error is below the `tolerance` times the range of the mean. The
    `integrals` are by path: the number of jumps, and the share of the run for which a rate was clipped.
    """
    stacked = {name: np.array([frame[name] for frame in grids]) for name in grids[0]}
    solution = Solution(np.array(scenario.record.times), {}, {}, stacked, facts={"starts": len(weights)})
    for name, (moments, from_steps, from_starts) in zip(
        tallied_of(scenario), np.transpose(tallies, (1, 2, 3, 0)), strict=True
    ):
        solution.means[name], solution.spreads[name] = moments
        solution.errors[name], solution.spread_errors[name] = (
            widened(from_steps[kind]) + from_starts[kind] + tolerance * np.ptp(moments[0])
            for kind in range(2)
        )
    solution.certain = frozenset(name for name, spread in solution.spreads.items() if not spread.any())
    if len(integrals):
        solution.jumps, clipped = integrals @ weights
        solution.clipped = min(1.0, float(f"{clipped:.6g}"))
    return solution
