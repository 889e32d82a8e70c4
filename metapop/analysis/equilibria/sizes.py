"""How large a game the search for rest points takes."""

from collections.abc import Sequence

from metapop.analysis.equilibria.games import is_linear, is_moved
from metapop.errors import Mistake
from metapop.formulas.expression import degree_in_x
from metapop.scenario import Scenario

# A linear game has a solve for each face: so many strategies in a role, and in all.
_MOST_IN_A_ROLE, _MOST_IN_ALL = 10, 12
# Any other has boxes in so many dimensions; more at one place, if it is a game of several parties.
_MOST_DIMENSIONS, _MOST_OF_PARTIES = 4, 6
# So many strategies in all at one place, if only logit or a mutator keeps it from being linear.
_MOST_MOVED = 10
# So many dimensions at one place, with variables.
_MOST_JOINT = 6


def takes_joint(scenario: Scenario, free: Sequence[str]) -> bool:
    """Return whether the search is quick enough to be made unasked."""
    return scenario.space.logits + len(free) <= _MOST_DIMENSIONS


def check_size(scenario: Scenario, is_followed: bool, free: Sequence[str] = ()) -> None:
    """`is_followed` says whether the game is looked at in many places, and `free` what moves with it."""
    most = _MOST_DIMENSIONS if is_followed else _MOST_JOINT
    if free and (count := scenario.space.logits + len(free)) > most:
        fault = f"with {', '.join(free)} there are {count} dimensions, and joint rest points take {most}"
        fault += f", or {_MOST_JOINT} if nothing varies" * is_followed
        raise Mistake("at", f"{fault}; hold a variable at a value, as in --at {free[-1]}=1")
    game, counts = scenario.terms.infinite_game, list(map(len, scenario.space.spans))
    remedy = "leave some out, or simulate it from several starts"
    if is_linear(scenario):
        is_small = max(counts) <= _MOST_IN_A_ROLE and sum(counts) <= _MOST_IN_ALL
        limit = f"{_MOST_IN_A_ROLE}" + f" in a role and {_MOST_IN_ALL} in all" * (len(counts) > 1)
    else:
        degree = degree_in_x(game.fitness_nodes())
        most = at_one_place = len(counts) + _MOST_DIMENSIONS
        # With a mutator the BNN rule may rest anywhere on any face.
        if degree <= 1 and not any(role.dynamics == "bnn" and role.mutator for role in game.roles):
            at_one_place = max(most, _MOST_MOVED)
        elif degree < len(counts) and not any(map(is_moved, game.roles)):
            at_one_place = len(counts) + _MOST_OF_PARTIES
        most = most if is_followed else at_one_place
        is_small, limit = sum(counts) <= most, f"{most}" + " in all" * (len(counts) > 1)
        limit += f", or {at_one_place} if nothing varies" * (at_one_place > most)
        if sum(counts) <= at_one_place:
            remedy = "give what varies one value at a time, with --set, and no --axis"
    if not is_small:
        key, fault = (
            ("game.strategies", "are too many") if len(counts) == 1 else ("game", "has too many strategies")
        )
        raise Mistake(
            key, f"{fault} to search for rest points, as this kind of game may have {limit}; {remedy}"
        )
