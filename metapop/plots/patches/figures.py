"""The figures that a result on a network has in place of its densities."""

import math
from collections.abc import Iterator
from itertools import product

from matplotlib.figure import Figure

from metapop.plots.base.figure_layout import entitle, panels, rows_and_columns, titled_figure
from metapop.plots.captions import free_strategies, means_caption, mirror_caption, patches_caption
from metapop.plots.landscape import map_size
from metapop.plots.patches.history import F_ST, F_ST_MEANING, SpaceTimePanel
from metapop.plots.patches.layout import FEW_PATCHES, is_in_a_row, is_line, network_of
from metapop.plots.patches.panel import patch_panel
from metapop.plots.patches.single import plot_f_st, plot_patch_means
from metapop.results.recording import Recording
from metapop.results.snapshots import Snapshots


def network_figures(shots: Snapshots) -> Iterator[tuple[str, Figure]]:
    result, network = shots.result, network_of(shots.result.scenario)
    yield "patches", _snapshots(shots)
    if is_in_a_row(network):
        yield "space_time", _space_time(result)
    if network.size <= FEW_PATCHES:
        yield "patch_means", _patch_means(result)
    if result.summary[F_ST].notna().any():
        figure = titled_figure(result.scenario, 8, 4.5, f"{F_ST_MEANING} {means_caption(result)}")
        plot_f_st(result, ax=figure.add_subplot())
        yield "f_st", figure


def _snapshots(shots: Snapshots) -> Figure:
    scenario, frames = shots.result.scenario, shots.in_window
    columns, roles = rows_and_columns(len(frames))[1], len(scenario.space.roles)
    if roles > 1:
        # A row for each.
        frames, columns = [frames[k] for k in shots.fewer], len(shots.fewer)
    cells = list(product(range(roles), frames))
    rows, figure = math.ceil(len(cells) / columns), Figure(layout="compressed")
    for k, (role, frame) in enumerate(cells):
        panel = patch_panel(axes := figure.add_subplot(rows, columns, k + 1), scenario, role=role)
        panel.show(frame)
        if k % len(frames) == columns - 1:
            panel.add_key()
        if k % columns:
            axes.set_ylabel("")
        if k + columns < len(cells):
            axes.set_xlabel("")
    width, height = 3.4, 2.5
    if not is_line(network_of(scenario)):
        width, height = map_size((axes.get_xlim(), axes.get_ylim()), width)
    figure.set_size_inches(max(7, width * columns + 1.6), max(3.6, height * rows + 0.9))
    entitle(figure, scenario, patches_caption(shots.result) + panel.caption)
    return figure


def _space_time(result: Recording) -> Figure:
    roles = len(result.scenario.space.roles)
    rows, columns = rows_and_columns(roles)
    figure = Figure(figsize=(max(8, 5.5 * columns), 4.5 * rows + 1), layout="constrained")
    places = figure.add_gridspec(rows, columns, wspace=0.08)
    for role in range(roles):
        panel = SpaceTimePanel(figure.add_subplot(places[role]), result.scenario, role)
        panel.show(result.by_patch)
        panel.add_key()
    entitle(figure, result.scenario, patches_caption(result) + panel.caption)
    return figure


def _patch_means(result: Recording) -> Figure:
    scenario = result.scenario
    # The steps of all patches' switches would hide each other.
    variables = (one.name for one in scenario.space.own_variables if not (one.is_shared or one.values))
    names = [*free_strategies(scenario), *variables]
    caption = f"A curve for each patch. {means_caption(result)}{mirror_caption(scenario)}"
    figure, places = panels(scenario, names, caption, width=8 if len(names) == 1 else 4, height=3.4)
    for name, axes in places.items():
        plot_patch_means(result, name, ax=axes)
    # One legend serves all, beside the end of the first row.
    keeper = max(figure.axes, key=lambda axes: axes.get_position().x1)
    for axes in figure.axes:
        if axes is not keeper and (legend := axes.get_legend()):
            legend.remove()
    return figure
