"""One phase portrait, on which a run's path can grow."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.legend_handler import HandlerTuple
from matplotlib.lines import Line2D

from metapop.analysis.equilibria.games import Games, game_uses
from metapop.analysis.equilibria.held import held_text, holding
from metapop.analysis.equilibria.points import rest_points
from metapop.errors import Mistake, mistakes_in, scenario_error, suggest
from metapop.plots.base.style import ink, plain, short_name
from metapop.plots.portrait import flow, marks
from metapop.plots.portrait.charts import charts_for
from metapop.scenario import Scenario

MOST_STRATEGIES = 4
VIEWS = ("both", "faces", "tetrahedron")
_PER_PIECE = 160
# Two records further apart are not joined, since the path between them is not known.
_LONGEST_STROKE = 0.25


def game_at(scenario: Scenario, at: Mapping[str, float] | None) -> tuple[Games, dict[str, float]]:
    """Return the game, and the values that it is held at: those given, and the others that it reads."""
    with mistakes_in(scenario.source):
        if len(scenario.strategies) > MOST_STRATEGIES:
            raise Mistake(
                "game.strategies",
                f"are {len(scenario.strategies)}, and a portrait can show {MOST_STRATEGIES}; "
                "`metapop equilibria` lists the rest points of larger games",
            )
        spec, held = holding(scenario, at)
        *y, t = held.values()
        games = Games(spec, np.array(y)[:, None], t)
        shown = {name: value for name, value in held.items() if name in game_uses(spec)} | dict(at or {})
        if not games.is_defined.all():
            place = held_text(shown) or "any mixture"
            raise Mistake(spec.game.key, f"is not finite at {place}; choose another place")
    return games, shown


class PortraitPanel:
    """The `keys` are the legend and the colour bar. A `compact` panel has none, and finer marks."""

    def __init__(
        self,
        axes: Axes,
        scenario: Scenario,
        at: Mapping[str, float] | None = None,
        *,
        compact: bool = False,
        keys: bool = True,
        view: str = "both",
        scale: ScalarMappable | None = None,
        path_label: str = "this run",
    ) -> None:
        if view not in VIEWS:
            raise scenario_error(scenario.source, [Mistake("view", f'is "{view}"; {suggest(view, VIEWS)}')])
        self.axes, self._names = axes, scenario.strategies
        self.games, self.held = game_at(scenario, at)
        found = rest_points(self.games, _PER_PIECE)
        self._charts, self.scale = charts_for(len(self._names), view), scale or flow.speed_scale([self.games])
        # The size of the marks, against those of a triangle that fills a figure.
        small = 0.6 if compact else 1.0 if keys or len(self._names) != 3 else 0.85
        small *= 0.8 if len(self._names) == 4 else 1.0
        if len(self._names) == 2:
            flow.draw_gradient(axes, self.games, found, self.scale, 9 * small)
            self._frame_the_line()
        else:
            for chart in (chart for chart in self._charts if len(chart.face) == 3):
                flow.draw_speed(axes, chart, self.games, self.scale)
            flow.draw_orbits(axes, self._charts, self.games, found, 0.055 / small**1.7, 9 * small)
            for chart in (chart for chart in self._charts if len(chart.face) == 4):
                # The two faces in front, so that it looks solid.
                for front, shade in (([0, 1, 3], 0.04), ([0, 1, 2], 0.1)):
                    axes.fill(*chart.corners[front].T, color=ink(), alpha=shade, linewidth=0)
            self._frame_the_charts(small)
        entries: dict[str, Any] = {}
        for chart in self._charts:
            flow.draw_edges(axes, chart, self.games, found, 9 * small)
            entries |= marks.draw_rest_points(axes, chart, found, small)
        self.entries: dict[str, Any] = dict(
            sorted(entries.items(), key=lambda e: (" " in e[0], marks.CLASSES.index(e[0].split()[0])))
        )
        self._add_path(small, path_label)
        axes.set_title(plain(held_text(self.held)), pad=6 if len(self._names) == 2 else 14 * small)
        if keys and not compact:
            self._add_keys()

    def _frame_the_line(self) -> None:
        top, name = self.scale.get_clim()[1], self._names[0]
        low, high = self.axes.dataLim.intervaly
        self.axes.set(xlim=(-0.04, 1.04), ylim=(min(low, 0) - 0.15 * top, max(high, 0) + 0.15 * top))
        self.axes.set(xlabel=plain(f"frequency of {name}"), ylabel="its rate of change")
        ends = [plain(f"{k}\nall {short_name(name)}") for k, name in enumerate(self._names[::-1])]
        self.axes.set_xticks([0, 0.25, 0.5, 0.75, 1], [ends[0], "0.25", "0.5", "0.75", ends[1]])

    def _frame_the_charts(self, small: float) -> None:
        flat = [chart for chart in self._charts if len(chart.face) == 3]
        for group in filter(None, (flat, [chart for chart in self._charts if len(chart.face) == 4])):
            corners = {(*at.round(6),): k for c in group for k, at in zip(c.face, c.corners, strict=True)}
            outline = np.array(list(corners))
            for corner, k in corners.items():
                across, up = corner - (outline.min(axis=0) + outline.max(axis=0)) / 2
                is_beside = abs(up) < 0.35 * np.ptp(outline[:, 1])
                self.axes.annotate(
                    plain(short_name(self._names[k])),
                    corner,
                    (9 * small * np.sign(across), 0) if is_beside else (0, 8 * small * np.sign(up)),
                    textcoords="offset points",
                    horizontalalignment=("left" if across > 0 else "right") if is_beside else "center",
                    verticalalignment="center" if is_beside else "bottom" if up > 0 else "top",
                    fontsize="small" if small < 0.7 else "large",
                )
        outline = np.vstack([chart.corners for chart in self._charts])
        low, high = outline.min(axis=0), outline.max(axis=0)
        margin = 0.085 * (high[1] - low[1])
        self.axes.set(xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin))
        self.axes.set_aspect("equal")
        self.axes.set_axis_off()

    def _add_path(self, small: float, label: str) -> None:
        style = {"color": marks.path_colour(), "clip_on": False, "in_layout": False}
        self._cloud = Line2D([], [], linestyle="", marker=".", markersize=4 * small, alpha=0.5, zorder=6)
        self._path = Line2D([], [], linewidth=(4 if len(self._names) == 2 else 2) * small, zorder=3.8)
        self._start = Line2D([], [], linestyle="", marker="s", markersize=5 * small, zorder=7)
        # A ring, through which the rest point that it reaches can be seen.
        self._end = Line2D([], [], linestyle="", marker="o", markersize=14 * small, zorder=9)
        self._end.set(markerfacecolor="none", markeredgewidth=2 * small)
        for line in self.moving:
            self.axes.add_artist(line).set(**style)
        if label:
            self.entries[label] = Line2D([0, 1], [0, 0], color=marks.path_colour(), marker="s", markersize=5)

    def _add_keys(self) -> None:
        axes, is_triangle = self.axes, len(self._names) == 3
        place: dict[str, Any] = (
            {"loc": "upper left", "bbox_to_anchor": (-0.02, 1)}
            if is_triangle and len(self.entries) <= 9
            else {"loc": "center left", "bbox_to_anchor": (1.02 + 0.06 * (len(self._names) == 4), 0.5)}
        )
        add_legend(axes, self.entries, **place)
        if len(self._names) > 2 and len(self._charts[0].face) == 3:
            left = 0.9 if is_triangle else 0.46 if len(self._charts) > 4 else 0.92
            bar = axes.inset_axes((left, 0.58, 0.025 if len(self._charts) < 5 else 0.012, 0.36))
            axes.figure.colorbar(self.scale, cax=bar, label="speed").outline.set_linewidth(0.5)

    @property
    def moving(self) -> list[Artist]:
        return [self._cloud, self._path, self._start, self._end]

    def show(self, path: np.ndarray, cloud: np.ndarray | None = None) -> None:
        """Draw a path and a cloud of dots, both by (strategy, point)."""
        x = np.asarray(path, float).T
        gaps = np.flatnonzero(np.abs(np.diff(x, axis=0)).max(axis=1) > _LONGEST_STROKE) + 1
        # On a line there is only one way between them.
        gaps = gaps[: None if len(self._names) > 2 else 0]
        self._path.set(marker="o" if len(gaps) else "", markersize=3)
        dots = x[:0] if cloud is None else np.asarray(cloud).T
        parts = dots, np.insert(x, gaps, np.nan, axis=0), x[:1], x[-1:]
        for line, part in zip((self._cloud, self._path, self._start, self._end), parts, strict=True):
            apart = np.vstack([part, np.full(x.shape[1], np.nan)])
            line.set_data(np.vstack([chart.points(apart) for chart in self._charts]).T)

    def frequencies_at(self, across: float, up: float) -> np.ndarray | None:
        """Return the mixture at these coordinates of the axes, or None if there is none."""
        found = [x for chart in self._charts if (x := chart.frequencies_at(across, up)) is not None]
        # Near a fold, the face that the point is in has it off the rim.
        return max(found, key=np.count_nonzero, default=None)


def add_legend(owner: Any, entries: Mapping[str, Any], **place: Any) -> None:
    """Add a legend to axes or to a figure."""
    tubes = {tuple: HandlerTuple(ndivide=1)}
    owner.legend(list(entries.values()), list(entries), frameon=False, handler_map=tubes, **place)
