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


def platen_bends(
    system: System, drifted: State, t: Value, h: Value, first: Sigma, last: Sigma, noise: Sequence[Value]
) -> dict[int, Value]:
    """By axis, what the slope and curvature of σ add to a step: Platen's scheme, which needs no derivatives.

    `first` is σ at the start, and `last` at `drifted`, where the step would end without noise.
    """
    ops, program = system.ops, system.program
    root, bends = ops.sqrt(h), dict[int, Value]()
    for pushing, entries in program.noise_feedback.items():
        shifts = [root * row[pushing] if pushing in row else None for row in first]
        up, down = (system.at(_shifted(system, drifted, shifts, side), t) for side in (1.0, -1.0))
        for axis, pushed in entries:
            node = program.diffusion[axis][pushed]
            slope = (up(node) - down(node)) / ops.greater(root, 1e-150)
            curvature = up(node) + down(node) - 2.0 * last[axis][pushed]
            area = -h if pushed == pushing else _area(noise, program.area_channel, pushing, pushed)
            bend = 0.25 * (curvature * noise[pushed] + slope * ops.fma(noise[pushing], noise[pushed], area))
            # Across a jump the differences mean nothing, and would blur it.
            size = total([ops.abs(entry) for entry in last[axis].values()])
            bend = ops.where(ops.abs(curvature) > _JUMP * size, 0.0, bend)
            bends[axis] = bends[axis] + bend if axis in bends else bend
    return bends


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
    """In place of twice Lévy's area: it has the mean, the variance and the antisymmetry."""
    return math.sqrt(0.5) * (noise[spare + first] * noise[second] - noise[spare + second] * noise[first])
