"""A scenario's phase portraits and planes, with the rest points in each."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from metapop.analysis.equilibria.held import held_text
from metapop.analysis.equilibria.points import rest_points
from metapop.analysis.equilibria.scan import PER_PIECE, Scan
from metapop.analysis.joint.points import joint_rest_points
from metapop.errors import MetapopWarning, Mistake, scenario_error
from metapop.plots.plane.figure import figure_of_planes
from metapop.plots.plane.plane import Plane, has_plane, planes_of, replaces_portrait
from metapop.plots.portrait.figure import places_for, portrait_figure
from metapop.plots.portrait.panel import game_at
from metapop.results import rest_tables
from metapop.results.rest_tables import finite_remarks
from metapop.scenario import Scenario
from metapop.storage.study import Figures, Study, Table
from metapop.studies.equilibria import LEFT_OUT, wrong_sign
from metapop.studies.gradient import Gradient, gradient_beside

_MOST_PANELS = 12


@dataclass(frozen=True, eq=False, repr=False)
class Portrait(Study):
    scenario: Scenario
    places: Sequence[Mapping[str, float]]
    # For each place, as `equilibria` gives them.
    points: Sequence[pd.DataFrame]
    gradient: Gradient
    warnings: Sequence[str] = ()
    planes: Sequence[Plane] = ()
    # The variable of planes that take the place of the portraits. It is then at rest too.
    free: Sequence[str] = ()

    command = "portrait"
    figure_formats = ("png", "pdf")

    @property
    def title(self) -> str:
        rule = rest_tables.dynamics_name(self.scenario)
        subject = f"plane of {rule} and of {self.free[0]}" if self.free else f"portrait of {rule}"
        return f"{self.scenario.name}: phase {subject}"

    def findings(self) -> list[str | Table]:
        parts: list[str | Table] = []
        strategies = self.scenario.strategies
        for at, points in zip(self.places, self.points, strict=True):
            parts.append(f"Rest points{f' at {held_text(at)}' * bool(at)}:")
            lines = len(points) and rest_tables.branch_lines(points, strategies, np.zeros(0), self.free)
            parts.append(Table(*lines) if lines else "None.")
        parts += rest_tables.remarks_on(pd.concat(self.points), strategies, self.free)
        parts += rest_tables.rule_remarks(self.scenario)
        return [*parts, *finite_remarks(self.scenario), *self.gradient.findings()]

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = [
            pd.concat([pd.DataFrame(dict(at), points.index), points.iloc[:, 1:]], axis=1)
            for at, points in zip(self.places, self.points, strict=True)
        ]
        return {"equilibria": pd.concat(tables)} | self.gradient.tables()

    def notes(self) -> dict[str, Any]:
        return {"places": self.places}

    def figures(self) -> Figures:
        if not self.free:
            yield "portrait", portrait_figure(self.scenario, self.places)
        if self.planes:
            yield "plane", figure_of_planes(self.scenario, self.planes)
        yield from self.gradient.figures()


def portrait(scenario: Scenario, at: Mapping[str, Sequence[float]]) -> Portrait:
    """Make portraits at each combination of these values, or without any, at a few places that differ."""
    given = [dict(zip(at, values, strict=True)) for values in itertools.product(*at.values())]
    if len(given) > _MOST_PANELS:
        message = f"asks for {len(given)} panels; give values for up to {_MOST_PANELS}"
        raise scenario_error(scenario.source, [Mistake("at", message)])
    planes = []
    if has_plane(scenario, at):
        planes = [Plane(scenario, place) for place in given] if at else planes_of(scenario)
    if replaces_portrait(scenario, at):
        held, free = [plane.held for plane in planes], [planes[0].name]
        return Portrait(
            scenario, held, [*map(_joint_table, planes)], Gradient(scenario, []), (), planes, free
        )
    chosen = given if at else places_for(scenario) or given
    games, places = zip(*(game_at(scenario, place) for place in chosen), strict=True)
    scans = (Scan(np.zeros(1), rest_points(game, PER_PIECE), [], True) for game in games)
    tables = [rest_tables.points_table(scenario.strategies, "", scan) for scan in scans]
    faults = filter(None, (wrong_sign(scenario, game) for game in games))
    for message in (messages := list(dict.fromkeys(LEFT_OUT.format(*fault) for fault in faults))):
        warnings.warn(message, MetapopWarning, stacklevel=2)
    return Portrait(scenario, places, tables, gradient_beside(scenario, places), messages, planes)


def _joint_table(plane: Plane) -> pd.DataFrame:
    found = joint_rest_points(plane.scenario, [plane.name], plane.place, PER_PIECE)
    scan = Scan(np.zeros(1), found, [], True)
    return rest_tables.points_table(plane.scenario.strategies, "", scan, {plane.name: found.y[:, 0]})
