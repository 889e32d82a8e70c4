"""The vector kernels that are compiled for each flow."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import NamedTuple

from metapop.formulas.arithmetic import Value, whole_power
from metapop.ode.equations import EARLIEST, Lane
from metapop.ode.flow import Flow
from metapop.ode.guard import Guard
from metapop.ode.rounding import noise_of_drift, rests_at_its_start, unless_at_rest
from metapop.ode.rows import DEGREE, LAST, STRIDE, TOLERANCE
from metapop.ode.sliding import stride
from metapop.vector import ops
from metapop.vector.lanes import Constants, Rows
from metapop.vector.linking import compile_kernel

# As a share of the time so far. A step so short is taken across a jump, unless its error is the second.
SHORTEST, _GROSS = 1e-15, 1e-6
# Each step may have its own share of the tolerance, by its length, and this share besides.
_LEAST_SHARE = 1e-6
# An inflow below the first has the second share besides, since it may rise through hundreds of e-folds.
_FAINT, _FAINT_SHARE = 1e-24, 0.1
# Of the tolerance: what a step may leave unresolved.
_UNRESOLVED = 1e-3
_ROUNDING = 2e-15
# The error of a change that grows is at most this many times the tolerance of it, and the second.
_OF_GROWTH, _LEAST_ERROR = 10, 1e-15
# The sum of the weights may grow to this in one step, which keeps each far from overflow.
_MOST_WEIGHT = 1e3
# A slide has strides of a share of the run, and its formulas may change in time by this times its square.
_OF_A_SLIDE = 1e5


def _write(rows: Rows, first: int, values: Sequence[Value]) -> None:
    for k, value in enumerate(values):
        rows[first + k] = value


def begin(lane: Lane, _: Rows, __: Rows) -> None:
    """Put the values in the form from which a step starts, and find their scales."""
    at, rows = lane.at, lane.rows
    values, pools, x = lane.settled(lane.values_in(at.values))
    _write(rows, at.shares, x)
    noises = noise_of_drift(lane, x, values, rows[at.step])
    _write(rows, at.noises, [*noises, 0.0 if lane.flow.fluxes else rests_at_its_start(lane, x, values)])
    settled = [*pools, *values.flat()]
    places = range(at.pools, at.curve)
    # A lane that takes no step must keep the form that its curve has.
    kept = [ops.where(rows[at.step] > 0.0, new, rows[row]) for row, new in zip(places, settled, strict=True)]
    for row, value in zip(places, kept, strict=True):
        rows[row] = value
    lane = lane.anew()
    _write(
        rows,
        at.scales,
        lane.scales(lane.values_in(at.values), rows[at.step], lane.read(at.noises, at.coordinates)).flat(),
    )


def rates(lane: Lane, values: Rows, out: Rows) -> None:
    """Find the rates at the values, times the step."""
    at, x = lane.at, lane.frequencies(now := lane.values_in(0, values))
    ops.next_stage()
    found = lane.rates(now, point := lane.point(x, lane.positions(now.y), now.t))
    lane.rows[at.fittest] = reduce(ops.greater, map(ops.abs, point.each(lane.flow.fitness)))
    found = found._replace(w=unless_at_rest(now, found.w, lane.rows[at.noises + at.coordinates]))
    _write(out, 0, [rate * lane.rows[lane.at.step] for rate in found.flat()])


def judge(lane: Lane, _: Rows, __: Rows) -> None:
    """Hold a step's error against the tolerance. It is NaN if no shorter step is likely to help."""
    at, rows, step = lane.at, lane.rows, lane.rows[lane.at.step]
    start, middle, end, errors, scales = map(
        lane.values_in, (at.values, at.middle, at.trial, at.errors, at.scales)
    )
    allowed = rows[TOLERANCE] * (step / lane.duration + _LEAST_SHARE)
    # A stage's time is rounded too.
    is_clocked = any("t" in node.uses for node, _ in lane.flow.watched)
    ratios, gross, blur = [], [], 5.0 * _ROUNDING * start.t / step if is_clocked else 0.0

    def add_error(
        first: Value, between: Value, last: Value, error: Value, size: Value, noise: Value, least: Value
    ) -> None:
        early, late = ops.abs(between - first), ops.abs(last - between)
        # What gathers speed may be leaving a rest point, and then even its smallest changes count.
        of_change = ops.fma(_OF_GROWTH * rows[TOLERANCE], late, least)
        most = ops.where(late > early, ops.lesser(allowed * size, of_change), allowed * size)
        ratios.append(ops.abs(error) / (most + blur * (early + late) + _ROUNDING * (ops.abs(first) + noise)))

    for first, between, last, error in zip(start.w, middle.w, end.w, errors.w, strict=True):
        add_error(first, between, last, error, 1.0, noise := step * rows[at.fittest], _LEAST_ERROR)
        # A rare strategy must not rise to matter, and fall again, between two stages.
        room = ops.fma(-0.1, ops.lesser(ops.greater(first, last), 0.0), 1.0) + _ROUNDING * noise
        ratios.append(whole_power((between - 0.5 * (first + last)) / room, 4))
        gross.append(ops.abs(error))
    # An inflow from nothing starts as a high power of the time, which matters only to the run's digits.
    lag = 5.0 * _ROUNDING * lane.duration / step
    for k, (first, last, error, scale) in enumerate(zip(start.m, end.m, errors.m, scales.m, strict=True)):
        noise = ops.fma(lag, ops.abs(last - first), _ROUNDING * scale * ops.abs(end.w[k] - start.w[k]))
        faint = _FAINT_SHARE * rows[TOLERANCE] * ops.lesser(scale, _FAINT)
        ratios.append(ops.abs(error) / ops.fma(allowed, scale + ops.abs(last - first), noise + faint))
    for last, error in zip(end.integrals, errors.integrals, strict=True):
        ratios.append(ops.abs(error) / (rows[TOLERANCE] * (1.0 + ops.abs(last))))
    for k, (low, high) in enumerate(lane.windows):
        size = scales.y[k] + ops.lesser(ops.abs(end.y[k] - start.y[k]), high - low)
        add_error(
            start.y[k], middle.y[k], end.y[k], errors.y[k], size, rows[at.noises + k], _LEAST_ERROR * size
        )
        gross.append(ops.abs(errors.y[k]) / (lane.widths[k] + ops.abs(start.y[k])))
    ratios.append(ops.where(reduce(ops.greater, lane.weights(end)[1]) > _MOST_WEIGHT, 1e2, 0.0))
    ops.next_stage()
    ahead = lane.split(list(map(operator.add, start.flat(), lane.read(at.stages, at.size))))
    doubts = [*Guard(lane, (start, middle, end, ahead), step).doubts()]
    # The controller takes a fourth root, and a doubt falls only as the step does.
    ratios += [ops.where(doubt > _UNRESOLVED * rows[TOLERANCE], 1e3, 0.0) for doubt, _ in doubts]
    worst = reduce(ops.greater, ratios)
    forced = ops.where(reduce(ops.greater, gross) < _GROSS, ops.lesser(worst, 1.0), math.nan)
    is_forced = step <= 2.0 * ops.fma(SHORTEST, start.t, EARLIEST * lane.duration)
    rows[at.error] = _unless_undefined(ops.where(is_forced, forced, worst), [*end.flat(), *errors.flat()])
    rows[at.jump] = reduce(ops.greater, [jump for _, jump in doubts], ops.constant(0.0))


def slide(lane: Lane, _: Rows, __: Rows) -> None:
    """Take a stride. Its error is what changes in time, since it must cross the switches of the state."""
    at, rows = lane.at, lane.rows
    found = stride(lane, lane.values_in(at.values), lane.read(at.shares, at.strategies), rows[at.step])
    _write(rows, at.trial, [*found.end, *found.first])
    ratio = found.change_in_time / (_OF_A_SLIDE * rows[STRIDE] * rows[STRIDE])
    rows[at.error] = _unless_undefined(ops.lesser(ratio, 1e3), found.end)
    rows[at.jump], rows[at.errors] = found.crosses, found.change


def _unless_undefined(result: Value, values: Sequence[Value]) -> Value:
    return reduce(lambda partial, value: ops.fma(0.0, value, partial), values, result)


def show(lane: Lane, time: Rows, out: Rows) -> None:
    """Write x, y and the integrals at a time within the last step."""
    at = lane.at
    values = lane.read(at.values, at.size)
    left = ops.greater(values[-1] - time[0], 0.0) / lane.rows[LAST]
    for k in range(at.size - 1):
        terms = [lane.rows[at.curve + power * at.size + k] for power in reversed(range(DEGREE))]
        values[k] = reduce(lambda partial, term: ops.fma(partial, left, term), [*terms, values[k]])
    ops.next_stage()
    then = lane.split(values)
    _write(out, 0, [*lane.frequencies(then), *lane.positions(then.y)[: at.shown], *then.integrals])


class Kernels(NamedTuple):
    """Addresses of machine code, for `primitives.call`."""

    begin: int
    rates: int
    judge: int
    slide: int
    show: int


@cache
def kernels_of(flow: Flow) -> Kernels:
    def address(body: Callable[[Lane, Rows, Rows], None]) -> int:
        def loop(constants: Constants, table: Rows, first: Rows, second: Rows) -> None:
            body(Lane(flow, constants, table), first, second)

        return compile_kernel(f"ode_{body.__name__}_{flow.key}", loop)

    may_slide = flow.switches or any(window.boundary == "periodic" for window in flow.windows)
    return Kernels(
        address(begin), address(rates), address(judge), address(slide) if may_slide else 0, address(show)
    )
