"""The gradient of selection of a finite subpopulation, with its roots, over the stationary distribution."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.tri import Triangulation
from scipy.ndimage import map_coordinates

from metapop.analysis.equilibria.held import held_text
from metapop.analysis.equilibria.points import rest_points
from metapop.errors import MetapopError, Mistake
from metapop.plots.base.figure_layout import add_shared_bar, new_axes, rows_and_columns, titled_figure
from metapop.plots.base.style import ink, plain
from metapop.plots.captions import frequency_label
from metapop.plots.portrait.charts import LINE, SIMPLEX, Chart, charts_for, shape_of
from metapop.plots.portrait.frames import frame_simplex, frame_square
from metapop.plots.portrait.marks import CLASSES, arrow_heads, path_colour, point_style, speed_colours
from metapop.plots.portrait.panel import add_legend, game_at
from metapop.results.gradient_tables import setting_text
from metapop.solvers.gradient.chain import Field, free_rows
from metapop.solvers.gradient.roots import cells_of
from metapop.wording import percent

# The size of one panel in inches, by the number of dimensions: alone, and beside others.
_SIZES = {1: ((7.5, 4.2), (4.8, 3.0)), 2: ((7.4, 5.6), (4.2, 3.9))}
# How far the colours reach below the likeliest state.
_DECADES = 4
_GRID, _MOST_DOTTED = 121, 60


def gradient_panel(field: Field, ax: Axes | None) -> Axes:
    """Draw one place, with a legend and a colour bar of its own."""
    axes, scale = new_axes(ax), _scale_of([field])
    if ax is None:
        axes.figure.figure.set_size_inches(_SIZES[field.scenario.space.logits][0])
    entries = _draw(axes, field, scale)
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "ncols": 2}
    add_legend(axes, entries, **place)
    if scale:
        axes.figure.colorbar(scale, ax=axes, label="stationary probability", extend="min", shrink=0.6)
    return axes


def gradient_figure(fields: Sequence[Field]) -> Figure:
    """Draw a panel for each place."""
    spec, scale = fields[0].scenario, _scale_of(fields)
    (rows, columns), (width, height) = (
        rows_and_columns(len(fields)),
        _SIZES[spec.space.logits][len(fields) > 1],
    )
    # A panel may hold N or w at a value of its own.
    settings = list(dict.fromkeys(setting_text(field.scenario) for field in fields))
    caption = [f"Gradient of selection{f'; {settings[0]}' * (len(settings) == 1)}."]
    caption += dict.fromkeys(remark for field in fields for remark in field.remarks)
    figure = titled_figure(spec, width * columns, height * rows + 1, " ".join(caption))
    entries: dict[str, Any] = {}
    figure.set_layout_engine("compressed")
    for k, field in enumerate(fields, 1):
        entries |= _draw(figure.add_subplot(rows, columns, k), field, scale)
    if scale:
        add_shared_bar(figure, scale, label="stationary probability", extend="min", shrink=0.6 / rows)
    add_legend(figure, entries, loc="outside lower center", ncols=5)
    return figure


def _scale_of(fields: Sequence[Field]) -> ScalarMappable | None:
    """Return the colours of the distribution in a plane."""
    laws = [field.log_law for field in fields if field.log_law is not None]
    if not laws or fields[0].scenario.space.logits == 1:
        return None
    top = math.exp(max(law.max() for law in laws))
    low = np.clip(math.exp(min(law.min() for law in laws)), top / 10**_DECADES, top / 100)
    return ScalarMappable(LogNorm(low, top), speed_colours())


def _draw(axes: Axes, field: Field, scale: ScalarMappable | None) -> dict[str, Any]:
    """Draw a panel, and return the legend's entries."""
    assert field.roots
    shape, (x, kinds, sets), entries = shape_of(field.scenario), field.roots, dict[str, Any]()
    (chart,) = charts_for(shape, "both")
    if shape == LINE:
        entries |= _draw_curve(axes, field)
    else:
        _draw_plane(axes, field, chart, scale)
    for kind in (kind for kind in CLASSES if kind in kinds):
        for size, is_such in ((0.55, sets >= 0), (1, sets < 0)):
            if len(points := chart.points(x[(kinds == kind) & is_such])):
                axes.plot(*points.T, zorder=8, clip_on=False, **point_style(kind, size))
        entries[kind] = Line2D([], [], **point_style(kind))
    if len(infinite := _infinite_roots(field)):
        style: dict[str, Any] = {"markersize": 13, "markeredgewidth": 1.5, "zorder": 7, "clip_on": False}
        entries["at rest for N = ∞"] = axes.plot(*chart.points(infinite).T, "x", c=path_colour(), **style)[0]
    axes.set_title(plain(held_text(field.held)), pad=6 if shape == LINE else 14)
    return entries


def _infinite_roots(field: Field) -> np.ndarray:
    """Return the infinite game's isolated rest points that are not pure."""
    try:
        found = rest_points(game_at(field.scenario, field.held)[0])
    except (MetapopError, Mistake):
        # Its rule may refuse payoffs that individuals can take.
        return field.x[:0]
    return found.x[(found.dimension == 0) & (found.x % 1 > 0).any(axis=1)]


def _draw_curve(axes: Axes, field: Field) -> dict[str, Any]:
    assert field.roots
    x, change = field.x[:, 0], field.change[:, 0]
    axes.axhline(0, color=ink(0.6), linewidth=0.8)
    axes.plot(x, change, color=ink(), marker="." * (len(x) <= _MOST_DOTTED), linewidth=1.4, zorder=3)
    stops = np.union1d(field.roots.x[:, 0], [0, 1])
    middles = ((stops[1:] + stops[:-1]) / 2)[np.diff(stops) > 0.07]
    ways = np.outer(np.sign(np.interp(middles, x, change)), [1, 0])
    arrow_heads(axes, np.outer(middles, [1, 0])[ways.any(axis=1)], ways[ways.any(axis=1)], 11)
    axes.set(
        xlim=(-0.04, 1.04),
        xlabel=frequency_label(field.scenario, field.scenario.strategies[0]),
        ylabel="expected change per generation",
    )
    if field.log_law is None:
        return {}
    behind, law, shade = axes.twinx(), np.exp(field.log_law), speed_colours()(0.75)
    edges = np.append(x, x[-1] + x[1]) - x[1] / 2
    # The outline keeps a peak of one state among thousands in sight.
    behind.fill_between(edges, np.append(law, 0), step="post", color=shade, linewidth=1)
    behind.set(ylim=(0, 1.05 * law.max()), ylabel="stationary probability", zorder=axes.get_zorder() - 1)
    behind.spines["right"].set_visible(True)
    behind.grid(False)
    axes.patch.set_visible(False)
    return {"stationary distribution": Patch(color=shade)}


def _draw_plane(axes: Axes, field: Field, chart: Chart, scale: ScalarMappable | None) -> None:
    points, is_triangle = chart.points(field.x), shape_of(field.scenario) == SIMPLEX
    if scale and field.log_law is not None:
        (low, top), cells = np.log(scale.get_clim()), cells_of(field.counts[:, free_rows(field.scenario)])
        options: dict[str, Any] = {"shading": "gouraud", "cmap": scale.cmap, "rasterized": True}
        mesh = Triangulation(points[:, 0], points[:, 1], cells)
        axes.tripcolor(mesh, field.log_law.clip(low), norm=Normalize(low, top), **options)
        # With rare mutations the corners hold nearly all, and are too small to show it.
        for state in np.flatnonzero((field.x % 1 == 0).all(axis=1) & (field.log_law > math.log(0.005))):
            share, (across, up) = percent(round(math.exp(field.log_law[state]), 3)), points[state]
            outward = 1 if across else -1
            offset = (28 * outward, 0) if is_triangle else (-26 * outward, -15 if up else 15)
            box = {"boxstyle": "round,pad=0.2", "facecolor": ink(0), "linewidth": 0, "alpha": 0.85}
            axes.annotate(
                share, (across, up), offset, textcoords="offset points", ha="center", va="center", bbox=box
            )
    _draw_flow(axes, field, chart.corners[free_rows(field.scenario)])
    for edge in chart.edges:
        axes.plot(*chart.points(edge).T, color=ink(), linewidth=1.1, zorder=3.5)
    if is_triangle:
        frame_simplex(axes, field.scenario, [chart], 1)
    else:
        frame_square(axes, field.scenario, compact=False)


def _draw_flow(axes: Axes, field: Field, sides: np.ndarray) -> None:
    """Draw streamlines, wider where the change is faster. `sides` are where the free strategies lead."""
    free = free_rows(field.scenario)
    counts, change = field.counts[:, free], field.change[:, free] @ sides
    if not change.any():
        return
    sizes = counts.max(axis=0)
    on_counts = np.zeros((*(sizes + 1), 2))
    on_counts[*counts.T] = change / np.abs(change).max()
    if is_triangle := shape_of(field.scenario) == SIMPLEX:
        # Just beyond the long side, so that the flow is linear in the cells that it cuts.
        i = np.arange(1, sizes[0] + 1)
        on_counts[i, i[::-1]] = (
            on_counts[i - 1, i[::-1]] + on_counts[i, i[::-1] - 1] - on_counts[i - 1, i[::-1] - 1]
        )
    ticks = np.linspace(0, 1, _GRID)
    x = np.stack(np.meshgrid(ticks, ticks), axis=-1) @ np.linalg.inv(sides)
    is_outside = (x.min(axis=-1) < 0) | (is_triangle & (x.sum(axis=-1) > 1))
    u, v = (
        np.ma.array(map_coordinates(own, np.moveaxis(x * sizes, -1, 0), order=1), mask=is_outside)
        for own in np.moveaxis(on_counts, -1, 0)
    )
    speed = np.hypot(u, v).filled(0)
    widths = 0.35 + 1.3 * speed / (speed.max() or 1)
    axes.streamplot(ticks, ticks, u, v, density=0.9, color=ink(0.85), linewidth=widths, zorder=2.5)
