"""Why a kernel stopped: the failed step is redone in NumPy, checking each formula of the scenario."""

import math
from collections.abc import Sequence

import numpy as np

from metapop.dynamics.finite import NEGATIVE_BIRTHS, company, counts_of, fertilities
from metapop.dynamics.mutation import NEGATIVE, outflows, rate_at
from metapop.dynamics.program import Program
from metapop.dynamics.schemes import SCHEMES
from metapop.dynamics.system import State, System
from metapop.engine import job as code
from metapop.engine.checks import negative_fitness
from metapop.engine.sums.per_block import LARGEST_VALUE
from metapop.errors import RunError
from metapop.formulas import array_ops
from metapop.formulas.arithmetic import Evaluator, Value
from metapop.formulas.expression import Formula
from metapop.scenario import Scenario

_UNDEFINED = "keep it defined with max(...) or where(...), or set space.boundary or more run.steps"


class Fault(RunError):
    """A RunError that knows when it happened."""

    time = math.nan


def _fault(
    scenario: Scenario, key: str, what: str, state: Sequence[Value], time: float, remedy: str
) -> Fault:
    place = ", ".join(
        f"{name} = {float(value):.6g}" for name, value in zip(scenario.state_names, state, strict=True)
    )
    fault = Fault(f"{scenario.source}: {key}: {what} at t = {time:.6g}, where {place}; {remedy}")
    fault.time = time
    return fault


def _not_finite(
    scenario: Scenario, formula: Formula, value: float, state: Sequence[Value], time: float
) -> Fault:
    what = f'"{formula.text}" is {"not a number" if math.isnan(value) else "infinite"}'
    return _fault(scenario, formula.key, what, state, time, _UNDEFINED)


class _CheckedSystem(System):
    """Raises at the first state where a formula is out of bounds."""

    def __init__(self, scenario: Scenario, program: Program, constants: np.ndarray) -> None:
        super().__init__(program, array_ops, constants)
        self.scenario = scenario

    def at(self, state: State, t: Value, **counts: Value) -> Evaluator:
        scenario, place, point = self.scenario, [*state.x, *state.y], Evaluator(x=state.x, y=state.y, t=t)
        if np.isfinite(place).all():
            for formula in scenario.own_formulas():
                if not math.isfinite(value := float(point(formula.node))):
                    raise _not_finite(scenario, formula, value, place, t)
            for pair in scenario.mutation.pairs:
                if (value := point(pair.rate.node)) < NEGATIVE:
                    raise _fault(scenario, pair.rate.key, f"is {value:.6g}", place, t, "use max(0, ...)")
                if not 0 <= (value := point(pair.fraction.node)) <= 1:
                    remedy = "keep it from 0 to 1 with min(...) and max(...)"
                    raise _fault(scenario, pair.fraction.key, f"is {value:.6g}", place, t, remedy)
        return super().at(state, t, **counts)


def explain(scenario: Scenario, program: Program, constants: np.ndarray, record: np.ndarray) -> Fault:
    """The error for a record that `first_fault.note_fault` wrote."""
    d, variables = program.strategies, len(scenario.state_names)
    kind, time = record[code.FAULT_KIND], record[code.FAULT_TIME]
    state, noise = np.split(record[code.FAULT_STATE :], [variables])
    now, system = State(list(state[:d]), list(state[d:])), _CheckedSystem(scenario, program, constants)
    if kind == code.BAD_TALLY:
        return _explain_tally(scenario, now, time, mutations=record[code.FAULT_STEP])
    if kind == code.BAD_TURNOVER:
        return _explain_turnover(scenario, now, time)
    key = scenario.game.key
    if kind == code.BAD_BIRTHS:
        return _explain_births(scenario, System(program, array_ops, constants), now, time, key)
    what, remedy = "is too large to compute with", "scale it down, or set more run.steps"
    try:
        with np.errstate(all="ignore"):
            if kind == code.BAD_STEP:
                h = record[code.FAULT_STEP]
                step = SCHEMES[program.scheme].step(
                    system, now, system.start_of_step(now, time, h), time, h, list(noise)
                )
                if not np.isfinite(step.end.y).all() or np.abs(step.end.y).max() > 1e300:
                    key, what = "motion.drift or motion.diffusion", "sends the position to infinity"
            elif kind == code.FITNESS_REFUSED:
                point = system.at(now, time)
                fitness, rates = (
                    point.each(program.full_fitness),
                    outflows(program, point.each(program.rates)),
                )
                worst = min(rates, key=lambda k: rates[k] * fitness[k])
                key = negative_fitness.KEY
                what = f"{scenario.strategies[worst]} has the negative fitness {fitness[worst]:.6g}"
                remedy = negative_fitness.remedy_of_refusal(scenario)
            else:
                key, what = (
                    "mutation.rate",
                    f"times fitness is {rate_at(system, now, time):.3g} jumps per unit of time",
                )
                remedy = "that is too many to simulate; lower the rate, or cap the fitness with min(...)"
    except Fault as fault:
        return fault
    return _fault(scenario, key, what, list(state), time, remedy)


def _explain_births(scenario: Scenario, system: System, now: State, time: float, key: str) -> Fault:
    game, state, counts = scenario.played_game, [*now.x, *now.y], counts_of(system, now)
    if not math.isfinite(value := float(Evaluator(x=now.x, y=now.y, t=time)(scenario.felt_baseline.node))):
        return _not_finite(scenario, scenario.felt_baseline, value, state, time)
    for k, x in enumerate(company(system, now, counts)):
        point = Evaluator(x=x, y=now.y, t=time)
        formulas = game.payoff[k] if game.payoff else [game.fitness[k]]
        for formula in formulas if counts[k] else ():
            if not math.isfinite(value := float(point(formula.node))):
                if "x" not in formula.node.uses or x is now.x:
                    return _not_finite(scenario, formula, value, state, time)
                what = (
                    f'"{formula.text}" is not finite among the others that one {scenario.strategies[k]} meets'
                )
                remedy = (
                    "nobody plays against itself, so set population.self_interaction = true, "
                    "or keep it defined with max(...) or where(...)"
                )
                return _fault(scenario, formula.key, what, state, time, remedy)
    with np.errstate(all="ignore"):
        fertility = np.array(fertilities(system, now, counts, time))
    if fertility.min() < NEGATIVE_BIRTHS:
        name = scenario.strategies[fertility.argmin()]
        what = f"{name} has the negative F = 1 - w + w * payoff = {fertility.min():.6g}"
        remedy = negative_fitness.remedy_of_negative_births(scenario)
    elif fertility.max() <= 0:
        what = "nobody can be a parent, since F = 1 - w + w * payoff is 0 for all"
        remedy = "lower population.intensity, or raise game.baseline"
    else:
        return _fault(scenario, key, "is too large to compute with", state, time, "scale it down")
    return _fault(scenario, "population.intensity", what, state, time, remedy)


def _explain_turnover(scenario: Scenario, now: State, time: float) -> Fault:
    assert scenario.turnover
    point, state = Evaluator(x=now.x, y=now.y, t=time), [*now.x, *now.y]
    values = {formula: float(point(formula.node)) for formula in scenario.turnover.rates}
    # Rates are taken just inside a step.
    time = round(time / scenario.run.duration, 8) * scenario.run.duration
    for formula, value in values.items():
        if not math.isfinite(value):
            return _not_finite(scenario, formula, value, state, time)
    formula = min(values, key=values.__getitem__)
    remedy = "a rate cannot be negative; use max(0, ...), or add a constant"
    if values[formula] >= NEGATIVE / 2:
        formula = max(values, key=values.__getitem__)
        remedy = "that is too many replacements to simulate; lower it, or cap it with min(...)"
    return _fault(scenario, formula.key, f'"{formula.text}" is {values[formula]:.6g}', state, time, remedy)


def _explain_tally(scenario: Scenario, now: State, time: float, mutations: float) -> Fault:
    point, state = Evaluator(x=now.x, y=now.y, t=time, mutations=mutations), [*now.x, *now.y]
    key, remedy = "motion.drift or motion.diffusion", "scale it down, or shorten run.duration"
    if np.abs(now.y).max() < LARGEST_VALUE:
        values = {formula: float(point(formula.node)) for formula in scenario.observables.values()}
        formula = next(formula for formula, value in values.items() if not abs(value) < LARGEST_VALUE / 2)
        if not math.isfinite(values[formula]):
            return _not_finite(scenario, formula, values[formula], state, time)
        key = formula.key
    return _fault(
        scenario, key, f"gives a value past {LARGEST_VALUE:g}, too large to average,", state, time, remedy
    )
