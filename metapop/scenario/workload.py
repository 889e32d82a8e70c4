"""What a run of a scenario has to compute: how many paths, drawn how, and whether its steps matter."""

from metapop.scenario.base.entries import is_zero
from metapop.scenario.base.process import Costs
from metapop.scenario.base.terms import Change, Game, Motion, Resampling, Term
from metapop.scenario.scenario import Scenario


def distinct_agents(scenario: Scenario) -> int:
    """Return how many a run computes. Where nothing is random, one stands for all."""
    return scenario.run.agents if scenario.has_spread else 1


def distinct_replicates(scenario: Scenario) -> int:
    return scenario.run.replicates if scenario.is_random else 1


def agents_to_run(scenario: Scenario) -> int:
    return scenario.run.agents * distinct_replicates(scenario)


def needs_replicates(scenario: Scenario) -> bool:
    """Return whether only the scatter of replicates gives standard errors."""
    return scenario.is_random and bool(scenario.interaction)


def is_deterministic_network(scenario: Scenario) -> bool:
    """Return whether patches differ and nothing is random, so that each one's path is its mean."""
    return scenario.network is not None and not scenario.is_random


def against_sobol(scenario: Scenario) -> str:
    """Return why Sobol points cannot help, or an empty string if they can."""
    if not scenario.is_random:
        return "nothing is random"
    if scenario.only_shares:
        return "all subpopulations have the same shared variables"
    if scenario.interaction:
        return f"with {scenario.interaction} each path depends on the others, and evening them out biases it"
    if scenario.population:
        return "the chance in finite subpopulations is spread over too many births"
    if scenario.initial.table:
        return "the scrambles would differ by their rows of the table of starts, which hides their error"
    return ""


def uses_sobol(scenario: Scenario) -> bool:
    return scenario.run.sampling == "sobol" and not against_sobol(scenario)


def has_only_generations(scenario: Scenario) -> bool:
    """Return whether subpopulations are finite, and selection in all roles acts only at whole times."""
    population = scenario.population
    return bool(population and population.has_generations) and not any(r.revises for r in scenario.game.roles)


def changes_between_events(scenario: Scenario) -> bool:
    """Return whether anything changes between the events of a finite subpopulation, interaction apart."""
    terms = scenario.terms
    # Generations take the payoffs of their own time.
    is_clocked = terms.has_jumps or not has_only_generations(scenario)
    return scenario.motion.happens or (is_clocked and any("t" in f.node.uses for f in terms.own_formulas()))


def has_exact_steps(scenario: Scenario) -> bool:
    """Return whether nothing flows, so that any steps give the same law."""
    if scenario.interaction:
        return False
    if scenario.population:
        return not changes_between_events(scenario)
    is_still = not (scenario.terms.has_jumps or scenario.motion.happens)
    return is_still and all(role.has_generations for role in scenario.game.roles)


def brings_in_strategies(scenario: Scenario) -> bool:
    """Return whether a strategy that is absent may arise by ordinary mutation, or by revision."""
    population = scenario.population
    return bool(population and population.mutation) or any(r.has_inflow for r in scenario.game.roles)


def may_settle(scenario: Scenario) -> bool:
    """Return whether a network that has one strategy alone keeps it, and then needs no steps."""
    terms = scenario.terms
    is_renewed = terms.has_jumps or brings_in_strategies(scenario) or scenario.motion.happens
    is_timed = scenario.record.passage or any(
        "t" in f.node.uses for term in terms.each(Resampling) for f in term.formulas()
    )
    return bool(scenario.network and scenario.is_random and not (is_renewed or is_timed))


def may_spiral_into_a_tie(scenario: Scenario) -> bool:
    """Return whether best responses may switch ever faster, as in matching pennies.

    The strides of adaptive steps would circle such a tie for ever. On a line there is no room for it.
    """
    has_room = len(scenario.strategies) > 2 or not all(map(is_zero, scenario.motion.drift))
    return has_room and any(role.dynamics == "best-response" for role in scenario.game.roles)


def is_adaptive(scenario: Scenario) -> bool:
    """Return whether each path takes steps of its own, since only selection and drift change it."""
    run, terms = scenario.run, scenario.terms.active(Term)
    is_a_flow = all(isinstance(term, Game | Motion | Change) and not term.is_random for term in terms)
    is_asked_for = run.steps or run.least_steps or run.scheme == "euler" or scenario.record.passage
    return is_a_flow and not (
        is_asked_for or scenario.terms.has_generations or may_spiral_into_a_tie(scenario)
    )


def updates_of(scenario: Scenario) -> float:
    """Return how many single individuals or whole generations a run replaces in one finite subpopulation."""
    if not (population := scenario.population):
        return 0.0
    pairs = zip(population.sizes, scenario.game.roles, strict=True)
    singly = sum(size for size, role in pairs if role.revises or not population.has_generations)
    return scenario.run.duration * (singly + population.has_generations)


def costs_of(scenario: Scenario) -> Costs:
    """Return what all processes together add."""
    work, numbers, trial_sizes = zip(
        *(process.costs(scenario) for process in scenario.processes), strict=True
    )
    return Costs(sum(work), sum(numbers), max(trial_sizes))
