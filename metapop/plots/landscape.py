"""A scenario's maps: on their own, and in grey under the populations. Classes are drawn as flat cells."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.colors import Colormap, LinearSegmentedColormap
from matplotlib.figure import Figure

from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.clock import breaks_of
from metapop.formulas.interpolation import Field, field_node
from metapop.plots.base.figure_layout import panels
from metapop.plots.base.style import ink, plain
from metapop.results.frame import Windows
from metapop.scenario import Scenario

_PIXELS, _MOST_CELLS = 240, 600
# A map that is longer than this against its width would be a line. Its axes hardly have one unit.
_LONGEST_TO_SCALE = 25
# Up to so many, classes are shaded by their rank, since codes like 11, 17 and 210 are no amounts.
_MOST_RANKED = 20
# In widths of the panel. Longer borders would hide what is drawn with them.
_LONGEST_BORDERS = 30


def _shape(windows: Windows) -> float | None:
    """Return a map's height over its width, or None if it is not drawn to scale."""
    (left, right), (bottom, top) = windows[:2]
    shape = (top - bottom) / (right - left)
    return shape if 1 / _LONGEST_TO_SCALE <= shape <= _LONGEST_TO_SCALE else None


def keep_aspect(axes: Axes) -> None:
    """Draw a map to scale if its shape allows. Its limits must be set."""
    axes.set_aspect("equal" if _shape((axes.get_xlim(), axes.get_ylim())) else "auto")


def map_size(windows: Windows, width: float) -> tuple[float, float]:
    """Return the inches of a labelled panel for the first two windows, about as large as a square one."""
    shape, side = _shape(windows) or 0.8, width - 0.6
    across = side * min(1.5, shape**-0.5, 2 / shape)
    return max(across + 0.6, 1.9), across * shape + 0.7


def scale_caption(*maps: Windows) -> str:
    """Return the sentence to append if some map is not to scale."""
    return "" if all(map(_shape, maps)) else " Not to scale."


def _sampled(
    scenario: Scenario, name: str, windows: Windows, shown: tuple[int, ...]
) -> tuple[np.ndarray, ...]:
    """Return the places along each axis shown, then the values there. Other axes are at their middle.

    The time is 0. For a map of classes, the places are the edges of its cells.
    """
    field, y = scenario.fields[name], [np.array((low + high) / 2) for low, high in windows]
    lines = centres = [np.linspace(*windows[axis], _PIXELS) for axis in shown]
    if field.nearest:
        borders = dict(zip(field.axes, field.borders, strict=True))
        lines = [_cell_edges(borders.get(axis, np.zeros(0)), *windows[axis], _MOST_CELLS) for axis in shown]
        centres = [(edges[:-1] + edges[1:]) / 2 for edges in lines]
    for axis, places in zip(shown, np.meshgrid(*centres), strict=True):
        y[axis] = places
    values = Evaluator(y=y)(field_node(field))
    return *lines, np.broadcast_to(values, y[shown[0]].shape)


def field_under(scenario: Scenario, shown: tuple[int, ...]) -> str | None:
    """Return the first map that varies along these axes alone, and not in time."""
    steady = (name for name, field in scenario.fields.items() if not field.clock)
    return next((name for name in steady if set(scenario.fields[name].axes) <= set(shown)), None)


def draw_under(
    axes: Axes, scenario: Scenario, name: str, windows: Windows, shown: tuple[int, ...]
) -> list[Artist]:
    """Draw a map, greyer where higher. Return its contours or borders, which stay above the populations."""
    *lines, values = _sampled(scenario, name, windows, shown)
    extent = (*axes.get_xlim(), *axes.get_ylim())
    greys = LinearSegmentedColormap.from_list("pale", [ink(0.02), ink(0.45)])
    if scenario.fields[name].nearest:
        _draw_cells(axes, [*lines, np.array(extent[2:])][:2], np.atleast_2d(values), greys)
        axes.set(xlim=extent[:2], ylim=extent[2:])
        borders = _border_lines(lines, values) if values.ndim > 1 else None
        return [axes.add_collection(borders, autolim=False)] if borders else []
    axes.imshow(np.atleast_2d(values), greys, aspect="auto", origin="lower", extent=extent, zorder=0)
    if values.ndim == 1 or not np.ptp(values):
        return []
    # Every fourth pixel, since the page draws these anew for each frame.
    across, up = (np.append(line[:-1:4], line[-1]) for line in lines)
    picks = np.append(np.arange(0, _PIXELS - 1, 4), -1)
    # A line at the lowest or highest value would trace rounding on a plain.
    levels = np.unique(np.linspace(values.min(), values.max(), 6)[1:-1])
    style: dict[str, Any] = {"colors": [ink(0)], "linewidths": 0.5, "negative_linestyles": "solid"}
    return [axes.contour(across, up, values[picks][:, picks], levels, **style)]


def _draw_classes(axes: Axes, edges: list[np.ndarray], values: np.ndarray, label: str) -> None:
    if values.ndim == 1:
        axes.stairs(values, edges[0], baseline=None, color=ink(0.8), linewidth=1.5)
        return
    mesh, classes = _draw_cells(axes, edges, values, colormaps["cividis"])
    bar = axes.figure.colorbar(mesh, ax=axes, label=label)
    if classes:
        bar.set_ticks(range(len(classes)), labels=classes)


def _draw_over_time(axes: Axes, field: Field, duration: float) -> None:
    """Draw it at both sides of each row, so that no pulse is lost and jumps are upright."""
    assert field.clock
    ends = np.append(breaks_of([field.clock], duration), duration)
    times = np.sort(np.hstack([0, np.nextafter(ends, 0), ends[:-1]]))
    axes.plot(times, Evaluator(t=times)(field_node(field)), color=ink(0.8))


def field_figure(scenario: Scenario) -> Figure:
    windows = scenario.windows
    maps = [
        tuple(windows[k] for k in field.axes) for field in scenario.fields.values() if len(field.axes) > 1
    ]
    width, height = map_size(maps[0], 3.8) if maps else (3.8, 2.6)
    caption = f"The maps, as formulas see them.{scale_caption(*maps)}"
    if changing := [plain(name) for name, field in scenario.fields.items() if field.axes and field.clock]:
        caption += f" At t = 0: {', '.join(changing)}."
    figure, places = panels(scenario, list(scenario.fields), caption, width + 1, height)
    for name, axes in places.items():
        if not (shown := scenario.fields[name].axes[:2]):
            _draw_over_time(axes, scenario.fields[name], scenario.run.duration)
            axes.set(xlabel="t", ylabel=plain(name))
            continue
        *lines, values = _sampled(scenario, name, windows, shown)
        labels = [plain(scenario.axis_names[axis]) for axis in shown] + [plain(name)]
        if scenario.fields[name].nearest:
            _draw_classes(axes, lines, values, labels[-1])
        elif len(shown) == 1:
            axes.plot(*lines, values, color=ink(0.8))
        else:
            figure.colorbar(
                axes.pcolormesh(*lines, values, cmap="cividis", rasterized=True), ax=axes, label=labels[2]
            )
        axes.set(xlabel=labels[0], ylabel=labels[1])
        if len(shown) > 1:
            keep_aspect(axes)
    return figure


def _cell_edges(borders: np.ndarray, low: float, high: float, most: int) -> np.ndarray:
    """Return the map's edges within the window, or even ones if it has more cells than can be seen."""
    inside = borders[(low < borders) & (borders < high)]
    return np.hstack([low, inside, high]) if len(inside) < most else np.linspace(low, high, most + 1)


def _draw_cells(
    axes: Axes, edges: list[np.ndarray], values: np.ndarray, colours: Colormap
) -> tuple[QuadMesh, list[str]]:
    """Return the mesh, and the classes of the shades 0, 1, ...; none if the shades are the values."""
    classes = np.unique(values)
    if len(classes) > _MOST_RANKED:
        return axes.pcolormesh(*edges, values, cmap=colours, rasterized=True, zorder=0), []
    ranks, steps = np.searchsorted(classes, values), colours.resampled(len(classes))
    mesh = axes.pcolormesh(
        *edges, ranks, cmap=steps, vmin=-0.5, vmax=len(classes) - 0.5, rasterized=True, zorder=0
    )
    return mesh, [f"{value:.10g}" for value in classes]


def _border_lines(edges: list[np.ndarray], values: np.ndarray) -> LineCollection | None:
    """Return the lines between cells that differ. `values` are by (up, across)."""
    across, up = edges
    segments = np.concatenate([_upright(across, up, values), _upright(up, across, values.T)[..., ::-1]])
    length = (np.ptp(segments, axis=1) / [np.ptp(across), np.ptp(up)]).sum()
    if not 0 < length <= _LONGEST_BORDERS:
        return None
    return LineCollection(list(segments), colors=[ink(0)], linewidths=0.5, capstyle="projecting", zorder=2)


def _upright(across: np.ndarray, up: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the upright borders by (segment, end, coordinate), each as long as it runs straight."""
    differs = np.pad((values[:, 1:] != values[:, :-1]).T, [(0, 0), (1, 1)])
    columns, ends = np.nonzero(differs[:, 1:] != differs[:, :-1])
    return np.column_stack([across[columns + 1], up[ends]]).reshape(-1, 2, 2)
