"""The variables that are integrated, and their rates. They keep a frequency however rare it gets.

A frequency is in proportion to a exp(w) + m exp(s). The anchor a is its start, and w follows selection and
what mutates away. What mutates in, which may start from nothing, is m. Its scale s is that of the commonest
ancestor. Once that or the frequency has moved far, m is folded into w, and s is found anew.
"""

import operator
from collections.abc import Sequence
from functools import cache, reduce
from itertools import accumulate, pairwise
from typing import NamedTuple

from metapop.dynamics.replicator import SMALLEST_FREQUENCY, dot, total
from metapop.formulas.arithmetic import Evaluator, Value
from metapop.ode.flow import Flow
from metapop.ode.rows import FLOOR, STOP, places_of
from metapop.scenario.base.axes import WALLS, confine
from metapop.vector import ops
from metapop.vector.lanes import Constants, Lanes, Rows

# The w of a strategy that is absent. It is finite, so that differences can be taken.
ABSENT = -1e100
# On its scale, a smaller inflow is not followed closely.
_LEAST_INFLOW = 1e-250
# How far a logarithm may move until m is folded in.
_MOST_DRIFT = 10.0
# Below this share of its width, a gap has more digits than its variable can give it.
_NARROW = 1e-3
# Formulas are taken no earlier than this share of the run, since one like sin(t)/t has no value at 0.
EARLIEST = 1e-18


class Values(NamedTuple):
    w: Sequence[Value]
    m: Sequence[Value]
    y: Sequence[Value]
    integrals: Sequence[Value]
    t: Value

    def flat(self) -> list[Value]:
        return [*self.w, *self.m, *self.y, *self.integrals, self.t]


def _exp(a: Lanes) -> Lanes:
    return ops.exp_of_negative(ops.lesser(700.0, a))


class Lane:
    """A flow, with the numbers of the lanes in a table. It is also the table of constants of its formulas."""

    def __init__(self, flow: Flow, constants: Constants, rows: Rows) -> None:
        self.flow, self.at, self.rows, self._constants = flow, (at := places_of(flow)), rows, constants
        self._varied = {slot: at.varied + k for k, slot in enumerate(flow.varied)}
        self.anchors, self._pools = self.read(at.anchors, at.strategies), self.read(at.pools, len(flow.pools))
        self._levels = self.read(at.pools + len(flow.pools), flow.scales - len(flow.pools))
        self.windows = [(self[window.low.index], self[window.high.index]) for window in flow.windows]
        self.widths = [self[window.width.index] for window in flow.windows]
        self.duration = self[flow.duration.index]
        self._simplices = [slice(*ends) for ends in pairwise(accumulate(flow.simplices, initial=0))]

    def __getitem__(self, slot: int) -> Lanes:
        return self.rows[self._varied[slot]] if slot in self._varied else self._constants[slot]

    def anew(self) -> "Lane":
        """Read the table again, after it was written."""
        return Lane(self.flow, self._constants, self.rows)

    def read(self, first: int, count: int, rows: Rows | None = None) -> list[Lanes]:
        return [(rows or self.rows)[first + k] for k in range(count)]

    def values_in(self, first: int, rows: Rows | None = None) -> Values:
        return self.split(self.read(first, self.at.size, rows))

    def split(self, flat: Sequence[Value]) -> Values:
        d, flow = self.at.strategies, self.flow
        ends = accumulate([d, d * bool(flow.fluxes), len(flow.drift), len(flow.integrands)], initial=0)
        w, m, y, integrals = (flat[first:end] for first, end in pairwise(ends))
        return Values(w, m, y, integrals, flat[-1])

    def _pool(self, strategy: int) -> int:
        return self.flow.pools.index(self.flow.ancestors[strategy])

    def weights(self, values: Values) -> tuple[list[Lanes], list[Lanes]]:
        """Return what the frequencies are in proportion to, and for each the sum over its simplex."""
        weights, units = (
            [a * _exp(w) for a, w in zip(self.anchors, values.w, strict=True)],
            [*map(_exp, self._pools)],
        )
        for k, m in enumerate(values.m):
            weights[k] = ops.fma(ops.greater(0.0, m), units[self._pool(k)], weights[k])
        return weights, [
            whole for own in self._simplices for whole in [total(weights[own])] * len(weights[own])
        ]

    def frequencies(self, values: Values) -> list[Lanes]:
        """Return x. A present strategy shows as no less than `SMALLEST_FREQUENCY`."""
        return self._floored(values, *self.weights(values))

    def _floored(self, values: Values, weights: list[Lanes], sums: list[Lanes]) -> list[Lanes]:
        present = [w > ABSENT / 2 for w in values.w]
        for k, m in enumerate(values.m):
            present[k] |= m > 0.0
        floors = [ops.fma(self.rows[FLOOR], 1.0 + 100 * k, SMALLEST_FREQUENCY) for k in range(len(present))]
        rows = zip(present, floors, weights, sums, strict=True)
        return [ops.greater(ops.where(p, floor, 0.0), weight / whole) for p, floor, weight, whole in rows]

    def positions(self, y: Sequence[Value], wraps: bool = True) -> list[Value]:
        """Return y within its walls, and on a ring within the window."""
        kinds = {"periodic": "periodic" if wraps else "open"} | dict.fromkeys(WALLS, "absorb")
        rows = zip(self.flow.windows, y, self.windows, strict=True)
        return [confine(ops, kinds.get(window.boundary, "open"), yk, *ends) for window, yk, ends in rows]

    def time(self, t: Value) -> Value:
        # A step that ends at a row of a map must not see the jump there.
        latest = (1 - 2.0**-52) * self.rows[STOP] if self.flow.clocks else self.duration
        return ops.lesser(latest, ops.greater(EARLIEST * self.duration, t))

    def point(self, x: Sequence[Value], y: Sequence[Value], t: Value) -> Evaluator:
        return Evaluator(ops, x=x, y=y, t=self.time(t), slots=self)

    def rates(self, values: Values, point: Evaluator) -> Values:
        """Return the rates of the values, by the formulas at that point."""
        flow = self.flow
        fitness, shares = point.each(flow.fitness), self.read(self.at.shares, len(values.w))
        # Any mean would do. With one that is linear, no error of a step goes into the sum of the weights.
        growth = [
            f - mean
            for own in self._simplices
            for mean in [dot(ops, shares[own], fitness[own])]
            for f in fitness[own]
        ]
        amounts, inflows = (
            cache(lambda k, pool: self._amount(values, k, pool)),
            [ops.constant(0.0)] * len(values.m),
        )
        for source, target, node in flow.fluxes:
            growth[source] = growth[source] - point(node)
            inflows[target] = ops.fma(point(node), amounts(source, self._pool(target)), inflows[target])
        m = [ops.fma(*terms) for terms in zip(growth, values.m, inflows, strict=False)]
        return Values(growth, m, self._velocities(values.y, point), point.each(flow.integrands), 1.0)

    def _amount(self, values: Values, k: int, pool: int) -> Lanes:
        """Return how much there is of a strategy, on the scale of a pool."""
        s, own = self._pools[pool], self._pool(k)
        inflow = values.m[k] if own == pool else values.m[k] * _exp(self._pools[own] - s)
        return ops.where(s > ABSENT / 2, ops.fma(self.anchors[k], _exp(values.w[k] - s), inflow), 0.0)

    def _velocities(self, y: Sequence[Value], point: Evaluator) -> list[Value]:
        velocities, hits = point.each(self.flow.drift), []
        for k, (window, (low, high)) in enumerate(zip(self.flow.windows, self.windows, strict=True)):
            if window.boundary == "reflect":
                is_held = ((y[k] <= low) & (velocities[k] < 0.0)) | ((y[k] >= high) & (velocities[k] > 0.0))
                velocities[k] = ops.where(is_held, 0.0, velocities[k])
            elif window.boundary == "absorb":
                hits.append((y[k] <= low) | (y[k] >= high))
        for k in range(self.flow.axes if hits else 0):
            velocities[k] = ops.where(reduce(operator.or_, hits), 0.0, velocities[k])
        return velocities

    def settled(self, values: Values) -> tuple[Values, list[Lanes], list[Lanes]]:
        """Return the same state in the form from which a step starts, its `Flow.scales`, and its x."""
        weights, sums = self.weights(values)
        x, by_strategy = self._floored(values, weights, sums), []
        for own in self._simplices:
            # Only now and then, so that a start at rest keeps its last digits.
            whole = sums[own.start]
            by_strategy += [ops.where(ops.abs(whole - 1.5) > 1.0, ops.log(whole), 0.0)] * len(sums[own])
        values, pools, levels = self._folded(values)
        w = list(map(operator.sub, values.w, by_strategy))
        pools = [s - by_strategy[pool[0]] for s, pool in zip(pools, self.flow.pools, strict=True)]
        y = self.positions(values.y, wraps=False)
        for k, gap in enumerate(self.point(x, y, values.t).each(self.flow.gaps), self.at.shown):
            y[k] = ops.where(ops.abs(y[k]) > _NARROW * self.widths[k], gap, y[k])
        return values._replace(w=w, y=y), pools + levels, x

    def _folded(self, values: Values) -> tuple[Values, list[Lanes], list[Lanes]]:
        """Fold m into w where that is due. Also return each s, and each logarithm less s at its last fold."""
        if not values.m:
            return values, [], []
        offsets, logs = list(map(ops.log, self.anchors)), []
        for k, (offset, w, m) in enumerate(zip(offsets, values.w, values.m, strict=True)):
            own = offset + w
            other = ops.where(m > 0.0, self._pools[self._pool(k)] + ops.log(ops.greater(m, 1e-300)), ABSENT)
            logs.append(ops.greater(own, other) + ops.log(1.0 + _exp(-ops.abs(own - other))))
        scales = [reduce(ops.greater, [logs[k] for k in pool]) for pool in self.flow.pools]
        are_stale = [ops.abs(new - old) > _MOST_DRIFT for new, old in zip(scales, self._pools, strict=True)]
        pools = list(map(ops.where, are_stale, scales, self._pools))
        w, m, levels = list(values.w), list(values.m), []
        for k, (log, offset, old) in enumerate(zip(logs, offsets, self._levels, strict=True)):
            level = log - pools[self._pool(k)]
            is_due = are_stale[self._pool(k)] | (ops.abs(level - old) > _MOST_DRIFT) | (m[k] < 0.0)
            w[k], m[k] = ops.where(is_due & (m[k] > 0.0), log - offset, w[k]), ops.where(is_due, 0.0, m[k])
            levels.append(ops.where(is_due, level, old))
        return values._replace(w=w, m=m), pools, levels

    def scales(self, values: Values, step: Value, noises: Sequence[Value]) -> Values:
        """Return the sizes against which errors are measured, and by a small share of which slopes are."""
        rows = zip(values.y, self.windows, noises, strict=True)
        return Values(
            [1.0] * len(values.w),
            [self._amount(values, k, self._pool(k)) + _LEAST_INFLOW for k in range(len(values.m))],
            # Far from 0, the digits that matter are the last ones.
            [ops.lesser(ops.abs(y) + 1e-3 * noise, high - low) + 1e-280 for y, (low, high), noise in rows],
            [1.0] * len(values.integrals),
            ops.lesser(1e5 * step, self.duration),
        )
