"""Why a kernel stopped: the failed step is redone in NumPy, checking each formula of the scenario."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from metapop.dynamics import negative_fitness
from metapop.dynamics.jumps import NEGATIVE, outflows, rate_at
from metapop.dynamics.program import Program
from metapop.dynamics.schemes import SCHEMES
from metapop.dynamics.system import State, System
from metapop.engine.blocks import job as code
from metapop.engine.blocks.job import LARGEST_VALUE
from metapop.errors import RunError
from metapop.formulas import array_ops
from metapop.formulas.arithmetic import Evaluator, Value
from metapop.formulas.expression import Formula
from metapop.scenario import Scenario
from metapop.scenario.base.rules import LEAST_FITNESS, Rule
from metapop.scenario.base.terms import Motion, Pair, Reset

# A path that fails at so small a share of the greatest fitness has met a fitness of 0.
NEAR_ZERO = 1e-5


class Fault(RunError):
    """A RunError that knows when it happened."""

    time = math.nan


def fault_at(
    scenario: Scenario, key: str, what: str, state: Sequence[Value], time: float, remedy: str
) -> Fault:
    place = ", ".join(
        f"{name} = {float(value):.6g}" for name, value in zip(scenario.state_names, state, strict=True)
    )
    fault = Fault(f"{scenario.source}: {key}: {what} at t = {time:.6g}, where {place}; {remedy}")
    fault.time = time
    return fault


def not_finite(
    scenario: Scenario, formula: Formula, value: float, state: Sequence[Value], time: float
) -> Fault:
    what = f'"{formula.text}" is {"not a number" if math.isnan(value) else "infinite"}'
    bound = "set a variable's range" if scenario.space.own_variables else "set space.boundary"
    remedy = f"keep it defined with max(...) or where(...), or {bound} or more run.steps"
    return fault_at(scenario, formula.key, what, state, time, remedy)


def sign_fault(scenario: Scenario, state: Sequence[Value], time: float, slack: float = 0.0) -> Fault | None:
    """Return the error if a rule cannot take the sign of a fitness there.

    An integrator stops just short of that, so a fitness within `slack` of 0 counts too.
    """
    d = len(scenario.strategies)
    point = Evaluator(x=state[:d], y=state[d:], t=time)
    for role in scenario.game.roles:
        if role.has_generations and not (time >= 1 and float(time).is_integer()):
            continue
        rule = Rule(role)
        near = slack * (1 + max(abs(float(f)) for f in point.each(rule.full_fitness())))
        for row, is_needed, fitness in rule.signed():
            value = float(point(fitness))
            if point(is_needed) and value <= near + (0 if row is None else LEAST_FITNESS):
                whose = "the mean fitness" if row is None else f"the fitness of {scenario.strategies[row]}"
                reader = (
                    "the mutator" if row is not None and not role.has_generations else f'"{role.dynamics}"'
                )
                need = f"{reader} needs {whose} to be {'above 0' if row is None else '0 or more'}"
                what = f"{need}, but it {f'is {value:.6g}' if value < -near else 'falls to 0'}"
                remedy = negative_fitness.remedy_of_sign(scenario, role)
                return fault_at(scenario, f"{role.key}.baseline", what, state, time, remedy)
    return None


def _rates_of_jumps(scenario: Scenario) -> list[Formula]:
    jumps: list[Pair | Reset] = [*scenario.terms.jumps.pairs, *scenario.terms.each(Reset)]
    return [jump.rate for jump in jumps]


def keys_of_rates(scenario: Scenario) -> str:
    return _keys(_rates_of_jumps(scenario))


def to_infinity(scenario: Scenario, coordinate: int) -> str:
    is_axis = coordinate < len(scenario.axes)
    return f"sends {'the position' if is_axis else scenario.space.coordinate_names[coordinate]} to infinity"


def _farthest(y: Sequence[Value]) -> int:
    return int(np.nan_to_num(np.abs(y), nan=np.inf).argmax()) if len(y) else 0


def _keys_of_motion(scenario: Scenario, coordinate: int) -> str:
    """Name the start if nothing moves, since a huge position can then come from nowhere else."""
    if scenario.space.variables and coordinate >= len(scenario.axes):
        return scenario.motion.drift[coordinate].key
    terms = scenario.terms.each(Motion)
    return _keys(formula for term in terms for formula in term.formulas()) or "initial.y"


def _keys(formulas: Iterable[Formula]) -> str:
    return " or ".join(dict.fromkeys(formula.key.partition("[")[0] for formula in formulas))


class _CheckedSystem(System):
    """Raises at the first state where a formula is out of bounds."""

    def __init__(self, scenario: Scenario, program: Program, constants: np.ndarray) -> None:
        super().__init__(program, array_ops, constants)
        self.scenario = scenario

    def at(self, state: State, t: Value, events: Sequence[Value] = ()) -> Evaluator:
        scenario, place, point = self.scenario, [*state.x, *state.y], Evaluator(x=state.x, y=state.y, t=t)
        if np.isfinite(place).all():
            for formula in scenario.terms.own_formulas():
                if not math.isfinite(value := float(point(formula.node))):
                    raise not_finite(scenario, formula, value, place, t)
            if not scenario.population and (fault := sign_fault(scenario, place, t)):
                raise fault
            for rate in _rates_of_jumps(scenario):
                if (value := point(rate.node)) < NEGATIVE:
                    raise fault_at(scenario, rate.key, f"is {value:.6g}", place, t, "use max(0, ...)")
            for pair in scenario.terms.jumps.pairs:
                if not 0 <= (value := point(pair.fraction.node)) <= 1:
                    remedy = "keep it from 0 to 1 with min(...) and max(...)"
                    raise fault_at(scenario, pair.fraction.key, f"is {value:.6g}", place, t, remedy)
        return super().at(state, t, events)


def explain(scenario: Scenario, program: Program, constants: np.ndarray, record: np.ndarray) -> Exception:
    """Return the error for a record that `first_fault.note_fault` wrote."""
    d, variables = program.strategies, len(scenario.state_names)
    kind, time = record[code.FAULT_KIND], record[code.FAULT_TIME]
    state, noise, events = np.split(
        record[code.FAULT_STATE :], [variables, variables + program.noise_channels]
    )
    now, system = State(list(state[:d]), list(state[d:])), _CheckedSystem(scenario, program, constants)
    if kind == code.BAD_TALLY:
        return _explain_tally(scenario, now, time, events)
    if kind >= code.OF_PARTS:
        part = program.parts[int(kind) - code.OF_PARTS]
        return part.explain(scenario, System(program, array_ops, constants), now, time)

    key = scenario.game.key
    what, remedy = "is too large to compute with", "scale it down, or set more run.steps"
    try:
        with np.errstate(all="ignore"):
            if kind == code.BAD_STEP:
                h = record[code.FAULT_STEP]
                step = SCHEMES[program.scheme].step(
                    system, now, system.start_of_step(now, time, h), time, h, list(noise)
                )
                if not np.isfinite(step.end.y).all() or np.abs(step.end.y).max(initial=0) > 1e300:
                    far = _farthest(step.end.y)
                    key, what = _keys_of_motion(scenario, far), to_infinity(scenario, far)
            elif kind == code.FITNESS_REFUSED:
                point = system.at(now, time)
                fitness, rates = point.each(program.multipliers), outflows(program, point.each(program.rates))
                worst = min(rates, key=lambda k: rates[k] * fitness[k])
                key = negative_fitness.KEY
                what = f"{scenario.strategies[worst]} has the negative fitness {fitness[worst]:.6g}"
                remedy = negative_fitness.remedy_of_refusal(scenario)
            else:
                key, rate = keys_of_rates(scenario), rate_at(system, now, time)
                times_fitness = "times fitness " if scenario.terms.jumps.pairs else ""
                what = f"{times_fitness}is {rate:.3g} jumps per unit of time"
                remedy = "that is too many to simulate; lower the rate, or cap the fitness with min(...)"
    except Fault as fault:
        return fault
    return fault_at(scenario, key, what, list(state), time, remedy)


def _explain_tally(scenario: Scenario, now: State, time: float, events: np.ndarray) -> Fault:
    point, state = Evaluator(x=now.x, y=now.y, t=time, events=events), [*now.x, *now.y]
    key, remedy = _keys_of_motion(scenario, _farthest(now.y)), "scale it down, or shorten run.duration"
    if np.abs(now.y).max(initial=0) < LARGEST_VALUE:
        values = {formula: float(point(formula.node)) for formula in scenario.averaged.values()}
        formula = next(formula for formula, value in values.items() if not abs(value) < LARGEST_VALUE / 2)
        if not math.isfinite(values[formula]):
            return not_finite(scenario, formula, values[formula], state, time)
        key = formula.key
    return fault_at(
        scenario, key, f"gives a value past {LARGEST_VALUE:g}, too large to average,", state, time, remedy
    )
