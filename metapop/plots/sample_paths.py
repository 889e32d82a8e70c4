"""The paths of single subpopulations, with marks for their jumps and replacements."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from metapop.plots.base.style import colour
from metapop.results.paths import Paths
from metapop.results.recording import Recording

_MOST_LARGE_JUMPS = 40
# More replacements than this would hide the paths, and become ticks above them.
_MOST_MARKS = 60
_FEWEST_PATHS, _MOST_REPLICATES = 2, 200
# The height of a path's row of ticks, as a share of the plot's.
_ROW = 0.025
_MARKERS = {"colonisation": "o", "extinction": "x"}


def samples_of(result: Recording) -> Paths:
    """Return the tracked subpopulations. If each replicate is one, under a shared variable, return those."""
    paths, scenario = result._paths.sample, result.scenario
    is_one_each = scenario.only_shares and scenario.run.agents == scenario.record.tracked == 1
    if not is_one_each or result._replicates is None:
        return paths
    rows = result.replicates[result.replicates["replicate"] <= _MOST_REPLICATES]
    states = {name: rows[f"{name}_mean"] for name in scenario.state_names}
    labels = {
        "Step": rows.groupby("replicate").cumcount(),
        "AgentID": rows["replicate"],
        "time": rows["time"],
    }
    # Only the first replicate's events were kept, and marks on one path would say that the others had none.
    return Paths(pd.DataFrame(labels | states), paths.mutations[:0], paths.replacements[:0])


def some_of(paths: Paths, count: int) -> Paths:
    ids = paths.trajectories["AgentID"].unique()
    ids = ids[np.linspace(0, len(ids), min(count, len(ids)), endpoint=False).astype(int)]
    return Paths(*(rows[rows["AgentID"].isin(ids)] for rows in paths))


def readable_count(paths: Paths, most: int) -> int:
    """Return how many paths to show. Fewer fit if they are often replaced, and so cross the whole plot."""
    fewer = range(most, _FEWEST_PATHS, -1)
    return next((n for n in fewer if not _is_crowded(some_of(paths, n))), min(most, _FEWEST_PATHS))


def marks_caption(paths: Paths, count: int) -> str:
    if (shown := some_of(paths, count)).replacements.empty:
        return ""
    if _is_crowded(shown):
        return " Ticks above the plot are replacements, a row for each subpopulation."
    return " Replacements: ○ by colonisation, × after extinction."


def _is_crowded(paths: Paths) -> bool:
    return len(paths.replacements) > _MOST_MARKS


def draw_paths(
    axes: Axes, paths: Paths, name: str, is_replaced: bool, switches: Sequence[float] = ()
) -> None:
    """`is_replaced` says whether a replacement changes `name`: it does a frequency, but not a position.

    One that `switches` among these values has steps, a little apart lest they hide each other.
    """
    apart = np.diff(np.sort(switches)).min() / 5 if len(switches) > 1 else 0.0
    steps = "steps-mid" if len(switches) else "default"
    ids = paths.trajectories["AgentID"].unique()
    for k, identity in enumerate(ids):
        path, jumps, replacements = (rows[rows["AgentID"] == identity] for rows in paths)
        times, values, shade = path["time"].to_numpy(), path[name].to_numpy(), colour(k, len(ids))
        values, at = values + apart * (k - (len(ids) - 1) / 2) / len(ids), replacements["time"].to_numpy()
        times, values, leaps = _with_leaps(times, values, at if is_replaced else at[:0])
        gaps = [np.insert(column, leaps + 1, np.nan) for column in (times, values)]
        axes.plot(*gaps, color=shade, linewidth=1.4 if len(leaps) else 1, drawstyle=steps)
        _mark_jumps(axes, jumps, name, times, values, shade)
        if len(leaps):
            axes.vlines(times[leaps], values[leaps], values[leaps + 1], color=shade, linewidth=0.6, alpha=0.4)
        if _is_crowded(paths):
            _tick(axes, at, k, len(ids), shade)
        elif len(at):
            for cause, marker in _MARKERS.items():
                own = at[replacements["cause"] == cause]
                look: dict[str, Any] = {"color": shade, "markersize": 4.5, "fillstyle": "none"}
                axes.plot(own, np.interp(own, times, values), marker, **look)


def _with_leaps(
    times: np.ndarray, values: np.ndarray, replaced_at: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the path with two points at each leap, and the index of each first one.

    Between two recorded times nothing is known, so there it is level but for the last replacement.
    """
    after = np.searchsorted(times, replaced_at).clip(1, len(times) - 1)
    is_last = np.diff(after, append=len(times)) > 0
    after, at = after[is_last], replaced_at[is_last]
    ends = np.column_stack([values[after - 1], values[after]]).ravel()
    leaps = after + 2 * np.arange(len(after))
    return np.insert(times, after.repeat(2), at.repeat(2)), np.insert(values, after.repeat(2), ends), leaps


def _mark_jumps(
    axes: Axes, jumps: pd.DataFrame, name: str, times: np.ndarray, values: np.ndarray, shade: Any
) -> None:
    when, source, target, amount = (jumps[column].to_numpy() for column in ("time", "from", "to", "amount"))
    change = np.sign(amount) * ((target == name).astype(int) - (source == name))
    for sign, marker in ((1, "^"), (-1, "v"), (0, "o")):
        if len(at := when[change == sign]):
            size = (5 if sign else 3) * (1 if len(jumps) <= _MOST_LARGE_JUMPS else 0.4)
            axes.plot(
                at, np.interp(at, times, values), marker, color=shade, markersize=size, markeredgewidth=0
            )


def _tick(axes: Axes, times: np.ndarray, row: int, rows: int, shade: Any) -> None:
    height = min(_ROW, 8 * _ROW / rows)
    low = 1.01 + row * height
    heights = np.tile([low, low + 0.7 * height, np.nan], len(times))
    # They are one line with gaps: a collection would widen the limits of y to hold these heights.
    transform = axes.get_xaxis_transform()
    axes.plot(times.repeat(3), heights, color=shade, linewidth=0.6, transform=transform, clip_on=False)
