"""What several figures say of their source, and of what they leave out."""

from metapop.results.overview import Overview
from metapop.results.recording import Recording
from metapop.results.summary import has_errors, how_computed, is_one_path
from metapop.scenario import Scenario
from metapop.scenario.describe import of_size, subpopulations_of
from metapop.scenario.workload import distinct_replicates, is_deterministic_network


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


def free_strategies(scenario: Scenario) -> tuple[str, ...]:
    """Return all strategies, but of two only the first, since the second's panel would mirror it."""
    return scenario.strategies[:1] if len(scenario.strategies) == 2 else scenario.strategies


def mirror_caption(scenario: Scenario) -> str:
    """Return the sentence to append for a figure of the `free_strategies`."""
    first, second, *others = scenario.strategies
    return "" if others else f" What is not {first} is {second}."


def stable_curve_caption(scenario: Scenario) -> str:
    """Return the sentence to append for the red curve. Finite subpopulations have no rest points inside."""
    return f" Red: stable rest points of {'the replicator equation' if scenario.population else 'selection'}."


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


def mirrored_strategy(scenario: Scenario) -> str | None:
    """Return the strategy that `free_strategies` leaves out."""
    return scenario.strategies[1] if len(scenario.strategies) == 2 else None
