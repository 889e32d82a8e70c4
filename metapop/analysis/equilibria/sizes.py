"""How large a game the search for rest points takes."""

from metapop.analysis.equilibria.games import is_linear
from metapop.errors import Mistake
from metapop.scenario import Scenario

# A linear game has a solve for each face: so many strategies in a role, and in all.
_MOST_IN_A_ROLE, _MOST_IN_ALL = 10, 12
# Any other has boxes in this many dimensions.
_MOST_DIMENSIONS = 4


def check_size(scenario: Scenario) -> None:
    counts = list(map(len, scenario.space.spans))
    if is_linear(scenario):
        is_small, most = max(counts) <= _MOST_IN_A_ROLE and sum(counts) <= _MOST_IN_ALL, _MOST_IN_A_ROLE
        limit = f"{most} in a role and {_MOST_IN_ALL} in all" if len(counts) > 1 else f"{most}"
    else:
        is_small = sum(counts) <= (most := _MOST_DIMENSIONS + len(counts))
        limit = f"{most}" + f" in its {len(counts)} roles together" * (len(counts) > 1)
    if not is_small:
        raise Mistake(
            "game.strategies" if len(counts) == 1 else "game",
            f"{'are too many' if len(counts) == 1 else 'has too many strategies'} to search for rest points; "
            f"this kind of game may have {limit}",
        )
