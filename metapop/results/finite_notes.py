"""What portraits and rest points must say where subpopulations are finite."""

from metapop.scenario import Scenario
from metapop.scenario.base.terms import PROCESS_NAMES

_LARGE_LIMITS = {
    "fermi": "At large N, that has these rest points, but strong selection can change classes and add more.",
    "moran": "At large N, that has these orbits at another speed.",
    "wright-fisher": "At large N, that has these rest points, but whole generations can make them unstable.",
}


def finite_caption(scenario: Scenario) -> str:
    """A sentence to append."""
    if not (population := scenario.population):
        return ""
    process = f"{PROCESS_NAMES[population.process]} process with N = {population.size:,}"
    return f" This is the replicator equation, not the flow of the {process}."


def finite_remarks(scenario: Scenario) -> list[str]:
    if not (population := scenario.population):
        return []
    return [finite_caption(scenario).strip(), _LARGE_LIMITS[population.process]]
