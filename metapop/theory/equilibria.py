"""How the rest points of selection change along an axis."""

from collections import Counter
from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import pandas as pd

from metapop.errors import Mistake
from metapop.formulas.borders import borders_along
from metapop.formulas.expression import Node, walk
from metapop.scenario import Scenario
from metapop.theory.rest_points import RestPoints, is_linear, rest_points

# By whether the game is linear. There are 2^d - 1 faces to search.
_MOST_STRATEGIES = {True: 10, False: 5}
_MOST_STRATEGIES_FOR_A_CURVE = {True: 6, False: 3}
_POSITIONS = 401
_SECTIONS, _ROUNDS = 16, 7
# Changes closer together than this share of the range are one.
_APART = 2e-5
_MOST_CHANGES = 400
_BESIDE_A_BORDER = 1e-8

# The face, the class and the isolation of each rest point at a position.
Pattern = tuple[tuple[int, str, bool], ...]


def scan_axis(scenario: Scenario, axis: str, held: Mapping[str, float]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rest points over the range of an axis, and where they change. `held` has `t` and all other axes."""
    if len(scenario.strategies) > (most := _MOST_STRATEGIES[is_linear(scenario)]):
        raise Mistake(
            "game.strategies", f"are too many to search for rest points; this kind of game may have {most}"
        )
    scan, window = _Scan(scenario, axis, held), scenario.axes[scenario.axis_names.index(axis)]
    places = scan.places(window.low, window.high, _POSITIONS)
    if not len(scan.at(places).position):
        raise Mistake(
            f"game.{'payoff' if scenario.game.payoff else 'fitness'}",
            "is not finite anywhere in space.range; move the range",
        )
    brackets = scan.changes(places)
    width = _APART * (window.high - window.low)
    at_a_change = (
        (places[:, None] > brackets[:, 0] - width) & (places[:, None] < brackets[:, 1] + width)
    ).any(axis=1)
    places = np.union1d(places[~at_a_change], brackets)
    changes = [
        (
            (low + high) / 2,
            _describe(scenario, Counter(below) - Counter(above)),
            _describe(scenario, Counter(above) - Counter(below)),
        )
        for (low, high), below, above in zip(brackets, *map(scan.patterns, brackets.T), strict=True)
    ]
    headings = pd.Index([axis, *(free_heading(scenario, name) for name in ("below", "above"))])
    return _table(scenario, axis, places, scan.at(places), brackets.mean(axis=1)), pd.DataFrame(
        changes, columns=headings
    )


def stable_curve(scenario: Scenario, low: float, high: float, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Positions on the first axis and stable frequencies there, with NaN between branches.

    Empty if the game is large, or if it depends on another axis too.
    """
    d, axis = len(scenario.strategies), scenario.axis_names[0]
    if d > _MOST_STRATEGIES_FOR_A_CURVE[is_linear(scenario)] or game_uses(scenario) - {axis, "t"}:
        return np.empty(0), np.empty((0, d))
    scan = _Scan(scenario, axis, dict.fromkeys(scenario.axis_names, 0.0) | {"t": t})
    places = scan.places(low, high, _POSITIONS if is_linear(scenario) else 101)
    found = scan.at(places)
    position, x = (column[found.stability == "stable"] for column in (found.position, found.x))
    branches: list[list[int]] = []
    growing: list[list[int]] = []
    for row in range(len(x)):
        growing = [rows for rows in growing if position[rows[-1]] >= position[row] - 1]
        gaps = [
            np.abs(x[rows[-1]] - x[row]).max() + (position[rows[-1]] == position[row]) for rows in growing
        ]
        if min(gaps, default=1) < 0.15:
            growing[int(np.argmin(gaps))].append(row)
        else:
            branches.append([row])
            growing.append(branches[-1])
    rows = [row for branch in branches for row in (*branch, -1)]
    return np.append(places[position], np.nan)[rows], np.vstack([x, np.full(d, np.nan)])[rows]


def _game_nodes(scenario: Scenario) -> list[Node]:
    return [f.node for row in (*scenario.game.payoff, scenario.game.fitness) for f in row]


def game_uses(scenario: Scenario) -> set[str]:
    leaves = list(walk(_game_nodes(scenario)))
    return {scenario.axis_names[n.index] if n.op == "y" else "t" for n in leaves if n.op in ("y", "t")}


class _Scan:
    def __init__(self, scenario: Scenario, axis: str, held: Mapping[str, float]) -> None:
        self._scenario, self._axis, self._held = scenario, axis, held

    def places(self, low: float, high: float, count: int) -> np.ndarray:
        """Evenly spaced, and on both sides of each border on a map, so that no class is passed over."""
        names = self._scenario.axis_names
        window = [(low, high) if name == self._axis else (self._held[name],) * 2 for name in names]
        borders = borders_along(_game_nodes(self._scenario), names.index(self._axis), window)
        beside = np.add.outer(borders, np.array([-1, 1]) * _BESIDE_A_BORDER * (high - low))
        return np.union1d(np.linspace(low, high, count), beside.clip(low, high))

    def at(self, places: np.ndarray) -> RestPoints:
        y = [
            places if name == self._axis else np.full(len(places), self._held[name])
            for name in self._scenario.axis_names
        ]
        return rest_points(self._scenario, np.array(y, float), self._held["t"])

    def patterns(self, places: np.ndarray) -> list[Pattern]:
        if not len(places):
            return []
        found = self.at(places)
        kinds = list(
            zip(found.face.tolist(), found.stability.tolist(), found.is_isolated.tolist(), strict=True)
        )
        edges = np.searchsorted(found.position, np.arange(len(places) + 1))
        return [tuple(sorted(kinds[first:end])) for first, end in pairwise(edges)]

    def changes(self, places: np.ndarray) -> np.ndarray:
        """Narrow (low, high) pairs, whose ends have different patterns."""
        width, rows = places[-1] - places[0], places[None]
        for _ in range(_ROUNDS + 1):
            patterns = self.patterns(rows.ravel())
            differs = np.array([a != b for a, b in pairwise([*patterns, ()])], bool).reshape(rows.shape)[
                :, :-1
            ]
            low, high = rows[:, :-1][differs], rows[:, 1:][differs]
            if len(low) > _MOST_CHANGES or not len(low):
                break
            rows = np.linspace(low, high, _SECTIONS + 1, axis=1)
        first = np.flatnonzero(np.append(True, low[1:] - high[:-1] > _APART * width))[: len(low)]
        brackets = np.column_stack([low[first], high[np.append(first[1:], len(low))[: len(first)] - 1]])
        below, above = (self.patterns(side) for side in brackets.T)
        # One at the very end of the range shows only that a rate is 0 there.
        inner = (brackets[:, 1] > places[0] + _APART * width) & (brackets[:, 0] < places[-1] - _APART * width)
        return brackets[inner & np.array([a != b for a, b in zip(below, above, strict=True)], bool)]


def free_heading(scenario: Scenario, heading: str) -> str:
    """A heading that no strategy or axis has."""
    while heading in scenario.state_names:
        heading += "_"
    return heading


def _face_name(scenario: Scenario, face: int) -> str:
    return " + ".join(name for k, name in enumerate(scenario.strategies) if face >> k & 1)


def _describe(scenario: Scenario, kinds: Counter[tuple[int, str, bool]]) -> str:
    return (
        "; ".join(
            f"{_face_name(scenario, face)} {stability}" for face, stability, _ in sorted(kinds.elements())
        )
        or "none"
    )


def _table(
    scenario: Scenario, axis: str, places: np.ndarray, found: RestPoints, changes: np.ndarray
) -> pd.DataFrame:
    keys = pd.DataFrame(
        {
            "regime": np.searchsorted(changes, places[found.position]),
            "face": found.face,
            "class": found.stability,
        }
    )
    keys["rank"] = keys.groupby([found.position, "face", "class"]).cumcount()
    columns = {
        "present": [_face_name(scenario, face) for face in found.face],
        "stability": found.stability,
        "growth_rate": found.growth,
        "isolated": found.is_isolated,
        "branch": keys.groupby(list(keys)).ngroup(),
    }
    state = {axis: places[found.position], **dict(zip(scenario.strategies, found.x.T, strict=True))}
    return pd.DataFrame(
        state | {free_heading(scenario, heading): values for heading, values in columns.items()}
    )
