"""What several figures say of their source, and of what they leave out."""

from metapop.plots.base.style import axis_label, plain, short_name
from metapop.results.labels import role_named, with_role
from metapop.results.overview import Overview
from metapop.results.recording import Recording
from metapop.results.rest_tables import dynamics_name
from metapop.results.summary import has_errors, how_computed, is_one_path
from metapop.scenario import Scenario
from metapop.scenario.base.roles import RULE_NAMES
from metapop.scenario.describe import of_size, subpopulations_of
from metapop.scenario.grids import mirrors
from metapop.scenario.workload import distinct_replicates, is_deterministic_network
from metapop.wording import listed

_MOST_NAMED = 3
# The letters of a role's and a strategy's names together.
_ON_ONE_LINE = 12


def source_of(result: Recording) -> str:
    if result.equation:
        return f"the {how_computed(result.scenario, result.info)}"
    if is_one_path(result.scenario, result.info):
        return "one path, since nothing is random"
    return subpopulations_of(result.scenario) + of_size(result.scenario)


def means_caption(result: Recording, band: str = "Band") -> str:
    scenario = result.scenario
    if result.equation:
        return f"From {source_of(result)}. {band}: estimated error."
    if is_one_path(scenario, result.info):
        return f"From {source_of(result)}."
    if is_lone(scenario):
        return f"One random path, of {source_of(result)}."
    if is_deterministic_network(scenario):
        return f"From {source_of(result)}, with nothing random."
    meaning = "95% interval"
    if not has_errors(scenario, result.info):
        meaning = f"none, since one replicate with {scenario.interaction} has no errors"
    return f"Means from {source_of(result)}. {band}: {meaning}."


def patches_caption(result: Recording) -> str:
    """Return the source of a picture of the patches, in which replicates blur each other's patterns."""
    return f"{'Means from' if distinct_replicates(result.scenario) > 1 else 'From'} {source_of(result)}."


def is_spread_out(result: Recording) -> bool:
    """Return False for one path without space, of which the frequencies say it all."""
    return bool(result.scenario.axes) or not is_one_path(result.scenario, result.info)


def is_lone(scenario: Scenario) -> bool:
    """Return whether one subpopulation under a shared variable is all of a run, which has no distribution."""
    return scenario.only_shares and scenario.run.pooled_agents == 1


def mirrored_strategies(scenario: Scenario) -> list[str]:
    """Return the second strategy of each role of two, whose panel would mirror the first's."""
    return [scenario.strategies[row] for row in mirrors(scenario)]


def free_strategies(scenario: Scenario) -> tuple[str, ...]:
    return tuple(name for name in scenario.strategies if name not in mirrored_strategies(scenario))


def mirror_caption(scenario: Scenario) -> str:
    """Return the sentence to append for a figure of the `free_strategies`."""
    if not (rest := mirrored_strategies(scenario)):
        return ""
    if len(scenario.strategies) == 2:
        return f" What is not {scenario.strategies[0]} is {rest[0]}."
    names = ", ".join(rest) if len(rest) <= _MOST_NAMED else "the second strategy of two"
    return f" Not shown, as the rest of a role: {names}."


def frequency_label(scenario: Scenario, strategy: str, short: bool = False, of: str = "frequency") -> str:
    """Return an axis's label. A role takes a line of its own where one would be too long for a panel."""
    role, name = short_name(role_named(scenario, strategy)), short_name(strategy) if short else strategy
    gap = "\n" if len(role + name) > _ON_ONE_LINE * (1 + short) else " "
    return plain(f"{role}:{gap}" * bool(role) + f"{of} of {name}")


def quantity_label(scenario: Scenario, name: str) -> str:
    return axis_label(with_role(scenario, name))


def rules_by_role(scenario: Scenario) -> str:
    """Return `dynamics_name`, with the roles of each rule where they differ."""
    roles = dict[str, list[str]]()
    for name, role in zip(scenario.space.roles, scenario.terms.infinite_game.roles, strict=True):
        roles.setdefault(RULE_NAMES[role.dynamics] + " with mutation" * bool(role.mutator), []).append(name)
    if len(roles) == 1:
        return dynamics_name(scenario)
    return listed(f"{rule} ({', '.join(map(short_name, names))})" for rule, names in roles.items())


def stable_curve_caption(scenario: Scenario) -> str:
    """Return the sentence to append for the red curve. Finite subpopulations have no rest points inside."""
    is_limit = scenario.population and scenario.terms.infinite_game.is_plain
    return (
        f" Red: stable rest points of {'the replicator equation' if is_limit else dynamics_name(scenario)}."
    )


def overview_caption(result: Recording, overview: Overview | None, is_outlined: bool = True) -> str:
    """Return the sentence to append for a run that leaves its window."""
    if not overview:
        return " To see those outside, widen space.range."
    window = " Dashed: the window, space.range." if is_outlined else " The window is space.range."
    if overview.size >= result.scenario.run.pooled_agents or is_one_path(result.scenario, result.info):
        return window
    sample = f"a sample of {overview.size:,}" if overview.was_run_again else f"the {overview.size:,} tracked"
    if overview.size >= result.scenario.run.agents:
        sample = "the first replicate"
    return f" The whole population is drawn from {sample}.{window}"
