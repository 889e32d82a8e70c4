"""Figures that only a solved equation has."""

import numpy as np
from matplotlib.figure import Figure

from metapop.plots.base.figure_layout import panels
from metapop.plots.base.style import colour, colour_scale, plain
from metapop.plots.captions import mirror_caption, mirrored_strategies, quantity_label
from metapop.plots.curves import cut_at_seam
from metapop.plots.landscape import keep_aspect, map_size, scale_caption
from metapop.results.intervals import band_of
from metapop.results.recording import Recording
from metapop.results.summary import reported_names
from metapop.scenario.internal_observables import ring_named


def _names(result: Recording) -> list[str]:
    mirrored = mirrored_strategies(result.scenario)
    return [name for name in reported_names(result.scenario, result.summary) if name not in mirrored]


def expectations(result: Recording) -> Figure:
    """Draw the backward equation's maps at T. Three dimensions are sliced through the middle of one."""
    scenario, maps = result.scenario, result.grids.isel(time=-1)
    caption = f"Expected values at t = {float(maps['time']):g}, by starting point"
    dimensions = [name for name in scenario.state_names if name in maps.dims]
    if len(dimensions) == 3:
        held = dimensions.pop(2 if dimensions[1] in scenario.strategies else 0)
        maps = maps.isel({held: maps.sizes[held] // 2})
        caption += f", for starts at {held} = {float(maps[held]):.3g}"
    if len(dimensions) == 2 and dimensions[0] in scenario.strategies:
        dimensions.reverse()
    windows = tuple((axis.low, axis.high) for axis in scenario.axes if axis.name in dimensions)
    is_map, caption = len(windows) == 2, f"{caption}.{mirror_caption(scenario)}"
    width, height = map_size(windows, 3.4) if is_map else (3.4, 2.6)
    caption += scale_caption(windows) if is_map else ""
    figure, places = panels(scenario, _names(result), caption, width + 0.8, height)
    for name, axes in places.items():
        values, label = maps[f"{name}_mean"].transpose(*dimensions[::-1]), quantity_label(scenario, name)
        ring = ring_named(scenario, name)
        axes.set_xlabel(plain(f"{dimensions[0]} at the start"))
        if len(dimensions) == 1:
            axes.plot(*cut_at_seam(ring, maps[dimensions[0]], values), color=colour(0, 1))
            axes.set_ylabel(label)
        else:
            mesh = axes.pcolormesh(
                *(maps[d] for d in dimensions), values, rasterized=True, **colour_scale(ring, "plasma")
            )
            axes.set(ylabel=plain(f"{dimensions[1]} at the start"), title=label)
            figure.colorbar(mesh, ax=axes)
            if is_map:
                keep_aspect(axes)
    return figure


def beside_jumps(result: Recording) -> Figure:
    summary = result.summary
    names = [name for name in _names(result) if f"{name}_jumps_mean" in summary]
    caption = "The deterministic model, and the mean of a simulation with its 95% band."
    figure, places = panels(result.scenario, names, caption + mirror_caption(result.scenario))
    for name, axes in places.items():
        ring = ring_named(result.scenario, name)
        half = band_of(result.scenario) * np.nan_to_num(summary[f"{name}_jumps_se"])
        time, mean, half = cut_at_seam(ring, summary["time"], summary[f"{name}_jumps_mean"], half)
        axes.fill_between(time, mean - half, mean + half, color=colour(1, 2), alpha=0.3, linewidth=0)
        axes.plot(time, mean, color=colour(1, 2), label="rare mutations")
        solved = cut_at_seam(ring, summary["time"], summary[f"{name}_mean"])
        axes.plot(*solved, "--", color=colour(0, 2), label="replicator-mutator")
        axes.set(xlabel="time", ylabel=quantity_label(result.scenario, name))
        axes.margins(x=0)
    figure.axes[0].legend(frameon=False)
    return figure
