"""The mean, the spread and the standard error on a periodic axis, from a sample."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from metapop.scenario import Scenario
from metapop.scenario.base.axes import Axis
from metapop.scenario.internal_observables import ring_observables, rings_of, tallied_names
from metapop.scenario.rings import CLEAR, ROUNDING, angles_of, place_of, radius_of, spread_of

# Beyond this length of their centre, even a few subpopulations have a direction.
_PLAIN = 0.5
# The mean, the spread, the standard error, and the least and the greatest draw.
Row = tuple[float, float, float, float, float]


def ring_rows(scenario: Scenario, axis: Axis) -> list[int]:
    """Return the rows of the axis and of its `ring_observables` among the `tallied_names`."""
    return list(map(tallied_names(scenario).index, (axis.name, *ring_observables(axis))))


@np.errstate(all="ignore")
def of_moments(
    axis: Axis, count: int, means: Any, spreads: Any, errors: Any, freedom: float = math.inf
) -> np.ndarray:
    """Return the mean, spread and standard error from those of the `ring_rows`; NaN without a direction.

    `freedom` is that of the errors.
    """
    # An even population passes this as rarely with few degrees of freedom as with many, by the F law.
    clear = math.sqrt(freedom * math.expm1(CLEAR**2 / freedom)) if freedom < math.inf else CLEAR
    (plain, cos, sin, _), (_, of_cos, of_sin, of_sum) = means, np.square(errors)
    length, variance = np.hypot(cos, sin), (spreads[1] ** 2 + spreads[2] ** 2) * (count - 1) / count
    # The delta method: only the scatter across the mean's direction turns it.
    across = (sin * sin * of_cos + cos * cos * of_sin - cos * sin * (of_sum - of_cos - of_sin)) / length**2
    found = (
        # A point is its own mean, to the bit.
        np.where(spreads[0] == 0, plain, place_of(axis, cos, sin)),
        spread_of(axis, length, variance),
        np.sqrt(np.maximum(across, 0)) / length * radius_of(axis),
    )
    return np.where(length > np.clip(clear * np.sqrt(of_cos + of_sin), ROUNDING, _PLAIN), found, np.nan)


def around_ring(scenario: Scenario, axis: Axis, count: int, rows: Sequence[Row], freedom: float) -> Row:
    """Make the axis's row from those of all `tallied_names`. Its ends say how far draws can turn the mean."""
    means, spreads, errors, *ends = np.array([rows[k] for k in ring_rows(scenario, axis)]).T
    mean, spread, error = of_moments(axis, count, means, spreads, errors, freedom).tolist()
    cos, sin = centre = means[1:3]
    turns = (np.array(ends)[:, 1:3] - centre) * [-sin, cos] / max(cos**2 + sin**2, ROUNDING**2)
    least, greatest = mean + np.sort(turns, axis=0).sum(axis=1) * radius_of(axis)
    return mean, spread, error, float(least), float(greatest)


def of_places(axis: Axis, places: np.ndarray) -> list[float]:
    """Return the mean, the spread and the standard error of independent places."""
    angles, count = angles_of(axis, places), len(places)
    rows = np.array([places, np.cos(angles), np.sin(angles), np.cos(angles) + np.sin(angles)])
    # About a member, so that equal places have no spread at all.
    offsets = rows - rows[:, :1]
    spreads = offsets.std(axis=1, ddof=count > 1)
    return of_moments(axis, count, rows[:, 0] + offsets.mean(axis=1), spreads, spreads / count**0.5).tolist()


@np.errstate(all="ignore")
def with_ring_step_errors(scenario: Scenario, record: Mapping[str, Any], summary: pd.DataFrame) -> Any:
    """Scale the step errors that a trial measured for a ring's centre. A short centre turns more."""
    if not record:
        return record
    quantities = dict(record["quantities"])
    for axis in rings_of(scenario).values():
        spread = np.interp(record["times"], summary["time"], summary[f"{axis.name}_sd"]) / radius_of(axis)
        # Where there is no direction, there is no number to be in error.
        spread = np.nan_to_num(spread) + 1e-8
        gains = {
            "mean": np.exp(spread**2 / 2),
            "sd": np.exp(spread**2) * np.sqrt(-np.expm1(-(spread**2))) / spread,
        }
        quantities[axis.name] = {
            statistic: {
                kind: [float(f"{size:.2g}") for size in np.minimum(gains[statistic] * sizes, 1e300)]
                for kind, sizes in by_kind.items()
            }
            for statistic, by_kind in quantities[axis.name].items()
        }
    return {**record, "quantities": quantities}
