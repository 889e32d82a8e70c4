"""Two results in one figure."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from metapop.plots.base.figure_layout import panels, titled_figure
from metapop.plots.base.style import colour, ink, plain
from metapop.plots.captions import free_strategies, mirror_caption, mirrored_strategies, quantity_label
from metapop.plots.curves import cut_at_seam
from metapop.plots.distribution import draw_distribution, draw_over_time
from metapop.plots.maps import MapPanel, share_scale
from metapop.results.recording import Recording
from metapop.results.summary import is_one_path
from metapop.scenario import Scenario
from metapop.scenario.grids import density_of
from metapop.scenario.internal_observables import ring_named

_SHARES = "Shares of all subpopulations per cell."


def comparison_figures(
    title: str, a: Recording, b: Recording, means: pd.DataFrame, difference: xr.DataArray | None
) -> Iterator[tuple[str, Figure]]:
    strategies, shown = a.scenario.strategies, means[~means["quantity"].isin(mirrored_strategies(a.scenario))]
    yield "means", _curves(title, shown if len(shown) else means, a.scenario)
    yield "differences", _differences(title, shown if len(shown) else means, a.scenario)
    if difference is None:
        return
    # Where the two games differ, the first strategy is all that they are known to share.
    names = (
        free_strategies(a.scenario)
        if a.scenario.space.simplices == b.scenario.space.simplices
        else strategies[:1]
    )
    times = difference["time"].to_numpy()
    if a.scenario.axes and b.scenario.axes:
        yield "densities", _densities(title, a, b, names, times)
    elif not all(is_one_path(result.scenario, result.info) for result in (a, b)):
        yield "densities", _distributions(title, a, b, names, times)


def _curves(title: str, means: pd.DataFrame, scenario: Scenario) -> Figure:
    figure, places = panels(title, list(means["quantity"].unique()), "Means, each with a band of ± its error")
    for name, axes in places.items():
        rows = means[means["quantity"] == name]
        for k, side in enumerate("ab"):
            time, mean, error = cut_at_seam(
                ring_named(scenario, name), rows["time"], rows[side], rows[f"{side}_error"].fillna(0)
            )
            axes.fill_between(time, mean - error, mean + error, color=colour(k, 2), alpha=0.25, linewidth=0)
            axes.plot(time, mean, ("-", "--")[k], color=colour(k, 2), label=side.upper())
        axes.set(xlabel="time", ylabel=quantity_label(scenario, name))
        axes.margins(x=0)
    figure.axes[0].legend(frameon=False)
    return figure


def _differences(title: str, means: pd.DataFrame, scenario: Scenario) -> Figure:
    errors = (
        "in grey what their errors allow" if means["allowed"].notna().any() else "whose errors are unknown"
    )
    figure, places = panels(title, list(means["quantity"].unique()), f"A - B, {errors}")
    for name, axes in places.items():
        rows = means[means["quantity"] == name]
        axes.fill_between(rows["time"], -rows["allowed"], rows["allowed"], color=ink(0.13), linewidth=0)
        axes.plot(rows["time"], rows["difference"].mask(rows["allowed"] == np.inf), color=colour(1, 2))
        axes.set(xlabel="time", ylabel=quantity_label(scenario, name))
        axes.margins(x=0)
    return figure


def _densities(title: str, a: Recording, b: Recording, names: Sequence[str], times: np.ndarray) -> Figure:
    """Draw a row for each of three times, or else for each strategy at the last time."""
    shares = np.array([0.25, 0.5, 1] if len(names) == 1 else [1])
    picks = np.unique(np.abs(times[1:, None] - times[-1] * shares).argmin(axis=0)) + 1
    rows = [(density_of(a.scenario, name)[0], times[pick]) for name in names for pick in picks]
    figure = titled_figure(title, 12, 2.8 * len(rows) + 0.7, _SHARES + mirror_caption(a.scenario))
    for row, (grid, time) in zip(figure.subplots(len(rows), 3, squeeze=False), rows, strict=True):
        frames = [result.frame(time) for result in (a, b)]
        first, second = (frame.grids[grid] for frame in frames)
        scale = share_scale(a.scenario.run.pooled_agents, max(first.max(), second.max()))
        for axes, result, frame, side in zip(row, (a, b), frames, "AB", strict=False):
            panel = MapPanel(axes, result.scenario, grid, frame.windows, scale, with_curve=False)
            panel.show(frame)
            axes.set_title(f"{side}: {axes.get_title()}")
        figure.colorbar(panel.mesh, ax=row[1])
        _, strategy, axis = a.grids[grid].dims
        places = a.grids[axis], a.grids[strategy]
        mesh = row[2].pcolormesh(*places, first - second, cmap="RdBu_r", norm=CenteredNorm(), rasterized=True)
        row[2].set(xlabel=plain(str(axis)), title="A - B")
        figure.colorbar(mesh, ax=row[2])
    return figure


def _distributions(title: str, a: Recording, b: Recording, names: Sequence[str], times: np.ndarray) -> Figure:
    """Draw a row for each strategy over time, for games without space."""
    caption = f"{_SHARES}{mirror_caption(a.scenario)} Red line: the mean."
    figure = titled_figure(title, 12, 2.8 * len(names) + 0.9, caption)
    scale = share_scale(a.scenario.run.pooled_agents)
    for row, name in zip(figure.subplots(len(names), 3, squeeze=False), names, strict=True):
        for axes, result, side in zip(row, (a, b), "AB", strict=False):
            mesh = draw_distribution(axes, result, name, scale)
            axes.set_title(side)
        figure.colorbar(mesh, ax=row[1])
        first, second = (result.marginal(name).sel(time=times, method="nearest") for result in (a, b))
        mesh = draw_over_time(
            row[2], a.scenario, first - second.to_numpy(), cmap="RdBu_r", norm=CenteredNorm()
        )
        row[2].set_title("A - B")
        figure.colorbar(mesh, ax=row[2])
    return figure
