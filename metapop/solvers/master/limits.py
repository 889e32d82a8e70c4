"""What is too large to solve, said before it is allocated."""

from bisect import bisect_right

from metapop.errors import Mistake
from metapop.scenario import Scenario
from metapop.scenario.base.terms import Population
from metapop.solvers.common.lattice import count_of_moves, count_of_states

MOST_STATES = 2_100_000
# Of a sparse matrix.
MOST_ENTRIES, _MOST_MOVES = 50_000_000, 15_000_000
# Wright-Fisher with over three strategies has a full matrix.
_MOST_IN_FULL = 25_000
SIMULATE = "simulate with `metapop run`"


def population_of(scenario: Scenario) -> Population:
    assert scenario.population
    return scenario.population


def fits(scenario: Scenario, size: int, chains: int = 1) -> bool:
    d = len(scenario.strategies)
    states = count_of_states(size, d)
    if chains * states > MOST_STATES:
        return False
    if population_of(scenario).has_generations:
        return d <= 3 or chains * states**2 <= _MOST_IN_FULL**2
    return chains * count_of_moves(size, d) <= _MOST_MOVES


def check_size(scenario: Scenario, chains: int = 1) -> None:
    size, d = population_of(scenario).size, len(scenario.strategies)
    if fits(scenario, size, chains):
        return
    most = 1 + bisect_right(range(2, size), False, key=lambda smaller: not fits(scenario, smaller, chains))
    states = count_of_states(size, d)
    count = f"{states:,}" if states < 10**15 else f"over 10^{len(str(states)) - 1}"
    remedies = [f"lower it to {most:,}"] * (most >= 2) + ["give initial.y as one point"] * (chains > 1)
    raise Mistake(
        "population.size",
        f"{size:,} individuals of {d} strategies have {count} states"
        f"{f' at each of {chains:,} starts' * (chains > 1)}, too many for the master equation; "
        f"{', or '.join([*remedies, SIMULATE])}",
    )


def too_long() -> Mistake:
    return Mistake(
        "run.duration",
        f"the master equation would take hours to get that far; shorten it, lower population.size, "
        f"or {SIMULATE}",
    )
