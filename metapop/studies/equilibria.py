"""The rest points of a scenario's game along an axis or over a parameter, as tables and a diagram."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from metapop.analysis.equilibria.games import Games, game_uses
from metapop.analysis.equilibria.held import held_text, holding, ranges_of
from metapop.analysis.equilibria.kinks import UNDETERMINED
from metapop.analysis.equilibria.scan import Scan, scan
from metapop.analysis.equilibria.sizes import takes_joint
from metapop.analysis.equilibria.tracks import Track, over_parameter
from metapop.analysis.joint.points import joint_rest_points
from metapop.analysis.joint.scope import moving_variables, runaways
from metapop.dynamics.negative_fitness import remedy_of_sign
from metapop.errors import MetapopWarning, Mistake, mistakes_in, suggest
from metapop.formulas.arithmetic import Evaluator
from metapop.results import rest_tables
from metapop.results.joint_tables import held_remarks, joint_remarks
from metapop.results.rest_tables import finite_caption, finite_remarks
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.base.entries import is_zero
from metapop.scenario.base.rules import Rule
from metapop.scenario.loading import ScenarioLike
from metapop.storage.study import Figures, Study, Table
from metapop.wording import unused_name

_KEYS_TO_VARY = ("precision", "mutator")
# The rules are checked at so many places, and so far inside each corner.
_CHECKED, _INSIDE = 41, 1e-6
LEFT_OUT = "{}: {}, and no rest point is listed there; {}"


@dataclass(frozen=True, eq=False, repr=False)
class Equilibria(Study):
    scenario: Scenario
    axis: str
    held: dict[str, float]
    """The values of `t` and of the other axes, where the game depends on them."""
    points: pd.DataFrame
    """A row per rest point and position. A `branch` keeps its strategies, `stability`, `nash` and `ess`."""
    changes: pd.DataFrame
    """A row per position at which rest points come, go or change class."""
    warnings: Sequence[str] = ()
    variables: Sequence[str] = ()
    """Those that are at rest together with the frequencies."""
    _joint: pd.DataFrame | None = None
    _on_variables: Sequence[str] = ()

    command = "equilibria"
    figure_formats = ("png", "pdf")

    @property
    def joint(self) -> pd.DataFrame | None:
        """Return the rest points of the frequencies and the position together, if the axis has a drift."""
        return None if self._joint is None else self._joint.iloc[:, 1:]

    @property
    def _moving(self) -> pd.DataFrame:
        """Return the points without the variables that are held or left out."""
        own = {variable.name for variable in self.scenario.space.own_variables}
        return self.points.drop(columns=list(own - {self.axis, *self.variables}))

    @property
    def _span(self) -> float:
        return float(np.ptp(self.points[self.axis].to_numpy()))

    @property
    def _places(self) -> np.ndarray:
        return self.changes[self.axis].to_numpy(float)

    @property
    def _subject(self) -> str:
        along = f" {'over' if self.axis in self.scenario.parameters else 'along'} {self.axis}"
        held = f", at {held_text(self.held)}" * bool(self.held)
        subject = rest_tables.dynamics_name(self.scenario) + f" and of {', '.join(self.variables)}" * bool(
            self.variables
        )
        return f"rest points of {subject}{along * bool(self._span)}{held}"

    @property
    def title(self) -> str:
        return f"{self.scenario.name}: {self._subject}"

    def findings(self) -> list[str | Table]:
        points, strategies, free = self._moving, self.scenario.strategies, self.variables
        headings, rows = rest_tables.branch_lines(points, strategies, self._places, free)
        parts = Table(headings, rows).cut_short("equilibria.csv")
        if len(parts) > 1 and not free:
            rows.sort(key=lambda row: row[-2 - len(self.scenario.strategies)] != "yes")
            parts = [*Table(headings, rows).cut_short("equilibria.csv"), "Nash equilibria come first here."]
        parts += rest_tables.remarks_on(points, strategies, free)
        parts += rest_tables.rule_remarks(self.scenario)
        parts += [*(joint_remarks(self.scenario, free, points) if free else ()), *self._on_variables]
        changes = [
            (rest_tables.place_text(place, self._span), *sides) for place, *sides in self.changes.to_numpy()
        ]
        if changes:
            table = Table((self.axis, "Only below", "Only above", *["Bifurcation"] * bool(free)), changes)
            parts += ["Changes:", *table.cut_short("changes.csv")]
        elif self._span:
            is_open = UNDETERMINED in set(
                rest_tables.plainly_headed(points, [*strategies, *free])["stability"]
            )
            parts.append(
                "No change can be placed, but one may lie where a class is undetermined."
                if is_open
                else "Nothing changes within this range."
            )
        parts += self._on_the_drift(parts)
        parts += ["This is selection in one patch alone. The links play no part."] * bool(
            self.scenario.network
        )
        return [*parts, *finite_remarks(self.scenario)]

    def _on_the_drift(self, said: list[str | Table]) -> list[str | Table]:
        if (points := self._joint) is None:
            return []
        strategies, free = self.scenario.strategies, [self.axis, *self.variables]
        if points.empty:
            return [f"With the drift of {self.axis}, nothing is at rest within its range."]
        remarks = rest_tables.remarks_on(points, strategies, free) + joint_remarks(
            self.scenario, free, points
        )
        return [
            f"With the drift of {self.axis}, these are at rest:",
            *Table(*rest_tables.branch_lines(points, strategies, np.zeros(0), free)).cut_short("joint.csv"),
            *(remark for remark in remarks if remark not in said),
        ]

    def tables(self) -> dict[str, pd.DataFrame]:
        joint = {} if self.joint is None else {"joint": self.joint}
        return {"equilibria": self.points, "changes": self.changes, **joint}

    def notes(self) -> dict[str, Any]:
        return {"axis": self.axis, "held": self.held}

    def figures(self) -> Figures:
        """Yield the diagram. Where the axis has one value, a portrait or a phase plane says more."""
        from metapop.plots.diagram import bifurcation_diagram
        from metapop.plots.plane.figure import figure_of_planes
        from metapop.plots.plane.plane import Plane
        from metapop.plots.portrait import has_portrait
        from metapop.plots.portrait.figure import portrait_figure

        spec = self.scenario
        if self._span:
            subject = f"{self._subject}.{finite_caption(spec)}".removesuffix(".")
            names = self.changes.iloc[:, 3].tolist() if self.variables else []
            yield (
                "equilibria",
                bifurcation_diagram(spec, subject, self._moving, self._places, self.variables, names),
            )
        elif has_portrait(spec) and not self.variables:
            value = {self.axis: self.points[self.axis].iloc[0]} if self.axis in spec.parameters else {}
            yield "equilibria", portrait_figure(spec, [self.held | value])
        moving = [*[self.axis] * (self.joint is not None), *self.variables]
        if (
            len(spec.strategies) == 2
            and len(moving) == 1
            and (self.joint is not None or (self.axis == "t" and not self._span))
        ):
            yield "plane", figure_of_planes(spec, [Plane(spec, self.held, moving[0])])


def equilibria(
    scenario: ScenarioLike,
    axis: str | None = None,
    *,
    range: Sequence[float] | None = None,
    at: Mapping[str, float] | None = None,
    overrides: Mapping[str, Any] | None = None,
    **changes: Any,
) -> Equilibria:
    """Find the rest points of the dynamics over `axis`: an axis, by default the first, a parameter, or `t`.

    It may also be `precision` or `mutator`, which then varies in all roles.
    `range` is (low, high), by default that of the axis, of the parameter's slider or of the run.
    `at` gives `t` and the other axes. They default to 0 and to the middle of their ranges.
    A game with no space is looked at once, at that time.
    Continuous variables are at rest too, without their noise, unless `at` holds them.
    """
    spec = load_scenario(scenario, overrides, **changes)
    places = spec.space.coordinate_names
    # Patches may differ by a column of their table, and not by their position.
    read = [name for name in places if name in game_uses(spec)] if spec.network else []
    name = (axis or (*read, *spec.axis_names, "t")[0]).removeprefix("parameters.")
    with mistakes_in(spec.source):
        if (key := name.removeprefix("game.")) in _KEYS_TO_VARY and name not in (*places, *spec.parameters):
            name, ends = unused_name(key, [*spec.space.names, *spec.parameters]), _range(spec, key, range)
            spec = load_scenario(spec, {f"parameters.{name}": ends[1], f"game.{key}": name})
        if name not in (choices := (*places, *spec.parameters, "t")):
            raise Mistake("axis", f'"{name}" is not an axis or a parameter; {suggest(name, choices)}')
        spec, held = holding(spec, at, varied := [name] * bool(axis or read or spec.axes))
        fixed = [*(at or ()), *varied]
        if name in spec.parameters:
            track = over_parameter(spec, name, *_range(spec, name, range), held, fixed)
        elif axis or read or spec.axes:
            track = Track(spec, name, *_range(spec, name, range), held)
        elif range is None:
            track = Track(spec, "t", held["t"], held["t"], held)
        else:
            raise Mistake("axis", "missing; name the parameter that the range is for")
        _check_the_rules(track)
        games = track.games_at(np.unique(np.linspace(track.low, track.high, _CHECKED)))
        track, left = _with_variables(track, fixed, games)
        free = track.free
        found, fault = scan(track), wrong_sign(track.scenario, games)
        if not len(found.found.place):
            if fault:
                raise Mistake(fault[0], f"{fault[1]}; {fault[2]}")
            if free and games.is_defined.any():
                remedy = f"hold a variable at a value, as in --at {free[-1]}={held[free[-1]]:.7g}"
                raise Mistake(
                    "at", f"the frequencies and {', '.join(free)} are never at rest together; {remedy}"
                )
            raise Mistake(spec.game.key, f"is not finite anywhere in the range of {name}; move the range")
    messages = _warnings(track, found) + [LEFT_OUT.format(*f) for f in [fault] if f]
    for message in messages:
        warnings.warn(message, MetapopWarning, stacklevel=2)
    shown = {key: value for key, value in held.items() if key in track.uses - {*varied}}
    values = {
        own.name: np.nan if own.name in left else held[own.name]
        for own in spec.space.own_variables
        if own.name != name
    }
    values |= zip(free, found.found.y.T, strict=True)
    remarks = held_remarks(spec, shown, at or ())
    remarks += [
        f"{own} is left out: the game does not read it, and it goes on without bound at some rest point."
        for own in left
    ]
    coordinates = [own for own in spec.space.coordinates if own.name in free]
    return Equilibria(
        spec,
        name,
        shown,
        rest_tables.points_table(spec.strategies, name, found, values),
        rest_tables.changes_table(spec, name, found, coordinates),
        messages,
        free,
        _with_the_drift(track),
        remarks,
    )


def _with_variables(track: Track, fixed: Sequence[str], games: Games) -> tuple[Track, list[str]]:
    """Return the track on which the variables move too, and those that are left out of it."""
    whole = replace(track, free=tuple(moving_variables(track.scenario, fixed)))
    left = runaways(track.scenario, whole.free, games)
    track = replace(track, free=tuple(name for name in whole.free if name not in left))
    # If the axis bears on them alone, they are what is asked about.
    return (
        (whole, [])
        if whole.is_continuous and not track.is_continuous and track.name in track.scenario.parameters
        else (track, left)
    )


def _with_the_drift(track: Track) -> pd.DataFrame | None:
    """Return the joint rest points, if the track is along the only axis and that has a drift."""
    spec, free = track.scenario, [track.name, *track.free]
    if spec.axis_names != (track.name,) or is_zero(spec.motion.drift[0]) or not takes_joint(spec, free):
        return None
    if spec.axes[0].boundary == "open":
        axis = replace(spec.axes[0], low=track.low, high=track.high)
        spec = replace(spec, space=replace(spec.space, axes=(axis,)))
    found = joint_rest_points(spec, free, track.held)
    values = dict(zip(free, found.y.T, strict=True))
    return rest_tables.points_table(spec.strategies, "", Scan(np.zeros(1), found, [], True), values)


def _range(scenario: Scenario, name: str, given: Any) -> tuple[float, float]:
    if given is not None:
        ends = list(given) if np.iterable(given) else []
        if not (len(ends) == 2 and all(isinstance(end, Real) for end in ends)):
            raise Mistake("range", f"is {given!r}; give two numbers, as in --range 0.5,6 or range=(0.5, 6)")
        if not 0 < ends[1] - ends[0] < math.inf:
            raise Mistake("range", f"is {ends[0]:g} to {ends[1]:g}; give a low end, then a higher one")
        return float(ends[0]), float(ends[1])
    if name in ranges_of(scenario):
        return ranges_of(scenario)[name]
    if name not in scenario.sliders:
        raise Mistake("range", f"missing; give the values of {name}, as in --range 0.5,6 or range=(0.5, 6)")
    return scenario.sliders[name].low, scenario.sliders[name].high


def _check_the_rules(track: Track) -> None:
    """Refuse a range in which a mutator or a precision could not be given."""
    games = track.games_at(places := np.linspace(track.low, track.high, _CHECKED))
    point = Evaluator(x=games.whole.centre, y=games.at.y, t=games.at.t)
    for role in games.roles if track.name in track.scenario.parameters else ():
        is_negative = np.broadcast_to(point(role.precision.node) < 0, places.shape) & (
            role.dynamics == "logit"
        )
        if (is_wrong := is_negative | np.logical_not(role.is_valid_at(point))).any():
            fault = (
                "precision is negative"
                if is_negative.any()
                else "mutator does not hold chances that sum to 1"
            )
            raise Mistake(
                "range", f"{role.key}.{fault} at {track.name} = {places[is_wrong][0]:g}; move the range"
            )


def wrong_sign(scenario: Scenario, games: Games) -> tuple[str, str, str] | None:
    """Return the key, the fault and the remedy if a rule cannot take the sign of some fitness."""
    corners = games.mixtures(1)
    probes = np.vstack([corners, corners + _INSIDE * (games.whole.centre - corners), games.whole.centre])
    for role in games.roles:
        if np.isnan(games.probed(partial(games.values_of, [Rule(role).guard()]), probes))[
            games.is_defined
        ].any():
            reader = "the mutator" if role.dynamics == "replicator" else f'"{role.dynamics}"'
            return (
                f"{role.key}.baseline",
                f"at some mixtures fitness is too low for {reader}",
                remedy_of_sign(scenario, role),
            )
    return None


def _warnings(track: Track, found: Scan) -> list[str]:
    name, messages = track.name, []
    if not found.is_complete:
        messages.append(
            f"range: the game varies too finely with {name} to find every change; take a narrower range"
        )
    if type(track) is Track and name in track.scenario.parameters and not track.is_continuous:
        messages.append(
            f"parameters.{name}: the game does not depend on it, so its rest points cannot; "
            "motion, mutation by jumps, mixing and turnover play no part in them"
        )
    return messages
