"""The figures of a result folder."""

import math
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from metapop.plots import panels
from metapop.plots.style import STYLE, plain
from metapop.results.result import Result
from metapop.scenario.describe import counted

# When the density is shown, as shares of the run. Most change comes early.
_SNAPSHOTS = np.array([0, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])
_TRAJECTORIES = 8
_MOST_PANELS = 12


def write_figures(result: Result, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    with rc_context(STYLE), warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes, which says as much.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        for name, figure in figures_of(result):
            figure.savefig(folder / f"{name}.png")


def figures_of(result: Result) -> Iterator[tuple[str, Figure]]:
    yield "density", snapshots(result, "density")
    if "occupancy" in result.grids:
        yield "occupancy", snapshots(result, "occupancy")
    yield "frequencies", frequencies(result)
    yield "observables", observables(result)
    if len(result.trajectories):
        yield "trajectories", trajectories(result)


def _figure(result: Result, width: float, height: float, caption: str) -> Figure:
    figure, scenario = Figure(figsize=(width, height), layout="constrained"), result.scenario
    title = textwrap.shorten(scenario.description or scenario.name, int(10 * width), placeholder="...")
    figure.suptitle(plain(f"{title}\n{textwrap.fill(caption, int(11 * width))}"), fontsize=11)
    return figure


def _size(result: Result) -> str:
    return counted(result.scenario.run.agents, "subpopulation")


def snapshots(result: Result, grid: str) -> Figure:
    times = result.summary["time"].to_numpy()
    nearest = np.abs(times[:, None] - _SNAPSHOTS * times[-1]).argmin(axis=0)
    frames = list(range(len(times))) if len(times) <= len(_SNAPSHOTS) else np.unique(nearest).tolist()
    columns = 2 if len(frames) in (2, 4) else min(3, len(frames))
    rows = math.ceil(len(frames) / columns)
    figure = _figure(result, 3.4 * columns + 1.2, 2.7 * rows + 0.7, f"{grid.capitalize()} of {_size(result)}")
    scale = panels.share_scale(result, grid, frames)
    for k, frame in enumerate(frames):
        axes = figure.add_subplot(rows, columns, k + 1)
        image = panels.draw_grid(axes, result, grid, frame, scale)
        if k % columns:
            axes.set_ylabel("")
    figure.colorbar(image, ax=figure.axes, label="share of all subpopulations per cell", aspect=30)
    return figure


def frequencies(result: Result) -> Figure:
    names = result.scenario.strategies
    with_spread = len(names) <= 4 and result.scenario.is_random
    caption = f"Mean of {_size(result)}. Dark band: its 95% interval." + " Pale band: ± one sd." * with_spread
    figure = _figure(result, 8, 4.5, caption)
    axes = figure.add_subplot()
    panels.draw_means(axes, result, names, with_spread)
    axes.set(ylabel="mean frequency", ylim=(-0.01, 1.01))
    return figure


def observables(result: Result) -> Figure:
    """Each quantity on its own scale, where a narrow error band can be seen."""
    scenario = result.scenario
    names = [scenario.strategies[0], *scenario.axis_names, *scenario.observables]
    names = (names + ["mutations"] * scenario.mutation.happens)[:_MOST_PANELS]
    columns = 2 if len(names) in (2, 4) else 3
    rows = math.ceil(len(names) / columns)
    figure = _figure(result, 3.7 * columns, 2.6 * rows + 0.7, f"Means of {_size(result)}, with 95% intervals")
    for k, name in enumerate(names):
        axes = figure.add_subplot(rows, columns, k + 1)
        panels.draw_means(axes, result, [name], with_spread=False)
        axes.set_ylabel(plain(textwrap.fill(name, 28)))
    return figure


def trajectories(result: Result) -> Figure:
    scenario = result.scenario
    strategies = scenario.strategies[: 1 if len(scenario.strategies) == 2 else 3]
    names = [*strategies, *scenario.axis_names[:2]]
    caption = counted(min(_TRAJECTORIES, scenario.record.tracked), "sample subpopulation")
    if scenario.mutation.happens:
        caption += ". Marks are mutations: ▲ to this strategy, ▼ from it, ● any other"
    figure = _figure(result, 8, 2.3 * len(names) + 1, caption)
    for axes, name in zip(figure.subplots(len(names), sharex=True), names, strict=True):
        panels.draw_trajectories(axes, result, name, _TRAJECTORIES)
        axes.set_ylabel(plain(f"frequency of {name}" if name in strategies else name))
        axes.label_outer()
    return figure
