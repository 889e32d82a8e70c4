"""Single plots. Each draws a Result on the axes that it is given."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.image import AxesImage

from metapop.plots.style import colour, percent, plain
from metapop.results.result import Result

# Half the width of a 95% interval, in standard errors.
BAND = 1.96


def share_scale(result: Result, grid: str, frames: Sequence[int]) -> LogNorm:
    """Logarithmic, since a point start holds everything and the tails hold one subpopulation a cell."""
    least = max(1 / result.scenario.run.agents, 1e-7)
    most = float(result.grids[grid].isel(time=list(frames)).max())
    return LogNorm(min(least, 0.1), min(1.0, max(most, 10 * least)))


def draw_grid(axes: Axes, result: Result, grid: str, frame: int, scale: LogNorm) -> AxesImage:
    """One frame of a grid of shares, with the first axis of space running across."""
    scenario, shares = result.scenario, result.grids[grid].isel(time=frame)
    across = scenario.axis_names[0]
    (up,) = (str(name) for name in shares.dims if name != across)
    ranges = {axis.name: (axis.low, axis.high) for axis in scenario.axes}
    image = axes.imshow(
        np.ma.masked_equal(shares.transpose(up, across).to_numpy(), 0),
        extent=(*ranges[across], *ranges.get(up, (0, 1))),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        cmap="viridis_r",
        norm=scale,
    )
    outside = float(result.grids["outside"][frame])
    axes.set_title(f"t = {float(shares['time']):.4g}, {percent(outside)} outside the window")
    axes.set(xlabel=plain(across), ylabel=plain(up if up in ranges else f"frequency of {up}"))
    axes.spines[:].set_visible(True)
    return image


def draw_means(axes: Axes, result: Result, names: Sequence[str], with_spread: bool = True) -> None:
    """Means over time: a dark band for their 95% interval, a pale one for the spread of subpopulations."""
    summary, lines = result.summary, []
    time = summary["time"]
    for k, name in enumerate(names):
        mean, sd, se = (summary[f"{name}_{kind}"] for kind in ("mean", "sd", "se"))
        shade = colour(k, len(names))
        lines += axes.plot(
            time, mean, color=shade, linewidth=1.2, marker="o" if len(time) <= 12 else "", markersize=3
        )
        axes.fill_between(time, mean - BAND * se, mean + BAND * se, color=shade, alpha=0.35, linewidth=0)
        if with_spread:
            axes.fill_between(time, mean - sd, mean + sd, color=shade, alpha=0.1, linewidth=0)
    axes.set(xlabel="time", xlim=(0, result.scenario.run.duration))
    if len(names) > 1:
        # Labels are passed apart, since matplotlib hides those that start with "_".
        labels = [plain(name) for name in names]
        axes.legend(
            lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), ncols=1 + (len(names) - 1) // 16
        )


def draw_trajectories(axes: Axes, result: Result, name: str, count: int) -> None:
    """One strategy or axis for the first `count` tracked subpopulations, with a mark at each jump."""
    ids = result.trajectories["AgentID"].unique()
    ids = ids[np.linspace(0, len(ids), min(count, len(ids)), endpoint=False).astype(int)]
    for k, identity in enumerate(ids):
        path = result.trajectories[result.trajectories["AgentID"] == identity]
        jumps = result.mutations[result.mutations["AgentID"] == identity]
        times, values, shade = path["time"].to_numpy(), path[name].to_numpy(), colour(k, len(ids))
        axes.plot(times, values, color=shade, linewidth=1)
        change = np.sign(jumps["amount"]) * ((jumps["to"] == name).astype(int) - (jumps["from"] == name))
        for sign, marker in ((1, "^"), (-1, "v"), (0, "o")):
            at = jumps["time"][change == sign].to_numpy()
            size = (5 if sign else 3) * (1 if len(jumps) <= 40 else 0.4)
            axes.plot(
                at, np.interp(at, times, values), marker, color=shade, markersize=size, markeredgewidth=0
            )
    axes.set(xlabel="time", xlim=(0, result.scenario.run.duration))
