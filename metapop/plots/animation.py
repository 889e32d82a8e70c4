"""The density over time, as a GIF. A network has its patches, and a game without space its frequencies."""

import io
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from metapop import progress
from metapop.plots.base.figure_layout import entitle, rows_and_columns, titled_figure
from metapop.plots.base.fonts import lend_fonts
from metapop.plots.base.style import add_legend, colour, house_style, tick_frequencies
from metapop.plots.captions import (
    free_strategies,
    is_spread_out,
    mirror_caption,
    overview_caption,
    patches_caption,
)
from metapop.plots.curves import CurvePanel
from metapop.plots.flipbook import Flipbook
from metapop.plots.maps import SHARE_LABEL, MapPanel, share_scale
from metapop.plots.patches.panel import patch_panel
from metapop.results.cells import frequency_edges
from metapop.results.frame import Frame
from metapop.results.labels import strategy_labels
from metapop.results.overview import leaves_window, overview_of
from metapop.results.recording import Recording
from metapop.results.summary import is_one_path
from metapop.scenario import Scenario
from metapop.scenario.grids import density_of, grids_of

_MOST_FRAMES = 129
_SECONDS = 8


class _Scene(NamedTuple):
    moving: list[Artist]
    # It is given the number of the picture.
    show: Callable[[int], object]


def density_animation(result: Recording) -> bytes:
    times = result.density["time"].to_numpy()
    frames = np.unique(np.linspace(0, len(times) - 1, _MOST_FRAMES).round().astype(int))
    with house_style(), progress.stage("animating", len(frames), "frames"):
        figure, scenes = (_of_patches if result.scenario.network else _of_densities)(result, frames)
        lend_fonts(figure)
        book = Flipbook(figure, [artist for scene in scenes for artist in scene.moving])

        def picture(number: int) -> Image.Image:
            for scene in scenes:
                scene.show(number)
            return book.picture()

        # One palette prevents flicker. A start may lack the shades that come later.
        samples = np.vstack([np.asarray(picture(k)) for k in (0, len(frames) // 2, len(frames) - 1)])
        palette, pictures = Image.fromarray(samples).quantize(256, Image.Quantize.MAXCOVERAGE), []
        for number in range(len(frames)):
            pictures.append(picture(number).quantize(palette=palette, dither=Image.Dither.NONE))
            progress.advance()
    # Each frame lasts as long as its interval, in the hundredths of a second that a GIF counts.
    shares = np.diff(times[frames]) / result.scenario.run.duration
    lengths = np.maximum(2, np.rint(shares * _SECONDS * 100)) * 10
    file = io.BytesIO()
    pictures[0].save(
        file, "GIF", save_all=True, append_images=pictures[1:], duration=[*lengths.tolist(), 1500], loop=0
    )
    return file.getvalue()


def _of_patches(result: Recording, frames: np.ndarray) -> tuple[Figure, list[_Scene]]:
    scenario, times = result.scenario, result.summary["time"].to_numpy()[frames]
    count, frame = len(scenario.space.roles), lru_cache(1)(lambda number: result.frame(times[number]))
    rows, columns = rows_and_columns(count)
    figure = Figure(figsize=(7.5, 6) if count == 1 else (5.6 * columns, 4 * rows + 0.6), layout="compressed")
    panels = [patch_panel(figure.add_subplot(rows, columns, k + 1), scenario, role=k) for k in range(count)]

    def show(number: int) -> None:
        for panel in panels:
            panel.show(frame(number))

    for panel in panels:
        panel.add_key()
    entitle(figure, scenario, patches_caption(result) + panels[0].caption)
    return figure, [_Scene([artist for panel in panels for artist in panel.moving], show)]


def _of_densities(result: Recording, frames: np.ndarray) -> tuple[Figure, list[_Scene]]:
    makers, caption = _contents(result, frames)
    rows, columns = rows_and_columns(len(makers), 3 if len(makers) <= 9 else 6)
    figure = titled_figure(result.scenario, 2 + 4.4 * columns, 1.2 + 3.4 * rows, caption)
    scenes = [make(figure.add_subplot(rows, columns, k)) for k, make in enumerate(makers, 1)]
    meshes = [axes.collections[0] for axes in figure.axes if axes.collections]
    if meshes and is_spread_out(result):
        figure.colorbar(meshes[0], ax=figure.axes, label=SHARE_LABEL, aspect=30)
    return figure, scenes


def _contents(result: Recording, frames: np.ndarray) -> tuple[list[Callable[[Axes], _Scene]], str]:
    """Return the function that makes each panel, and the caption."""
    scenario, times = result.scenario, result.summary["time"].to_numpy()[frames]
    in_window = lru_cache(1)(lambda number: result.frame(times[number]))
    grids = [grid.name for grid in grids_of(scenario) if grid.kind != "density"]
    makers: list[Callable[[Axes], _Scene]] = []
    caption = ""
    views: list[tuple[Scenario, Callable[[int], Frame], bool]] = [(scenario, in_window, False)]
    if scenario.axes:
        grids[:0] = [density_of(scenario, name)[0] for name in free_strategies(scenario)]
        caption = mirror_caption(scenario)
        if leaves_window(result, frames):
            overview = overview_of(result, frames)
            caption += overview_caption(result, overview)
            views[:0] = [(overview.scenario, lru_cache(1)(overview.frame), True)] if overview else []
    else:
        makers.append(partial(_growing_means, result, frames))
        if not is_one_path(scenario, result.info):
            makers.append(partial(_histograms, result, frames))
    return makers + [partial(_map, grid, *view) for grid in grids for view in views], caption.strip()


def _map(grid: str, scenario: Scenario, frame: Callable[[int], Frame], is_whole: bool, axes: Axes) -> _Scene:
    panel = MapPanel(axes, scenario, grid, frame(0).windows, with_tracked=True, is_whole=is_whole)
    return _Scene(panel.moving, lambda number: panel.show(frame(number)))


def _growing_means(result: Recording, frames: np.ndarray, axes: Axes) -> _Scene:
    scenario = result.scenario
    panel = CurvePanel(axes, scenario.strategies, scenario, with_spread=False, beside=False)
    label = "frequency" if is_one_path(scenario, result.info) else "mean frequency"
    axes.set(ylabel=label, ylim=(-0.01, 1.01))
    return _Scene(panel.moving, lambda number: panel.show(result.summary.iloc[: frames[number] + 1]))


def _histograms(result: Recording, frames: np.ndarray, axes: Axes) -> _Scene:
    scenario, names = result.scenario, result.scenario.strategies
    shares = [result.marginal(name).to_numpy()[frames] for name in names]
    edges = [frequency_edges(scenario, k) for k in range(len(names))]
    steps = [axes.stairs(rows[0], edges[k], color=colour(k, len(names))) for k, rows in enumerate(shares)]
    ends = np.sort(np.concatenate(edges))[[0, -1]]
    tick_frequencies(axes.xaxis, ends)
    least = share_scale(scenario.run.pooled_agents).vmin
    axes.set(xlabel="frequency", ylabel=SHARE_LABEL, xlim=ends, yscale="log", ylim=(least, 1.5))
    add_legend(axes, steps, strategy_labels(scenario), beside=False)

    def show(number: int) -> None:
        for step, rows in zip(steps, shares, strict=True):
            step.set_data(rows[number])

    return _Scene([*steps], show)
