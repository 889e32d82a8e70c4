"""Steps across a switch, such that a path that slides along it spends Filippov's share of time on each side.

A path that both sides push onto a switch crosses it again and again. If each step takes all of its
coefficients from the side where it starts, as Euler's does, the pushes cancel only with the right shares.
Heun's average of both sides can come to rest on one of them, however short the steps.
"""

import operator
from collections.abc import Iterable, Sequence
from functools import reduce

from metapop.dynamics.displacement import moved
from metapop.dynamics.fluxes import velocities
from metapop.dynamics.noise import sigma_at, variance_rate
from metapop.dynamics.program import Program
from metapop.dynamics.roughness import FLOW_REACH
from metapop.dynamics.schemes import Step, euler
from metapop.dynamics.simplices import simplex_steps
from metapop.dynamics.system import State, System
from metapop.dynamics.underflow import log_ratios
from metapop.formulas.arithmetic import Evaluator, Value
from metapop.formulas.expression import ZERO, Node, axes_read

# A change is a jump if one half of the way has less than this share of it. So a very steep slope is one too.
_SUDDEN = 0.05
_ROUNDING = 1e-13
# As shares of a whole step: the longest stride, the shortest, and a substep that suggests a slide.
_STRIDE, _LAST_STRIDE, _NEAR_A_SWITCH = 1 / 32, 1 / 2048, 1 / 8
_OF_THE_REST = 1 / 8


def feedbacks(program: Program) -> list[tuple[Node, int | None]]:
    """List the coefficients that move the state and read what moves without noise, each with any axis."""
    drifting = {axis for axis, node in enumerate(program.drift) if node != ZERO}
    entries = [(node, None) for node in program.selection_entries]
    return [
        (node, axis)
        for node, axis in [*entries, *zip(program.drift, range(program.coordinates), strict=True)]
        if "x" in node.uses or axes_read([node]) & drifting
    ]


class _Probe:
    """The `feedbacks` along a step of Euler's without noise. The program must have some."""

    def __init__(self, system: System, now: State, t: Value, h: Value) -> None:
        ops = system.ops
        self.system, self.now, self.t, self.h = system, now, t, h
        self.nodes, axes = zip(*feedbacks(system.program), strict=True)
        self.start = system.start_of_step(now, t, h)
        middle, self.end = self.ahead(self.start, 0.5), self.ahead(self.start)
        self.sizes, self.jumps = [], []
        for node, axis in zip(self.nodes, axes, strict=True):
            first, between, last = self.start(node), middle(node), self.end(node)
            size = ops.abs(last - first)
            rounding = _ROUNDING * (ops.abs(first) + (1.0 if axis is None else ops.abs(now.y[axis])) / h)
            is_sudden = ops.lesser(ops.abs(between - first), ops.abs(between - last)) < _SUDDEN * size
            self.sizes.append(size)
            self.jumps.append(is_sudden & (size > rounding))

    def ahead(self, coefficients: Evaluator, share: float = 1.0, noise: Sequence[Value] = ()) -> Evaluator:
        """Return where a share of the step leads, with the fitness and the drift at `coefficients`."""
        system, program, length = self.system, self.system.program, share * self.h
        x = [xk for own in simplex_steps(system, self.now.x, coefficients, length) for xk in own.predicted()]
        sigma = sigma_at(system, coefficients) if noise else [{} for _ in self.now.y]
        shifts = [(length, v) for v in coefficients.each(program.drift)]
        y = moved(system, self.now, self.t, self.h, shifts, sigma, noise)
        return system.start_of_step(State(x, y), self.t, self.h)

    def on_one_side(self, first: Evaluator, second: Evaluator) -> list[Value]:
        """Return by feedback whether it jumps on the way, but not between these points."""
        return [
            jump & (self.system.ops.abs(first(node) - second(node)) < 0.5 * size)
            for node, jump, size in zip(self.nodes, self.jumps, self.sizes, strict=True)
        ]

    def slides(self) -> Value:
        kept_off = self.on_one_side(self.start, self.ahead(self.end))
        return _any(kept & self._turns_back(node) for node, kept in zip(self.nodes, kept_off, strict=True))

    def _turns_back(self, node: Node) -> Value:
        """Return whether a variable that the node reads moves the other way at the end."""
        system, program, x = self.system, self.system.program, self.now.x

        def speeds(point: Evaluator) -> list[Value]:
            drift = [point(program.drift[axis]) for axis in sorted(axes_read([node]))]
            return [*(velocities(system, x, point) if "x" in node.uses else ()), *drift]

        return _any(a * b < 0.0 for a, b in zip(speeds(self.start), speeds(self.end), strict=True))


def _any(conditions: Iterable[Value]) -> Value:
    return reduce(operator.or_, conditions)


def in_strides(
    system: System, now: State, t: Value, tried: Value, rest: Value, reach: Value, whole_step: Value
) -> list[Value]:
    """Return the substep to try, and how far along the flow to look for roughness.

    No substep is short enough to get clear of a switch that the path slides along. So it takes strides
    instead, and does not look. They shrink towards the end of the step, where the state may be recorded.
    """
    ops = system.ops

    def if_sliding() -> list[Value]:
        stride = ops.lesser(_STRIDE * whole_step, ops.greater(_OF_THE_REST * rest, _LAST_STRIDE * whole_step))
        stride = ops.lesser(stride, tried)
        slides = _Probe(system, now, t, FLOW_REACH * stride).slides()
        return [ops.where(slides, stride, tried), ops.where(slides, 0.0, FLOW_REACH)]

    return ops.patch([tried, FLOW_REACH], reach < _NEAR_A_SWITCH * whole_step, if_sliding)


def jumps_on_a_slide(
    system: System, now: State, t: Value, whole_step: Value, nodes: Sequence[Node]
) -> list[Value]:
    """Return, by node, whether the path slides along a switch across which the node jumps."""
    probe, ops, jumps = _Probe(system, now, t, FLOW_REACH * _STRIDE * whole_step), system.ops, []
    variances = [variance_rate(ops, row) for row in sigma_at(system, probe.start)]

    def without_noisy_axes(point: Evaluator) -> Evaluator:
        """Undo the motion along noisy axes, where noise decides the side and nothing slides."""
        x, y = (
            [point(Node(op, index=k)) for k in range(len(row))] for op, row in (("x", now.x), ("y", now.y))
        )
        y = [ops.where(v > 0.0, old, new) for v, old, new in zip(variances, now.y, y, strict=True)]
        return system.at(State(x, y), t)

    sides = probe.start, probe.end
    points = [without_noisy_axes(probe.ahead(side, share)) for side in sides for share in (1.0, 2.0)]
    for node in nodes:
        across, farther_across, back, farther_back = (point(node) for point in points)
        on_the_sides = ops.abs(farther_across - across) + ops.abs(farther_back - back)
        jumps.append(_SUDDEN * ops.abs(across - back) > on_the_sides + _ROUNDING * ops.abs(back))
    slides = probe.slides()
    return [slides & jump for jump in jumps]


def crosses_a_switch(system: System, now: State, t: Value, h: Value, noise: Sequence[Value]) -> Value:
    """Return whether it does, unless noise decides the side. There nothing slides, and Heun's is better."""
    ops, crosses = system.ops, _any(_Probe(system, now, t, h).jumps)
    if not system.program.noise_channels:
        return crosses

    def despite_the_noise() -> list[Value]:
        probe = _Probe(system, now, t, h)
        up, down = (
            probe.on_one_side(probe.end, probe.ahead(probe.start, noise=[side * kick for kick in noise]))
            for side in (1.0, -1.0)
        )
        return [ops.where(_any(map(operator.and_, up, down)), 1.0, 0.0)]

    return ops.patch([0.0], crosses, despite_the_noise)[0] > 0.0


def from_one_side(system: System, now: State, t: Value, h: Value, noise: list[Value], step: Step) -> Step:
    """Return `step`, or Euler's where it crosses a switch."""
    d, axes = len(now.x), len(now.y)

    def by_euler() -> list[Value]:
        end = euler(system, now, system.start_of_step(now, t, h), t, h, noise).end
        return [*end.x, *end.y, *system.at(end, t).each(system.program.carried)]

    usual = [*step.end.x, *step.end.y, *step.end.carried]
    values = system.ops.patch(usual, crosses := crosses_a_switch(system, now, t, h, noise), by_euler)

    def growth() -> list[Value]:
        pairs = zip(log_ratios(system.ops, now.x, values[:d]), step.growth(), strict=True)
        return [system.ops.where(crosses, *choices) for choices in pairs]

    return step._replace(end=State(values[:d], values[d : d + axes], values[d + axes :]), growth=growth)


def state_for_rates(
    system: System, start: State, end: State, t: Value, h: Value, noise: list[Value]
) -> State:
    """Return a step's `end`, or its `start` if it crosses a switch: that side's turn lasts to the end."""
    crosses = crosses_a_switch(system, start, t, h, noise)
    x, y = (
        [system.ops.where(crosses, a, b) for a, b in zip(before, after, strict=True)]
        for before, after in ((start.x, end.x), (start.y, end.y))
    )
    return State(x, y)
