"""Where a grid's cells lie. In finite subpopulations they hold whole numbers of individuals."""

import numpy as np

from metapop.scenario import Scenario
from metapop.scenario.grids import bin_centres, mirrors


def sizes_by_strategy(scenario: Scenario) -> list[int]:
    """Return, by strategy, the N of its role. The list is empty for infinite subpopulations."""
    sizes = scenario.population.sizes if scenario.population else ()
    return [size for size, own in zip(sizes, scenario.space.spans, strict=False) for _ in own]


def counts_per_cell(scenario: Scenario, strategy: int) -> int | None:
    """Return how many counts a cell holds, or None where the cells divide [0, 1] evenly."""
    low, high = scenario.record.x_ranges[strategy]
    if (low, high) == (0, 1):
        return None
    return round((high - low) * sizes_by_strategy(scenario)[strategy] / scenario.record.x_bins[strategy])


def _first_counts(scenario: Scenario, strategy: int) -> np.ndarray | None:
    """Return each cell's least count, and then N + 1. What N + 1 leaves over makes one cell narrower."""
    if not (width := counts_per_cell(scenario, strategy)):
        return None
    end = sizes_by_strategy(scenario)[strategy] + 1
    firsts = np.minimum(width * np.arange(scenario.record.x_bins[strategy] + 1), end)
    return end - firsts[::-1] if strategy in mirrors(scenario) else firsts


def frequency_edges(scenario: Scenario, strategy: int) -> np.ndarray:
    """Return the cells' edges. Where there are counts, they lie halfway between, and so beyond 0 and 1."""
    if (firsts := _first_counts(scenario, strategy)) is None:
        return np.linspace(0, 1, scenario.record.x_bins[strategy] + 1)
    return (firsts - 0.5) / (firsts[-1] - 1)


def cell_centres(scenario: Scenario, row: int) -> np.ndarray:
    """Return the centres for a row of the state. A cell of one count n is at n / N exactly, for look-ups."""
    if row >= len(scenario.strategies) or (firsts := _first_counts(scenario, row)) is None:
        return bin_centres(scenario, row)
    return (firsts[:-1] + firsts[1:] - 1) / (2 * (firsts[-1] - 1))


def binning_error(scenario: Scenario) -> float:
    """Return the most by which any frequency differs from the centre of its cell."""

    def error(strategy: int) -> float:
        if width := counts_per_cell(scenario, strategy):
            return (width - 1) / (2 * sizes_by_strategy(scenario)[strategy])
        return 0.5 / scenario.record.x_bins[strategy]

    return max(error(own.start) for own in scenario.space.spans)
