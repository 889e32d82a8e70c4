"""How a scenario is to be run: its steps, and the kind of bound for thinning."""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from metapop.accuracy.pilot import Pilot, Tolerance, Trial
from metapop.accuracy.switches import switch_times
from metapop.dynamics.mutation import Bound
from metapop.dynamics.program import split_scenario
from metapop.dynamics.rate_bounds import global_bound
from metapop.dynamics.schemes import SCHEMES
from metapop.engine.checks.error_messages import Fault
from metapop.engine.time_grid import TimeGrid
from metapop.scenario import Scenario

FEWEST_STEPS = 256
MOST_CHOSEN_STEPS = 2**20
# By the scheme's order. A thousandth of the spread is a third of a standard error of 100,000 subpopulations.
_AIM = {2: Tolerance(2e-5, 1e-3), 1: Tolerance(5e-4, 5e-3)}
_WARN_ABOVE = Tolerance(2e-3, 2e-2)
# A global bound this many times the rate makes more idle candidates than bounding each step costs.
_LOOSEST_GLOBAL_BOUND = 4
# A local bound is a little above the rate.
_LOCAL_SLACK = 1.25
_MOST_STEPS_TO_PLACE_A_FAULT = 2**16
_OF_SAMPLING = ("agents", "seed", "tolerance")
# The mixing rate times the step. At the first, mixing's reach across cells is within about 2%.
_MIXING_AIM, _MIXING_WARN_ABOVE, _MOST_STEPS_FOR_MIXING = 0.5, 2.0, 4096
_FOR_JUMPS = "so that two candidate jumps in one are rare"


@dataclass(frozen=True, eq=False)
class Plan:
    steps: int
    reason: str
    # Times at which a formula switches, where a step is cut.
    cuts: np.ndarray
    # None where each step is bounded on its own.
    bound: Bound | None
    warnings: tuple[str, ...]

    def grid(self, scenario: Scenario) -> TimeGrid:
        return TimeGrid.of(scenario.run.duration, self.steps, scenario.record.times, self.cuts)


@dataclass(frozen=True)
class _Question:
    """Equal for scenarios that differ only in their size or seed, which have the same plan."""

    identity: str
    scenario: Scenario = field(compare=False)


def make_plan(scenario: Scenario) -> Plan:
    run = {key: value for key, value in scenario.document["run"].items() if key not in _OF_SAMPLING}
    identity = repr([scenario.source, {**scenario.document, "run": run}, scenario.data_digests])
    return _plan(_Question(identity, scenario))


@lru_cache(maxsize=16)
def _plan(question: _Question) -> Plan:
    scenario = question.scenario
    pilot = Pilot(scenario, switch_times(scenario))
    bound = _choose_bound(pilot)
    if steps := scenario.run.steps:
        return Plan(
            steps,
            "as given",
            pilot.cuts,
            bound,
            _judge_steps(pilot, steps, bound) + _mixing_lags(scenario, steps),
        )
    steps, reason, warnings = _choose_steps(pilot, bound)
    if (needed := _rounded_up(min(_exchanges(scenario) / _MIXING_AIM, _MOST_STEPS_FOR_MIXING))) > steps:
        steps, reason = needed, "to follow mixing"
    warnings += _mixing_lags(scenario, steps)
    # Whole steps between evenly spaced frames, so that none needs cutting.
    frames = len(scenario.record.times) - 1 if scenario.record.evenly_spaced else 1
    return Plan(frames * math.ceil(steps / frames), reason, pilot.cuts, bound, warnings)


def _exchanges(scenario: Scenario) -> float:
    """m T. It counts only with motion, since mixing within a cell is exact."""
    return scenario.mixing.rate * scenario.run.duration if scenario.mixing and scenario.motion.happens else 0


def _mixing_lags(scenario: Scenario, steps: int) -> tuple[str, ...]:
    if _exchanges(scenario) <= _MIXING_WARN_ABOVE * steps:
        return ()
    return (
        f"mixing.rate: is too high for {steps:,} steps, in which cells even out only once a step; "
        f"set run.steps to {_exchanges(scenario) / _MIXING_AIM:.3g} if that matters",
    )


def _steps_for_rare_candidates(scenario: Scenario, rate: float) -> int:
    """The paper's rule: enough that P(two or more candidates in one) is below α."""
    low, high = 0.0, 50.0
    for _ in range(60):
        mean = (low + high) / 2
        two_or_more = -math.expm1(-mean) - mean * math.exp(-mean)
        low, high = (mean, high) if two_or_more < scenario.run.alpha / 100 else (low, mean)
    return _rounded_up(rate * scenario.run.duration / max(low, 1e-300))


def _rounded_up(steps: float) -> int:
    return FEWEST_STEPS * math.ceil(min(steps, MOST_CHOSEN_STEPS) / FEWEST_STEPS)


def _choose_bound(pilot: Pilot) -> Bound | None:
    """The choice ignores run.steps, so that writing the chosen steps down changes nothing."""
    scenario = pilot.scenario
    if not scenario.mutation.happens:
        return None
    bound = global_bound(*split_scenario(scenario), scenario.run.duration)
    if not math.isfinite(bound.total):
        return None
    if bound.total * scenario.run.duration <= 0.1 * FEWEST_STEPS:
        return bound
    try:
        return bound if bound.total <= _LOOSEST_GLOBAL_BOUND * pilot.peak_rate(FEWEST_STEPS) else None
    except Fault:
        return None


def _choose_steps(pilot: Pilot, bound: Bound | None) -> tuple[int, str, tuple[str, ...]]:
    """The steps, the reason for them, and any warnings."""
    scenario = pilot.scenario
    order, steps, reason = SCHEMES[scenario.run.scheme].order, FEWEST_STEPS, "the least that is ever chosen"
    if bound and (needed := _steps_for_rare_candidates(scenario, bound.total)) > steps:
        steps, reason = needed, _FOR_JUMPS
    fault_times: dict[int, float] = {}
    while True:
        try:
            trial = pilot.try_steps(steps, bound)
        except Fault as fault:
            # Steps that are too long can cause a fault. If it outlasts them, the run itself will meet it.
            fault_times[steps] = fault.time
            if steps >= _MOST_STEPS_TO_PLACE_A_FAULT:
                steps = min(n for n, time in fault_times.items() if time >= 0.9 * fault.time)
                return steps, "unchecked, since a trial run failed", (_unchecked(fault),)
            steps *= 4
            continue
        # The aim eases as the cost grows: a jump in a formula of y makes the error fall slowly.
        excess = trial.excess(_AIM[order]).max() / (steps / FEWEST_STEPS) ** 0.25
        if (excess <= 1 and not trial.rough and not trial.pulse) or steps >= MOST_CHOSEN_STEPS:
            break
        growth = 4 if trial.rough or trial.pulse else min(4, max(1.5, 1.1 * excess ** (1 / order)))
        steps, reason = _rounded_up(steps * growth), "to follow selection and motion"
    warnings = _too_coarse(trial, steps, "set more, or shorten run.duration")
    if not bound and (needed := _steps_for_rare_candidates(scenario, _LOCAL_SLACK * trial.peak_rate)) > steps:
        steps, reason = needed, _FOR_JUMPS
    return steps, reason, warnings


def _judge_steps(pilot: Pilot, steps: int, bound: Bound | None) -> tuple[str, ...]:
    if steps > 2 * MOST_CHOSEN_STEPS:
        # A trial would take too long. The kernels still watch each step.
        return ()
    try:
        return _too_coarse(pilot.try_steps(steps, bound), steps, "set more, or remove the key")
    except Fault as fault:
        return (_unchecked(fault),)


def _too_coarse(trial: Trial, steps: int, remedy: str) -> tuple[str, ...]:
    excess, pulse = trial.excess(_WARN_ABOVE), trial.pulse
    if excess.max() > 1:
        check, quantity = np.unravel_index(excess.argmax(), excess.shape)
        size, time = trial.error[check, quantity], trial.times[check]
        why = f"in a trial run, {trial.names[quantity]} is off by about {size:.2g} at t = {time:.4g}"
    elif pulse:
        why = f"{pulse.key} has a pulse about {pulse.length:.1g} long at t = {pulse.time:.4g}"
    else:
        return ()
    return (f"run.steps: {steps:,} steps are too coarse: {why}; {remedy}",)


def _unchecked(fault: Fault) -> str:
    return f"run.steps: the steps could not be checked, since a trial run failed: {fault}"
