"""The intervals of time over which coefficients are held: short at each pulse, and cut at each switch."""

import math
from dataclasses import dataclass

import numpy as np

from metapop.dynamics.coefficients import shaping_formulas
from metapop.engine.time_grid import TimeGrid
from metapop.formulas.features import DISCONTINUOUS, features_along, nonpolynomial_parts, switch_times
from metapop.formulas.intervals import Interval
from metapop.scenario import Scenario
from metapop.solvers.common.spacing import COARSEST, Spacing

_INTERVALS, _MOST_INTERVALS = 32, 2**14


def uses_time(scenario: Scenario) -> bool:
    return any("t" in formula.node.uses for formula in scenario.terms.formulas())


@dataclass(frozen=True)
class TimeIntervals:
    scenario: Scenario
    spacing: Spacing
    switches: np.ndarray

    @classmethod
    def of(cls, scenario: Scenario, box: list[Interval]) -> "TimeIntervals":
        """Find the intervals for states within the `box`."""
        edges, time = np.linspace(0, scenario.run.duration, _INTERVALS + 1), len(box) - 1
        parts = nonpolynomial_parts(formula.node for formula in shaping_formulas(scenario))
        # A map is linear in time between its rows, which are among the switches.
        parts = [part for part in parts if not part.field]
        clocked = [part for part in parts if part.op in DISCONTINUOUS and part.uses.isdisjoint({"x", "y"})]
        switches = switch_times(shaping_formulas(scenario), scenario.run.duration)
        # Samples also find the jumps that intervals are too loose to place.
        switches = np.union1d(switches, features_along(scenario.space, clocked, time, box, edges).jumps)
        # So many cannot all have been found.
        if len(switches) < _MOST_INTERVALS / 4:
            parts = [part for part in parts if part not in clocked]
        found = features_along(scenario.space, parts, time, box, edges)
        usual = edges, np.full(len(edges), edges[1])
        return cls(scenario, Spacing.of(usual, (found.places, found.gaps), _MOST_INTERVALS), switches)

    def grid(self, resolution: int, frames: np.ndarray) -> TimeGrid:
        duration, spacing = self.scenario.run.duration, self.spacing
        if not uses_time(self.scenario):
            return TimeGrid.of(
                duration, math.ceil(_INTERVALS / (len(frames) - 1)) * (len(frames) - 1), frames
            )
        switches = self.switches[np.diff(self.switches, prepend=0) > 1e-13 * duration]
        cuts = np.union1d(frames, switches[np.abs(_nearest(frames, switches) - switches) > 1e-13 * duration])
        marks = np.interp(cuts, spacing.places, spacing.index)
        # A finer mesh cuts up even the shortest stretch, so that its error shows as well.
        counts = np.ceil(np.maximum(np.diff(marks), 0.5) * resolution / COARSEST - 1e-6).astype(int)
        firsts = np.append(0, np.cumsum(counts))
        times = np.interp(np.interp(np.arange(firsts[-1] + 1), firsts, marks), spacing.index, spacing.places)
        times[firsts] = cuts
        return TimeGrid(times, frames, firsts[np.searchsorted(cuts, frames)])


def _nearest(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    return ascending[np.searchsorted((ascending[1:] + ascending[:-1]) / 2, values)]
