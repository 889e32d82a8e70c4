"""Phase planes with a run on them: alone, or side by side for a few values of what they hold."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from metapop.plots.base.figure_layout import new_axes, rows_and_columns, titled_figure
from metapop.plots.base.fonts import lend_fonts
from metapop.plots.base.style import house_style
from metapop.plots.captions import rules_by_role
from metapop.plots.plane.panel import PlanePanel
from metapop.plots.plane.paths import Run, run_of, shown_of, window_of
from metapop.plots.plane.plane import Plane, coordinate_of, held_by, moves, planes_of
from metapop.plots.portrait.marks import CLASSES, path_colour, path_entry
from metapop.plots.portrait.panel import add_legend
from metapop.plots.variables import values_of
from metapop.results.recording import Recording
from metapop.results.summary import outside_remark
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.loading import ScenarioLike
from metapop.wording import listed, percent

# The size of one panel in inches: alone with its legend, and beside others.
_ALONE, _BESIDE = (9.8, 5.5), (4.4, 3.8)


def plot_plane(
    scenario: ScenarioLike | Recording,
    at: Mapping[str, float] | None = None,
    ax: Axes | None = None,
    *,
    name: str | None = None,
    path: bool = True,
    legend: bool = True,
) -> Axes:
    """Plot the phase plane of two strategies and a variable or an axis, with nullclines and rest points.

    `name` picks the variable or axis, where several move. `at` holds the others, `t` or parameters.
    The `path` is a result's orbit or some of its sample paths, or the orbit from a scenario's start.
    """
    source = scenario if isinstance(scenario, Recording) else load_scenario(scenario)
    # First, so that a refusal leaves no empty figure.
    plane = Plane(source.scenario if isinstance(source, Recording) else source, at, name)
    with house_style():
        axes = new_axes(ax)
        if ax is None:
            axes.figure.figure.set_size_inches(_ALONE)
        entries = _draw([axes], source, [plane], path)
        if legend:
            add_legend(axes, entries, loc="upper left", bbox_to_anchor=(1.02, 1))
        lend_fonts(axes)
    return axes


def plane_figure(source: Scenario | Recording, places: Sequence[Mapping[str, float]] = ()) -> Figure:
    """Draw a plane at each place, or without any, at a few that differ. The scenario must `has_plane`."""
    scenario = source.scenario if isinstance(source, Recording) else source
    return figure_of_planes(source, [Plane(scenario, at) for at in places] or planes_of(scenario))


def figure_of_planes(source: Scenario | Recording, planes: Sequence[Plane]) -> Figure:
    scenario = planes[0].scenario
    caption = flow_caption(scenario, planes[0].name)
    if any(values_of(scenario, name) for name in planes[0].held) and isinstance(source, Recording):
        caption += " A path is shown while it has the panel's values."
    if isinstance(source, Recording) and planes[0].name in scenario.axis_names:
        caption += _outside(source)
    rows, columns = rows_and_columns(len(planes))
    width, height = _ALONE if len(planes) == 1 else (_BESIDE[0] * columns, _BESIDE[1] * rows + 0.8)
    figure = titled_figure(scenario, width, height + 0.5, caption)
    entries = _draw([figure.add_subplot(rows, columns, k + 1) for k in range(len(planes))], source, planes)
    if len(planes) == 1:
        add_legend(figure.axes[0], entries, loc="upper left", bbox_to_anchor=(1.02, 1))
    else:
        add_legend(figure, entries, loc="outside lower center", ncols=2 * columns)
    return figure


def _outside(result: Recording) -> str:
    last = result.summary.iloc[-1]
    if not (result.scenario.has_spread and outside_remark(result.scenario, last)):
        return ""
    return f" At t = {last['time']:g}, {percent(last['outside'])} are outside space.range."


def flow_caption(scenario: Scenario, name: str | None = None) -> str:
    """Say what the arrows follow, and what else moves a subpopulation."""
    name, terms = name or coordinate_of(scenario), scenario.unshared.terms
    rule = "selection" if terms.infinite_game.is_plain else f"the {rules_by_role(scenario)}"
    change = "drift" if name in scenario.axis_names else "change"
    others = {
        "noise": scenario.unshared.motion.is_random,
        "mutation": terms.jumps.happens or (scenario.population and scenario.population.mutation),
        "mixing": terms.relaxation,
        "turnover": terms.resampling,
    }
    caption = f"The flow of {rule} and of the {change} of {name}"
    caption += " in infinite subpopulations." if scenario.population else "."
    caption += " An arrow is the direction of one generation." * any(
        role.has_generations for role in terms.infinite_game.roles
    )
    if without := [word for word, happens in others.items() if happens]:
        caption += f" It leaves out {listed(without)}."
    if changing := [other for other in held_by(scenario, name) if other == "t" or moves(scenario, other)]:
        caption += f" It changes with {listed(changing)}, so a path need not follow it."
    return caption


def _draw(
    places: Sequence[Axes], source: Scenario | Recording, planes: Sequence[Plane], path: bool = True
) -> dict[str, Any]:
    """Draw the planes in one window, and return the entries of their legend."""
    # A scenario's orbit follows the parameters that are held.
    runs = [run_of(source if isinstance(source, Recording) else plane.scenario) for plane in planes]
    whole = runs[0]._replace(paths=np.concatenate([run.paths for run in runs], axis=2))
    window, entries = window_of(planes, whole), dict[str, Any]()
    for axes, plane, run in zip(places, planes, runs, strict=True):
        panel = PlanePanel(axes, plane, window, 1.0 if len(planes) == 1 else 0.8)
        entries |= panel.entries
        if path:
            panel.show(shown_of(plane, run))
    entries = dict(sorted(entries.items(), key=lambda entry: entry[0].split()[0] not in CLASSES))
    return entries | (_entries_of(runs[0]) if path else {})


def _entries_of(run: Run) -> dict[str, Any]:
    dots = Line2D([], [], color=path_colour(), linestyle="", marker=".")
    return ({run.label: path_entry()} if run.label else {}) | ({"at the end": dots} if run.cloud.size else {})
