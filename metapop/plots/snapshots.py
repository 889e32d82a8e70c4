"""Grids at a few times, beside the whole population where it has left space.range."""

import math
from collections.abc import Sequence
from operator import truediv
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from metapop.plots.base.figure_layout import add_shared_bar, entitle, rows_and_columns
from metapop.plots.base.style import plain
from metapop.plots.captions import (
    free_strategies,
    mirror_caption,
    overview_caption,
    source_of,
    stable_curve_caption,
)
from metapop.plots.landscape import map_size, scale_caption
from metapop.plots.maps import MapPanel, share_scale
from metapop.results.frame import Frame
from metapop.results.labels import with_role
from metapop.results.recording import Recording
from metapop.results.snapshots import Snapshots
from metapop.results.summary import is_one_path
from metapop.scenario.grids import density_of, grids_of

# With more rows than this, only the end is shown.
_MOST_ROWS = 8


class _Panel(NamedTuple):
    grid: str
    frame: Frame
    is_whole: bool


def snapshots(source: Recording | Snapshots, kind: str) -> Figure:
    """`kind` is that of a `Grid`, or "mean_frequency". It shows all the grids of that kind."""
    shots = source if isinstance(source, Snapshots) else Snapshots(source)
    result, scenario = shots.result, shots.result.scenario
    strategies, is_map = free_strategies(scenario), kind in ("occupancy", "mean_frequency")
    grids = {
        "density": [density_of(scenario, name)[0] for name in strategies],
        "mean_frequency": [f"mean_{name}" for name in strategies],
    }.get(kind) or [grid.name for grid in grids_of(scenario) if grid.kind == kind]
    windows = (shots.whole or shots.in_window)[0].windows
    # Wide, flat panels read best below each other.
    is_flat = len(grids) == 1 and (truediv(*map_size(windows, 3.4)) > 2 if is_map else kind == "density")
    is_paired = is_flat and bool(shots.whole)
    cells, columns = _arranged(shots, grids, is_paired)
    columns = 2 if is_flat and is_map else columns
    rows = math.ceil(len(cells) / columns)
    width, height = (3.4, 2.7) if columns <= 3 else (2.9, 2.3)
    width, height = map_size(windows, width) if is_map else (4.4, 1.55) if is_paired else (width, height)
    width = height if kind == "joint" else width
    is_named = kind == "mean_frequency" and len(grids) > 1
    # With a strategy's name and its role or the share outside on one line, titles would run into each other.
    is_long = len(scenario.space.roles) > 1 or any(frame.outside > 1e-9 for frame in shots.in_window)
    has_two_lines = is_named and is_long
    height += 0.37 * has_two_lines
    figure = Figure(figsize=(max(7, width * columns + 1.2), height * rows + 1), layout="constrained")
    # Or the name would pass for the label of the axis above it.
    gap = 0.07 if has_two_lines else None
    places = figure.add_gridspec(rows, columns, hspace=gap, width_ratios=[3, 2] if is_paired else None)

    values = np.concatenate([cell.frame.grids[cell.grid].ravel() for cell in cells])
    is_share = kind != "mean_frequency"
    scale = share_scale(scenario.run.pooled_agents, values.max(), values.min()) if is_share else None
    # One cell is easily overlooked, so it gets a dot.
    is_alone = is_one_path(scenario, result.info)
    # The window's own come first in figure.axes.
    for k, (grid, frame, is_whole) in sorted(enumerate(cells), key=lambda item: item[1].is_whole):
        axes = figure.add_subplot(places[k])
        binned = shots.overview.scenario if is_whole and shots.overview else scenario
        panel = MapPanel(axes, binned, grid, frame.windows, scale, with_tracked=is_alone, is_whole=is_whole)
        panel.show(frame)
        if shots.whole and not is_whole and "outside" not in axes.get_title():
            axes.set_title(f"{axes.get_title()}, the window")
        if kind == "density":
            axes.set_yticks([0, 0.5, 1])
        if is_named:
            name = plain(with_role(scenario, strategies[grids.index(grid)]))
            axes.set_title(name + ("\n" if has_two_lines else ", ") + axes.get_title())
        # Or its place is found by measuring all ticks again.
        axes.set_title(axes.get_title(), y=1.0)
        if k % columns and (kind != "density" or cells[k - 1].grid == grid):
            axes.set_ylabel("")
            axes.tick_params(labelleft=is_map and cells[k - 1].frame.windows != frame.windows)
        if k + columns < len(cells):
            axes.set_xlabel("")
            axes.tick_params(labelbottom=not is_paired)
    label = "mean frequency" if is_named else panel.label
    shrink = min(1, 6 / figure.get_figheight())
    add_shared_bar(figure, panel.mesh, label=label, aspect=30, shrink=shrink)

    caption = f"From {source_of(result)}."
    caption += mirror_caption(scenario) * (kind in ("density", "mean_frequency"))
    caption += stable_curve_caption(scenario) * panel.shows_curve
    caption += f" Contours, and grey where cells are empty: {panel.field}." * bool(panel.field)
    caption += scale_caption(*(cell.frame.windows for cell in cells)) if is_map else ""
    if shots.leaves_window:
        caption += overview_caption(result, shots.overview, is_outlined=kind not in ("simplex", "joint"))
    entitle(figure, scenario, caption)
    return figure


def _arranged(shots: Snapshots, grids: Sequence[str], is_paired: bool) -> tuple[list[_Panel], int]:
    """Return the panels row by row, and the number of columns."""
    views = [(shots.whole, True)] * bool(shots.whole) + [(shots.in_window, False)]
    series = [[_Panel(grid, frame, whole) for frame in frames] for grid in grids for frames, whole in views]
    if is_paired:
        return [panel for pair in zip(*series, strict=True) for panel in pair], 2
    if len(series) == 1:
        return series[0], rows_and_columns(len(series[0]))[1]
    if len(series) <= _MOST_ROWS:
        return [row[k] for row in series for k in shots.fewer], len(shots.fewer)
    return [row[-1] for row in series], 4 if len(series) <= 24 else 6
