"""Which variables move with the frequencies in the search for rest points."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from metapop.analysis.equilibria.games import Games, game_uses
from metapop.analysis.joint.points import at_places, drifts_of
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.expression import axes_read
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero


def moving_variables(scenario: Scenario, held: Collection[str]) -> list[str]:
    """Return the continuous ones that can come to rest. One that follows the time alone cannot."""
    drifts = drifts_of(scenario)
    return [
        name
        for name in (variable.name for variable in scenario.space.own_variables)
        if not (name in held or is_zero(drifts[name]) or drifts[name].node.uses & {"x", "y", "t"} == {"t"})
    ]


def runaways(scenario: Scenario, free: Sequence[str], games: Games) -> list[str]:
    """Return those that grow without bound at some rest point of the others, which they do not affect.

    The variables that follow from them are among them. `games` has the starts of all.
    """
    names, drifts = scenario.space.coordinate_names, drifts_of(scenario)
    reads = {name: {names[k] for k in axes_read([drifts[name].node])} for name in free}

    def sources(first: Iterable[str]) -> set[str]:
        found = set(first).intersection(free)
        for _ in free:
            found |= {other for name in found for other in reads[name] if other in free}
        return found

    left = list[str]()
    for name in free:
        following = [other for other in free if name in sources([other])]
        is_fed_back = name in sources([*game_uses(scenario), *reads[name] - {name}])
        others = [other for other in free if other not in (*left, *following)]
        if not (is_fed_back or name in left) and _runs_away(scenario, name, others, games):
            left += following
    return [name for name in free if name in left]


def _runs_away(scenario: Scenario, name: str, others: Sequence[str], games: Games) -> bool:
    row, *rows = map(scenario.space.coordinate_names.index, (name, *others))
    axis = scenario.space.coordinates[row]
    if np.isfinite([axis.low, axis.high]).all():
        return False
    found = at_places(scenario, others, games, 3)
    y = games.at.y[:, found.place]
    y[rows] = found.y.T
    way = np.sign(Evaluator(x=found.x.T, y=y, t=games.at.t[found.place])(drifts_of(scenario)[name].node))
    is_open = np.isinf(np.where(way > 0, axis.high, axis.low)) & (np.abs(way) > 0)
    if not is_open.any():
        return False
    # By (joint rest point, that of the others): whether it would stop there.
    joint = at_places(scenario, [*others, name], games, 3)
    faces = joint.face % 2 ** (games.strategies + 2 * len(others))
    stops = (found.place == joint.place[:, None]) & (found.face == faces[:, None])
    stops &= np.sign(joint.y[:, -1:] - y[row]) == way
    return bool((is_open & ~stops.any(axis=0)).any())
