"""Portraits with a path on them: alone, or side by side at a few places."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from metapop.analysis.equilibria.games import game_uses
from metapop.analysis.equilibria.orbits import orbits
from metapop.analysis.equilibria.representative_positions import representative_positions
from metapop.plots.base.figure_layout import new_axes, rows_and_columns, titled_figure
from metapop.plots.base.style import house_style
from metapop.plots.captions import rules_by_role
from metapop.plots.patches.layout import network_of
from metapop.plots.portrait.charts import (
    CUBE,
    LINE,
    SIMPLEX,
    SQUARE,
    TETRAHEDRON,
    Shape,
    has_portrait,
    shape_of,
)
from metapop.plots.portrait.flow import speed_scale
from metapop.plots.portrait.marks import speed_colours
from metapop.plots.portrait.panel import PortraitPanel, add_legend, game_at, keeps_faces
from metapop.plots.variables import combinations_of, read_by_game
from metapop.results.analysis import mean_near
from metapop.results.recording import Recording
from metapop.results.rest_tables import dynamics_name, finite_caption
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.loading import ScenarioLike
from metapop.wording import listed

# The size of one panel in inches: alone, and beside others.
_SIZES: dict[Shape, tuple[tuple[float, float], ...]] = {
    LINE: ((7.5, 4.2), (3.7, 3.0)),
    SIMPLEX: ((7.0, 6.2), (4.2, 3.9)),
    TETRAHEDRON: ((11.5, 5.2), (9.0, 4.2)),
    SQUARE: ((8.3, 5.9), (4.1, 3.9)),
    CUBE: ((9.2, 5.9), (4.6, 4.0)),
}
# Records that are further apart would show as a polygon.
_COARSE = 0.03
_MOST = 6


def plot_portrait(
    scenario: ScenarioLike | Recording,
    at: Mapping[str, float] | None = None,
    ax: Axes | None = None,
    *,
    view: str = "both",
    path: bool = True,
    legend: bool = True,
    top_speed: float | None = None,
) -> Axes:
    """Plot the phase portrait of the scenario's rule: for up to four strategies, or three roles of two.

    `at` holds axes, `t` or parameters; an axis is otherwise at the middle of its range, and `t` at 0.
    The `path` is a result's mean, or the orbit from a scenario's start. The `view` of four strategies is
    "faces", "tetrahedron" or "both". Panels with the same `top_speed` have the same colours.
    """
    source = scenario if isinstance(scenario, Recording) else load_scenario(scenario)
    spec = _scenario_of(source)
    # First, so that a refusal leaves no empty figure.
    game_at(spec, at)
    if top_speed is not None and not 0 < top_speed < math.inf:
        raise ValueError(f"top_speed is {top_speed}; give a number above 0")
    with house_style():
        scale = ScalarMappable(Normalize(0, top_speed), speed_colours()) if top_speed else None
        axes, label = new_axes(ax), _path_label(source) * path
        if ax is None:
            axes.figure.figure.set_size_inches(_SIZES[_room_for(spec, view)][0])
        panel = PortraitPanel(axes, spec, at, view=view, keys=legend, scale=scale, path_label=label)
        if label:
            panel.show(_path(source, panel))
        is_plain = spec.terms.infinite_game.is_plain
        if spec.population or not is_plain:
            rule = "replicator equation" if is_plain else dynamics_name(spec)
            rule += " (N = ∞)" * bool(spec.population)
            title = ", ".join(filter(None, [axes.get_title(), rule]))
            axes.title.set_text(title)
    return axes


def _room_for(scenario: Scenario, view: str) -> Shape:
    """Return the shape whose size a panel needs. One view of four strategies takes that of three."""
    shape = shape_of(scenario)
    return SIMPLEX if shape == TETRAHEDRON and not (view == "both" and keeps_faces(scenario)) else shape


def places_for(source: Scenario | Recording) -> list[dict[str, float]]:
    """Return the places at which to draw portraits, or none if the scenario can have no portrait."""
    scenario = _scenario_of(source)
    places = representative_positions(_as_reached(source)) if has_portrait(scenario) else []
    if network := scenario.network:
        # Only where there is a patch.
        for place in places:
            patch = _nearest_patches(scenario, place)[0]
            place |= {name: float(network.numbers(name)[patch]) for name in _of_patches(scenario)}
    if places and any(switched := combinations_of(scenario, places[0])):
        # One for each value of what switches, and beside that as many as fit.
        places = [place | values for place in places[: max(1, _MOST // len(switched))] for values in switched]
    return [place for k, place in enumerate(places) if place not in places[:k]]


def _as_reached(source: Scenario | Recording) -> Scenario:
    """Return the scenario in which a variable's infinite ends are as far as the run took it."""
    if isinstance(source, Scenario):
        return source
    space, variables = source.scenario.space, []
    for variable in space.variables:
        if variable.name in game_uses(source.scenario) and not np.isfinite(variable.high - variable.low):
            mean, sd = (source.summary[f"{variable.name}_{kind}"].fillna(0) for kind in ("mean", "sd"))
            low, high = max(variable.low, (mean - sd).min()), min(variable.high, (mean + sd).max())
            variable = replace(variable, low=low, high=high) if low < high else variable
        variables.append(variable)
    return replace(source.scenario, space=replace(space, variables=tuple(variables)))


def _of_patches(scenario: Scenario) -> list[str]:
    """Return the axes and columns of a network that the game reads."""
    return [name for name in scenario.space.place_names if name in game_uses(scenario)]


def _nearest_patches(scenario: Scenario, place: Mapping[str, float]) -> np.ndarray:
    """Return the positions of those nearest to a place, in all that the game reads of a patch."""
    network = network_of(scenario)
    gaps = np.zeros(network.size)
    for axis in (axis for axis in scenario.space.coordinates if axis.name in _of_patches(scenario)):
        gaps += ((network.numbers(axis.name) - place[axis.name]) / (axis.high - axis.low)) ** 2
    return np.flatnonzero(gaps == gaps.min())


def portrait_figure(
    source: Scenario | Recording, places: Sequence[Mapping[str, float]], remark: str = ""
) -> Figure:
    spec, label, is_alone = _scenario_of(source), _path_label(source), len(places) == 1
    shape = _room_for(spec, "both")
    scale = speed_scale(shape_of(spec), [game_at(spec, at)[0] for at in places])
    rows, columns = (len(places), 1) if shape == TETRAHEDRON else rows_and_columns(len(places))
    width, height = _SIZES[shape][not is_alone]
    others = spec.axes or spec.terms.jumps.happens or spec.interaction
    caption = "The flow of selection alone." * bool(others)
    if not spec.terms.infinite_game.is_plain:
        caption = f"The flow of the {rules_by_role(spec)}{', and nothing else' * bool(others)}."
    if frozen := read_by_game(spec):
        caption = f"{caption or 'The flow of selection.'} Each panel holds {listed(frozen)} at one value."
    caption += " A dot is a generation." * (
        shape != LINE and any(role.has_generations for role in spec.game.roles)
    )
    caption += (
        " Classes are those of the whole game." * (shape == TETRAHEDRON) + finite_caption(spec) + remark
    )
    figure = titled_figure(spec, width * columns, height * rows + 0.5 + 0.4 * (not is_alone), caption.strip())
    panels, entries = [], dict[str, Any]()
    for k, at in enumerate(places, 1):
        axes = figure.add_subplot(rows, columns, k)
        panels.append(panel := PortraitPanel(axes, spec, at, keys=is_alone, scale=scale, path_label=label))
        entries |= panel.entries
        if label:
            panel.show(_path(source, panel))
    if not is_alone:
        entries = dict(sorted(entries.items(), key=lambda entry: entry[0] == label))
        add_legend(
            figure, entries, loc="outside lower center", ncols=min(len(entries), int(width * columns / 1.2))
        )
        if panel.has_colours:
            figure.colorbar(scale, ax=figure.axes, label="speed", shrink=0.6 / rows, aspect=18)
        elif shape == LINE:
            limits = np.array([panel.axes.get_ylim() for panel in panels])
            for k, panel in enumerate(panels):
                panel.axes.set(
                    ylim=(limits.min(), limits.max()), ylabel=panel.axes.get_ylabel() * (not k % columns)
                )
    return figure


def _scenario_of(source: Scenario | Recording) -> Scenario:
    return source.scenario if isinstance(source, Recording) else source


def _path_label(source: Scenario | Recording) -> str:
    """Return the path's entry in the legend, or an empty string if there is no path to draw."""
    if isinstance(source, Recording):
        if read_by_game(source.scenario):
            # It would run against the arrows.
            return ""
        if not all(f"{name}_mean" in source.summary for name in source.scenario.strategies):
            return ""
        if not source.scenario.has_spread:
            return "this run"
        if game_uses(source.scenario) - {"t"}:
            if source.scenario.network:
                return "mean of the nearest patches"
            return "mean of those nearby" * ("density" in source.grids)
        return "mean of the run"
    return "from the start" * (source.initial.is_point and not read_by_game(source))


def _path(source: Scenario | Recording, panel: PortraitPanel) -> np.ndarray:
    """Return the path by (strategy, point). An orbit stops once it repeats, so a gap hides its end."""
    spec = _scenario_of(source)
    gap = np.full(len(spec.strategies), np.nan)
    if not isinstance(source, Recording):
        start = spec.initial.starts(0, np.array([1]))[: len(gap)].T
        return np.vstack([*orbits(panel.games, start, spec.run.duration), gap]).T
    if spec.network:
        nearest = _nearest_patches(spec, panel.held)
        by_patch = (source.by_patch[f"{name}_mean"].to_numpy() for name in spec.strategies)
        return np.array([x[:, nearest].mean(axis=1) for x in by_patch])
    if spec.has_spread and (axes := [name for name in spec.axis_names if name in game_uses(spec)]):
        # The mean of all would run against the arrows of each place.
        return mean_near(spec, source.grids, {name: panel.held[name] for name in axes}).T
    means = source.summary[[f"{name}_mean" for name in spec.strategies]].to_numpy()
    time = source.summary["time"].to_numpy()
    is_an_orbit = not (spec.has_spread or panel.held or source.equation or source.info.get("set_by_hand"))
    if is_an_orbit and spec.run.scheme == "heun" and np.abs(np.diff(means, axis=0)).max(initial=0) > _COARSE:
        return np.vstack([*orbits(panel.games, means[:1], time[-1] - time[0]), gap, means[-1]]).T
    return means.T
