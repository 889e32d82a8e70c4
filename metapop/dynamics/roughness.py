"""How long a step may be where the coefficients are rough: at a switch, a pulse, a wall or a steep σ.

It is judged from the start of the step alone, since cutting a step for where it ended would bias the law.
Interval arithmetic gives a coefficient's range on a box that the step is likely to stay in, and on one
half as large. If the coefficient is linear, the first range is twice the second. The rest is its roughness.

Every limit tightens with the number of steps, so that all errors fall at least as fast as one over it.
"""

import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

from metapop.dynamics.fluxes import velocities
from metapop.dynamics.noise import sigma_at, variance_rate
from metapop.dynamics.replicator import total
from metapop.dynamics.system import INSET, State, System
from metapop.dynamics.walls import unless_absorbed, unless_at_rest
from metapop.formulas.arithmetic import JUMPING, Value, apply, whole_power
from metapop.formulas.clock import ROW
from metapop.formulas.expression import NEAREST, ZERO, Node, axes_read, walk
from metapop.formulas.interpolation import with_ridges
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.scenario.base.axes import WALLS

# The numbers below hold at so many steps.
_STEPS = 256
# The box reaches this many standard deviations of the noise, and this many times the way without noise.
_NOISE_REACH, FLOW_REACH = 2.5, 1.5
# Where σ jumps by all of its size, a step is cut into this many substeps.
_SUBSTEPS_AT_A_JUMP = 128
# What roughness may add to the log odds in one step: on a smooth path, and where noise evens it out.
_LOG_ODDS, _NOISY_LOG_ODDS = 1e-4, 0.25
# What it may add to a position, in standard deviations of the step.
_OF_NOISE = 0.25
# The slower side of a jump counts as having at least this share of the faster one's σ.
_SLOWEST = 1 / 8
# Reflections that are only a little out of step with each other do far less harm than a jump.
_IN_A_CORNER = 1 / 64
_SLOWER = 0.9
_TINY = 1e-300


class MapBox(IntervalEvaluator):
    def _apply(self, node: Node, args: Sequence[Interval]) -> Interval:
        """Judge a map by corners and ridges. Its proven bounds have the steepest slope everywhere.

        In time it has no ridges, since steps are cut at its rows.
        """
        if not node.field or node.op in (NEAREST, ROW):
            return super()._apply(node, args)
        axes = len(node.field.points)
        address = [arg.low for arg in args[axes:]]
        values = [apply(self.ops, node, [*corner, *address]) for corner in itertools.product(*args[:axes])]
        ends = reduce(self.ops.lesser, values), reduce(self.ops.greater, values)
        has_ridges = node.op == "field" and node.field.axes
        return Interval(*(with_ridges(self.ops, node, args, *ends) if has_ridges else ends))


class _InnerBox(MapBox):
    def _apply(self, node: Node, args: Sequence[Interval]) -> Interval:
        """Give classes no range, or two borders in a row could pass for a slope."""
        if node.op != NEAREST:
            return super()._apply(node, args)
        value = apply(self.ops, node, [0.5 * (arg.low + arg.high) for arg in args])
        return Interval(value, value)


def longest_step(
    system: System, now: State, t: Value, h: Value, steps: Value, flow_reach: Value = FLOW_REACH
) -> Value:
    """Return a step short enough for the roughness within reach of one of length h. It may exceed h."""
    local = _StepLimits(system, now, t, h, steps, flow_reach)
    limits = [*local.for_events()] if system.program.is_finite else [*local.for_growth(), *local.for_rates()]
    moving = [*local.for_drift(), *local.for_noise(), *local.for_walls()]
    limits += unless_at_rest(system, now.y, moving, math.inf)
    return reduce(system.ops.lesser, limits, system.ops.constant(math.inf))


class SlowZone(NamedTuple):
    """A zone of small σ that even the substeps at a jump in σ reach across."""

    # The least σ in it as a share of that around it, and the same at the state itself. 1 if there is none.
    least: Value
    here: Value
    # Whether an observable has a value in it that it has on no side.
    is_observed: Value


def slow_zone_in_reach(system: System, now: State, t: Value, steps: int) -> SlowZone:
    """Find a slow zone near this state. A place where σ vanishes does not count."""
    ops, program, duration = system.ops, system.program, system.number(system.program.duration)
    substep = duration * _STEPS / (_SUBSTEPS_AT_A_JUMP * steps**2)
    box = _StepLimits(system, now, t, substep, _STEPS, FLOW_REACH).outer
    spans, is_at_a_wall = [], False
    for axis, boundary in enumerate(program.boundaries):
        span, (low, high) = box(Node("y", index=axis)), system.window(axis)
        # A zone at a wall has one side, so the middle stands for the other.
        on_walls = [(boundary == "reflect") & meets for meets in (span.low <= low, span.high >= high)]
        spans.append([ops.where(on, 0.5 * sum(span), end) for on, end in zip(on_walls, span, strict=True)])
        is_at_a_wall |= on_walls[0] | on_walls[1]
    corners, least, here = [system.at(State(now.x, y), t) for y in itertools.product(*spans)], 1.0, 1.0
    for row in program.diffusion:
        own, *sides = (
            total([ops.abs(point(node)) for node in row]) for point in (system.at(now, t), *corners)
        )
        lowest = total([ops.greater(0.0, ops.greater(box(node).low, -box(node).high)) for node in row])
        around = reduce(ops.lesser, sides)
        is_a_slope = is_at_a_wall & (around < _SLOWER * reduce(ops.greater, sides))
        is_zone = (lowest > 0.0) & (lowest < _SLOWER * around) & ~is_a_slope
        least = ops.where(is_zone, ops.lesser(lowest / around, least), least)
        here = ops.where(is_zone, ops.lesser(own / around, here), here)
    is_observed = least < 0.0
    for node in (node for node in walk(program.observables) if node.op in JUMPING and "y" in node.uses):
        is_alike = reduce(operator.and_, [corner(node) == corners[0](node) for corner in corners])
        is_observed |= (least < 1.0) & is_alike & (box(node).low < box(node).high)
    return SlowZone(least, here, is_observed)


class _StepLimits:
    def __init__(
        self, system: System, now: State, t: Value, h: Value, steps: Value, flow_reach: Value
    ) -> None:
        ops, program, start = system.ops, system.program, system.start_of_step(now, t, h)
        self.system, self.ops, self.program, self.now, self.t, self.h = system, ops, program, now, t, h
        self.coarseness, self.whole_step = _STEPS / steps, start(program.duration) / steps
        self.start, self.sigma = start, sigma_at(system, start)
        self.variances = [variance_rate(ops, row) for row in self.sigma]
        # A wider box for more steps shortens those near a switch too, so that their error shows in a trial.
        self.reach = _NOISE_REACH / ops.sqrt(ops.sqrt(ops.lesser(self.coarseness, 4.0)))
        still = [0.0] * program.coordinates
        self.spreads = unless_absorbed(
            system, now.y, [self.reach * ops.sqrt(h * variance) for variance in self.variances], still
        )
        self.ways = unless_absorbed(system, now.y, [flow_reach * h * start(v) for v in program.drift], still)
        self.changes = [flow_reach * h * speed for speed in velocities(system, now.x, start)]
        self.outer, self.inner = self._box(MapBox, 1.0), self._box(_InnerBox, 0.5)

    def _span(self, axis: int, size: float = 1.0) -> Interval:
        ops, y, way, spread = self.ops, self.now.y[axis], self.ways[axis], self.spreads[axis]
        return Interval(
            y + size * (ops.lesser(way, 0.0) - spread), y + size * (ops.greater(way, 0.0) + spread)
        )

    def _box(self, kind: type[MapBox], size: float, wrapped: Sequence[int] = ()) -> MapBox:
        ops, y = self.ops, [self._span(axis, size) for axis in range(self.program.coordinates)]
        for axis, boundary in enumerate(self.program.boundaries):
            if axis in wrapped:
                low, high = self.system.window(axis)
                span = self._span(axis)
                turns = ops.where(span.low < low, 1.0, ops.where(span.high > high, -1.0, 0.0))
                y[axis] = Interval(*(ops.fma(turns, high - low, end) for end in y[axis]))
            if boundary in WALLS:
                # A slope that ends at a wall thus counts as rough, as the kink that it is to a mirrored path.
                low, high = self.system.window(axis)
                y[axis] = Interval(ops.greater(low, y[axis].low), ops.lesser(high, y[axis].high))
        x = [
            Interval(
                ops.greater(0.25 * xk, ops.fma(size, ops.lesser(change, 0.0), xk)),
                ops.lesser(1.0, ops.fma(size, ops.greater(change, 0.0), xk)),
            )
            for xk, change in zip(self.now.x, self.changes, strict=True)
        ]
        t = Interval(ops.fma(self.h, size * INSET, self.t), self.system.late_in_step(self.t, size * self.h))
        return kind(ops, x=x, y=y, t=t, slots=self.system.constants)

    def _roughness(self, node: Node) -> Value:
        ops, rough = self.ops, self._unevenness(node, self.outer, self.inner)
        rings = [axis for axis in axes_read([node]) if self.program.boundaries[axis] == "periodic"]
        if rings:
            rough = self._also_past_the_seams(node, rings, rough)
        for axis in rings:
            rough = rough + self._jump_at_the_seam(node, axis)
        return ops.greater(_TINY, ops.lesser(rough, math.inf))

    def _unevenness(self, node: Node, outer: MapBox, inner: MapBox) -> Value:
        whole, half = outer(node), inner(node)
        # Two unbounded ranges give NaN.
        return self.ops.lesser(self.ops.abs(whole.high - whole.low - 2.0 * (half.high - half.low)), math.inf)

    def _jump_at_the_seam(self, node: Node, axis: int) -> Value:
        def jump() -> list[Value]:
            x, y = self.now.x, list(self.now.y)
            sides = [[*y[:axis], end, *y[axis + 1 :]] for end in self.system.window(axis)]
            first, last = (self.system.at(State(x, side), self.t)(node) for side in sides)
            return [self.ops.abs(first - last)]

        return self.ops.patch([0.0], self._meets_an_end(axis), jump)[0]

    def _also_past_the_seams(self, node: Node, rings: list[int], rough: Value) -> Value:
        """Add the roughness past a seam, since what leaves at one end comes back in at the other."""

        def greatest() -> list[Value]:
            found = [rough]
            for wraps in list(itertools.product((False, True), repeat=len(rings)))[1:]:
                wrapped = list(itertools.compress(rings, wraps))
                found.append(
                    self._unevenness(
                        node, self._box(MapBox, 1.0, wrapped), self._box(_InnerBox, 0.5, wrapped)
                    )
                )
            return [reduce(self.ops.greater, found)]

        return self.ops.patch([rough], reduce(operator.or_, map(self._meets_an_end, rings)), greatest)[0]

    def _meets_an_end(self, axis: int) -> Value:
        span, (low, high) = self._span(axis), self.system.window(axis)
        return (span.low <= low) | (span.high >= high)

    def _size(self, node: Node) -> Value:
        return self.ops.greater(-self.outer(node).low, self.outer(node).high)

    def _noisiness(self, node: Node) -> Value:
        """Return, from 0 to 1, how far the box of a formula is set by noise and not by drift."""
        ops, axes = self.ops, [axis for axis in axes_read([node]) if self.sigma[axis]]
        shares = [self.spreads[k] / (self.spreads[k] + ops.abs(self.ways[k]) + _TINY) for k in axes]
        return reduce(ops.greater, [whole_power(share, 4) for share in shares], 0.0)

    def _as_at_a_jump(self, weight: Value) -> Value:
        """Return the step at a jump in σ.

        The error goes as √h, so h falls as the square of the steps' number.
        """
        return self.whole_step * self.coarseness / (_SUBSTEPS_AT_A_JUMP * weight + _TINY)

    def for_growth(self) -> Iterator[Value]:
        for node in (entry for entry in self.program.selection_entries if not entry.is_constant):
            yield self._for_log_odds(node)

    def _for_log_odds(self, node: Node, weight: Value = None) -> Value:
        allowed = _LOG_ODDS * self.coarseness + _NOISY_LOG_ODDS * self._noisiness(node)
        rough = self._roughness(node)
        return allowed * self.coarseness / (rough if weight is None else self.ops.fma(weight, rough, _TINY))

    def for_events(self) -> Iterator[Value]:
        """Limit the roughness of what is held fixed between the ends of a step."""
        program, weights, fastest = self.program, list[tuple[Node, Value]](), None
        if program.channels:
            fittest = reduce(self.ops.greater, self.start.each(program.multipliers), 0.0)
            fastest = reduce(self.ops.greater, map(self._size, program.rates))
            weights += [(node, fittest) for node in program.rates]
            weights += [(node, fittest * fastest) for node in program.fractions]
        for part in program.parts:
            weights += part.sensitivities(self.system, fastest)
        return (self._for_log_odds(node, weight) for node, weight in weights if node.uses & {"y", "t"})

    def for_rates(self) -> Iterator[Value]:
        """Limit the roughness of rates. Thinning is exact for any rate, but a step's bound is capped."""
        fittest = reduce(self.ops.greater, self.start.each(self.program.multipliers), 0.0)
        for baseline in dict.fromkeys(self.program.baselines):
            if self.program.rates and not baseline.is_constant:
                fastest = reduce(self.ops.greater, map(self._size, self.program.rates))
                yield 1.0 / (self._roughness(baseline) * fastest + _TINY)
        for node in self.program.rates:
            if not node.is_constant:
                yield 1.0 / (self._roughness(node) * fittest + _TINY)

    def for_drift(self) -> Iterator[Value]:
        ops = self.ops
        for axis, node in enumerate(self.program.drift):
            if not node.is_constant:
                rough, way = self._roughness(node), ops.lesser(self._size(node), 1e100) * self.whole_step
                share = self.coarseness / _STEPS + (0.0 if self.sigma[axis] else 4.0 * self._noisiness(node))
                within_noise = _OF_NOISE**2 * self.coarseness * self.variances[axis] / rough
                within_rounding = 1e-13 * ops.abs(self.now.y[axis]) + _TINY
                yield ops.greater(within_noise, ops.fma(share, way, within_rounding)) / rough

    def for_noise(self) -> Iterator[Value]:
        """Allow longer substeps on the slower side of a jump, since the way covered sets the error."""
        ops = self.ops
        for row, here in zip(self.program.diffusion, self.sigma, strict=True):
            if varying := [node for node in row if not node.is_constant]:
                size = total([self._size(node) for node in row if node != ZERO]) + 1e-200
                rough = total([self._roughness(node) for node in varying])
                pace = ops.greater(total([ops.abs(entry) for entry in here.values()]) / size, _SLOWEST)
                yield self._as_at_a_jump(ops.lesser(rough / size, 1.0) * pace * pace)

    def for_walls(self) -> Iterator[Value]:
        """Limit the steps near walls.

        A step knows of one wall on each axis, and neither when it was there, nor where on the others.
        """
        ops, program = self.ops, self.program
        walled = [k for k, boundary in enumerate(program.boundaries) if boundary in WALLS and self.sigma[k]]
        for axis in walled:
            low, high = self.system.window(axis)
            across = (high - low) / (2.0 * self.reach)
            yield ops.greater(across * across / (self.variances[axis] + _TINY), self._as_at_a_jump(1.0))
            if program.boundaries[axis] == "absorb" and program.coordinates > 1:
                yield ops.where(self._meets_an_end(axis), self._as_at_a_jump(1.0), math.inf)
        for first, second in itertools.combinations(walled, 2):
            if shared := sorted(self.sigma[first].keys() & self.sigma[second].keys()):
                covariance = total([self.sigma[first][k] * self.sigma[second][k] for k in shared])
                correlation = covariance / ops.sqrt(self.variances[first] * self.variances[second] + _TINY)
                in_corner = self._meets_an_end(first) & self._meets_an_end(second)
                yield ops.where(
                    in_corner, self._as_at_a_jump(_IN_A_CORNER * correlation * correlation), math.inf
                )
