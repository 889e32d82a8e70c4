"""Reading a scenario's formulas again: for finite subpopulations, or for new values of its parameters."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import cache
from graphlib import TopologicalSorter
from typing import Any

from metapop.errors import MOST_MISTAKES, scenario_error
from metapop.formulas.expression import EVENTS, Formula, Node
from metapop.formulas.groups import Pool
from metapop.formulas.parser import calls_fitness, names_in
from metapop.formulas.rounding import with_exact_ties
from metapop.scenario.base.entries import Reader
from metapop.scenario.base.generator import Terms
from metapop.scenario.base.roles import NO_BASELINE, Role
from metapop.scenario.base.terms import Game, Population
from metapop.scenario.base.unchecked import formulas_in
from metapop.scenario.scenario import Scenario


def on_counts(scenario: Scenario) -> Scenario:
    """Read the formulas again, for a scenario that was read as if its subpopulations were infinite."""
    game, population = scenario.game, scenario.population
    assert population
    everybody, others = pool_of(scenario), [pool_of(scenario, but_one_of=role) for role in game.roles]
    baselines = [with_exact_counts(role.baseline) for role in game.roles]
    at_x = game.with_formulas(with_exact_counts).with_baselines(baselines)
    # The baseline is the same for all, and so is taken at x.
    bare = game.with_baselines([NO_BASELINE] * len(baselines)).roles
    roles = (
        r.with_formulas(_reread(scenario, r.formulas(), pool)) for r, pool in zip(bare, others, strict=True)
    )
    played = replace(game, roles=tuple(roles)).with_baselines(baselines)
    rest = scenario.terms.but(without=(Game, Population)).declared
    formulas = [*(formula for term in rest for formula in term.formulas()), *scenario.observables.values()]
    again = _reread(scenario, formulas, everybody)
    terms = Terms(
        tuple(term.with_formulas(again) if term in rest else term for term in scenario.terms.declared)
    )
    terms = terms.but(at_x, replace(population, played_game=played, infinite_game=game))
    observables = {name: again(formula) for name, formula in scenario.observables.items()}
    refusals = dict.fromkeys(str(one) for pool in (*others, everybody) if pool for one in pool.refusals)
    return replace(
        scenario,
        terms=terms,
        observables=observables,
        refusals=(*scenario.refusals, *refusals)[:MOST_MISTAKES],
    )


def formula_in(scenario: Scenario, key: str, text: str) -> Formula:
    """Read a further formula with this scenario's names, as an observable could have."""
    pool = pool_of(scenario)
    reader = reader_for(scenario, [text], pool)
    formula = reader.attempt(reader.formula, key, text, EVENTS)
    if mistakes := reader.mistakes + (pool.refusals if pool else []):
        raise scenario_error(scenario.source, mistakes)
    return with_exact_counts(formula) if scenario.population else formula


def pool_of(scenario: Scenario, but_one_of: Role | None = None) -> Pool | None:
    """Return the pool from which groups are drawn, or None if they are drawn with replacement."""
    if not (population := scenario.population) or population.self_interaction:
        return None
    pairs = zip(population.sizes, scenario.game.roles, strict=True)
    return Pool(tuple(size - (role is but_one_of) for size, role in pairs))


def with_exact_counts(formula: Formula) -> Formula:
    if "x" not in formula.node.uses:
        return formula
    return replace(formula, node=with_exact_ties(formula.node, lambda node: "x" in node.uses))


def reader_for(scenario: Scenario, texts: Iterable[str], pool: Pool | None) -> Reader:
    """Return a reader with the scenario's names. Only parameters that these texts need draw from the pool."""
    reader = Reader(scenario.space, scenario.document, pool)
    reader.learn_game(scenario.game)
    for name, field in scenario.fields.items():
        reader.add_field(name, field)
    parameters, needed = scenario.parameters, read_by(scenario, texts)
    for name in parameters.keys() - needed:
        reader.add_name(name, parameters[name].node)
    reader.define({name: parameter.text for name, parameter in parameters.items() if name in needed})
    return reader


def definitions(scenario: Scenario, names: Iterable[str]) -> dict[str, Node]:
    """Read those of these parameters again that are constant: each is a leaf, and hides its definition."""
    reader, own = reader_for(scenario, (), None), scenario.parameters
    return {name: reader.formula("", own[name].text).node for name in names if own[name].node.is_constant}


def _read_in(scenario: Scenario, text: str) -> set[str]:
    """Return the parameters that a formula names, and those of the game if it calls fitness()."""
    roles = scenario.game.roles if calls_fitness(text) else ()
    texts = [text, *(formula.text for role in roles for formula in (*role.entries, role.baseline))]
    return scenario.parameters.keys() & {name for text in texts for name in names_in(text)}


def needs_of(scenario: Scenario) -> dict[str, set[str]]:
    """Return the parameters that each one reads itself. Each comes after those."""
    needs = {name: _read_in(scenario, f.text) for name, f in scenario.parameters.items()}
    return {name: needs[name] for name in TopologicalSorter(needs).static_order()}


def read_by(scenario: Scenario, texts: Iterable[str]) -> set[str]:
    """Return the parameters that these formulas read, directly or through others."""
    found = set().union(*(_read_in(scenario, text) for text in texts))
    for name, needs in reversed(needs_of(scenario).items()) if found else ():
        found |= needs if name in found else set()
    return found


def fixed_by(scenario: Scenario, document: Mapping[str, Any], but: Collection[str]) -> set[str]:
    """Return the parameters that must be whole, or that other sections read, and all that those need."""
    others = {key: entry for key, entry in document.items() if key not in but}
    return read_by(scenario, [*scenario.whole_parameters, *formulas_in(others)])


def _reread(
    scenario: Scenario, formulas: Iterable[Formula], pool: Pool | None
) -> Callable[[Formula], Formula]:
    """Return a function that reads any of these formulas again, with groups from the pool."""
    reader = reader_for(scenario, (formula.text for formula in formulas if "x" in formula.node.uses), pool)

    @cache
    def again(formula: Formula) -> Formula:
        if "x" not in formula.node.uses:
            return formula
        return with_exact_counts(reader.formula(formula.key, formula.text, EVENTS))

    return again
