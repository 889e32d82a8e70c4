"""Motion: dy = v dt + σ dW in Itô's sense, within the boundaries."""

from collections.abc import Sequence

from metapop.dynamics.selection import dot
from metapop.dynamics.system import System
from metapop.formulas.arithmetic import Evaluator, Ops, Value
from metapop.formulas.expression import ZERO
from metapop.scenario.axes import confine

# Per axis, its entries of σ by Brownian component, without the zeros.
Sigma = list[dict[int, Value]]


def sigma_at(system: System, point: Evaluator) -> Sigma:
    return [
        {k: point(node) for k, node in enumerate(row) if node != ZERO} for row in system.program.diffusion
    ]


def variance_rate(ops: Ops, sigma_row: dict[int, Value]) -> Value:
    entries = list(sigma_row.values())
    return dot(ops, entries, entries) if entries else 0.0


def moved(
    system: System, y: Sequence[Value], h: Value, drift: Sequence[Value], sigma: Sigma, noise: Sequence[Value]
) -> list[Value]:
    """y + v h + σ ΔW, kept within the boundaries."""
    ops, program, ends, spare_noise = system.ops, system.program, [], list(noise[len(y) :])
    for axis, start in enumerate(y):
        end = start if program.drift[axis] == ZERO else ops.fma(h, drift[axis], start)
        for component, entry in sigma[axis].items():
            end = ops.fma(entry, noise[component], end)
        if program.boundaries[axis] == "reflect":
            pair, spare_noise = spare_noise[:2], spare_noise[2:]
            # Two squared increments sum to 2h times an exponential variable.
            dip = variance_rate(ops, sigma[axis]) * dot(ops, pair, pair) if pair else 0.0
            end = _pushed_by_wall(ops, start, end, dip, *system.window(axis))
        ends.append(end)
    return [confine(ops, program.boundaries[k], end, *system.window(k)) for k, end in enumerate(ends)]


def _pushed_by_wall(ops: Ops, start: Value, end: Value, dip: Value, low: Value, high: Value) -> Value:
    """Lépingle's step: the nearer wall pushes by as far as the Brownian bridge would have crossed it.

    Unlike a mirror, this is exact for constant drift and diffusion, and a drift rests on the wall.
    """
    middle, reach = 0.5 * (start + end), 0.5 * ops.sqrt(ops.fma(end - start, end - start, dip))
    up, down = ops.greater(0.0, low - (middle - reach)), ops.greater(0.0, middle + reach - high)
    return ops.where(middle < 0.5 * (low + high), end + up, end - down)
