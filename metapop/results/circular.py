"""The circular mean of a periodic axis: where the mean of the positions points, as places on a ring."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from metapop.scenario import Scenario
from metapop.scenario.axes import Axis
from metapop.scenario.gauges import ring_gauges, tallied_names
from metapop.wording import unused_name

SUFFIX = "_circular"
# A mean has a direction if it is this many times its own error from the centre of the ring.
_CLEAR = 3
# Beyond this radius even a few subpopulations have one, and within this one it is rounding.
_PLAIN, _ROUNDING = 0.5, 1e-9


@lru_cache(maxsize=4)
def circular_axes(scenario: Scenario) -> dict[str, Axis]:
    """By the name of their circular mean. It gives way to a name of the user's."""
    rings = [axis for axis in scenario.axes if axis.boundary == "periodic"]
    return {unused_name(axis.name + SUFFIX, scenario.quantity_names): axis for axis in rings}


def circular_first(names: Sequence[str], circular: Sequence[str]) -> list[str]:
    """Each circular mean before its axis, so that no list that is cut short has the plain mean alone."""
    of_axis = {name.rstrip("_").removesuffix(SUFFIX): [name] for name in circular}
    return [one for name in names if name not in circular for one in (*of_axis.get(name, ()), name)]


def shorter_way(difference: Any, period: Any) -> Any:
    return difference - period * np.round(difference / period)


def _place(axis: Axis, cos: Any, sin: Any) -> Any:
    # Rounded, so that what is on the seam is at its low end.
    turns = np.round(np.arctan2(sin, cos) / math.tau, 15) % 1
    return np.minimum(axis.low + (axis.high - axis.low) * turns, np.nextafter(axis.high, axis.low))


def _where_clear(is_clear: Any, axis: Axis, cos: Any, sin: Any, error_of_angle: Any) -> tuple[Any, Any]:
    error = error_of_angle * (axis.high - axis.low) / math.tau
    return np.where(is_clear, _place(axis, cos, sin), np.nan), np.where(is_clear, error, np.nan)


def gauge_places(scenario: Scenario, axis: Axis) -> slice:
    """Those of its `ring_gauges` among the `tallied_names`."""
    first = tallied_names(scenario).index(ring_gauges(axis)[0])
    return slice(first, first + 3)


def of_sample(
    axis: Axis, count: int, means: Sequence[float], spreads: Sequence[float], freedom: float = math.inf
) -> tuple[float, float]:
    """The mean and its standard error, from the moments of the `ring_gauges`. NaN without a direction."""
    mean, error = of_samples(axis, count, means, spreads, freedom)
    return float(mean), float(error)


@np.errstate(all="ignore")
def of_samples(
    axis: Axis, count: int, means: Any, spreads: Any, freedom: float = math.inf
) -> tuple[Any, Any]:
    """The same for arrays. `freedom` is that of the spreads."""
    # An even population passes this as rarely with few degrees of freedom as with many, by the F law.
    clear = math.sqrt(freedom * math.expm1(_CLEAR**2 / freedom)) if freedom < math.inf else _CLEAR
    (cos, sin, _), (of_cos, of_sin, of_sum) = means, np.square(spreads)
    radius = np.hypot(cos, sin)
    # The delta method: only the scatter across the mean's direction turns it.
    across = (sin * sin * of_cos + cos * cos * of_sin - cos * sin * (of_sum - of_cos - of_sin)) / radius**2
    is_clear = radius > np.clip(clear * np.sqrt((of_cos + of_sin) / count), _ROUNDING, _PLAIN)
    return _where_clear(is_clear, axis, cos, sin, np.sqrt(np.maximum(across, 0) / count) / radius)


def of_places(axis: Axis, places: np.ndarray) -> tuple[float, float]:
    """The same, from independent places."""
    angles = (places - axis.low) * (math.tau / (axis.high - axis.low))
    rows = np.array([np.cos(angles), np.sin(angles), np.cos(angles) + np.sin(angles)])
    return of_sample(axis, len(places), rows.mean(axis=1), rows.std(axis=1, ddof=len(places) > 1))


@np.errstate(all="ignore")
def of_solution(axis: Axis, means: Mapping[str, Any], errors: Mapping[str, Any]) -> tuple[Any, Any]:
    """The mean and its estimated error, from those of a solver's gauges."""
    cos, sin, _ = ring_gauges(axis)
    radius, doubt = np.hypot(means[cos], means[sin]), np.hypot(errors[cos], errors[sin])
    is_clear = radius > _CLEAR * doubt + _ROUNDING
    return _where_clear(is_clear, axis, means[cos], means[sin], np.arcsin(doubt / radius))
