"""The matrix σ, and the terms that give weak order 2 where it depends on y."""

import math
from collections.abc import Sequence

from metapop.dynamics.replicator import dot, total
from metapop.dynamics.system import State, System
from metapop.formulas.arithmetic import Evaluator, Ops, Value
from metapop.formulas.expression import ZERO
from metapop.scenario.base.axes import confine

_JUMP = 0.1
# Per axis, its entries of σ by Brownian component, without the zeros.
Sigma = list[dict[int, Value]]


def sigma_at(system: System, point: Evaluator) -> Sigma:
    return [
        {k: point(node) for k, node in enumerate(row) if node != ZERO} for row in system.program.diffusion
    ]


def variance_rate(ops: Ops, sigma_row: dict[int, Value]) -> Value:
    entries = list(sigma_row.values())
    return dot(ops, entries, entries) if entries else 0.0


def platen_terms(
    system: System, drifted: State, t: Value, h: Value, first: Sigma, last: Sigma, noise: Sequence[Value]
) -> dict[int, Value]:
    """Return, by axis, what the slope and curvature of σ add to a step, by Platen's derivative-free scheme.

    `first` is σ at the start, and `last` at `drifted`, where the step would end without noise.
    """
    ops, program = system.ops, system.program
    root, terms = ops.sqrt(h), dict[int, Value]()
    for driving, entries in program.noise_feedback.items():
        shifts = [root * row[driving] if driving in row else None for row in first]
        up, down = (system.at(_shifted(system, drifted, shifts, side), t) for side in (1.0, -1.0))
        for axis, driven in entries:
            node = program.diffusion[axis][driven]
            slope = (up(node) - down(node)) / ops.greater(root, 1e-150)
            curvature = up(node) + down(node) - 2.0 * last[axis][driven]
            area = -h if driven == driving else _area(noise, program.area_channel, driving, driven)
            term = 0.25 * (curvature * noise[driven] + slope * ops.fma(noise[driving], noise[driven], area))
            # Across a jump the differences mean nothing, and would blur it.
            size = total([ops.abs(entry) for entry in last[axis].values()])
            term = ops.where(ops.abs(curvature) > _JUMP * size, 0.0, term)
            terms[axis] = terms[axis] + term if axis in terms else term
    return terms


def _shifted(system: System, state: State, shifts: Sequence[Value | None], side: float) -> State:
    ops, y = system.ops, list(state.y)
    for axis, shift in enumerate(shifts):
        if shift is not None:
            y[axis] = ops.fma(side, shift, y[axis])
            if system.program.limits[axis]:
                low, high = system.limits(axis)
                # A drift may have taken it past the end of a guarded root.
                is_within = (state.y[axis] >= low) & (state.y[axis] <= high)
                y[axis] = ops.where(is_within, ops.lesser(high, ops.greater(low, y[axis])), y[axis])
            else:
                y[axis] = confine(ops, system.program.boundaries[axis], y[axis], *system.window(axis))
    return State(state.x, y)


def _area(noise: Sequence[Value], spare: int, first: int, second: int) -> Value:
    """Return a stand-in for twice Lévy's area, with its mean, variance and antisymmetry."""
    return math.sqrt(0.5) * (noise[spare + first] * noise[second] - noise[spare + second] * noise[first])
