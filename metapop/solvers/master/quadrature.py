"""Gauss's rules for a spread of positions, on stretches that end at each bin and each jump of a formula."""

import math
from collections.abc import Sequence

import numpy as np

from metapop.formulas.expression import Formula
from metapop.formulas.features import box_of, features_along, nonpolynomial_parts
from metapop.scenario import Scenario
from metapop.scenario.base.axes import Axis
from metapop.solvers.common.lines import Rule
from metapop.solvers.common.spacing import thinned
from metapop.solvers.common.start import body_of, cells_of

_STRETCHES = 16
# The cuts that formulas may add to an axis: if it alone is spread, and if others are too.
_MOST_CUTS = 512, 64


def gauss_rules(
    scenario: Scenario, rules: list[Rule], formulas: list[Formula], level: int, breaks: Sequence[np.ndarray]
) -> list[Rule]:
    """Reduce each axis's rule of very many places, which walls have not yet brought back, to a few.

    Level 0 has one place in each stretch and level 1 has two. Each further one halves the stretches.
    """
    confined = [(axis.confine(y), weights) for axis, (y, weights) in zip(scenario.axes, rules, strict=True)]
    box, free = box_of(scenario.space, map(body_of, confined), scenario.run.duration), scenario.space.logits
    most = _MOST_CUTS[sum(len(y) > 1 for y, _ in rules) > 1]
    parts, found = nonpolynomial_parts(formula.node for formula in formulas), []
    for k, (axis, rule) in enumerate(zip(scenario.axes, rules, strict=True)):
        low, high = box[free + k]
        if low == high:
            found.append((np.array([low]), np.ones(1)))
            continue
        features = features_along(scenario.space, parts, free + k, box)
        cuts = [np.linspace(axis.low, axis.high, scenario.record.y_bins[k] + 1)]
        cuts += [thinned(features.jumps, most), thinned(features.places, most // 2)]
        cuts += [thinned(own, most // 2) for own in breaks[k : k + 1]]
        # Each level reaches further into the tails, so that what they hold shows as a difference.
        even = np.arange(-level, _STRETCHES + level + 1) * ((high - low) / _STRETCHES) + low
        ends = halved(np.unique(np.concatenate([*cuts, even])), max(0, level - 1))
        found.append(_gauss(axis, rule, ends, has_two=level > 0))
    return found


def halved(ends: np.ndarray, times: int) -> np.ndarray:
    return np.interp(np.arange((len(ends) - 1) * 2**times + 1) / 2**times, np.arange(len(ends)), ends)


def _gauss(axis: Axis, rule: Rule, ends: np.ndarray, has_two: bool) -> Rule:
    edges, weights = cells_of(rule, _images(axis, ends, rule))
    y = axis.confine((edges[1:] + edges[:-1]) / 2)
    stretches = np.searchsorted(ends, y)
    if axis.boundary == "absorb":
        stretches = np.select([y == axis.low, y == axis.high], [-1, -2], stretches)
    # Slivers between cuts that differ by rounding hold nothing.
    held = (weights > 1e-200) & (np.diff(edges) > 16 * np.spacing(np.abs(edges[1:])))
    y, weights = y[held], weights[held] / weights[held].sum()
    _, firsts, stretches = np.unique(stretches[held], return_index=True, return_inverse=True)
    masses = np.bincount(stretches, weights)
    shares = weights / masses[stretches]
    means = y[firsts] + np.bincount(stretches, shares * (y - y[firsts][stretches]))
    if not has_two:
        return means, masses
    variance, third = (np.bincount(stretches, shares * (y - means[stretches]) ** power) for power in (2, 3))
    is_wide = variance > 0
    lean = third / np.where(is_wide, 2 * variance, 1)
    reach = np.sqrt(lean**2 + variance)
    upper = np.where(is_wide, 0.5 - lean / np.where(is_wide, 2 * reach, 1), 0)
    places = np.append(means + lean - reach, means + lean + reach)
    masses = np.append(masses * (1 - upper), masses * upper)
    return places[masses > 0], masses[masses > 0]


def _images(axis: Axis, ends: np.ndarray, rule: Rule) -> np.ndarray:
    """Return the places that a boundary brings back to these."""
    if axis.boundary in ("open", "absorb"):
        return ends
    ends, period = ends.clip(axis.low, axis.high), axis.high - axis.low
    if axis.boundary == "reflect":
        ends, period = np.append(ends, 2 * axis.high - ends), 2 * period
    first, last = (math.floor((end - axis.low) / period) for end in rule[0][[0, -1]])
    turns = np.arange(first, last + 1, 1 + (last - first) // 1000)
    return (ends + period * turns[:, None]).ravel()
