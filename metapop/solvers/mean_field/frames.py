"""Paths at the recorded times."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from metapop.dynamics.coefficients import fault_of
from metapop.errors import RunError
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.enclosures import JUMPING
from metapop.formulas.expression import walk
from metapop.formulas.features import switch_times
from metapop.scenario import Scenario
from metapop.solvers.common.solution import Solution, Tallied, from_frames, tallied_of
from metapop.solvers.mean_field.steppers import Stepper, Stretch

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


def solution_of(stepper: Stepper, frames: list[Tallied], weights: np.ndarray) -> Solution:
    """Return the tallies as a solution, with what the stepper logged of mutation, and no errors yet."""
    times, log = np.array(stepper.flow.scenario.record.times), stepper.log
    solution = from_frames(times, frames)
    solution.certain = frozenset(name for name, spread in solution.spreads.items() if not spread.any())
    # The ends of a stretch are taken a little inside it.
    solution.clipped = float(f"{weights @ log.time_clipped / times[-1]:.8g}")
    solution.jumps, solution.facts = weights @ log.jumps, {"starts": len(weights)}
    return solution


def switches_with_state(scenario: Scenario) -> bool:
    parts = walk(formula.node for formula in scenario.terms.formulas())
    return any(part.op in JUMPING | {"slope"} and part.uses & {"x", "y"} for part in parts)
