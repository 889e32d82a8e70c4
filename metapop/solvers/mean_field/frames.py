"""Paths at the recorded times."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from metapop.dynamics.coefficients import fault_of
from metapop.errors import RunError
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.features import switch_times
from metapop.scenario import Scenario
from metapop.solvers.common.aims import widened
from metapop.solvers.common.solution import Solution, Tallied, from_frames, tallied_of
from metapop.solvers.mean_field.steppers import Settings, Stepper, Stretch

# A method; its settings, and the looser ones that check it.
Method = tuple[type[Stepper], Settings, Settings]
_MOST_RECORDED = 10_000_000


def quantities_at(scenario: Scenario, states: np.ndarray, t: float) -> Iterator[np.ndarray]:
    d = len(scenario.strategies)
    point = Evaluator(x=states[:d], y=states[d:], t=t)
    for formula in tallied_of(scenario).values():
        values = np.broadcast_to(point(formula.node), states.shape[1])
        if not np.isfinite(values).all():
            raise RunError(f"{scenario.source}: {fault_of(formula)} at t = {t:.4g}; guard it with where(...)")
        yield values


def values_at_frames(stepper: Stepper, starts: np.ndarray) -> Iterator[np.ndarray]:
    flow, scenario = stepper.flow, stepper.flow.scenario
    values, times = flow.values_of(starts), np.array(scenario.record.times)
    switches = switch_times(scenario.terms.formulas(), scenario.run.duration)
    ends = np.union1d([*times[:: max(1, _MOST_RECORDED // values.size)], times[-1]], switches)
    yield values
    for begin, end in pairwise(ends):
        stretch = Stretch(begin, end, times[slice(*np.searchsorted(times, [begin, end], side="right"))])
        with np.errstate(all="ignore"):
            stepper.check(np.full(values.shape[1], stretch.inside(begin)), values)
            values, recorded = stepper.across(stretch, values)
        yield from (recorded[:, frame] for frame in range(len(stretch.frames)))


def solution_of(
    stepper: Stepper, frames: list[Tallied], weights: np.ndarray, errors: list[list[Any]], tolerance: float
) -> Solution:
    """Return the tallies as a solution, with what the stepper logged of mutation.

    `errors` are by (time, quantity, origin, mean or spread). The first origin is the difference from the run
    with the looser `tolerance`, and the second is the sample.
    """
    times, log = np.array(stepper.flow.scenario.record.times), stepper.log
    solution = from_frames(times, frames)
    for name, (from_steps, from_starts) in zip(
        solution.means, np.transpose(errors, (1, 2, 3, 0)), strict=True
    ):
        least = tolerance * np.ptp(solution.means[name])
        solution.errors[name], solution.spread_errors[name] = (
            widened(from_steps[kind]) + from_starts[kind] + least for kind in range(2)
        )
    solution.certain = frozenset(name for name, spread in solution.spreads.items() if not spread.any())
    # The ends of a stretch are taken a little inside it.
    solution.clipped = float(f"{weights @ log.time_clipped / times[-1]:.8g}")
    solution.jumps, solution.facts = weights @ log.jumps, {"starts": len(weights)}
    return solution
