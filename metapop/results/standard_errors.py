"""The standard errors of one recorded time.

Draws that agree, or nearly all do, have a scatter that says nothing of the kinds that they lack. An error is
therefore never less than such a kind could make it, by its chance and its gap from the mean.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from metapop.engine.sums.per_frame import Draws
from metapop.results.circular import around_ring, of_places
from metapop.results.intervals import BAND, widened
from metapop.results.ranges import Range, ranges_at
from metapop.scenario import Scenario
from metapop.scenario.internal_observables import rings_of
from metapop.scenario.rings import shorter_way
from metapop.scenario.variation import has_one_outcome
from metapop.scenario.workload import is_deterministic_network, uses_sobol

# An interval reaches the chance at which so many of a kind are expected. The rule of three has 3, which
# covers a kind that was never seen, and not one that was seen once or twice.
_EXPECTED = 5
# Draws agree within these shares: of their value, of the way that they have come from the start, and of the
# way from the start to an end of their range.
_ROUNDING, _OF_THE_WAY, _AT_AN_END = 2e-15, 1e-7, 1e-5
# Where all others are at an end, fewer than so many do not show how far from it a draw can lie. Of under
# 16 draws it takes fewer, since any skewed sample of those would pass.
_FEW = 3


class Estimate(NamedTuple):
    mean: float
    spread: float
    # From the scatter alone.
    plain_error: float
    least_error: float = 0.0

    @property
    def error(self) -> float:
        return self.least_error if self.least_error > self.plain_error else self.plain_error


def least_error(gap: float, draws: float, freedom: float = math.inf) -> float:
    return gap * _chance(draws) / widened(BAND, freedom)


def draws_for(gap: float, error: float) -> float:
    """Return how many draws bring the `least_error` below this error."""
    return gap * _EXPECTED / BAND / error


def _chance(draws: float) -> float:
    return -math.expm1(-_EXPECTED / draws)


def estimates_at(
    scenario: Scenario, time: float, count: int, means: list[float], spreads: list[float], draws: Draws
) -> list[Estimate]:
    """Estimate each quantity from the moments of the `tallied_names` over `count` subpopulations."""
    named, freedom = len(scenario.quantity_names), draws.freedom
    if rings := rings_of(scenario):
        rows = list(zip(means, spreads, draws.errors, draws.least, draws.greatest, strict=True))
        for k, axis in rings.items():
            rows[k] = around_ring(scenario, axis, count, rows, freedom)
        means, spreads, errors, least, greatest = map(list, zip(*rows, strict=True))
        draws = draws._replace(errors=errors, least=least, greatest=greatest)
    means, spreads = means[:named], spreads[:named]
    if is_deterministic_network(scenario):
        return [Estimate(mean, spread, 0.0) for mean, spread in zip(means, spreads, strict=True)]
    # One random subpopulation says nothing about the error of its mean, and nor do those that interact.
    if scenario.is_random and (count == 1 or (scenario.interaction and not draws.are_replicates)):
        return [Estimate(mean, spread, math.nan) for mean, spread in zip(means, spreads, strict=True)]
    gaps, floor = _gaps(scenario, time, count, means, spreads, draws), least_error(1, draws.size, freedom)
    if uses_sobol(scenario):
        # Where many draws make the spread, the scrambles' own floor holds.
        gaps = [gap * (gap * floor > sd / math.sqrt(count)) for gap, sd in zip(gaps, spreads, strict=True)]
    return list(map(Estimate, means, spreads, draws.errors, [gap * floor for gap in gaps]))


def gaps_among(
    scenario: Scenario, time: float, means: np.ndarray, spreads: np.ndarray, size: int
) -> list[float]:
    """Return the gaps of independent draws of `size` subpopulations. The arrays are by (quantity, draw)."""
    means, count = means.copy(), means.shape[1]
    for k, axis in rings_of(scenario).items():
        centre = of_places(axis, means[k])[0]
        means[k] = centre + shorter_way(axis, means[k] - centre)
    offsets = means - means[:, :1]
    scatter, ends = offsets.std(axis=1, ddof=1), (means.min(axis=1).tolist(), means.max(axis=1).tolist())
    draws = Draws(count, (scatter / math.sqrt(count)).tolist(), *ends)
    pooled = np.sqrt(scatter**2 + (spreads**2).mean(axis=1))
    return _gaps(
        scenario, time, count * size, (means[:, 0] + offsets.mean(axis=1)).tolist(), pooled.tolist(), draws
    )


def _gaps(
    scenario: Scenario,
    time: float,
    count: int,
    means: Sequence[float],
    spreads: Sequence[float],
    draws: Draws,
) -> list[float]:
    """Return, by quantity, how far from the mean a kind of draw may lie that is too rare to show.

    The draws' ends on a ring are to be taken the shorter way from the mean.
    """
    table, gaps = scenario.initial.table, [0.0] * len(means)
    if not scenario.is_random:
        return gaps
    is_whole_table = bool(table and min(count, scenario.run.agents) % table.rows == 0)
    ranges = ranges_at(scenario, time == 0, is_whole_table)
    d, strategies, alike = len(scenario.strategies), [], set()
    for k, known in ranges.items():
        mean, least, greatest = means[k], draws.least[k], draws.greatest[k]
        if math.isnan(mean):
            continue
        if k < d:
            strategies.append(k)
        # The draws reach further on one side by about the size of a rare event, and hardly at all without.
        gaps[k] = max(abs(greatest - mean - (mean - least)), math.ulp(mean))
        if _agree(known, mean, least, greatest, draws.size):
            alike.add(k)
    if not alike:
        return gaps
    # A frequency that only rounds to 1 is as sure as the others, whose spread shows.
    for own in scenario.space.spans:
        if len(lone := alike.intersection(own)) == 1 and means[min(lone)] > 0.5:
            alike -= lone
    alike |= {k for k, known in ranges.items() if known.reads and alike.issuperset(known.reads)}
    is_settled = draws.size < count and min(draws.least[:d]) > 0 and has_one_outcome(scenario)
    units = count if is_settled else _independent_units(count, spreads, draws, alike, strategies)
    # The last quantity counts the jumps. Any spread of the frequencies can hide that those were too few.
    if len(means) - 1 in alike:
        alike.update(strategies)
    if any("t" in formula.node.uses for formula in scenario.averaged.values()):
        # Over the whole run, an observable such as y/t has no bounds.
        ranges = ranges_at(scenario, time == 0, is_whole_table, time)
    for k in alike & ranges.keys():
        known, mean = ranges[k], means[k]
        reach = max(mean - known.low, known.high - mean)
        share = _chance(units if known.is_coupled else count) / _chance(draws.size)
        gaps[k] = max(gaps[k], share * (reach if reach < math.inf else known.scale))
    return gaps


def _agree(known: Range, mean: float, least: float, greatest: float, count: int) -> bool:
    """Return whether all draws agree, or all but a few lie at an end of the range."""
    start = known.start
    way = max(mean - start[0], start[1] - mean) if start else 0.0
    if greatest - least <= _ROUNDING * abs(mean) + _OF_THE_WAY * way:
        return True
    # Only the nearer end can hold most of them.
    is_low = bool(mean - known.low < known.high - mean)
    end, near, far = (known.low, least, greatest) if is_low else (known.high, greatest, least)
    if math.isinf(end):
        return False
    slack = _ROUNDING * abs(end) + (_AT_AN_END * abs(end - start[is_low]) if start else 0.0)
    if abs(near - end) > slack:
        return False
    return abs(far - end) <= slack or count * abs(mean - end) < min(_FEW, 1 + count / 8) * abs(far - end)


def _independent_units(
    count: int, spreads: Sequence[float], draws: Draws, alike: set[int], strategies: list[int]
) -> float:
    """Return how many independent subpopulations would give the frequencies their errors.

    That is all of them if they hardly interact, and one for each replicate if those go one way as wholes.
    """
    if not alike.isdisjoint(strategies):
        return draws.size
    worth = [(spreads[k] / draws.errors[k]) ** 2 for k in strategies if draws.errors[k]]
    return max(draws.size, min([count, *worth]))
