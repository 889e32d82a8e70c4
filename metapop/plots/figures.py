"""The figures of a result folder."""

import math
import textwrap
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from metapop.plots.figure_layout import entitle, panels, rendered, titled_figure
from metapop.plots.landscape import field_figure
from metapop.plots.maps import MapPanel, share_scale
from metapop.plots.single import plot_means, plot_trajectories
from metapop.plots.solved import beside_jumps, expectations
from metapop.plots.style import plain
from metapop.results.recording import Recording
from metapop.results.summary import how_computed, reported_names
from metapop.scenario.describe import counted

# When a grid is shown, as shares of the run. Most change comes early.
_SNAPSHOTS = np.array([0, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])
_TRAJECTORIES = 8


def figure_files(result: Recording, suffix: str = "png") -> dict[str, bytes]:
    """Each figure's contents, by its name."""
    return rendered(_figures(result), suffix)


def _figures(result: Recording) -> Iterator[tuple[str, Figure]]:
    for name in ("density", "simplex", "occupancy"):
        if name in result.grids:
            yield name, snapshots(result, name)
    if "occupancy" in result.grids:
        yield "mean_frequency", snapshots(result, f"mean_{result.scenario.strategies[0]}")
    if result.scenario.fields:
        yield "fields", field_figure(result.scenario)
    if "density" not in result.grids and len(result.grids.dims) > 1:
        yield "expectations", expectations(result)
    if f"{result.scenario.strategies[0]}_jumps_mean" in result.summary:
        yield "beside_jumps", beside_jumps(result)
    yield "frequencies", frequencies(result)
    yield "observables", observables(result)
    if result.scenario.record.tracked and not result.equation:
        yield "trajectories", trajectories(result)


def _source(result: Recording) -> str:
    if result.equation:
        return f"the {how_computed(result.scenario, result.info)}"
    return counted(result.scenario.run.agents, "subpopulation")


def _band(result: Recording) -> str:
    if result.scenario.interaction:
        return f"none, since one run with {result.scenario.interaction} has no errors"
    return "estimated error" if result.equation else "95% interval"


def snapshots(result: Recording, grid: str) -> Figure:
    times = result.summary["time"].to_numpy()
    if len(times) > len(_SNAPSHOTS):
        times = np.unique(times[np.abs(times[:, None] - _SNAPSHOTS * times[-1]).argmin(axis=0)])
    frames = [result.frame(time) for time in times]
    columns = 2 if len(frames) in (2, 4) else min(3, len(frames))
    rows = math.ceil(len(frames) / columns)
    size = 3.4 * columns + 1.2, 2.7 * rows + 0.7
    figure = Figure(figsize=size, layout="constrained")
    values = np.array([frame.grids[grid] for frame in frames])
    scale = (
        None
        if grid.startswith("mean_")
        else share_scale(result.scenario.run.agents, values.max(), values.min())
    )
    for k, frame in enumerate(frames):
        panel = MapPanel(
            figure.add_subplot(rows, columns, k + 1), result.scenario, grid, frame.windows, scale
        )
        panel.show(frame)
        if k % columns:
            panel.axes.set_ylabel("")
    figure.colorbar(panel.mesh, ax=figure.axes, label=panel.label, aspect=30)
    entitle(
        figure,
        result.scenario,
        f"From {_source(result)}."
        + " Red: stable rest points of selection." * panel.shows_curve
        + f" Grey shades and contours: {panel.field}." * bool(panel.field),
    )
    return figure


def frequencies(result: Recording) -> Figure:
    spread = len(result.scenario.strategies) <= 4 and result.scenario.is_random and "density" in result.grids
    caption = f"Means from {_source(result)}. Dark band: {_band(result)}." + " Pale band: ± one sd." * spread
    figure = titled_figure(result.scenario, 8, 4.5, caption)
    plot_means(result, spread=spread, ax=figure.add_subplot()).set_ylim(-0.01, 1.01)
    return figure


def observables(result: Recording) -> Figure:
    """Each quantity on its own scale, where a narrow error band can be seen."""
    others = result.scenario.strategies[1:]
    names = [name for name in reported_names(result.scenario, result.summary) if name not in others]
    figure, places = panels(result.scenario, names, f"Means from {_source(result)}. Band: {_band(result)}.")
    for name, axes in places.items():
        plot_means(result, name, ax=axes).set_ylabel(plain(textwrap.fill(name, 28)))
    return figure


def trajectories(result: Recording) -> Figure:
    scenario = result.scenario
    strategies = scenario.strategies[: 1 if len(scenario.strategies) == 2 else 3]
    names = [*strategies, *scenario.axis_names[:2]]
    caption = counted(min(_TRAJECTORIES, scenario.record.tracked), "sample subpopulation")
    if scenario.mutation.happens:
        caption += ". Marks are mutations: ▲ to this strategy, ▼ from it, ● any other"
    figure = titled_figure(result.scenario, 8, 2.3 * len(names) + 1, caption)
    for axes, name in zip(figure.subplots(len(names), sharex=True), names, strict=True):
        plot_trajectories(result, name, count=_TRAJECTORIES, ax=axes)
        if name in strategies:
            axes.set_ylabel(plain(f"frequency of {name}"))
        axes.label_outer()
    return figure
