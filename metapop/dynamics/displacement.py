"""Motion: dy = v dt + σ dW in Itô's sense, within the boundaries."""

from collections.abc import Mapping, Sequence

from metapop.dynamics import walls
from metapop.dynamics.noise import Sigma
from metapop.dynamics.system import State, System
from metapop.formulas.arithmetic import Value
from metapop.formulas.expression import ZERO
from metapop.scenario.base.axes import confine


def moved(
    system: System,
    now: State,
    t: Value,
    h: Value,
    shifts: Sequence[tuple[Value, Value]],
    sigma: Sigma,
    noise: Sequence[Value],
    corrections: Mapping[int, Value] | None = None,
) -> list[Value]:
    """Return y + v h + σ ΔW + `corrections`, within the boundaries.

    `shifts` has two factors of v h per axis.
    """
    ops, program, ends, hits = system.ops, system.program, [], dict[int, walls.Hit]()
    for axis, start in enumerate(now.y):
        drifted = end = start if program.drift[axis] == ZERO else ops.fma(*shifts[axis], start)
        for component, entry in sigma[axis].items():
            end = ops.fma(entry, noise[component], end)
        if corrections and axis in corrections:
            end = end + corrections[axis]
        if program.limits[axis]:
            end, hit = walls.Approach(system, axis, now, t, h, sigma[axis], noise).ended(drifted, end)
            hits |= {axis: hit} if hit else {}
        ends.append(end)
    if hits:
        ends = walls.stopped(system, now.y, ends, hits)
    return [confine(ops, program.boundaries[k], end, *system.window(k)) for k, end in enumerate(ends)]
