"""How large a game the search for rest points takes."""

from metapop.analysis.equilibria.games import is_linear, is_moved
from metapop.errors import Mistake
from metapop.formulas.expression import degree_in_x
from metapop.scenario import Scenario

# A linear game has a solve for each face: so many strategies in a role, and in all.
_MOST_IN_A_ROLE, _MOST_IN_ALL = 10, 12
# Any other has boxes in so many dimensions; more at one place, if it is a game of several parties.
_MOST_DIMENSIONS, _MOST_OF_PARTIES = 4, 6


def check_size(scenario: Scenario, is_followed: bool) -> None:
    """`is_followed` says whether the game is looked at in many places."""
    game, counts = scenario.terms.infinite_game, list(map(len, scenario.space.spans))
    if is_linear(scenario):
        is_small = max(counts) <= _MOST_IN_A_ROLE and sum(counts) <= _MOST_IN_ALL
        limit = f"{_MOST_IN_A_ROLE}" + f" in a role and {_MOST_IN_ALL} in all" * (len(counts) > 1)
    else:
        of_parties = degree_in_x(game.fitness_nodes()) < len(counts) and not any(map(is_moved, game.roles))
        most = len(counts) + (_MOST_OF_PARTIES if of_parties and not is_followed else _MOST_DIMENSIONS)
        is_small, limit = sum(counts) <= most, f"{most}" + " in all" * (len(counts) > 1)
        limit += f", or {len(counts) + _MOST_OF_PARTIES} if nothing varies" * (of_parties and is_followed)
    if not is_small:
        key, fault = (
            ("game.strategies", "are too many") if len(counts) == 1 else ("game", "has too many strategies")
        )
        raise Mistake(key, f"{fault} to search for rest points; this kind of game may have {limit}")
