"""The summaries of one path at many values of its parameters, which go through the integrator together."""

import threading
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from metapop.accuracy.adaptive import CheckedPaths, observes_jumps
from metapop.engine.blocks.job import LARGEST_VALUE
from metapop.formulas.arithmetic import Value
from metapop.scenario import Scenario
from metapop.scenario.parametric import Parametric
from metapop.scenario.workload import is_adaptive


class PathSummaries:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self._threads = scenario, threading.local()
        self._observes_jumps = observes_jumps(scenario)
        has_maps = any(field.axes for field in scenario.fields.values())
        is_one_path = is_adaptive(scenario) and not (scenario.has_spread or has_maps)
        self._parametric = Parametric(scenario) if is_one_path else None

    def __reduce__(self) -> tuple[Any, ...]:
        return PathSummaries, (self.scenario,)

    def can_vary(self, names: Collection[str]) -> bool:
        return self._parametric is not None and self._parametric.free.issuperset(names)

    def at(
        self,
        values: Mapping[str, Value],
        count: int,
        times: np.ndarray,
        on_pause: Callable[[], object] = lambda: None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the summaries by (column, time, point), and which hold.

        Any other point has a message, which only a run of its own can give.
        """
        assert self._parametric
        if not hasattr(self._threads, "paths"):
            self._threads.paths = CheckedPaths(self.scenario)
        parameters, starts, are_sound = self._parametric.at(values, count)
        twins = self._threads.paths.follow(starts, times, parameters, on_pause)
        are_sound &= (
            np.isnan(twins.failures)
            & ~(twins.have_slid & self._observes_jumps)
            & (twins.of_promise.max(axis=(0, 1)) <= 1)
        )
        are_sound &= np.abs(twins.values).max(axis=(0, 1)) < LARGEST_VALUE
        table = np.zeros((3 * len(twins.values) + 2, len(times), count))
        table[0], table[1:-1:3] = times[:, None], twins.values
        for y, axis in zip(twins.values[self.scenario.space.axis_rows], self.scenario.axes, strict=True):
            table[-1, (y < axis.low) | (y > axis.high)] = 1
        return table, are_sound
