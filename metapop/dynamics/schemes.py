"""One step of the flow of x and y, without jumps. The same code runs on NumPy arrays and on Lanes."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from metapop.dynamics.displacement import moved
from metapop.dynamics.noise import platen_terms, sigma_at
from metapop.dynamics.replicator import euler_grown, grown, log_growth, normalised, predicted, total
from metapop.dynamics.system import INSET, State, System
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
    fitness = start.each(program.fitness)
    results = [euler_grown(ops, x, f, h) for x, f in program.by_simplex(now.x, fitness)]
    x = [xk for weights, _ in results for xk in normalised(weights)]
    overshot = reduce(operator.or_, [flag for _, flag in results])
    y = moved(system, now, t, h, [(h, v) for v in start.each(program.drift)], sigma_at(system, start), noise)
    x_error = ops.fma(0.0, total([*fitness, x[0]]), ops.where(overshot, 1.0, 0.0))
    return Step(State(x, y), x_error, {}, lambda: log_ratios(ops, now.x, x))


def heun(system: System, now: State, start: Evaluator, t: Value, h: Value, noise: list[Value]) -> Step:
    """Take a step of Heun's method in log x and y, with Platen's terms where σ depends on y (weak order 2).

    y is corrected first, so that the fitness is taken at the very position where the next step starts.
    """
    ops, program = system.ops, system.program
    simplices = [(x, log_growth(f, h)) for x, f in program.by_simplex(now.x, start.each(program.fitness))]
    guessed_x = [xk for x, growth in simplices for xk in predicted(ops, x, growth)]

    ops.next_stage()
    half, late = 0.5 * h, ops.fma(h, 1 - INSET, t)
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
    x, errors, growths = list[Value](), list[Value](), list[Value]()
    ends = program.by_simplex(end.each(program.fitness), guess.x)
    for (old, growth), (fitness, guessed) in zip(simplices, ends, strict=True):
        mean_growth = [ops.fma(a, 0.5, b) for a, b in zip(growth, log_growth(fitness, half), strict=True)]
        ops.next_stage()
        weights = grown(ops, old, mean_growth)
        ops.next_stage()
        growths += [*mean_growth, 0.0]
        x += (new := normalised(weights))
        errors += [ops.abs(a - b) for a, b in zip(new[:-1], guessed, strict=False)]
    return Step(State(x, y, carried), total(errors), y_errors, lambda: growths)


class Scheme(NamedTuple):
    step: Callable[[System, State, Evaluator, Value, Value, list[Value]], Step]
    order: int


SCHEMES = {"heun": Scheme(heun, 2), "euler": Scheme(euler, 1)}
