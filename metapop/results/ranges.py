"""The values that each quantity of the summary can take, as far as the scenario's structure tells."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from metapop.formulas.expression import EVENTS, walk
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.results.cells import sizes_by_strategy
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero
from metapop.scenario.internal_observables import rings_of
from metapop.scenario.variation import (
    FREQUENCIES,
    noisy_parts,
    parts_read,
    possible_strategies,
    start_box,
    with_dependants,
)


class Range(NamedTuple):
    low: float
    high: float
    # How far a draw is taken to lie from the others, where an end is infinite.
    scale: float
    # The least and the greatest start of a strategy or axis. None where noise always renews its spread, and
    # for a variable, which may rightly fall to a tiny share of its start.
    start: tuple[float, float] | None
    # For an observable: the quantities that it reads and that vary, by their place in the summary.
    reads: tuple[int, ...]
    # Whether it depends on the frequencies, through which subpopulations interact.
    is_coupled: bool


@lru_cache(maxsize=8)
def ranges_at(
    scenario: Scenario, is_start: bool, is_whole_table: bool, t: float | None = None
) -> dict[int, Range]:
    """Return the ranges, at t = 0 or later, of the quantities whose mean can vary, by place in the summary.

    `is_whole_table` says that each row of a table of starts is taken equally often. Observables are
    taken at `t`, or over the whole run.
    """
    d, first = len(scenario.strategies), _rounded_start(scenario)
    box = first if is_start else _later_box(scenario, first)
    varied = _varied_rows(scenario, first, box, is_start, is_whole_table)
    counts = [not is_start and counter.name in scenario.terms.counting for counter in scenario.space.counters]
    windows = np.where(np.isfinite(box), box, [*box[:d], *(y.window for y in scenario.space.coordinates)])
    time = Interval(0.0, 0.0 if is_start else scenario.run.duration) if t is None else Interval(t, t)
    everywhere, nearby = (
        IntervalEvaluator(
            x=[Interval(*row) for row in rows[:d]],
            y=[Interval(*row) for row in rows[d:]],
            t=time,
            events=[Interval(0.0, most if grows else 0.0) for grows in counts],
        )
        for rows, most in ((box, math.inf), (windows, 1.0))
    )
    coupled, ranges = with_dependants(scenario, {FREQUENCIES}), {}
    state = [scenario.space.nodes[name] for name in scenario.state_names]
    for k, node in enumerate(state + [formula.node for formula in scenario.averaged.values()]):
        leaves = [leaf for leaf in walk([node]) if not leaf.args]
        reads = {leaf.index + d * (leaf.op == "y") for leaf in leaves if leaf.op in ("x", "y")} & varied
        has_counts = any(counts[leaf.index] for leaf in leaves if leaf.op == EVENTS)
        low, high = map(float, everywhere(node))
        if (reads or has_counts) and low < high:
            width = float(nearby(node).high) - float(nearby(node).low)
            is_state = k < len(first)
            if ring := rings_of(scenario).get(k):
                # It has no ends, and no place on it is further away than half of it.
                low, high, width = -math.inf, math.inf, (ring.high - ring.low) / 2
            ranges[k] = Range(
                low,
                high,
                width if 0 < width < math.inf else 1.0,
                tuple(first[k].tolist())
                if k < scenario.space.axis_rows.stop and not _has_steady_noise(scenario, k - d)
                else None,
                () if is_state or has_counts else tuple(reads),
                not coupled.isdisjoint(parts_read([node])),
            )
    return ranges


def _has_steady_noise(scenario: Scenario, axis: int) -> bool:
    row = scenario.motion.diffusion[axis] if axis >= 0 else ()
    return any(not (is_zero(entry) or parts_read([entry.node])) for entry in row)


def _rounded_start(scenario: Scenario) -> np.ndarray:
    box, d = start_box(scenario).copy(), len(scenario.strategies)
    if scenario.population:
        sizes = np.array(sizes_by_strategy(scenario))[:, None]
        counts = np.round(box[:d] * sizes, 9)
        box[:d] = np.column_stack([np.floor(counts[:, 0]), np.ceil(counts[:, 1])]) / sizes
    return box


def _later_box(scenario: Scenario, first: np.ndarray) -> np.ndarray:
    box, d, possible = first.copy(), len(scenario.strategies), possible_strategies(scenario)
    for own in scenario.space.spans:
        if len(rivals := [k for k in own if k in possible]) > 1:
            box[rivals] = 0, 1
    for k, axis in enumerate(scenario.space.coordinates):
        if scenario.unshared.motion.is_along(k) or k in noisy_parts(scenario):
            box[d + k] = (-math.inf, math.inf) if axis.boundary == "open" else (axis.low, axis.high)
    return box


def _varied_rows(
    scenario: Scenario, first: np.ndarray, box: np.ndarray, is_start: bool, is_whole_table: bool
) -> set[int]:
    parts = [FREQUENCIES] * len(scenario.strategies) + list(range(len(scenario.space.coordinates)))
    is_open = box[:, 0] < box[:, 1]
    # A lone strategy has no chance in it, whatever happens to its individuals.
    noisy = set() if is_start else noisy_parts(scenario) & {parts[k] for k in np.flatnonzero(is_open)}
    varied = {parts[k] for k in np.flatnonzero(first[:, 0] < first[:, 1])}
    if scenario.network:
        own = range(len(scenario.axes), len(scenario.axes) + len(scenario.space.own_variables))
        is_drawn = not is_start or scenario.initial.is_random or _has_fractions(scenario)
        varied &= {FREQUENCIES, *own} if is_drawn else set()
    elif is_whole_table and (is_start or not (noisy or scenario.terms.resampling)):
        drawn = [
            k
            for k, v in enumerate(scenario.space.variables, len(scenario.axes))
            if v.start and v.start.is_random
        ]
        varied &= {*drawn, *[FREQUENCIES] * _has_fractions(scenario)}
    if not is_start:
        varied = with_dependants(scenario, varied | noisy)
    return {k for k, part in enumerate(parts) if part in varied and is_open[k]}


def _has_fractions(scenario: Scenario) -> bool:
    """Return whether a table's rows, or the starts of patches, are rounded to individuals at random."""
    if not scenario.population:
        return False
    initial = scenario.initial
    states = initial.table.states if initial.table else initial.starts(0, np.arange(scenario.run.agents) + 1)
    counts = states[: len(scenario.strategies)] * np.array(sizes_by_strategy(scenario))[:, None]
    return bool((np.round(counts, 9) % 1).any())
