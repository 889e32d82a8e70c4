"""The roles as drivers read them."""

from typing import NamedTuple

import numpy as np

from metapop.scenario import Scenario


class Simplices(NamedTuple):
    # The first row of each, and the end of the last.
    edges: np.ndarray
    # The individuals of each, or 0 where they are infinitely many.
    sizes: np.ndarray


def simplices_of(scenario: Scenario) -> Simplices:
    spans, population = scenario.space.spans, scenario.population
    sizes = np.array(population.sizes, float) if population else np.zeros(len(spans))
    return Simplices(np.array([0, *(own.stop for own in spans)], np.int64), sizes)
