"""How a scenario is to be run: the number of steps, and the kind of bound for thinning."""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from metapop.engine import pilot
from metapop.engine.bounds import Bound, global_bound
from metapop.engine.faults import Fault
from metapop.engine.pilot import Tolerance, Trial
from metapop.engine.program import split_scenario
from metapop.engine.schemes import SCHEMES
from metapop.scenario import Scenario
from metapop.scenario.initial import Table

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


@dataclass(frozen=True)
class Plan:
    steps: int
    reason: str
    # None where each step is bounded on its own.
    bound: Bound | None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Question:
    """Equal for scenarios that differ only in their size or seed, which have the same plan."""

    identity: str
    scenario: Scenario = field(compare=False)


def make_plan(scenario: Scenario) -> Plan:
    run = {key: value for key, value in scenario.document["run"].items() if key not in ("agents", "seed")}
    tables = [law.digest for law in scenario.initial.components if isinstance(law, Table)]
    return _plan(_Question(repr([scenario.source, {**scenario.document, "run": run}, tables]), scenario))


@lru_cache(maxsize=16)
def _plan(question: _Question) -> Plan:
    scenario = question.scenario
    bound = _choose_bound(scenario)
    if scenario.run.steps:
        return Plan(scenario.run.steps, "as given", bound, _judge_steps(scenario, scenario.run.steps, bound))
    return _choose_steps(scenario, bound)


def steps_for_rare_candidates(scenario: Scenario, rate: float) -> int:
    """The paper's rule: the fewest steps for which P(two or more candidates in one) is below α."""
    low, high = 0.0, 50.0
    for _ in range(60):
        mean = (low + high) / 2
        two_or_more = -math.expm1(-mean) - mean * math.exp(-mean)
        low, high = (mean, high) if two_or_more < scenario.run.alpha / 100 else (low, mean)
    return math.ceil(min(rate * scenario.run.duration / max(low, 1e-300), MOST_CHOSEN_STEPS))


def _choose_bound(scenario: Scenario) -> Bound | None:
    """The choice ignores run.steps, so that writing the chosen steps down changes nothing."""
    if not scenario.mutation.happens:
        return None
    bound = global_bound(*split_scenario(scenario), scenario.run.duration)
    if not math.isfinite(bound.total):
        return None
    if bound.total * scenario.run.duration <= 0.1 * FEWEST_STEPS:
        return bound
    try:
        return (
            bound if bound.total <= _LOOSEST_GLOBAL_BOUND * pilot.peak_rate(scenario, FEWEST_STEPS) else None
        )
    except Fault:
        return None


def _rounded_up(scenario: Scenario, steps: float, to_frames: bool = False) -> int:
    """To whole steps between evenly spaced frames, so that no step needs cutting."""
    record = scenario.record
    unit = len(record.times) - 1 if to_frames and record.evenly_spaced else FEWEST_STEPS
    return unit * math.ceil(min(steps, MOST_CHOSEN_STEPS) / unit)


def _choose_steps(scenario: Scenario, bound: Bound | None) -> Plan:
    order = SCHEMES[scenario.run.scheme].order
    steps, reason = FEWEST_STEPS, "the least that is ever chosen"
    for_jumps = "so that two candidate jumps in one are rare"
    if bound and (needed := steps_for_rare_candidates(scenario, bound.total)) > steps:
        steps, reason = _rounded_up(scenario, needed), for_jumps
    fault_times: dict[int, float] = {}
    warnings: tuple[str, ...] = ()
    while True:
        try:
            trial = pilot.try_steps(scenario, steps, bound)
        except Fault as fault:
            # Steps that are too long can cause a fault. If it outlasts them, the run itself will meet it.
            fault_times[steps] = fault.time
            if steps >= _MOST_STEPS_TO_PLACE_A_FAULT:
                steps = min(n for n, time in fault_times.items() if time >= 0.9 * fault.time)
                return Plan(steps, "unchecked, since a trial run failed", bound, (_unchecked(fault),))
            steps *= 4
            continue
        # The aim eases as the cost grows: a switch in a formula makes the error fall slowly.
        excess = trial.excess(_AIM[order]).max() / (steps / FEWEST_STEPS) ** 0.25
        if (excess <= 1 and not trial.rough) or steps >= MOST_CHOSEN_STEPS:
            warnings = _too_coarse(trial, steps, "set more, or shorten run.duration")
            break
        growth = 4 if trial.rough else min(4, max(1.5, 1.1 * excess ** (1 / order)))
        steps, reason = _rounded_up(scenario, steps * growth), "to follow selection and motion"
    if not bound and (needed := steps_for_rare_candidates(scenario, _LOCAL_SLACK * trial.peak_rate)) > steps:
        steps, reason = _rounded_up(scenario, needed), for_jumps
    return Plan(_rounded_up(scenario, steps, to_frames=True), reason, bound, warnings)


def _judge_steps(scenario: Scenario, steps: int, bound: Bound | None) -> tuple[str, ...]:
    if steps > MOST_CHOSEN_STEPS:
        return ()
    try:
        return _too_coarse(pilot.try_steps(scenario, steps, bound), steps, "set more, or remove the key")
    except Fault as fault:
        return (_unchecked(fault),)


def _too_coarse(trial: Trial, steps: int, remedy: str) -> tuple[str, ...]:
    excess = trial.excess(_WARN_ABOVE)
    if excess.max() <= 1:
        return ()
    check, quantity = np.unravel_index(excess.argmax(), excess.shape)
    size, time = trial.error[check, quantity], trial.times[check]
    error = f"{trial.names[quantity]} is off by about {size:.2g} at t = {time:.4g}"
    return (f"run.steps: {steps:,} steps are too coarse: in a trial run, {error}; {remedy}",)


def _unchecked(fault: Fault) -> str:
    return f"run.steps: the steps could not be checked, since a trial run failed: {fault}"
