"""A game followed along one thing that it depends on: an axis, the time or a parameter."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from metapop import progress
from metapop.analysis.equilibria.games import Games, game_nodes, game_uses, is_linear
from metapop.analysis.equilibria.points import RestPoints, joined
from metapop.analysis.equilibria.sizes import check_size
from metapop.analysis.joint.points import at_places, drifts_of
from metapop.errors import Mistake
from metapop.formulas.arithmetic import CONDITIONS
from metapop.formulas.borders import borders_along
from metapop.formulas.expression import Node, axes_read, walk
from metapop.formulas.features import ALONE, features_along, nonpolynomial_parts
from metapop.formulas.intervals import Interval
from metapop.formulas.parser import names_in
from metapop.formulas.sampling import averaged_in
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.base.entries import Reader
from metapop.scenario.base.generator import Terms
from metapop.scenario.base.terms import Change, Population
from metapop.scenario.base.variables import Variable

_BESIDE_A_JUMP = 1e-9
# By whether the game is linear.
_MOST_PLACES = {True: 20_000, False: 2_000}
_MOST_WHOLE_VALUES = 200


@dataclass(frozen=True)
class Track:
    """`held` has `t` and every axis; the value that it has for `name` is not used.

    The `free` variables move with the frequencies.
    """

    scenario: Scenario
    name: str
    low: float
    high: float
    held: Mapping[str, float]
    free: Sequence[str] = ()

    def __post_init__(self) -> None:
        varies = self.name in (*self.uses, *self.scenario.whole_parameters)
        check_size(self.scenario, is_followed=varies and self.low < self.high, free=self.free)

    @property
    def _drifts(self) -> list[Node]:
        return [drifts_of(self.scenario)[name].node for name in self.free]

    @cached_property
    def uses(self) -> set[str]:
        """Return what the rest points depend on."""
        return game_uses(self.scenario, self._drifts) - {*self.free}

    @property
    def is_continuous(self) -> bool:
        """Return whether the game can change between two places, and has a meaning there."""
        return self.name in self.uses and self.low < self.high

    def places(self, count: int) -> tuple[np.ndarray, bool]:
        """Return even places, with more where a formula is steep or jumps, and whether they are enough."""
        even = np.unique(np.linspace(self.low, self.high, count))
        if not self.is_continuous:
            return even, True
        more = np.setdiff1d(np.concatenate(list(self._narrow_places(even))).clip(self.low, self.high), even)
        every = math.ceil((len(more) + 1) / _MOST_PLACES[is_linear(self.scenario)])
        return np.union1d(even, more[::every]), every == 1

    def _narrow_places(self, even: np.ndarray) -> Iterator[np.ndarray]:
        names, free = (*self.scenario.space.coordinate_names, "t"), self.scenario.space.logits
        nodes, k = game_nodes(self.scenario) + self._drifts, names.index(self.name)
        window = [Interval(*((self.low, self.high) if n == self.name else [self.held[n]] * 2)) for n in names]
        beside = np.array([-1, 1]) * _BESIDE_A_JUMP * (self.high - self.low)
        yield np.add.outer(borders_along(nodes, k, window), beside).ravel()
        parts = nonpolynomial_parts(nodes)
        at_corners = ALONE * (2 * np.eye(free + 1, free) - 1)
        for odds in (np.sin(np.arange(free) + 0.3), *at_corners):
            box = [*(Interval(value, value) for value in odds), *window]
            found = features_along(self.scenario.space, parts, free + k, box, even)
            # A feature at an end of the range has no neighbour there, and so no finite width.
            gaps = np.nan_to_num(found.gaps, posinf=0)
            yield (found.places[:, None] + gaps[:, None] * np.linspace(-2, 2, 9)).ravel()
            yield np.add.outer(found.jumps, beside).ravel()
            parts = [part for part in parts if "x" in part.uses]

    def games_at(self, places: np.ndarray) -> Games:
        *y, t = (
            places if name == self.name else np.full(len(places), self.held[name])
            for name in (*self.scenario.space.coordinate_names, "t")
        )
        return Games(self.scenario, np.reshape(y, (-1, len(places))).astype(float), t)

    def at(self, places: np.ndarray, per_piece: int = 1) -> RestPoints:
        games = self.games_at(distinct := places if self.name in self.uses else places[:1])
        found = at_places(self.scenario, self.free, games, per_piece)
        if distinct is places:
            return found
        copies = found.rows(np.tile(np.arange(len(found.place)), len(places)))
        return copies._replace(place=np.arange(len(places)).repeat(len(found.place)))


class WholeTrack(Track):
    """A track over a number of players, such as a group's size or a quorum. Each value is read anew."""

    @property
    def is_continuous(self) -> bool:
        return False

    def places(self, count: int) -> tuple[np.ndarray, bool]:
        if not 1 <= math.floor(self.high) - math.ceil(self.low) + 1 <= _MOST_WHOLE_VALUES:
            raise Mistake(
                "range", f"must hold from 1 to {_MOST_WHOLE_VALUES} whole numbers, since {self.name} is one"
            )
        return np.arange(math.ceil(self.low), math.floor(self.high) + 1.0), True

    def at(self, places: np.ndarray, per_piece: int = 1) -> RestPoints:
        parts = []
        with progress.stage("finding rest points", len(places), f"values of {self.name}"):
            for k, value in enumerate(places):
                scenario = load_scenario(self.scenario, {f"parameters.{self.name}": int(value)})
                found = Track(scenario, "", 0, 0, self.held, self.free).at(np.zeros(1), per_piece)
                parts.append(found._replace(place=found.place + k))
                progress.advance()
        return joined(parts)


def over_parameter(
    scenario: Scenario,
    name: str,
    low: float,
    high: float,
    held: Mapping[str, float],
    fixed: Collection[str] = (),
) -> Track:
    """The game is read again with the parameter as one more variable, so that those made from it follow.

    So are the changes of the variables that are not `fixed`.
    """
    if name in scenario.whole_parameters:
        return WholeTrack(scenario, name, low, high, held)
    space = replace(
        scenario.space, variables=(*scenario.space.variables, Variable(name, low, high, is_column=True))
    )
    reader = Reader(space, scenario.document)
    for label, field in scenario.fields.items():
        reader.add_field(label, field)
    others = reader.define(
        {key: entry for key, entry in scenario.document["parameters"].items() if key != name}
    )
    game = scenario.game.with_formulas(lambda entry: reader.attempt(reader.formula, entry.key, entry.text))
    others |= reader.learn_game(game if all(game.formulas()) else None)
    following = {
        key for key, f in others.items() if not f or len(scenario.space.coordinates) in axes_read([f.node])
    }
    marks = [
        keys.get(k)
        for keys in scenario.document.get("fields", {}).values()
        for k in ("fill", "missing", "origin")
    ]
    if (following | {name}) & set(names_in(str(marks))):
        raise Mistake("axis", f"{name} sets how a map is read; run this for each value, with --set")
    terms = scenario.terms.unshared
    changes = {
        change: reader.attempt(reader.formula, change.drift.key, change.drift.text)
        for change in terms.each(Change)
        if not (change.variable.is_column or change.variable.values or change.variable.name in fixed)
    }
    if not all((*game.formulas(), *changes.values())):
        raise Mistake("axis", f"the game needs {name} to be a constant; run this for each value, with --set")
    for own in (change.variable.name for change in changes):
        if (following | {name}) & set(names_in(str(scenario.document["variables"][own].get("range")))):
            remedy = "give a range that holds for all its values, or run this for each, with --set"
            raise Mistake("axis", f"{name} sets variables.{own}.range; {remedy}")
    terms = Terms(
        tuple(
            replace(t, drift=changes[t]) if isinstance(t, Change) and t in changes else t
            for t in terms.declared
        )
    )
    finite = (replace(term, infinite_game=game) for term in scenario.terms.each(Population))
    widened = replace(scenario, space=space, terms=terms.but(game, *finite))
    if low.is_integer() and high.is_integer() and _is_a_quorum(widened):
        return WholeTrack(scenario, name, low, high, held)
    return Track(widened, name, low, high, held)


def _is_a_quorum(scenario: Scenario) -> bool:
    """Return whether the last axis is compared with a number of players in a group, as M is in k + 1 >= M."""
    axis, nodes = Node("y", index=len(scenario.space.coordinates) - 1), list(walk(game_nodes(scenario)))
    whole, has_axis = {axis}, {axis}
    for node in nodes:
        if has_axis.intersection(node.args):
            has_axis.add(node)
        is_sum = node.op in ("+", "-", "negate") and whole.issuperset(node.args)
        if is_sum or (node.op in ("number", "parameter") and float(node.value).is_integer()):
            whole.add(node)
    tests = [node for node in walk(p for node in nodes for p in averaged_in(node)) if node.op in CONDITIONS]
    return any(test in has_axis and whole.issuperset(test.args) for test in tests)
