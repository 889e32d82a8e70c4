"""The end of a step near a wall that reflects or absorbs, or near a point where the noise vanishes."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

from metapop.dynamics.noise import sigma_at, variance_rate
from metapop.dynamics.replicator import dot
from metapop.dynamics.system import State, System
from metapop.formulas.arithmetic import Value
from metapop.formulas.expression import axes_read

# Within so many standard deviations of a step, it matters whether the noise vanishes at a limit.
_NEAR = 5.0
# It does if its variance there is at most this share of the step's.
_VANISHED = 0.01
_SHORT_OF_A_WALL = 0.999


class Hit(NamedTuple):
    """Of an absorbing wall."""

    wall: Value
    # The share of the step that comes before it. Above 1 if there is no hit.
    share: Value


@dataclass
class Approach:
    """One step along an axis that has limits."""

    system: System
    axis: int
    now: State
    t: Value
    h: Value
    sigma_row: dict[int, Value]
    noise: Sequence[Value]

    def ended(self, drifted: Value, end: Value) -> tuple[Value, Hit | None]:
        """Return the end and any hit, given where the step would end without noise, and without walls."""
        ops, program, start = self.system.ops, self.system.program, self.now.y[self.axis]
        low, high = self.system.limits(self.axis)
        boundary, variance, vanishes = (
            program.boundaries[self.axis],
            variance_rate(ops, self.sigma_row),
            None,
        )
        if self.sigma_row and self.axis in axes_read(program.diffusion[self.axis]):
            end, vanishes = self._truncated(drifted, end, variance)
        if boundary == "open":
            return end, None

        # The extremes of the Brownian bridge. Two squared increments sum to 2h times an exponential variable.
        pair = [self._kick({k: program.dip_channels[k] + n for k in self.sigma_row}) for n in range(2)]
        dip = dot(ops, pair, pair) if self.sigma_row else 0.0
        middle, reach = 0.5 * (start + end), 0.5 * ops.sqrt(ops.fma(end - start, end - start, dip))
        is_low = middle < 0.5 * (low + high)
        beyond = ops.where(is_low, low - (middle - reach), middle + reach - high)
        if vanishes is not None:
            beyond = ops.where(vanishes > 0.0, -1.0, beyond)
        if boundary == "reflect":
            # Lépingle's push. Unlike a mirror, it is exact for constant drift and diffusion.
            push = ops.greater(0.0, beyond)
            return ops.where(is_low, end + push, end - push), None
        is_past = (end <= low) | (end >= high)
        wall = ops.where(beyond >= 0.0, ops.where(is_low, low, high), ops.where(end <= low, low, high))
        before, after = ops.abs(start - wall), ops.abs(end - wall)
        share = before / ops.greater(before + after, 1e-300)
        return end, Hit(wall, ops.where((beyond >= 0.0) | is_past, share, 2.0))

    def _kick(self, channels: Mapping[int, int]) -> Value:
        """Return σ ΔW, with these channels for the components. Axes that share one move together."""
        noise = [self.noise[channels[k]] for k in self.sigma_row]
        return dot(self.system.ops, list(self.sigma_row.values()), noise) if noise else 0.0

    def _truncated(self, drifted: Value, end: Value, variance: Value) -> list[Value]:
        """Return the end, and 1 if it is near a limit at which the noise vanishes.

        No push is due there, and however short the steps, pushes would add up to a drift. So the noise is
        cut back to the room that there is, equally both ways, which keeps the mean.
        """
        system, ops, axis = self.system, self.system.ops, self.axis
        low, high = system.limits(axis)
        room = ops.lesser(drifted - low, high - drifted)

        def near_a_limit() -> list[Value]:
            y = list(self.now.y)
            y[axis] = ops.where(drifted - low < high - drifted, low, high)
            there = variance_rate(ops, sigma_at(system, system.at(State(self.now.x, y), self.t))[axis])
            vanishes = there <= _VANISHED * variance
            if system.program.boundaries[axis] == "open":
                # A drift that leaves the formula's domain is the model's fault, and must show.
                vanishes &= room >= 0.0
            most = ops.greater(0.0, room)
            if system.program.boundaries[axis] == "absorb":
                # Feller's test: a drift away from the wall that is strong enough keeps every path off it.
                start = self.now.y[axis]
                here = variance_rate(ops, sigma_at(system, system.at(self.now, self.t))[axis])
                is_kept_off = 2.0 * (drifted - start) * (start - y[axis]) >= self.h * here
                most = ops.where(is_kept_off, _SHORT_OF_A_WALL * most, most)
            kick = self._kick({k: k for k in self.sigma_row})
            truncated = ops.lesser(
                high, ops.greater(low, drifted + ops.lesser(most, ops.greater(-most, kick)))
            )
            return [ops.where(vanishes, truncated, end), ops.where(vanishes, 1.0, 0.0)]

        return ops.patch([end, 0.0], room * ops.abs(room) <= _NEAR**2 * self.h * variance, near_a_limit)


def is_absorbed(system: System, y: Sequence[Value]) -> Value:
    """Return whether y is on an absorbing wall. The program must have one."""
    return reduce(
        operator.or_,
        [
            (y[axis] <= system.window(axis)[0]) | (y[axis] >= system.window(axis)[1])
            for axis, boundary in enumerate(system.program.boundaries)
            if boundary == "absorb"
        ],
    )


def unless_absorbed(
    system: System, y: Sequence[Value], values: Sequence[Value], instead: Sequence[Value]
) -> list[Value]:
    """Return a value per coordinate: `instead` for the axes on an absorbing wall. Variables go on there."""
    if "absorb" not in system.program.boundaries:
        return list(values)
    absorbed, axes = is_absorbed(system, y), system.program.axes
    return [system.ops.where(absorbed, instead[k], v) if k < axes else v for k, v in enumerate(values)]


def unless_at_rest(
    system: System, y: Sequence[Value], values: Sequence[Value], instead: Value
) -> list[Value]:
    """Return `values`, or `instead` for each where an absorbing wall has stopped all coordinates."""
    if "absorb" not in system.program.boundaries or system.program.coordinates > system.program.axes:
        return list(values)
    absorbed = is_absorbed(system, y)
    return [system.ops.where(absorbed, instead, value) for value in values]


def stopped(
    system: System, starts: Sequence[Value], ends: Sequence[Value], hits: Mapping[int, Hit]
) -> list[Value]:
    """Return the ends, with every axis stopped at the first hit."""
    ops = system.ops
    first = reduce(ops.lesser, [hit.share for hit in hits.values()])
    stops = [ops.where(first <= 1.0, ops.fma(first, b - a, a), b) for a, b in zip(starts, ends, strict=True)]
    stops[system.program.axes :] = ends[system.program.axes :]
    for axis, hit in hits.items():
        stops[axis] = ops.where(hit.share <= ops.lesser(first, 1.0), hit.wall, stops[axis])
    return unless_absorbed(system, starts, stops, starts)
