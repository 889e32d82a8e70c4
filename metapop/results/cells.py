"""Where a grid's cells lie. In finite subpopulations they hold whole numbers of individuals."""

import numpy as np

from metapop.scenario import Scenario
from metapop.scenario.grids import bin_centres


def counts_per_cell(scenario: Scenario) -> int | None:
    """Return how many counts a cell holds, or None where the cells divide [0, 1] evenly."""
    (low, high), population = scenario.record.x_range, scenario.population
    if not population or (low, high) == (0, 1):
        return None
    return round((high - low) * population.size / scenario.record.x_bins)


def _first_counts(scenario: Scenario, strategy: int) -> np.ndarray | None:
    """Return each cell's least count, and then N + 1. What N + 1 leaves over makes one cell narrower."""
    if not (scenario.population and (width := counts_per_cell(scenario))):
        return None
    end = scenario.population.size + 1
    firsts = np.minimum(width * np.arange(scenario.record.x_bins + 1), end)
    # The second of two strategies has the cells of the first, mirrored.
    return end - firsts[::-1] if strategy == 1 and len(scenario.strategies) == 2 else firsts


def frequency_edges(scenario: Scenario, strategy: int) -> np.ndarray:
    """Return the cells' edges. Where there are counts, they lie halfway between, and so beyond 0 and 1."""
    if (firsts := _first_counts(scenario, strategy)) is None:
        return np.linspace(0, 1, scenario.record.x_bins + 1)
    return (firsts - 0.5) / (firsts[-1] - 1)


def cell_centres(scenario: Scenario, row: int) -> np.ndarray:
    """Return the centres for a row of the state. A cell of one count n is at n / N exactly, for look-ups."""
    if row >= len(scenario.strategies) or (firsts := _first_counts(scenario, row)) is None:
        return bin_centres(scenario, row)
    return (firsts[:-1] + firsts[1:] - 1) / (2 * (firsts[-1] - 1))


def binning_error(scenario: Scenario) -> float:
    """Return the most by which a frequency differs from the centre of its cell."""
    if scenario.population and (width := counts_per_cell(scenario)):
        return (width - 1) / (2 * scenario.population.size)
    return 0.5 / scenario.record.x_bins
