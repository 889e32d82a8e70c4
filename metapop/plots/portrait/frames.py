"""What surrounds a portrait: its limits, and the names of its strategies and roles."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from metapop.analysis.equilibria.points import RestPoints
from metapop.plots.base.style import ink, plain, short_name
from metapop.plots.captions import frequency_label
from metapop.plots.portrait.charts import Chart
from metapop.scenario import Scenario

_QUARTERS = [0, 0.25, 0.5, 0.75, 1]


def frame_line(axes: Axes, scenario: Scenario, top_speed: float) -> None:
    names, (low, high), room = scenario.strategies, axes.dataLim.intervaly, 0.15 * top_speed
    change = "its change in a generation" if scenario.game.roles[0].has_generations else "its rate of change"
    axes.set(xlim=(-0.04, 1.04), ylim=(min(low, 0) - room, max(high, 0) + room))
    axes.set(xlabel=frequency_label(scenario, names[0]), ylabel=change)
    ends = [plain(f"{k}\nall {short_name(name)}") for k, name in enumerate(names[::-1])]
    axes.set_xticks(_QUARTERS, [ends[0], "0.25", "0.5", "0.75", ends[1]])


def frame_square(axes: Axes, scenario: Scenario, compact: bool) -> None:
    ticks = _QUARTERS[:: 1 + compact]
    for axis, (first, _) in zip((axes.xaxis, axes.yaxis), scenario.space.simplices, strict=True):
        axis.set_label_text(frequency_label(scenario, first, short=True))
        axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set(xlim=(-0.035, 1.035), ylim=(-0.035, 1.035), aspect="equal")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def frame_cube(axes: Axes, scenario: Scenario, chart: Chart, found: RestPoints, small: float) -> None:
    across, up, deep = chart.corners[::2]
    # The floor and the back, so that it looks like a room.
    for corner, one, other, shade in ((0 * up, across, deep, 0.09), (deep, across, up, 0.04)):
        outline = corner + np.array([0 * one, one, one + other, other])
        axes.fill(*outline.T, color=ink(), alpha=shade, linewidth=0)
    for x in found.x[found.dimension == 0]:
        for ends in _guides(x[::2]):
            axes.plot(*(ends @ chart.corners[::2]).T, ":", color=ink(0.7), linewidth=small, zorder=2)
    edges = (0 * up, across, -1), (0 * up, up, 1), (across, deep, -1)
    for (start, way, side), (first, _) in zip(edges, scenario.space.simplices, strict=True):
        outward = side * np.array([-way[1], way[0]]) / np.hypot(*way)
        label = frequency_label(scenario, first, short=True)
        # The edge in depth is the shortest.
        label = label.replace(": ", ":\n", 1) if way is deep else label
        for share, text, gap in ((0, "0", 13), (1, "1", 13), (0.5, label, 20)):
            # The 0 in depth shares its corner with the 1 across.
            away = np.array([1, -0.25]) if way is deep and text != label else outward
            axes.annotate(
                text,
                start + share * way,
                (gap + 6 * text.count("\n")) * small * away,
                textcoords="offset points",
                rotation=np.degrees(np.arctan2(way[1], way[0])) * (text == label),
                rotation_mode="anchor",
                horizontalalignment="center",
                verticalalignment="center",
                fontsize="small" if small < 0.9 else "medium",
            )
    _fit(axes, chart.points(chart.mixtures(1)))


def _guides(place: np.ndarray) -> list[np.ndarray]:
    """Return the ends of lines that show depth: a cross on the place's face, or a drop to one below."""
    rows, is_inside = np.eye(3, dtype=bool), (place > 0) & (place < 1)
    if is_inside.all():
        foot = np.where(rows[1], 0, place)
        return [np.array([place, foot]), *_guides(foot)]
    return [np.where(row, [[0], [1]], place) for row in rows[is_inside] if is_inside.sum() == 2]


def frame_simplex(axes: Axes, scenario: Scenario, charts: Sequence[Chart], small: float) -> None:
    flat, solid = ([chart for chart in charts if chart.dimension == dimension] for dimension in (2, 3))
    for chart in solid:
        # The two faces in front, so that it looks solid.
        for front, shade in (([0, 1, 3], 0.04), ([0, 1, 2], 0.1)):
            axes.fill(*chart.corners[front].T, color=ink(), alpha=shade, linewidth=0)
    for group in filter(None, (flat, solid)):
        corners = {(*at.round(6),): k for c in group for k, at in zip(c.face, c.corners, strict=True)}
        outline = np.array(list(corners))
        for corner, k in corners.items():
            across, up = corner - (outline.min(axis=0) + outline.max(axis=0)) / 2
            is_beside = abs(up) < 0.35 * np.ptp(outline[:, 1])
            axes.annotate(
                plain(short_name(scenario.strategies[k])),
                corner,
                (9 * small * np.sign(across), 0) if is_beside else (0, 8 * small * np.sign(up)),
                textcoords="offset points",
                horizontalalignment=("left" if across > 0 else "right") if is_beside else "center",
                verticalalignment="center" if is_beside else "bottom" if up > 0 else "top",
                fontsize="small" if small < 0.7 else "large",
            )
    _fit(axes, np.vstack([chart.corners for chart in charts]))


def _fit(axes: Axes, outline: np.ndarray) -> None:
    low, high = outline.min(axis=0), outline.max(axis=0)
    margin = 0.085 * (high[1] - low[1])
    axes.set(xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin))
    axes.set_aspect("equal")
    axes.set_axis_off()
