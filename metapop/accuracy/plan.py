"""How a scenario is to be run: its steps, and what is known of their error."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

from scipy.special import gammaincinv

from metapop.accuracy.adaptive import check_twins, setup_of
from metapop.accuracy.check import check_steps, check_with_work
from metapop.accuracy.evidence import Check
from metapop.accuracy.findings import Finding, findings_of, no_error, record_of
from metapop.accuracy.generations import doubts_of_rounding
from metapop.accuracy.lost_gaps import refusal_of_lost_gaps
from metapop.accuracy.narrow_zones import narrow_zones
from metapop.accuracy.setup import FEWEST_STEPS, Setup, stepped_generations
from metapop.accuracy.sliding_observables import refusal_of_sliding_observables
from metapop.accuracy.trial import metapopulation_size
from metapop.dynamics.jumps import Bound
from metapop.dynamics.migration import draws_needed, only_mixes_between_generations
from metapop.dynamics.schemes import SCHEMES
from metapop.engine.checks.error_messages import Fault
from metapop.engine.time_grid import TimeGrid
from metapop.scenario import Scenario
from metapop.scenario.base.terms import Interaction
from metapop.scenario.saving import data_digests
from metapop.scenario.workload import has_exact_steps, is_adaptive

MOST_CHOSEN_STEPS = 2**20
_PLANS_KEPT = 64
# For one path, in plain steps.
_MOST_WORK = 2**21
# A local bound is a little above the rate.
_LOCAL_SLACK = 1.25
# Plain ones, and ones that are taken in substeps.
_MOST_STEPS_TO_PLACE_A_FAULT = (2**16, 2**12)
# Where interaction is random: for one metapopulation of a trial.
_MOST_WORK_TOGETHER = 2.5e8
# Beyond this it is mostly noise, and says little of how many steps would do.
_MOST_INFORMATIVE_DOUBT = 2.0
# With so many times fewer draws of migrants than are chosen, 1% of the drift is lost.
_DRAWS_TO_SPARE = 2.5
_LARGE_RUN, _SHARE_OF_A_RUN = 4_000_000, 0.02
_OF_SAMPLING = ("agents", "replicates", "sampling", "seed", "tolerance")
_FOR_DRIFT = "to keep the drift that migration adds"
_FOR_JUMPS = "so that two candidate jumps in one are rare"


@dataclass(frozen=True, eq=False)
class Plan:
    setup: Setup
    # 0 if they are adaptive.
    steps: int
    reason: str
    warnings: tuple[str, ...]
    # As run.json has it. Empty if a trial failed, or none could tell.
    step_error: dict[str, Any] = field(default_factory=dict)
    # Why the scenario must not be run, if it must not.
    refusal: str = ""

    @property
    def bound(self) -> Bound | None:
        return self.setup.bound

    def grid(self, scenario: Scenario) -> TimeGrid:
        return self.setup.grid(self.steps, scenario.record.times)


@dataclass(frozen=True)
class _PlanKey:
    """A cache key that is equal for scenarios which differ only in their size or seed."""

    identity: str
    scenario: Scenario = field(compare=False)
    threads: int = field(compare=False)


def make_plan(scenario: Scenario, threads: int = 1) -> Plan:
    """Return the plan, which is the same on any number of threads.

    Chosen steps that are shown to fail the promise raise a Fault.
    """
    scenario.check_runnable()
    run = {key: value for key, value in scenario.document["run"].items() if key not in _OF_SAMPLING}
    parts: list[Any] = [scenario.source, {**scenario.document, "run": run}, data_digests(scenario)]
    parts.append(0 if scenario.run.steps else scenario.run.least_steps)
    # Where subpopulations interact, their number is part of the model, and replicates sharpen the check.
    parts.append(scenario.interaction and (scenario.run.agents, scenario.run.replicates))
    if (plan := _plan(_PlanKey(repr(parts), scenario, threads))).refusal:
        raise Fault(f"{scenario.source}: {plan.refusal}")
    return plan


@lru_cache(maxsize=_PLANS_KEPT)
def _plan(key: _PlanKey) -> Plan:
    setup = setup_of(key.scenario)
    if is_adaptive(key.scenario):
        return Plan(setup, 0, "each path controls its own error", *check_twins(key.scenario))
    if has_exact_steps(scenario := key.scenario):
        any_number = scenario.run.steps or _rounded_up(scenario, FEWEST_STEPS)
        reason = "any would do, since each event is at its exact time"
        return Plan(setup, any_number, reason, doubts_of_rounding(setup), no_error(scenario))
    if only_mixes_between_generations(scenario):
        return _between_generations(setup)
    if refusal := refusal_of_sliding_observables(setup) or refusal_of_lost_gaps(setup):
        return Plan(setup, 0, "", (), refusal=refusal)
    if not (steps := key.scenario.run.steps):
        return _chosen(setup, key.threads)
    try:
        # More steps than are ever chosen do no worse, and a trial of them would take too long.
        check = check_steps(setup, min(steps, 2 * MOST_CHOSEN_STEPS), key.threads)
    except Fault as fault:
        return _unchecked(setup, steps, "as given", fault)
    return _checked(setup, replace(check, steps=steps), "as given")


def step_error_of_large_run(scenario: Scenario, threads: int, agents: int) -> dict[str, Any] | None:
    """Return a sharper record than the plan's, or None if a small share of the run's cost buys none."""
    if scenario.interaction or has_exact_steps(scenario) or not scenario.has_spread or agents < _LARGE_RUN:
        return None
    plan = make_plan(scenario, threads)
    if not (plan.steps and plan.step_error):
        return None
    work = _SHARE_OF_A_RUN * agents * plan.steps
    try:
        return record_of(check_with_work(plan.setup, plan.steps, threads, work), scenario)
    except Fault:
        return None


def _between_generations(setup: Setup) -> Plan:
    """Take the error from theory. Two runs of individuals drift apart, so a trial would need very many."""
    scenario = setup.scenario
    if not (draws := draws_needed(scenario)):
        steps = scenario.run.steps or _rounded_up(scenario, FEWEST_STEPS)
        return Plan(
            setup, steps, "any would do, since each migrant comes at its exact time", (), no_error(scenario)
        )
    # Each generation ends a step, and steps that end on those cost no more draws.
    generations = max(1, stepped_generations(scenario))
    needed = generations * math.ceil(draws / generations)
    needed = needed if needed >= FEWEST_STEPS else _rounded_up(scenario, needed)
    steps = scenario.run.steps or min(needed, max(generations, MOST_CHOSEN_STEPS))
    return _plan_of(setup, steps, _FOR_DRIFT, list(_lost_drift(scenario, max(steps, generations), 1)), {})


def _lost_drift(scenario: Scenario, steps: int, draws_per_step: int) -> Iterator[Finding]:
    if steps * _DRAWS_TO_SPARE < (needed := math.ceil(draws_needed(scenario) / draws_per_step)):
        yield Finding("are too coarse for the drift that migration adds", needed, "lower mixing.rate")


def _chosen(setup: Setup, threads: int) -> Plan:
    scenario, reason = setup.scenario, "the least that is ever chosen"
    steps = _rounded_up(scenario, FEWEST_STEPS)
    if (generations := stepped_generations(scenario)) > steps:
        # Equal steps then end on the whole times, where that is possible.
        steps, reason = min(generations, MOST_CHOSEN_STEPS), "one for each generation"
    if setup.bound and (needed := _steps_for_rare_candidates(scenario, setup.bound.total)) > steps:
        steps, reason = needed, _FOR_JUMPS
    for zone in narrow_zones(setup):
        if steps < zone.steps <= zone.most_chosen:
            steps, reason = _rounded_up(scenario, zone.steps), zone.reason
    if scenario.run.least_steps > steps:
        steps, reason = scenario.run.least_steps, "as other runs called for"
    faults: dict[int, Fault] = {}
    work_before = math.inf
    while True:
        # Beyond this, more steps would exceed the most work: twice as much, or as much more as last time.
        limit = min(_MOST_WORK / 2, math.sqrt(_MOST_WORK * work_before)) * (steps < MOST_CHOSEN_STEPS)
        if any(term.is_random for term in scenario.terms.active(Interaction)):
            limit = min(limit, _MOST_WORK_TOGETHER / (metapopulation_size(scenario) or 1))
        try:
            check = check_steps(setup, steps, threads, add_steps_below=limit)
        except Fault as fault:
            # Steps that are too long can cause a fault. If it outlasts them, the run itself will meet it.
            faults[steps] = fault
            if steps >= _MOST_STEPS_TO_PLACE_A_FAULT[setup.in_substeps(steps)]:
                steps = min(n for n, earlier in faults.items() if earlier.time >= 0.9 * fault.time)
                return _unchecked(setup, steps, "unchecked, since a trial run failed", fault)
            steps = _rounded_up(scenario, 4 * steps)
            continue
        doubt = min(check.doubt.max(), _MOST_INFORMATIVE_DOUBT)
        excess = max(check.over_aim, 2 * doubt if doubt > 1 and not check.is_spent else 0.0)
        if (excess > 1 or check.is_rough) and check.work_per_path < limit:
            # A single path is quickly checked, whatever its work.
            work_before = check.work_per_path if scenario.has_spread else math.inf
            order = SCHEMES[scenario.run.scheme].order
            growth = 4 if check.is_rough else min(4, max(1.5, 1.1 * excess ** (1 / order)))
            needed, why = _rounded_up(scenario, steps * growth), "to keep the step error small"
        else:
            rate = 0 if setup.bound else _LOCAL_SLACK * check.peak_rate
            needed, why = _steps_for_rare_candidates(scenario, rate), _FOR_JUMPS
        if needed <= steps:
            # A trial is too noisy to see what these are for, so it need not take them.
            if (needed := _rounded_up(scenario, draws_needed(scenario) / 2)) > steps:
                check, reason = replace(check, steps=needed), _FOR_DRIFT
            return _checked(setup, check, reason)
        steps, reason = needed, why


def _checked(setup: Setup, check: Check, reason: str) -> Plan:
    scenario, steps = setup.scenario, check.steps
    findings = findings_of(check, scenario)
    findings += [
        Finding(zone.harm, zone.steps, zone.remedy) for zone in narrow_zones(setup) if steps < zone.steps
    ]
    findings += _lost_drift(scenario, steps, 2)
    return _plan_of(setup, steps, reason, findings, record_of(check, scenario))


def _plan_of(setup: Setup, steps: int, reason: str, findings: list[Finding], record: dict[str, Any]) -> Plan:
    are_chosen = not setup.scenario.run.steps
    refusals = [finding.refusal(steps) for finding in findings if finding.steps and are_chosen]
    warnings = tuple(finding.warning(steps) for finding in findings)
    return Plan(setup, steps, reason if are_chosen else "as given", warnings, record, *refusals[-1:])


def _unchecked(setup: Setup, steps: int, reason: str, fault: Fault) -> Plan:
    warning = f"run.steps: the steps could not be checked, since a trial run failed: {fault}"
    return Plan(setup, steps, reason, (warning,))


def _steps_for_rare_candidates(scenario: Scenario, rate: float) -> int:
    """Apply the paper's rule: take enough steps that P(two or more candidates in one) is below α."""
    per_step = gammaincinv(2, scenario.run.alpha / 100)
    return _rounded_up(scenario, rate * scenario.run.duration / max(per_step, 1e-300))


def _rounded_up(scenario: Scenario, steps: float) -> int:
    """Round up to a multiple of the fewest steps, and then to whole steps between evenly spaced frames."""
    frames = len(scenario.record.times) - 1 if scenario.record.evenly_spaced else 1
    return frames * math.ceil(FEWEST_STEPS * math.ceil(min(steps, MOST_CHOSEN_STEPS) / FEWEST_STEPS) / frames)
