"""Which plane a scenario has, and the flow in it."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from metapop.analysis.equilibria.games import Games, game_uses
from metapop.analysis.equilibria.held import holding, ranges_of
from metapop.analysis.equilibria.points import RestPoints
from metapop.analysis.joint.points import drifts_of, joint_rest_points
from metapop.analysis.joint.scope import moving_variables
from metapop.errors import Mistake, mistakes_in, suggest
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.expression import Node, sum_of, walk
from metapop.plots.variables import combinations_of, read_by_game, values_of, variable_named
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero
from metapop.scenario.base.rules import Rule
from metapop.scenario.variation import start_box

_CANDIDATES, _MOST_PLACES, _PER_PIECE = 25, 3, 160


def _drifts(scenario: Scenario) -> dict[str, Node]:
    """Return the change of each coordinate that has one."""
    return {name: drift.node for name, drift in drifts_of(scenario).items() if not is_zero(drift)}


def moves(scenario: Scenario, name: str) -> bool:
    """Return whether a coordinate has a drift or noise."""
    return scenario.unshared.motion.is_along(scenario.space.coordinate_names.index(name))


def _candidates(scenario: Scenario, held: Collection[str] = ()) -> list[str]:
    """Return the coordinates that move with the frequencies. One that only keeps a tally is not of them."""
    free = {*scenario.axis_names, *moving_variables(scenario, ())}.difference(held)
    drifts = {name: node for name, node in _drifts(scenario).items() if name in free}
    read: list[str] = []
    while (more := [n for n in drifts if n in game_uses(scenario, [drifts[k] for k in read])]) != read:
        read = more
    return read or [
        name
        for name, node in drifts.items()
        if "x" in node.uses and (name in scenario.axis_names or scenario.space.nodes[name] in walk([node]))
    ]


def has_plane(scenario: Scenario, held: Collection[str] = ()) -> bool:
    return len(scenario.strategies) == 2 and len(_candidates(scenario, held)) == 1


def replaces_portrait(scenario: Scenario, held: Collection[str] = ()) -> bool:
    """Return whether the plane has a variable that a portrait would freeze."""
    return has_plane(scenario, held) and _candidates(scenario, held)[0] in read_by_game(scenario)


def coordinate_of(scenario: Scenario, name: str | None = None, held: Collection[str] = ()) -> str:
    """Return the name on the upright axis."""
    if (count := len(scenario.strategies)) != 2:
        raise Mistake("game", f"has {count} strategies, and a phase plane can show 2; use plot_portrait")
    moving = [other for other in _drifts(scenario) if other not in held]
    if not moving:
        raise Mistake("name", "no variable has a change, and no axis a drift; use plot_portrait")
    if name is None:
        first, *others = _candidates(scenario, held) or moving
        if others:
            raise Mistake("name", f"missing; choose from {', '.join([first, *others])}")
        return first
    if name not in moving:
        raise Mistake("name", f'"{name}" is no variable or axis that moves; {suggest(name, moving)}')
    return name


def held_by(scenario: Scenario, name: str) -> list[str]:
    """Return what else the flow in the plane of that coordinate reads."""
    read = game_uses(scenario, [_drifts(scenario)[name]]) - {name}
    return [other for other in ranges_of(scenario) if other in read]


class Window(NamedTuple):
    """The upright axis. A `height` runs from 0 to 1 along it."""

    low: float
    high: float
    is_log: bool = False

    def value(self, height: np.ndarray) -> np.ndarray:
        if self.is_log:
            return self.low ** (1 - height) * self.high**height
        return self.low + (self.high - self.low) * height

    @np.errstate(all="ignore")
    def height(self, y: np.ndarray) -> np.ndarray:
        if self.is_log:
            return (np.log(y) - np.log(self.low)) / (np.log(self.high) - np.log(self.low))
        return (y - self.low) / (self.high - self.low)

    def slope(self, y: np.ndarray) -> np.ndarray | float:
        """Return dy / dheight."""
        return y * (np.log(self.high) - np.log(self.low)) if self.is_log else self.high - self.low


class Plane:
    def __init__(
        self, scenario: Scenario, at: Mapping[str, float] | None = None, name: str | None = None
    ) -> None:
        with mistakes_in(scenario.source):
            self.name = coordinate_of(scenario, name, at or ())
            self.scenario, self.place = holding(scenario, at, free=[self.name])
        self.index = scenario.space.coordinate_names.index(self.name)
        self.axis = self.scenario.space.coordinates[self.index]
        # Those of `place` that matter, and any parameters.
        self.held = {other: self.place[other] for other in held_by(self.scenario, self.name)} | dict(at or {})
        *y, t = self.place.values()
        self._games = Games(self.scenario, np.array(y)[:, None], t)
        self.has_generations = self._games.has_generations

    @cached_property
    def rests(self) -> RestPoints:
        return joint_rest_points(self.scenario, [self.name], self.place, _PER_PIECE)

    @cached_property
    def _nodes(self) -> list[Node]:
        guard = sum_of(Rule(role).guard() for role in self._games.roles)
        return [self._games.velocity_nodes[0], _drifts(self.scenario)[self.name], guard]

    @np.errstate(all="ignore")
    def rates(self, first: np.ndarray, up: np.ndarray) -> np.ndarray:
        """Return both rates of change, by (coordinate, point). NaN is where a rule cannot take a fitness."""
        *y, t = (self.place | {self.name: up}).values()
        *rates, guard = Evaluator(x=[first, 1 - first], y=y, t=t).each(self._nodes)
        return np.where(np.isnan(guard), np.nan, np.broadcast_arrays(*rates, first)[:2])

    def velocities(self, window: Window, points: np.ndarray) -> np.ndarray:
        """Return the flow in the unit square of frequency and height. Both are by (coordinate, point)."""
        rates = self.rates(points[0], y := window.value(points[1]))
        rates[1] /= window.slope(y)
        return rates


def planes_of(scenario: Scenario) -> list[Plane]:
    """Return a plane for each value of what switches, or else a few that differ in what is held."""
    usual = Plane(scenario)
    if any(values_of(scenario, name) for name in usual.held):
        return [Plane(scenario, at) for at in combinations_of(scenario, usual.held)]
    planes = [Plane(scenario, at) for at in _places(usual)] or [usual]
    probes, window = np.mgrid[0.1:0.9:5j, 0.1:0.9:5j].reshape(2, -1), Window(*usual.axis.window)
    looks = np.nan_to_num([plane.velocities(window, probes).ravel() for plane in planes], posinf=0, neginf=0)
    chosen = [0]
    while len(chosen) < _MOST_PLACES:
        gaps = np.abs(looks[:, None] - looks[chosen]).max(axis=2).min(axis=1)
        if not gaps.max() > 0.05 * np.abs(looks).max():
            break
        chosen.append(int(gaps.argmax()))
    return [planes[k] for k in sorted(chosen)]


def _places(plane: Plane) -> list[dict[str, float]]:
    """Return values that the run has of all that is held, from the lowest to the highest."""
    scenario, columns = plane.scenario, dict[str, np.ndarray]()
    starts = dict(zip(scenario.state_names, start_box(scenario), strict=True))
    for name in plane.held:
        if scenario.network and name in scenario.space.place_names:
            shares = np.linspace(0, 1, _CANDIDATES)
            columns[name] = np.quantile(scenario.network.numbers(name), shares, method="nearest")
        else:
            is_constant = variable_named(scenario, name) and not moves(scenario, name)
            low, high = starts[name] if is_constant else ranges_of(scenario)[name]
            # Unevenly, so that a season is not met at the same point each time.
            shares = np.linspace(0, 1, _CANDIDATES) ** 1.1
            columns[name] = np.array([float(f"{low + (high - low) * share:.3g}") for share in shares])
    return [
        dict(zip(columns, row, strict=True)) for row in dict.fromkeys(zip(*columns.values(), strict=True))
    ]
