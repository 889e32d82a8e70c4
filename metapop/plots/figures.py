"""The figures of a result folder."""

import io
import math
import textwrap
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from metapop.plots.maps import MapPanel, share_scale
from metapop.plots.single import plot_means, plot_trajectories
from metapop.plots.style import house_style, plain
from metapop.results.result import Result
from metapop.results.summary import reported_names
from metapop.scenario.describe import counted

# When a grid is shown, as shares of the run. Most change comes early.
_SNAPSHOTS = np.array([0, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])
_TRAJECTORIES = 8
_MOST_PANELS = 12
# Without a date in it, a file that is drawn again is the same file.
_UNDATED: dict[str, dict[str, None]] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}


def figure_files(result: Result, suffix: str = "png") -> dict[str, bytes]:
    """Each figure's contents, by its name."""
    files = {}
    with house_style():
        for name, figure in _figures(result):
            figure.savefig(file := io.BytesIO(), format=suffix, metadata=_UNDATED[suffix])
            files[name] = file.getvalue()
    return files


def _figures(result: Result) -> Iterator[tuple[str, Figure]]:
    for name in ("density", "simplex", "occupancy"):
        if name in result.grids:
            yield name, snapshots(result, name)
    if "occupancy" in result.grids:
        yield "mean_frequency", snapshots(result, f"mean_{result.scenario.strategies[0]}")
    yield "frequencies", frequencies(result)
    yield "observables", observables(result)
    if len(result.trajectories):
        yield "trajectories", trajectories(result)


def titled_figure(result: Result, width: float, height: float, caption: str) -> Figure:
    figure, scenario = Figure(figsize=(width, height), layout="constrained"), result.scenario
    title = textwrap.shorten(scenario.description or scenario.name, int(10 * width), placeholder="...")
    figure.suptitle(plain(f"{title}\n{textwrap.fill(caption, int(11 * width))}".strip()), fontsize=11)
    return figure


def _size(result: Result) -> str:
    return counted(result.scenario.run.agents, "subpopulation")


def snapshots(result: Result, grid: str) -> Figure:
    times = result.summary["time"].to_numpy()
    if len(times) > len(_SNAPSHOTS):
        times = np.unique(times[np.abs(times[:, None] - _SNAPSHOTS * times[-1]).argmin(axis=0)])
    frames = [result.frame(time) for time in times]
    columns = 2 if len(frames) in (2, 4) else min(3, len(frames))
    rows = math.ceil(len(frames) / columns)
    figure = titled_figure(result, 3.4 * columns + 1.2, 2.7 * rows + 0.7, _size(result))
    most = max(frame.grids[grid].max() for frame in frames)
    scale = None if grid.startswith("mean_") else share_scale(result.scenario.run.agents, most)
    for k, frame in enumerate(frames):
        panel = MapPanel(
            figure.add_subplot(rows, columns, k + 1), result.scenario, grid, frame.windows, scale
        )
        panel.show(frame)
        if k % columns:
            panel.axes.set_ylabel("")
    figure.colorbar(panel.mesh, ax=figure.axes, label=panel.label, aspect=30)
    return figure


def frequencies(result: Result) -> Figure:
    spread = len(result.scenario.strategies) <= 4 and result.scenario.is_random
    caption = f"Mean of {_size(result)}. Dark band: its 95% interval." + " Pale band: ± one sd." * spread
    figure = titled_figure(result, 8, 4.5, caption)
    plot_means(result, spread=spread, ax=figure.add_subplot()).set_ylim(-0.01, 1.01)
    return figure


def observables(result: Result) -> Figure:
    """Each quantity on its own scale, where a narrow error band can be seen."""
    others = result.scenario.strategies[1:]
    names = [name for name in reported_names(result.scenario) if name not in others][:_MOST_PANELS]
    columns = 2 if len(names) in (2, 4) else 3
    rows = math.ceil(len(names) / columns)
    figure = titled_figure(
        result, 3.7 * columns, 2.6 * rows + 0.7, f"Means of {_size(result)}, with 95% intervals"
    )
    for k, name in enumerate(names):
        axes = plot_means(result, name, ax=figure.add_subplot(rows, columns, k + 1))
        axes.set_ylabel(plain(textwrap.fill(name, 28)))
    return figure


def trajectories(result: Result) -> Figure:
    scenario = result.scenario
    strategies = scenario.strategies[: 1 if len(scenario.strategies) == 2 else 3]
    names = [*strategies, *scenario.axis_names[:2]]
    caption = counted(min(_TRAJECTORIES, scenario.record.tracked), "sample subpopulation")
    if scenario.mutation.happens:
        caption += ". Marks are mutations: ▲ to this strategy, ▼ from it, ● any other"
    figure = titled_figure(result, 8, 2.3 * len(names) + 1, caption)
    for axes, name in zip(figure.subplots(len(names), sharex=True), names, strict=True):
        plot_trajectories(result, name, count=_TRAJECTORIES, ax=axes)
        if name in strategies:
            axes.set_ylabel(plain(f"frequency of {name}"))
        axes.label_outer()
    return figure
