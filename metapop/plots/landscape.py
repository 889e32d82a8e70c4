"""A scenario's maps: on their own, and in grey under the populations."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.interpolation import field_node
from metapop.plots.figure_layout import panels
from metapop.plots.style import plain
from metapop.scenario import Scenario

Windows = tuple[tuple[float, float], ...]
_PIXELS = 240
_PALE_GREYS = LinearSegmentedColormap.from_list("pale", ["#fafafa", "#8c8c8c"])


def _sampled(
    scenario: Scenario, name: str, windows: Windows, shown: tuple[int, ...]
) -> tuple[np.ndarray, ...]:
    """The places along each axis shown, then the values there. Other axes are at their middle."""
    y = [np.array((low + high) / 2) for low, high in windows]
    lines = [np.linspace(*windows[axis], _PIXELS) for axis in shown]
    for axis, places in zip(shown, np.meshgrid(*lines), strict=True):
        y[axis] = places
    values = Evaluator(y=y)(field_node(scenario.fields[name]))
    return *lines, np.broadcast_to(values, y[shown[0]].shape)


def field_under(scenario: Scenario, shown: tuple[int, ...]) -> str | None:
    """The first map that varies along these axes alone."""
    return next((name for name, field in scenario.fields.items() if set(field.axes) <= set(shown)), None)


def draw_under(
    axes: Axes, scenario: Scenario, name: str, windows: Windows, shown: tuple[int, ...]
) -> list[Artist]:
    """Darker is higher. Returns the contour lines, which stay visible on top of the populations."""
    *lines, values = _sampled(scenario, name, windows, shown)
    extent = (*axes.get_xlim(), *axes.get_ylim())
    axes.imshow(np.atleast_2d(values), _PALE_GREYS, aspect="auto", origin="lower", extent=extent, zorder=0)
    if values.ndim == 1 or not np.ptp(values):
        return []
    # Every fourth pixel, since the page draws these anew for each frame.
    across, up = (np.append(line[:-1:4], line[-1]) for line in lines)
    picks = np.append(np.arange(0, _PIXELS - 1, 4), -1)
    # A line at the lowest or highest value would trace rounding on a plain.
    levels = np.unique(np.linspace(values.min(), values.max(), 6)[1:-1])
    style: dict[str, Any] = {"colors": "white", "linewidths": 0.5, "negative_linestyles": "solid"}
    return [axes.contour(across, up, values[picks][:, picks], levels, **style)]


def field_figure(scenario: Scenario) -> Figure:
    figure, places = panels(scenario, list(scenario.fields), "The maps, as formulas see them.", width=4.8)
    windows = tuple((axis.low, axis.high) for axis in scenario.axes)
    for name, axes in places.items():
        shown = scenario.fields[name].axes[:2]
        *lines, values = _sampled(scenario, name, windows, shown)
        labels = [plain(scenario.axis_names[axis]) for axis in shown] + [plain(name)]
        if len(shown) == 1:
            axes.plot(*lines, values, color="#333333")
        else:
            figure.colorbar(
                axes.pcolormesh(*lines, values, cmap="cividis", rasterized=True), ax=axes, label=labels[2]
            )
        axes.set(xlabel=labels[0], ylabel=labels[1])
    return figure
