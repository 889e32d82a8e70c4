"""How often mutants come to a pure subpopulation: one at birth, or several in one of the paper's jumps."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from metapop.analysis.fixation.pure_states import Link, PureStates
from metapop.dynamics.coefficients import Coefficients
from metapop.dynamics.jumps import CANCELLED, NEGATIVE
from metapop.errors import Mistake
from metapop.formulas.arithmetic import constant_value
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero


class Mutants(NamedTuple):
    """Arrays are by (state before, state after)."""

    # Of one mutant: N Q_ij. In a scenario without mutation only their ratios count.
    single_rates: np.ndarray
    jump_rates: np.ndarray
    # γ, and 0 where no jump comes.
    fractions: np.ndarray
    # The states from which a jump is missing because its source has a negative fitness.
    clipped: list[str]


def has_own_rates(scenario: Scenario) -> bool:
    """Return whether the scenario says that some mutations are likelier than others."""
    return scenario.terms.jumps.happens or any(role.mutates for role in scenario.game.roles)


def _single_rates(scenario: Scenario, states: PureStates) -> np.ndarray:
    """Under each process, N individuals are born or picked in a generation, and Q_ij of them become j."""
    assert scenario.population
    population, roles, rates = scenario.population, scenario.game.roles, np.zeros((len(states),) * 2)
    evenly = [size / (len(role.own) - 1) for size, role in zip(population.sizes, roles, strict=True)]
    mutators = [population.with_mutator(role).mutator for role in roles]
    is_unsaid = not (population.mutation or has_own_rates(scenario))
    for link in states.links:
        if is_unsaid:
            rates[link.before, link.after] = evenly[link.role] / evenly[0]
        elif mutator := mutators[link.role]:
            first = roles[link.role].own.start
            chance = constant_value(mutator[link.resident - first][link.invader - first].node)
            rates[link.before, link.after] = population.sizes[link.role] * max(0, chance)
    return rates


def mutants_at(scenario: Scenario, states: PureStates, held: Mapping[str, float]) -> Mutants:
    rates, fractions = np.zeros((2, len(states), len(states)))
    y, rows = [held[name] for name in scenario.space.coordinate_names], np.eye(len(scenario.strategies))
    pure = [Coefficients(scenario, list(rows[list(own)].sum(axis=0)), y, held["t"]) for own in states.rows]
    pairs = {(p.source, p.target): p for p in scenario.terms.jumps.pairs if not is_zero(p.rate)}
    clipped: list[tuple[float, Link]] = []
    for link in (link for link in states.links if (link.resident, link.invader) in pairs):
        at, role = pure[link.before], scenario.game.roles[link.role]
        pair, fitness = pairs[link.resident, link.invader], float(at.full_fitness[link.resident])
        rate, fraction = (float(at.value(formula.node)) for formula in (pair.rate, pair.fraction))
        for key, value, is_sound, allowed in (
            (role.key_of_entries, fitness, np.isfinite(fitness), "finite"),
            (pair.rate.key, rate, NEGATIVE <= rate < np.inf, "finite, and 0 or more,"),
            (pair.fraction.key, fraction, 0 <= fraction <= 1, "from 0 to 1"),
        ):
            if not is_sound:
                remedy = f"keep it {allowed} with min(...), max(...) or where(...)"
                raise Mistake(key, f"is {value:.4g} where all are {states.names[link.before]}; {remedy}")
        # What is 0 on paper must be neither an error nor a rate.
        if rate > 0 and abs(fitness) > CANCELLED * abs(at.value(role.baseline.node)):
            if fitness > 0:
                rates[link.before, link.after], fractions[link.before, link.after] = rate * fitness, fraction
            elif rate * fitness < NEGATIVE:
                clipped.append((fitness, link))
    if clipped and scenario.terms.jumps.negative_fitness != "clip":
        fitness, link = min(clipped)
        against = f" against {states.name_of(link.background)}" * bool(link.background)
        raise Mistake(
            "mutation.negative_fitness",
            f"{scenario.strategies[link.resident]} has the negative fitness {fitness:.4g} where all play "
            f"it{against}, so no jump comes; add more than {-fitness:.4g} to "
            f'{scenario.game.roles[link.role].key}.baseline, or choose "clip" for a rate of 0',
        )
    names = [states.names[k] for k in sorted({link.before for _, link in clipped})]
    return Mutants(_single_rates(scenario, states), rates, fractions, names)
