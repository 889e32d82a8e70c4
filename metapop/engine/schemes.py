"""One step of selection and motion, without jumps. The same code runs on NumPy arrays and on Lanes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from metapop.engine.program import Program
from metapop.engine.selection import dot, euler_grown, grown, log_growth, normalised, predicted, total
from metapop.scenario.arithmetic import Evaluator, Ops, Value
from metapop.scenario.expression import ZERO
from metapop.scenario.space import confine

# Formulas are taken this far inside a step, so that a switch in t at one of its ends counts on its own side.
_INSET = 1e-9


class State(NamedTuple):
    x: Sequence[Value]
    y: Sequence[Value]
    # The values of `Program.carried` at y, if they are known.
    carried: Sequence[Value] = ()


@dataclass
class System:
    """A program, with the operations and constants to evaluate it by."""

    program: Program
    ops: Ops
    constants: Any

    def at(self, state: State, t: Value, mutations: Value = 0.0) -> Evaluator:
        known = zip(self.program.carried, state.carried, strict=False)
        return Evaluator(
            self.ops, x=state.x, y=state.y, t=t, mutations=mutations, slots=self.constants, known=known
        )

    def start_of_step(self, state: State, t: Value, h: Value) -> Evaluator:
        return self.at(state, self.ops.fma(h, _INSET, t))

    def window(self, axis: int) -> tuple[Value, Value]:
        window = self.program.windows[axis]
        return self.constants[window.low.index], self.constants[window.high.index]

    def sigma(self, point: Evaluator) -> list[dict[int, Value]]:
        """Per axis, its entries of σ by Brownian component, without the zeros."""
        return [
            {k: point(node) for k, node in enumerate(row) if node != ZERO} for row in self.program.diffusion
        ]

    def variance_rate(self, sigma_row: dict[int, Value]) -> Value:
        entries = list(sigma_row.values())
        return dot(self.ops, entries, entries) if entries else 0.0

    def confined(self, y: Sequence[Value]) -> list[Value]:
        boundaries = self.program.boundaries
        return [
            confine(self.ops, boundaries[axis], value, *self.window(axis)) for axis, value in enumerate(y)
        ]

    def moved(
        self,
        y: Sequence[Value],
        h: Value,
        drift: Sequence[Value],
        sigma: list[dict[int, Value]],
        noise: Sequence[Value],
    ) -> list[Value]:
        """y + v h + σ ΔW, kept within the boundaries."""
        ops, ends, spare_noise = self.ops, [], list(noise[len(y) :])
        for axis, start in enumerate(y):
            end = start if self.program.drift[axis] == ZERO else ops.fma(h, drift[axis], start)
            for component, entry in sigma[axis].items():
                end = ops.fma(entry, noise[component], end)
            if self.program.boundaries[axis] == "reflect":
                pair, spare_noise = spare_noise[:2], spare_noise[2:]
                # Two squared increments sum to 2h times an exponential variable.
                dip = self.variance_rate(sigma[axis]) * dot(ops, pair, pair) if pair else 0.0
                end = self._pushed_by_wall(start, end, dip, *self.window(axis))
            ends.append(end)
        return self.confined(ends)

    def _pushed_by_wall(self, start: Value, end: Value, dip: Value, low: Value, high: Value) -> Value:
        """Lépingle's step: the nearer wall pushes by as far as the Brownian bridge would have crossed it.

        Unlike a mirror, this is exact for constant drift and diffusion, and a drift rests on the wall.
        """
        ops = self.ops
        middle, reach = 0.5 * (start + end), 0.5 * ops.sqrt(ops.fma(end - start, end - start, dip))
        up, down = ops.greater(0.0, low - (middle - reach)), ops.greater(0.0, middle + reach - high)
        return ops.where(middle < 0.5 * (low + high), end + up, end - down)


class Step(NamedTuple):
    end: State
    # Signs of a step too long: how far its corrector moved x, and each axis with a varying drift.
    x_error: Value
    y_errors: dict[int, Value]


def euler(system: System, now: State, start: Evaluator, t: Value, h: Value, noise: list[Value]) -> Step:
    """Euler-Maruyama, as in the paper. Weak order 1."""
    ops, program = system.ops, system.program
    fitness = start.each(program.fitness)
    weights, overshot = euler_grown(ops, now.x, fitness, h)
    x = normalised(weights)
    y = system.moved(now.y, h, start.each(program.drift), system.sigma(start), noise)
    return Step(State(x, y), ops.fma(0.0, total([*fitness, x[0]]), ops.where(overshot, 1.0, 0.0)), {})


def heun(system: System, now: State, start: Evaluator, t: Value, h: Value, noise: list[Value]) -> Step:
    """Heun's method in log x and y. Weak order 2, or 1 where σ depends on y.

    y is corrected first, so that the fitness is taken at the very position where the next step starts.
    """
    ops, program = system.ops, system.program
    growth = log_growth(start.each(program.fitness), h)
    guessed_x = predicted(ops, now.x, growth)

    ops.next_stage()
    half, late = 0.5 * h, ops.fma(h, 1 - _INSET, t)
    drift, sigma = start.each(program.drift), system.sigma(start)
    guess = State(guessed_x, system.moved(now.y, h, drift, sigma, noise))
    end_drift = system.at(guess, late).each(program.drift)
    if not all(node.is_constant for row in program.diffusion for node in row):
        # σ must not see this step's noise, or the limit would be Stratonovich's.
        drifted = State(guess.x, system.moved(now.y, h, drift, [{} for _ in drift], []))
        later = system.sigma(system.at(drifted, late))
        sigma = [{k: 0.5 * (row[k] + other[k]) for k in row} for row, other in zip(sigma, later, strict=True)]
    y = system.moved(now.y, half, [a + b for a, b in zip(drift, end_drift, strict=True)], sigma, noise)
    y_errors = {
        k: ops.abs(half * (end_drift[k] - drift[k])) for k, v in enumerate(program.drift) if not v.is_constant
    }

    ops.next_stage()
    end = system.at(State(guess.x, y), late)
    carried = end.each(program.carried)
    ops.next_stage()
    end_growth = log_growth(end.each(program.fitness), half)
    mean_growth = [ops.fma(a, 0.5, b) for a, b in zip(growth, end_growth, strict=True)]
    ops.next_stage()
    weights = grown(ops, now.x, mean_growth)
    ops.next_stage()
    x = normalised(weights)

    x_error = total([ops.abs(a - b) for a, b in zip(x[:-1], guess.x, strict=False)])
    return Step(State(x, y, carried), x_error, y_errors)


class Scheme(NamedTuple):
    step: Callable[[System, State, Evaluator, Value, Value, list[Value]], Step]
    order: int


SCHEMES = {"heun": Scheme(heun, 2), "euler": Scheme(euler, 1)}
