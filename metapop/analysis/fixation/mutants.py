"""How often mutants come to a pure subpopulation: one at birth, or several in one of the paper's jumps."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from metapop.dynamics.coefficients import Coefficients
from metapop.dynamics.jumps import CANCELLED, NEGATIVE
from metapop.errors import Mistake
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero


class Mutants(NamedTuple):
    """Arrays are by (resident, invader)."""

    # Of one mutant of a given strategy. It is 1 in a scenario without mutation, since only ratios count.
    single_rate: float
    jump_rates: np.ndarray
    # γ, and 0 where no jump comes.
    fractions: np.ndarray
    # The residents that make no jump because their fitness is negative.
    clipped: list[str]


def mutants_at(scenario: Scenario, held: Mapping[str, float]) -> Mutants:
    assert scenario.population
    d, population, clipped = len(scenario.strategies), scenario.population, {}
    rates, fractions = np.zeros((2, d, d))
    y = [held[name] for name in scenario.space.coordinate_names]
    pure = [Coefficients(scenario, list(x), y, held["t"]) for x in np.eye(d)]
    for pair in (pair for pair in scenario.terms.jumps.pairs if not is_zero(pair.rate)):
        at, name, link = pure[pair.source], scenario.strategies[pair.source], (pair.source, pair.target)
        fitness = float(at.full_fitness[pair.source])
        rate, fraction = (float(at.value(formula.node)) for formula in (pair.rate, pair.fraction))
        for key, value, is_sound, allowed in (
            (scenario.game.key, fitness, np.isfinite(fitness), "finite"),
            (pair.rate.key, rate, NEGATIVE <= rate < np.inf, "finite, and 0 or more,"),
            (pair.fraction.key, fraction, 0 <= fraction <= 1, "from 0 to 1"),
        ):
            if not is_sound:
                remedy = f"keep it {allowed} with min(...), max(...) or where(...)"
                raise Mistake(key, f"is {value:.4g} where all are {name}; {remedy}")
        # What is 0 on paper must be neither an error nor a rate.
        if rate > 0 and abs(fitness) > CANCELLED * abs(at.value(scenario.game.baseline.node)):
            if fitness > 0:
                rates[link], fractions[link] = rate * fitness, fraction
            elif rate * fitness < NEGATIVE:
                clipped[name] = fitness
    if clipped and scenario.terms.jumps.negative_fitness != "clip":
        name = min(clipped, key=clipped.__getitem__)
        raise Mistake(
            "mutation.negative_fitness",
            f"{name} has the negative fitness {clipped[name]:.4g} where all play it, so no jump comes; "
            f'add more than {-clipped[name]:.4g} to game.baseline, or choose "clip" for a rate of 0',
        )
    mutates = population.mutation or scenario.terms.jumps.happens
    return Mutants(
        population.size * population.mutation / (d - 1) if mutates else 1, rates, fractions, list(clipped)
    )
