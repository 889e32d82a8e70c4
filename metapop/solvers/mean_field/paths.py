"""The means over all paths, with their errors."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from metapop import progress
from metapop.errors import RunError
from metapop.formulas.expression import walk
from metapop.formulas.features import DISCONTINUOUS
from metapop.scenario import Scenario
from metapop.scenario.describe import counted
from metapop.solvers.common.aims import worst_error
from metapop.solvers.common.solution import Solution, moments_of, tally_states
from metapop.solvers.common.start import Start
from metapop.solvers.mean_field.coupled_paths import SharedStepDormandPrince, solve_coupled
from metapop.solvers.mean_field.flow import Flow
from metapop.solvers.mean_field.frames import (
    Method,
    quantities_at,
    solution_of,
    values_at_frames,
)
from metapop.solvers.mean_field.sample import Sample, Source
from metapop.solvers.mean_field.steppers import DormandPrince, Lsoda, Settings, StalledError
from metapop.solvers.one_cell.thin_tails import resampling_selects

_LSODA: Method = Lsoda, Settings(1e-11), Settings(1e-9)
_DORMAND_PRINCE: Method = DormandPrince, Settings(1e-9), Settings(1e-7)
# For a path that slides along a switch, and crosses it at every step however short.
_SLIDING: Method = DormandPrince, Settings(1e-7, 1 / 8192), Settings(1e-6, 1 / 2048)
_COUPLED_FEW: Method = SharedStepDormandPrince, Settings(1e-10), Settings(1e-8)
_COUPLED_MANY: Method = SharedStepDormandPrince, Settings(1e-7), Settings(3e-6)
# For coupled paths that meet switches or walls at ever other times.
_COUPLED_AT_SWITCHES: Method = SharedStepDormandPrince, Settings(1e-7, 1 / 8192), Settings(3e-6, 1 / 2048)
_FEW_PATHS, _FEW_COUPLED = 4, 256
_MOST_IN_BAND = 50_000_000
_FIRST_SAMPLE, _MOST_NUMBERS, _NEAR_THE_AIM = 2**13, 2**21, 3
# In rates of one number, of which a core works out some 2e7 a second.
_PER_RECORDED, _FOR_DENSITY, _MOST_WORK = 2, 1.5e8, 6e8
# A density's error in L¹.
_GRAINY = 0.1
# The shares of each tail that are given up in turn.
_LEFT_OUT = 0.0, 1e-10, 1e-5


def follow_paths(scenario: Scenario, for_density: bool = False, tolerance: float | None = None) -> Solution:
    """Solve along paths, with no diffusion, and with mutation as a steady flow."""
    start = Start(scenario)
    if atoms := start.atoms():
        return _followed(scenario, *atoms, None)[0]
    # Far out in a tail, where nobody is ever drawn, the formulas need not make sense.
    faults = []
    for left_out in _LEFT_OUT:
        try:
            sources = [Source.of(scenario, *part, left_out) for part in start.parts]
            solution = _from_samples(scenario, sources, for_density, tolerance)
        except RunError as fault:
            faults.append(fault)
            continue
        if left_out == _LEFT_OUT[-1] or (left_out and resampling_selects(scenario)):
            reason = str(faults[-1]).removeprefix(f"{scenario.source}: ")
            solution.warnings.append(
                f"initial: the last {left_out:g} of each tail is left out; there, {reason}"
            )
        return solution
    raise faults[-1]


def _from_samples(
    scenario: Scenario, sources: list[Source], for_density: bool, tolerance: float | None
) -> Solution:
    """Take ever larger samples, until the errors are small or the next would take too long."""
    sample = Sample(scenario, sources, _FIRST_SAMPLE)
    while True:
        solution, work = _followed(scenario, sample.states, sample.weights, sample)
        work += _PER_RECORDED * sample.states.size * len(solution.times)
        # Without interaction a mesh follows anyway, and meets a tolerance more cheaply.
        worst = worst_error(scenario, solution, tolerance if scenario.interaction else None).times_aim
        times = 2 if worst < _NEAR_THE_AIM else 4
        is_grainy = (
            for_density and solution.density_error is not None and solution.density_error.max() > _GRAINY
        )
        if worst <= 1 and is_grainy:
            times, most_work = 4, _FOR_DENSITY
        else:
            most_work = _MOST_WORK * (worst > 1)
        if times * work > most_work or times * sample.states.size > _MOST_NUMBERS:
            return solution
        sample = sample.larger(times)


def _followed(
    scenario: Scenario, states: np.ndarray, weights: np.ndarray, sample: Sample | None
) -> tuple[Solution, float]:
    """Return the solution, and the number of evaluations."""
    flow = Flow(scenario)
    solve = partial(solve_coupled, scenario) if scenario.interaction else partial(_solve_independent, flow)

    def attempt(method: Method) -> tuple[Solution, float]:
        # Three passes through the time: two steppers, and the tally.
        with progress.stage(f"following {counted(len(weights), 'path')}", 3):
            return solve(method, states, weights, sample)

    *methods, last = _methods(flow, states)
    for method in methods:
        with suppress(StalledError):
            return attempt(method)
    return attempt(last)


def _methods(flow: Flow, states: np.ndarray) -> list[Method]:
    """Return the methods to try, each if the one before stalls."""
    scenario, (rows, count) = flow.scenario, flow.values_of(states).shape
    has_switches = _switches_with_state(scenario)
    if scenario.interaction:
        has_switches |= scenario.motion.happens and any(axis.has_walls for axis in scenario.axes)
        if count <= _FEW_COUPLED:
            return [_COUPLED_FEW] + [_COUPLED_AT_SWITCHES] * has_switches
        return [_COUPLED_AT_SWITCHES if has_switches else _COUPLED_MANY]
    methods = [_LSODA, _DORMAND_PRINCE] if count <= _FEW_PATHS else [_DORMAND_PRINCE, _LSODA]
    methods = methods if 3 * rows**2 * count <= _MOST_IN_BAND else [_DORMAND_PRINCE]
    return methods + [_SLIDING] * has_switches


def _switches_with_state(scenario: Scenario) -> bool:
    parts = walk(formula.node for formula in scenario.terms.formulas())
    return any(part.op in DISCONTINUOUS | {"slope"} and part.uses & {"x", "y"} for part in parts)


def _solve_independent(
    flow: Flow, method: Method, starts: np.ndarray, weights: np.ndarray, sample: Sample | None
) -> tuple[Solution, float]:
    (stepper_type, tight, loose), scenario = method, flow.scenario
    times, frames, grains = np.array(scenario.record.times), [], []
    errors: list[list[Any]] = []
    steppers = [stepper_type(flow, settings, len(weights)) for settings in (loose, tight)]
    rough, close = (map(flow.states_of, values_at_frames(stepper, starts)) for stepper in steppers)
    for t, *both in zip(times, rough, close, strict=True):
        other, states = both if t else (starts, starts)
        frames.append(tally_states(scenario, states, weights, t))
        grains.append(sample.density_error(states) if sample else 0.0)
        errors.append([])
        progress.advance(1 / len(times))
        pairs = zip(quantities_at(scenario, states, t), quantities_at(scenario, other, t), strict=True)
        for (name, (mean, spread)), (values, check) in zip(frames[-1][0].items(), pairs, strict=True):
            change = np.abs(np.subtract((mean, spread), moments_of(check, weights)))
            # Errors of single paths may cancel by chance in one mean.
            change += weights @ (np.abs(values - check) + 1e-13 * np.abs(values))
            errors[-1].append([change, sample.errors(name, values, mean, spread) if sample else (0, 0)])
    solution = solution_of(steppers[-1], frames, weights, errors, loose.tolerance)
    solution.density_error = np.array(grains) if sample else None
    return solution, flow.work
