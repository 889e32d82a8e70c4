"""One phase plane, on which a run's path can grow."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from metapop.analysis.equilibria.held import held_text
from metapop.analysis.equilibria.points import RestPoints
from metapop.plots.base.style import colour, ink, plain, short_name
from metapop.plots.captions import frequency_label
from metapop.plots.plane.lines import separatrix_starts, streamlines
from metapop.plots.plane.paths import Run, in_plane
from metapop.plots.plane.plane import Plane, Window
from metapop.plots.portrait import flow, marks
from metapop.plots.portrait.charts import SQUARE, charts_for

ASPECT = 0.8
_MARGIN, _SLACK = 0.03, 0.02
# In sides of the plane.
_LENGTH, _SEPARATRIX, _ARROW = 2.0, 6.0, 0.03
_SEEDS, _GRID = 12, 201
# Over the last cell before a simple pole, a rate at least doubles.
_TO_A_POLE = 1.5
# Two records further apart are not joined, since the path between them is not known.
_LONGEST_STROKE = 0.25
(_CHART,) = charts_for(SQUARE, "both")


class PlanePanel:
    """`small` is the size of its marks, against those of a plane that fills a figure."""

    def __init__(self, axes: Axes, plane: Plane, window: Window, small: float = 1.0) -> None:
        self.axes, self.plane, self.window, self._small = axes, plane, window, small
        self._field = partial(plane.velocities, window)
        self._frame()
        rests = self._rests_in_view()
        # The legend's, by their labels.
        self.entries = marks.in_order(marks.draw_rest_points(axes, self._placed, rests, small))
        self._draw_nullclines()
        alone = rests.rows(rests.dimension == 0)
        self._draw_flow(alone.x, alone.stability == "saddle")
        self._cloud, self._path, self._start, self._end = marks.path_lines(axes, small)
        for line in self.moving:
            line.set_clip_on(line is not self._end)

    def _placed(self, points: np.ndarray) -> np.ndarray:
        """Take points of the unit square to the axes. Both are by (point, coordinate)."""
        return np.column_stack([points[:, 0], self.window.value(points[:, 1])])

    def _frame(self) -> None:
        axes, scenario, ends = self.axes, self.plane.scenario, np.array([-_MARGIN, 1 + _MARGIN])
        axes.set_yscale("log" if self.window.is_log else "linear")
        axes.set(xlim=ends, ylim=self.window.value(ends), box_aspect=ASPECT)
        axes.set_xlabel(frequency_label(scenario, scenario.strategies[0], short=True))
        axes.set(ylabel=plain(short_name(self.plane.name)), title=plain(held_text(self.plane.held)))
        axes.spines[:].set_visible(False)
        rim = self._placed(np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)], float))
        axes.plot(*rim.T, color=ink(0.5), linewidth=0.8 * self._small, zorder=2)

    def _rests_in_view(self) -> RestPoints:
        """Return the rest points, with `x` as points of the unit square."""
        found = self.plane.rests
        points = np.column_stack([found.x[:, 0], self.window.height(found.y[:, 0])])
        is_seen = np.abs(points[:, 1] - 0.5) <= 0.5 + 1e-9
        # A line may have lost its first point, which marks where it begins.
        is_further = np.diff((found.rank == 0).cumsum()[is_seen], prepend=0) == 0
        return found._replace(x=points).rows(is_seen)._replace(rank=is_further.astype(int))

    def _draw_nullclines(self) -> None:
        shares = np.linspace(0, 1, _GRID)
        # Just inside, since a rate that is 0 all along the rim has no sign there.
        inside = shares.clip(1e-7, 1 - 1e-7)
        grid = np.reshape(np.meshgrid(inside, inside), (2, -1))
        names = self.plane.scenario.strategies[0], self.plane.name
        for k, (rates, dashes) in enumerate(zip(self._field(grid), ("-", "--"), strict=True)):
            style: dict[str, Any] = {"color": colour(k + 1, 3), "linestyle": dashes}
            lines = []
            for across, end in product((0, 1), (0, 1)):
                if not self._field(rim := np.roll([0 * inside + end, inside], across, axis=0))[k].any():
                    lines.append(rim.T)
                    # Without that factor, a contour finds its way to the rim.
                    rates /= np.abs(grid[across] - end)
            self._draw_lines(lines, linewidth=self._small, **style)
            if has_both_signs := (rates > 0).any() and (rates < 0).any():
                level = self.axes.contour(shares, self.window.value(shares), _without_poles(rates), [0])
                level.set(linewidth=2 * self._small, zorder=3.2, edgecolor=style["color"], linestyle=dashes)
            if lines or has_both_signs:
                self.entries[plain(f"nullcline of {short_name(names[k])}")] = Line2D([], [], lw=2, **style)

    def _draw_flow(self, rests: np.ndarray, is_saddle: np.ndarray) -> None:
        size, seeds = 9 * self._small, _CHART.mixtures(_SEEDS, shift=1)
        starts = _CHART.points(seeds)
        if self.plane.has_generations:
            # Generations leap, so no curve is an orbit.
            lines = streamlines(self._field, starts, np.ones(len(starts)), np.full(len(starts), _ARROW))
            self._draw_lines(lines, color=ink(0.55), linewidth=0.08 * size)
            heads = np.reshape([line[-2:] for line in lines if len(line) > 1], (-1, 2, 2))
            self._draw_heads(heads[:, 1], heads[:, 1] - heads[:, 0], 0.7 * size)
            return
        beside, ways = separatrix_starts(self._field, rests[is_saddle])
        every_way = np.concatenate([np.repeat([-1, 1], len(starts)), ways])
        lengths = np.repeat([_LENGTH, _SEPARATRIX], [2 * len(starts), len(beside)])
        found = streamlines(self._field, np.vstack([starts, starts, beside]), every_way, lengths)
        whole = [flow.joined(*pair) for pair in zip(found[: len(starts)], found[len(starts) :], strict=False)]
        dividing = [line[:: int(way)] for line, way in zip(found[2 * len(starts) :], ways, strict=True)]
        lines = dividing + whole
        # As mixtures of two roles, which the square's chart can spread evenly.
        mixed = [np.column_stack([own, 1 - own])[:, [0, 2, 1, 3]] for own in (beside, *lines)]
        gap = 0.075 / self._small**1.2
        chosen = flow.evenly(_CHART, np.vstack([mixed[0], seeds]), mixed[1:], len(beside), gap)
        self._draw_lines([lines[k] for k in chosen], color=ink(0.55), linewidth=0.08 * size)
        for way, label, dashes in ((-1, "into a saddle", "-"), (1, "out of a saddle", ":")):
            if own := [line for line, its in zip(dividing, ways, strict=True) if its == way]:
                style: dict[str, Any] = {"color": ink(), "linewidth": 0.2 * size, "linestyle": dashes}
                self._draw_lines(own, **style)
                self.entries[f"separatrix {label}"] = Line2D([], [], **style)
        self._draw_heads(*flow.arrows_along(_CHART, [lines[k] for k in chosen], rests), size)

    def _draw_lines(self, lines: list[np.ndarray], **style: Any) -> None:
        self.axes.add_collection(
            LineCollection([*map(self._placed, lines)], zorder=3, **style), autolim=False
        )

    def _draw_heads(self, places: np.ndarray, ways: np.ndarray, size: float) -> None:
        marks.arrow_heads(self.axes, self._placed(places), ways * [1, ASPECT], size)

    @property
    def moving(self) -> list[Artist]:
        return [self._cloud, self._path, self._start, self._end]

    def show(self, run: Run) -> None:
        paths, cloud = in_plane(self.plane, run.paths), in_plane(self.plane, run.cloud)
        count, small = paths.shape[1], self._small
        points = np.pad(paths, [(0, 0), (0, 0), (0, 1)], constant_values=np.nan).reshape(2, -1)
        strokes = np.abs(np.diff([points[0], self.window.height(points[1])])).max(axis=0)
        gaps = np.flatnonzero(strokes > (np.inf if run.is_dense else _LONGEST_STROKE)) + 1
        if self.plane.axis.boundary == "periodic":
            gaps = np.union1d(gaps, np.flatnonzero(strokes > 0.5) + 1)
        has_dots = not run.is_dense and (self.plane.has_generations or len(gaps) > 0.1 * len(strokes))
        self._path.set_data(np.insert(points, gaps, np.nan, axis=1))
        width = 0.5 if has_dots else 2 if count == 1 and run.is_dense else 1.1
        self._path.set(linewidth=width * small, marker="o" * has_dots, markersize=3 * small)
        self._cloud.set_data(cloud)
        self._start.set_data(paths[..., 0])
        # The ring may reach over the frame, but must not stand beyond it.
        is_ringed = (count == 1) & (np.abs(self.window.height(paths[1, :, -1]) - 0.5) <= 0.5 + _MARGIN)
        self._end.set_data(paths[:, is_ringed, -1])

    def point_at(self, across: float, up: float) -> tuple[float, float] | None:
        """Return the frequency and the value at these coordinates of the axes, or None off the plane."""
        point = np.array([across, self.window.height(np.array(up))])
        if not np.abs(point - 0.5).max() <= 0.5 + _SLACK:
            return None
        first, value = self._placed(point.clip(0, 1)[None])[0]
        # To as many digits as a click can mean.
        digits = 2 - int(np.floor(np.log10(self.window.slope(value))))
        return first, float(np.clip(round(value, digits), self.window.low, self.window.high))


def _without_poles(rates: np.ndarray) -> np.ndarray:
    """Mask the changes of sign towards which a rate grows from both sides."""
    grid = rates.reshape(_GRID, -1)
    is_pole = np.zeros(grid.shape, bool)
    for own, mask in ((grid, is_pole), (grid.T, is_pole.T)):
        far, near, next_one, beyond = (own[k : _GRID - 3 + k] for k in range(4))
        grows = (np.abs(near) > _TO_A_POLE * np.abs(far)) & (np.abs(next_one) > _TO_A_POLE * np.abs(beyond))
        mask[1:-2] |= grows & ((near > 0) != (next_one > 0))
    return np.ma.masked_array(grid, is_pole)
