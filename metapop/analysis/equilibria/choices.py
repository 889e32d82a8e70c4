"""Games that stand in for the scenario's in the search for rest points."""

from dataclasses import replace
from functools import partial

import numpy as np

from metapop.analysis.equilibria.games import Games
from metapop.formulas.expression import Formula, Node, row_times_x, with_frequencies
from metapop.scenario.base.roles import Role

_CHOOSING = ("logit", "best-response")


def in_choices(games: Games) -> Games:
    """Return the game in terms of what players choose, b, where a mutator then makes that x = b Q.

    Under logit and best response b follows the same rule with no mutator, at the fitness f(b Q).
    """
    if not any(role.mutator and role.dynamics in _CHOOSING for role in games.roles):
        return games
    played = _played(games)

    def changed(role: Role) -> Role:
        fitness = tuple(Formula(role.key, "", node) for node in role.fitness_nodes())
        role = replace(
            role, payoff=(), fitness=fitness, mutator=() if role.dynamics in _CHOOSING else role.mutator
        )
        return role.with_formulas(lambda f: replace(f, node=with_frequencies(f.node, played)))

    return Games(replace(games.game, roles=tuple(map(changed, games.roles))), games.at.y, games.at.t)


def as_played(games: Games, choices: np.ndarray, place: np.ndarray) -> np.ndarray:
    return games.at.values(_played(games), choices, place)


def bare(games: Games) -> Games:
    """Return the same fitness under selection alone, by which Nash equilibria and ESS are judged."""
    roles = tuple(replace(role, dynamics="replicator", mutator=()) for role in games.roles)
    return Games(replace(games.game, roles=roles), games.at.y, games.at.t)


def by_mutation(games: Games) -> list[tuple[np.ndarray, Games]]:
    """Return the places at which nobody mutates, and the others, each with its game. Empty if all mutate.

    Without the mutator, a matrix's sets of rest points are found by linear algebra and not by probing.
    """
    errors = [
        q.node for r in games.roles for i, row in enumerate(r.mutator) for q in (*row[:i], *row[i + 1 :])
    ]
    if not errors or any("x" in node.uses for node in errors):
        return []
    is_exact = ~games.probed(partial(games.at.values, errors), games.whole.centre[None]).any(axis=(1, 2))
    exact = replace(games.game, roles=tuple(replace(role, mutator=()) for role in games.roles))
    return [
        (np.flatnonzero(at), Games(game, games.at.y[:, at], games.at.t[at]))
        for at, game in ((is_exact, exact), (~is_exact, games.game))
        if is_exact.any() and at.any()
    ]


def _played(games: Games) -> list[Node]:
    nodes = [Node("x", index=k) for k in range(games.strategies)]
    for role in (role for role in games.roles if role.dynamics in _CHOOSING):
        for k, column in zip(role.own, zip(*role.mutator, strict=True), strict=False):
            nodes[k] = row_times_x((q.node for q in column), role.own.start)
    return nodes
