"""One phase portrait, on which a run's path can grow."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.legend_handler import HandlerTuple

from metapop.analysis.equilibria.games import Games, game_uses
from metapop.analysis.equilibria.held import held_text, holding
from metapop.analysis.equilibria.points import rest_points
from metapop.dynamics.negative_fitness import remedy_of_sign
from metapop.errors import Mistake, mistakes_in, scenario_error, suggest
from metapop.plots.base.style import plain
from metapop.plots.portrait import flow, frames, marks
from metapop.plots.portrait.charts import (
    CUBE,
    LINE,
    SIMPLEX,
    SQUARE,
    TETRAHEDRON,
    charts_for,
    has_portrait,
    shape_of,
)
from metapop.scenario import Scenario
from metapop.scenario.base.rules import Rule

VIEWS = ("both", "faces", "tetrahedron")
_PER_PIECE, _PROBES = 160, 8
# Two records further apart are not joined, since the path between them is not known.
_LONGEST_STROKE = 0.25


def game_at(scenario: Scenario, at: Mapping[str, float] | None) -> tuple[Games, dict[str, float]]:
    """Return the game, and the values that it is held at: those given, and the others that it reads."""
    with mistakes_in(scenario.source):
        if not has_portrait(scenario):
            *first, last = shape_of(scenario)
            key, fault = "game.strategies", f"are {last}, and a portrait can show 4"
            if first:
                key, fault = "game", f"its roles have {', '.join(map(str, first))} and {last} strategies"
                fault += ", and a portrait can show two or three roles of two"
            raise Mistake(key, f"{fault}; `metapop equilibria` lists the rest points of larger games")
        spec, held = holding(scenario, at)
        *y, t = held.values()
        games = Games(spec, np.array(y)[:, None], t)
        shown = {name: value for name, value in held.items() if name in game_uses(spec)} | dict(at or {})
        if not games.is_defined.all():
            place = held_text(shown) or "any mixture"
            raise Mistake(spec.game.key, f"is not finite at {place}; choose another place")
        _check_signs(spec, games, f" at {held_text(shown)}" * bool(shown))
    return games, shown


def _check_signs(scenario: Scenario, games: Games, place: str) -> None:
    """Refuse a rule that is undefined in a part of the picture. On the rim alone, that does no harm."""
    x = charts_for(shape_of(scenario), "tetrahedron")[0].mixtures(_PROBES, shift=0.01)
    for role in games.roles:
        if np.isnan(games.values_of([Rule(role).guard()], x, np.zeros(len(x), int))).any():
            reader = "the mutator" if role.dynamics == "replicator" else f'"{role.dynamics}"'
            fault = f"at some mixtures{place}, fitness is too low for {reader}"
            raise Mistake(f"{role.key}.baseline", f"{fault}; {remedy_of_sign(scenario, role)}")


def keeps_faces(scenario: Scenario) -> bool:
    """Return whether a strategy that is absent stays so, and a face thus has orbits of its own."""
    return not any(role.has_inflow for role in scenario.terms.infinite_game.roles)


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
        self.axes, self._shape = axes, (shape := shape_of(scenario))
        self.games, self.held = game_at(scenario, at)
        found = rest_points(self.games, _PER_PIECE)
        self._charts = charts_for(shape, view if keeps_faces(scenario) else "tetrahedron")
        self.scale = scale or flow.speed_scale(shape, [self.games])
        self.has_colours = any(chart.dimension == 2 for chart in self._charts)
        self._has_generations = any(role.has_generations for role in scenario.game.roles)
        # The size of the marks, against those of a triangle that fills a figure.
        small = 0.6 if compact else 1.0 if keys or shape in (LINE, TETRAHEDRON) else 0.85
        small *= 0.8 if shape == TETRAHEDRON else 1.0
        if shape == LINE:
            flow.draw_gradient(axes, self.games, found, self.scale, 9 * small)
            frames.frame_line(axes, scenario, self.scale.get_clim()[1])
        else:
            for chart in (chart for chart in self._charts if chart.dimension == 2):
                flow.draw_speed(axes, chart, self.games, self.scale)
            gap = 0.055 / small**1.7
            flow.draw_orbits(axes, self._charts, self.games, found, gap, 9 * small, self._has_generations)
            if shape == SQUARE:
                frames.frame_square(axes, scenario, compact)
            elif shape == CUBE:
                frames.frame_cube(axes, scenario, self._charts[0], found, small)
            else:
                frames.frame_simplex(axes, scenario, self._charts, small)
        entries: dict[str, Any] = {}
        for chart in self._charts:
            flow.draw_edges(axes, chart, self.games, found, 9 * small)
            entries |= marks.draw_rest_points(axes, chart.points, found, small)
        self.entries = marks.in_order(entries)
        self._add_path(small, path_label)
        axes.set_title(plain(held_text(self.held)), pad=6 if shape in (LINE, SQUARE, CUBE) else 14 * small)
        if keys and not compact:
            self._add_keys()

    def _add_path(self, small: float, label: str) -> None:
        self._cloud, self._path, self._start, self._end = marks.path_lines(self.axes, small)
        if self._has_generations:
            self._path.set(linewidth=0.5 * small, marker="o", markersize=4 * small)
        elif self._shape == LINE:
            self._path.set(linewidth=4 * small)
        if label:
            self.entries[label] = marks.path_entry()

    def _add_keys(self) -> None:
        axes, shape = self.axes, self._shape
        side, anchor = "center left", (1.08 if shape == TETRAHEDRON else 1.02, 0.5)
        bar = (0.9 if shape == SIMPLEX else 0.92, 0.58, 0.025, 0.36)
        if shape == SIMPLEX and len(self.entries) <= 9:
            side, anchor = "upper left", (-0.02, 1)
        elif shape == SQUARE:
            side, anchor, bar = "upper left", (1.02, 1), (1.06, 0.04, 0.03, 0.36)
        elif len(self._charts) > 4:
            bar = (0.46, 0.58, 0.012, 0.36)
        add_legend(axes, self.entries, loc=side, bbox_to_anchor=anchor)
        if self.has_colours:
            key = axes.figure.colorbar(self.scale, cax=axes.inset_axes(bar), label="speed")
            key.outline.set_linewidth(0.5)

    @property
    def moving(self) -> list[Artist]:
        return [self._cloud, self._path, self._start, self._end]

    def show(self, path: np.ndarray, cloud: np.ndarray | None = None) -> None:
        """Draw a path and a cloud of dots, both by (strategy, point)."""
        x = np.asarray(path, float).T
        gaps = np.flatnonzero(np.abs(np.diff(x, axis=0)).max(axis=1) > _LONGEST_STROKE) + 1
        # On a line there is only one way between them.
        gaps = gaps[: 0 if self._shape == LINE else None]
        if not self._has_generations:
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
