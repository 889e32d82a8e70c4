"""What became of `initial.mutant` in the replicates."""

import math
from collections.abc import Mapping

import pandas as pd

from metapop.results.standard_errors import least_error
from metapop.scenario import Scenario
from metapop.scenario.base.terms import Mutant

# An infinite subpopulation never quite loses a strategy.
_ALL_BUT_GONE = 1e-12


def mutant_of(scenario: Scenario) -> str | None:
    return next((scenario.strategies[term.strategy] for term in scenario.terms.each(Mutant)), None)


def fates(replicates: pd.DataFrame, mutant: str) -> pd.DataFrame:
    """Return by time the shares of replicates in which it is `fixed`, `lost` and `undecided`."""
    frequencies = replicates[f"{mutant}_mean"]
    each = pd.DataFrame({"fixed": frequencies > 1 - _ALL_BUT_GONE, "lost": frequencies < _ALL_BUT_GONE})
    return each.assign(undecided=~each.any(axis=1)).groupby(replicates["time"]).mean()


def error_of_fixed(shares: Mapping[str, float], replicates: int) -> float:
    if (fixed := shares["fixed"]) in (0, 1):
        return least_error(1, replicates, replicates - 1)
    return math.sqrt(fixed * (1 - fixed) / (replicates - 1))
