"""Joint rest points: of the frequencies, and of the coordinates that move with them. Noise is left out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from metapop.analysis.equilibria.games import Games
from metapop.analysis.equilibria.points import RestPoints, joined, judge, rest_points
from metapop.analysis.equilibria.sizes import check_size
from metapop.analysis.joint.stretches import Stretch, stretches_of
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.expression import Formula, Node, with_nodes
from metapop.scenario import Scenario

# A set that comes so near to the end of a stretch reaches it.
_AT_THE_END = 1e-5
# Of a 0 inside a stretch, as a share of the usual size.
_ROUNDING = 1e-14
_PROBES = 8


def joint_rest_points(
    scenario: Scenario, free: Sequence[str], held: Mapping[str, float], per_piece: int = 9
) -> RestPoints:
    """Return the rest points of the frequencies `x` and the `free` coordinates `y`, with their `stability`.

    `held` has `t` and the other coordinates. A line gives `per_piece` points, and may end at infinity.
    Those of an axis are sought within its range.
    """
    check_size(scenario, is_followed=False, free=free)
    y = np.array([[0.0 if name in free else held[name]] for name in scenario.space.coordinate_names])
    return at_places(scenario, free, Games(scenario, y, held.get("t", 0.0)), per_piece)


def drifts_of(scenario: Scenario) -> dict[str, Formula]:
    return dict(zip(scenario.space.coordinate_names, scenario.unshared.motion.drift, strict=True))


def at_places(scenario: Scenario, free: Sequence[str], games: Games, per_piece: int) -> RestPoints:
    """Return them at each place of the `games`. A `face` has two more bits for each free coordinate."""
    if not free:
        return rest_points(games, per_piece)
    rows, drifts = list(map(scenario.space.coordinate_names.index, free)), drifts_of(scenario)
    ranges = (stretches_of(scenario.space.coordinates[k], _stays_at_zero(scenario, k)) for k in rows)
    with np.errstate(all="ignore"):
        return joined(
            _within(games, dict(zip(rows, cell, strict=True)), [drifts[name] for name in free], per_piece)
            for cell in product(*ranges)
        )


def _stays_at_zero(scenario: Scenario, row: int) -> bool:
    random, space = np.random.default_rng(0), scenario.space
    x = np.vstack([random.dirichlet(np.ones(len(own)), _PROBES).T for own in space.spans])
    y = np.array([random.uniform(*axis.window, _PROBES) for axis in space.coordinates])
    y[row] = 0
    point = Evaluator(x=x, y=y, t=random.uniform(0, scenario.run.duration, _PROBES))
    return not np.any(np.abs(point(scenario.unshared.motion.drift[row].node)) > 0)


def _within(games: Games, cell: dict[int, Stretch], drifts: list[Formula], per_piece: int) -> RestPoints:
    """Search one stretch or end of each coordinate, given by its row."""
    d, stretches = games.strategies, list(cell.values())
    firsts = range(d, d + 2 * len(cell), 2)
    charts = {
        Node("y", index=row): cell[row].chart(first)[0] for first, row in zip(firsts, cell, strict=True)
    }
    roles = (*games.roles, *map(Stretch.role, stretches, firsts, drifts))
    roles = tuple(role.with_formulas(lambda f: replace(f, node=with_nodes(f.node, charts))) for role in roles)
    joint = Games(replace(games.game, roles=roles), games.at.y, games.at.t)
    found = rest_points(joint, per_piece)

    y = joint.at.values(list(charts.values()), found.x, found.place)
    held = games.at.y[:, found.place]
    held[list(cell)] = y.T
    where = sum(stretch.where << first for first, stretch in zip(firsts, stretches, strict=True))
    is_at_end = (found.dimension > 0)[:, None] & (
        np.minimum(found.x[:, d::2], found.x[:, d + 1 :: 2]) < _AT_THE_END
    )
    for k, stretch in enumerate(stretches):
        if stretch.low < 0 < stretch.high:
            y[np.abs(y[:, k]) < _ROUNDING * stretch.size, k] = 0
        y[:, k] = np.where(is_at_end[:, k], np.take(stretch.course, found.x[:, d + 2 * k] > 0.5), y[:, k])
    found = found._replace(x=found.x[:, :d], face=found.face % 2**d, y=y)
    if len(y):
        # Of the game as it is there.
        judge(Games(games.game, held, games.at.t[found.place]), found._replace(place=np.arange(len(y))))
    return found._replace(face=found.face + where)
