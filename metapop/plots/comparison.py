"""Two results in one figure."""

import textwrap
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from metapop.plots.curves import in_pieces
from metapop.plots.figure_layout import panels, rendered, titled_figure
from metapop.plots.maps import MapPanel, share_scale
from metapop.plots.style import colour, plain
from metapop.results.circular import circular_axes
from metapop.results.recording import Recording
from metapop.scenario.axes import Axis


def comparison_files(
    title: str, a: Recording, b: Recording, means: pd.DataFrame, difference: xr.DataArray | None
) -> dict[str, bytes]:
    def figures() -> Iterator[tuple[str, Figure]]:
        strategies = a.scenario.strategies
        shown = means[means["quantity"] != strategies[1]] if len(strategies) == 2 else means
        yield "means", _curves(title, shown if len(shown) else means, circular_axes(a.scenario))
        yield "differences", _differences(title, shown if len(shown) else means)
        if difference is not None:
            yield "densities", _densities(title, a, b, difference)

    return rendered(figures())


def _curves(title: str, means: pd.DataFrame, rings: dict[str, Axis]) -> Figure:
    figure, places = panels(title, list(means["quantity"].unique()), "Means, each with a band of ± its error")
    for name, axes in places.items():
        rows = means[means["quantity"] == name]
        for k, side in enumerate("ab"):
            time, mean, error = in_pieces(
                rings.get(name), rows["time"], rows[side], rows[f"{side}_error"].fillna(0)
            )
            axes.fill_between(time, mean - error, mean + error, color=colour(k, 2), alpha=0.25, linewidth=0)
            axes.plot(time, mean, ("-", "--")[k], color=colour(k, 2), label=side.upper())
        axes.set(xlabel="time", ylabel=plain(textwrap.fill(name, 28)))
        axes.margins(x=0)
    figure.axes[0].legend(frameon=False)
    return figure


def _differences(title: str, means: pd.DataFrame) -> Figure:
    figure, places = panels(title, list(means["quantity"].unique()), "A - B, in grey what their errors allow")
    for name, axes in places.items():
        rows = means[means["quantity"] == name]
        axes.fill_between(rows["time"], -rows["allowed"], rows["allowed"], color="#dddddd", linewidth=0)
        axes.plot(rows["time"], rows["difference"].mask(rows["allowed"] == np.inf), color=colour(1, 2))
        axes.set(xlabel="time", ylabel=plain(textwrap.fill(name, 28)))
        axes.margins(x=0)
    return figure


def _densities(title: str, a: Recording, b: Recording, difference: xr.DataArray) -> Figure:
    times = difference["time"].to_numpy()
    picks = np.unique(np.abs(times[1:, None] - times[-1] * np.array([0.25, 0.5, 1])).argmin(axis=0)) + 1
    figure = titled_figure(title, 12, 2.8 * len(picks) + 0.7, "Shares of all subpopulations per cell")
    for row, pick in zip(figure.subplots(len(picks), 3, squeeze=False), picks, strict=True):
        frames = [result.frame(times[pick]) for result in (a, b)]
        scale = share_scale(a.scenario.run.agents, max(frame.grids["density"].max() for frame in frames))
        for axes, result, frame, side in zip(row, (a, b), frames, "AB", strict=False):
            panel = MapPanel(axes, result.scenario, "density", frame.windows, scale, with_curve=False)
            panel.show(frame)
            axes.set_title(f"{side}: {axes.get_title()}")
        figure.colorbar(panel.mesh, ax=row[1])
        values, (_, strategy, axis) = difference[pick], difference.dims
        mesh = row[2].pcolormesh(
            values[axis], values[strategy], values, cmap="RdBu_r", norm=CenteredNorm(), rasterized=True
        )
        row[2].set(xlabel=plain(str(axis)), title="A - B")
        figure.colorbar(mesh, ax=row[2])
    return figure
