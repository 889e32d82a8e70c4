"""What became of `initial.mutant` in the replicates."""

import math
from collections.abc import Mapping

import pandas as pd

from metapop.results.standard_errors import least_error
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero
from metapop.scenario.base.terms import Mutant

# An infinite subpopulation never quite loses a strategy.
_ALL_BUT_GONE = 1e-12


def mutant_of(scenario: Scenario) -> str | None:
    return next((scenario.strategies[term.strategy] for term in scenario.terms.each(Mutant)), None)


def is_fate_final(scenario: Scenario) -> bool:
    """Return False if mutation or revision in its role can bring back a strategy that is gone."""
    (term,) = scenario.terms.each(Mutant)
    role, population = scenario.game.role_of(term.strategy), scenario.population
    has_jumps = any(pair.source in role.own and not is_zero(pair.rate) for pair in scenario.terms.jumps.pairs)
    return not (role.has_inflow or has_jumps or (population and population.mutation))


def fates(replicates: pd.DataFrame, mutant: str) -> pd.DataFrame:
    """Return by time the shares of replicates in which it is `fixed` in its role, `lost` and `undecided`."""
    frequencies = replicates[f"{mutant}_mean"]
    each = pd.DataFrame({"fixed": frequencies > 1 - _ALL_BUT_GONE, "lost": frequencies < _ALL_BUT_GONE})
    return each.assign(undecided=~each.any(axis=1)).groupby(replicates["time"]).mean()


def error_of_fixed(shares: Mapping[str, float], replicates: int) -> float:
    if (fixed := shares["fixed"]) in (0, 1):
        return least_error(1, replicates, replicates - 1)
    return math.sqrt(fixed * (1 - fixed) / (replicates - 1))
