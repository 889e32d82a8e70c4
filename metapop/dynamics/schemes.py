"""One step of the flow of x and y, without jumps. The same code runs on NumPy arrays and on Lanes."""

from collections.abc import Callable
from typing import NamedTuple

from metapop.dynamics.displacement import moved
from metapop.dynamics.noise import platen_terms, sigma_at
from metapop.dynamics.replicator import total
from metapop.dynamics.simplices import simplex_steps
from metapop.dynamics.system import WHOLE_TIME_SLACK, State, System
from metapop.dynamics.underflow import log_ratios
from metapop.dynamics.walls import unless_absorbed
from metapop.formulas.arithmetic import Evaluator, Value


class Step(NamedTuple):
    end: State
    # Signs of a step too long: how far its corrector moved x, and each axis with a varying drift.
    x_error: Value
    y_errors: dict[int, Value]
    # It gives each strategy's log growth, up to a term that its simplex shares.
    growth: Callable[[], list[Value]]


def euler(system: System, now: State, start: Evaluator, t: Value, h: Value, noise: list[Value]) -> Step:
    """Take a step of Euler-Maruyama, as in the paper. It has weak order 1."""
    ops, program = system.ops, system.program
    results = [simplex.by_euler() for simplex in simplex_steps(system, now.x, start, h)]
    x = [xk for own, _ in results for xk in own]
    overshot = [ops.where(flag, 1.0, 0.0) for _, flag in results if flag is not None]
    y = moved(system, now, t, h, [(h, v) for v in start.each(program.drift)], sigma_at(system, start), noise)
    x_error = total([0.0 * total([*start.each(program.growth), *x]), *overshot])
    return _with_generation(
        system, now, t, h, Step(State(x, y), x_error, {}, lambda: log_ratios(ops, now.x, x))
    )


def heun(system: System, now: State, start: Evaluator, t: Value, h: Value, noise: list[Value]) -> Step:
    """Take a step of Heun's method in log x and y, with Platen's terms where σ depends on y (weak order 2).

    y is corrected first, so that the fitness is taken at the very position where the next step starts.
    """
    ops, program = system.ops, system.program
    simplices = simplex_steps(system, now.x, start, h)
    guessed_x = [xk for simplex in simplices for xk in simplex.predicted()]

    ops.next_stage()
    half, late = 0.5 * h, system.late_in_step(t, h)
    # The drift need not be defined on an absorbing wall.
    drift = unless_absorbed(system, now.y, start.each(program.drift), [0.0] * program.coordinates)
    sigma, shifts, corrections = sigma_at(system, start), [(h, v) for v in drift], None
    guess = State(guessed_x, moved(system, now, t, h, shifts, sigma, noise))
    end_drift = unless_absorbed(system, guess.y, system.at(guess, late).each(program.drift), drift)
    if not all(node.is_constant for row in program.diffusion for node in row):
        # σ must not see this step's noise, or the limit would be Stratonovich's.
        drifted = State(guess.x, moved(system, now, t, h, shifts, [{} for _ in drift], []))
        later = sigma_at(system, system.at(drifted, late))
        corrections = platen_terms(system, drifted, late, h, sigma, later, noise)
        sigma = [{k: 0.5 * (row[k] + other[k]) for k in row} for row, other in zip(sigma, later, strict=True)]
    shifts = [(half, a + b) for a, b in zip(drift, end_drift, strict=True)]
    y = moved(system, now, t, h, shifts, sigma, noise, corrections)
    y_errors = {
        k: ops.abs(half * (end_drift[k] - drift[k])) for k, v in enumerate(program.drift) if not v.is_constant
    }

    ops.next_stage()
    end = system.at(State(guess.x, y), late)
    carried = end.each(program.carried)
    ops.next_stage()
    parts = [simplex.corrected(guess.x, end, half) for simplex in simplices]
    x = [xk for part in parts for xk in part.x]
    errors = [ops.abs(x[k] - guess.x[k]) for own in program.spans for k in own[:-1]]
    step = Step(State(x, y, carried), total(errors), y_errors, lambda: [z for p in parts for z in p.growth()])
    return _with_generation(system, now, t, h, step)


def _with_generation(system: System, now: State, t: Value, h: Value, step: Step) -> Step:
    """Replace the roles of the discrete rule, if the step ends at a whole time. None may pass over one."""
    ops, program = system.ops, system.program
    if not any(program.offspring):
        return step
    slack, parents = WHOLE_TIME_SLACK * system.number(program.duration), step.end
    generation = ops.floor(t + h + slack)
    is_due, x = generation > ops.floor(t + slack), list(parents.x)
    point = system.at(parents, generation)
    simplices = list(zip(program.spans, program.offspring, strict=True))
    for own, offspring in simplices:
        weights = point.each(offspring)
        for k, weight in zip(own, weights, strict=False):
            # A division puts a pure strategy at exactly 1.
            x[k] = ops.where(is_due, weight / total(weights), x[k])

    def growth() -> list[Value]:
        born, flowed = log_ratios(ops, now.x, x), step.growth()
        return [(born if offspring else flowed)[k] for own, offspring in simplices for k in own]

    return Step(parents._replace(x=x), ops.fma(0.0, total(x), step.x_error), step.y_errors, growth)


class Scheme(NamedTuple):
    step: Callable[[System, State, Evaluator, Value, Value, list[Value]], Step]
    order: int


SCHEMES = {"heun": Scheme(heun, 2), "euler": Scheme(euler, 1)}
