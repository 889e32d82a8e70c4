"""What is too large to solve, said before it is allocated."""

from bisect import bisect_right
from collections.abc import Sequence

from metapop.errors import Mistake
from metapop.scenario import Scenario
from metapop.scenario.base.terms import Population
from metapop.scenario.workload import has_only_generations
from metapop.solvers.common.lattice import count_of_joint_states, count_of_states

MOST_STATES = 2_100_000
# Of a sparse matrix.
MOST_ENTRIES, _MOST_MOVES = 50_000_000, 15_000_000
# Wright-Fisher with roles or over three strategies has a full matrix.
_MOST_IN_FULL = 25_000
SIMULATE = "simulate with `metapop run`"


def population_of(scenario: Scenario) -> Population:
    assert scenario.population
    return scenario.population


def fits(scenario: Scenario, sizes: Sequence[int], chains: int = 1) -> bool:
    spans = scenario.space.spans
    states = count_of_joint_states(sizes, spans)
    is_full = scenario.terms.has_generations and len(scenario.strategies) > 3
    if chains * states > MOST_STATES or (is_full and chains * states**2 > _MOST_IN_FULL**2):
        return False
    moves = sum(
        d * (d - 1) * count_of_states(size - 1, d) * states // count_of_states(size, d)
        for size, d in zip(sizes, map(len, spans), strict=True)
    )
    return chains * moves <= _MOST_MOVES or has_only_generations(scenario)


def check_size(scenario: Scenario, chains: int = 1) -> None:
    sizes, spans = population_of(scenario).sizes, scenario.space.spans
    if fits(scenario, sizes, chains):
        return
    most = 1 + bisect_right(
        range(2, max(sizes)), False, key=lambda cap: not fits(scenario, [min(n, cap) for n in sizes], chains)
    )
    states = count_of_joint_states(sizes, spans)
    who = " and ".join(
        f"{n:,} individuals of {len(own)} strategies" for n, own in zip(sizes, spans, strict=True)
    )
    count = f"{states:,}" if states < 10**15 else f"over 10^{len(str(states)) - 1}"
    remedies = [f"lower it to {most:,}"] * (most >= 2) + ["give initial.y as one point"] * (chains > 1)
    raise Mistake(
        "population.size",
        f"{who} have {count} states"
        f"{f' at each of {chains:,} starts' * (chains > 1)}, too many for the master equation; "
        f"{', or '.join([*remedies, SIMULATE])}",
    )


def too_long() -> Mistake:
    return Mistake(
        "run.duration",
        f"the master equation would take hours to get that far; shorten it, lower population.size, "
        f"or {SIMULATE}",
    )
