"""The mean and the spread on a periodic axis, with their errors, from the means of its cosine and sine."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from metapop.scenario import Scenario
from metapop.scenario.base.axes import Axis
from metapop.scenario.internal_observables import ring_observables, rings_of
from metapop.scenario.rings import CLEAR, ROUNDING, place_of, radius_of, spread_of
from metapop.solvers.common.solution import BY_QUANTITY, Solution

# In radians. A plain spread below this is clear of the seam, and more exact than the circular one.
_NARROW = 1e-6


@np.errstate(all="ignore")
def mean_on_ring(axis: Axis, means: Mapping[str, Any], errors: Mapping[str, Any]) -> np.ndarray:
    """Return the mean and its estimated error, or NaN where there is no direction."""
    cos, sin, _ = ring_observables(axis)
    length, doubt = np.hypot(means[cos], means[sin]), np.hypot(errors[cos], errors[sin])
    found = place_of(axis, means[cos], means[sin]), radius_of(axis) * np.arcsin(doubt / length)
    return np.where(length > CLEAR * doubt + ROUNDING, found, np.nan)


def around_rings(scenario: Scenario, solution: Solution) -> Solution:
    """Put the circular mean and spread in place of the plain ones."""
    for axis in rings_of(scenario).values():
        (cos, sin, _), means, spreads = ring_observables(axis), solution.means, solution.spreads
        mean, error = mean_on_ring(axis, means, solution.errors)
        length, doubt = (np.hypot(values[cos], values[sin]) for values in (means, solution.errors))
        chord, slack = (np.hypot(values[cos], values[sin]) for values in (spreads, solution.spread_errors))
        spread, *ends = (
            spread_of(axis, length - sign * doubt, np.maximum(chord + sign * slack, 0) ** 2)
            for sign in (0, -1, 1)
        )
        of_spread = np.abs(ends - spread).max(axis=0)
        found = np.where(np.isnan(mean), np.nan, [mean, spread, error, of_spread])
        solution = _with_ring(solution, axis, found)
    return solution


def as_chords(scenario: Scenario, solution: Solution) -> Solution:
    """Give each ring's spread and errors as distances in its plane, by which to judge a mesh.

    They are the circular ones for a narrow population, and stay finite for an even one.
    """
    for axis in rings_of(scenario).values():
        cos, sin, _ = ring_observables(axis)
        if cos in solution.means and axis.name in solution.means:
            kinds = solution.spreads, solution.errors, solution.spread_errors
            sizes = [radius_of(axis) * np.hypot(values[cos], values[sin]) for values in kinds]
            place = place_of(axis, solution.means[cos], solution.means[sin])
            solution = _with_ring(solution, axis, np.array([place, *sizes]))
    return solution


def _with_ring(solution: Solution, axis: Axis, rows: np.ndarray) -> Solution:
    is_narrow = solution.spreads[axis.name] + solution.spread_errors[axis.name] < _NARROW * radius_of(axis)
    changes: dict[str, Any] = {}
    for kind, row in zip(BY_QUANTITY, rows, strict=True):
        plain = getattr(solution, kind)
        changes[kind] = plain | {axis.name: np.where(is_narrow, plain[axis.name], row)}
    return replace(solution, **changes)
