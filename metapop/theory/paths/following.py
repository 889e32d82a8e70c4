"""The means over all paths, with their errors."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from metapop.accuracy.switches import switch_times
from metapop.errors import RunError
from metapop.formulas.arithmetic import Evaluator
from metapop.scenario import Scenario
from metapop.theory.aims import widened
from metapop.theory.paths.flow import Flow
from metapop.theory.paths.sample import Sample
from metapop.theory.paths.steppers import CrawlError, OwnPace, Stepper, Stretch, Together
from metapop.theory.solution import Solution, from_frames, moments_of, quantities_of, tally_states
from metapop.theory.start import Start

# A method, its tolerance, the looser one that checks it, and the depth to which small values keep digits.
Way = tuple[type[Stepper], float, float, float]
_TOGETHER: Way = Together, 1e-11, 1e-9, 1e-12
_OWN_PACE: Way = OwnPace, 1e-9, 1e-7, 1e-12
# For a path that slides along a switch, and crosses it at every step.
_ROUGH: Way = OwnPace, 2e-7, 2e-6, 1.0
_FEW_PATHS = 4
_MOST_RECORDED, _MOST_IN_BAND = 10_000_000, 50_000_000


def follow_paths(scenario: Scenario) -> Solution:
    """It leaves out diffusion, and takes mutation as a steady flow."""
    if atoms := Start(scenario).atoms():
        sample, (states, weights) = None, atoms
    else:
        sample = Sample(scenario)
        states, weights = sample.states, sample.weights
    flow = Flow(scenario)
    rows, count = flow.values_of(states).shape
    ways = [_TOGETHER, _OWN_PACE] if count <= _FEW_PATHS else [_OWN_PACE, _TOGETHER]
    for way in ways if 3 * rows**2 * count <= _MOST_IN_BAND else [_OWN_PACE]:
        try:
            return _checked(flow, way, states, weights, sample)
        except CrawlError:
            continue
    return _checked(flow, _ROUGH, states, weights, sample)


def _checked(
    flow: Flow, way: Way, starts: np.ndarray, weights: np.ndarray, sample: Sample | None
) -> Solution:
    (method, tight, loose, depth), scenario = way, flow.scenario
    times, frames, errors = np.array(scenario.record.times), [], []
    rough, close = (_states(method(flow, tolerance, depth), starts) for tolerance in (loose, tight))
    for t, other, states in zip(times, rough, close, strict=True):
        frames.append(tally_states(scenario, states, weights, t))
        errors.append([])
        for values, check in zip(_values(scenario, states, t), _values(scenario, other, t), strict=True):
            change = np.abs(np.subtract(moments_of(values, weights), moments_of(check, weights)))
            # Errors of single paths may cancel by chance in one mean.
            change += weights @ np.abs(values - check) + 1e-13 * np.abs(values).max()
            errors[-1].append([change, sample.errors(values) if sample else (0, 0)])
    solution = from_frames(times, frames)
    for name, (from_steps, from_starts) in zip(
        solution.means, np.transpose(errors, (1, 2, 3, 0)), strict=True
    ):
        solution.errors[name], solution.spread_errors[name] = (
            widened(from_steps[kind]) + from_starts[kind] + loose * np.ptp(solution.means[name]) for kind in range(2)
        )
    solution.certain = frozenset(name for name, spread in solution.spreads.items() if not spread.any())
    solution.clipped, solution.facts = (
        float(flow.was_clipped and bool(scenario.mutation.pairs)),
        {"starts": len(weights)},
    )
    return solution


def _values(scenario: Scenario, states: np.ndarray, t: float) -> Iterator[np.ndarray]:
    d = len(scenario.strategies)
    point = Evaluator(x=states[:d], y=states[d:], t=t)
    for formula in quantities_of(scenario).values():
        values = np.broadcast_to(point(formula.node), states.shape[1])
        if not np.isfinite(values).all():
            raise RunError(
                f'{scenario.source}: {formula.key}: "{formula.text}" is not finite at t = {t:.4g}; '
                "guard it with where(...)"
            )
        yield values


def _states(stepper: Stepper, starts: np.ndarray) -> Iterator[np.ndarray]:
    """At each recorded time."""
    flow, scenario = stepper.flow, stepper.flow.scenario
    values, times = flow.values_of(starts), np.array(scenario.record.times)
    ends = np.union1d([*times[:: max(1, _MOST_RECORDED // values.size)], times[-1]], switch_times(scenario))
    yield starts
    for begin, end in pairwise(ends):
        stretch = Stretch(begin, end, times[slice(*np.searchsorted(times, [begin, end], side="right"))])
        with np.errstate(all="ignore"):
            flow.check(np.full(values.shape[1], stretch.inside(begin)), values)
            values, recorded = stepper.across(stretch, values)
        yield from (flow.states_of(recorded[:, frame]) for frame in range(len(stretch.frames)))
