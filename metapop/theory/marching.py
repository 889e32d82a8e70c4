"""Stepping a linear equation through time, forwards or backwards."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from metapop.accuracy.pulses import briefest_pulse
from metapop.accuracy.switches import switch_times
from metapop.engine.time_grid import CUT, TimeGrid
from metapop.errors import RunError
from metapop.formulas.arithmetic import Evaluator
from metapop.scenario import Scenario
from metapop.theory.generator import Curvature, Generator
from metapop.theory.mesh import Mesh

# Work is counted in matrix entries visited, of which a core does about 5 × 10⁸ a second.
MOST_WORK = 1.5e11
_WORK_PER_CALL = 30_000
# Building a generator costs as much as this many stages.
_STAGES_PER_BUILD = 30
# The share of a node's mass that may leave in one stage.
_COURANT = 0.8
_MOST_INTERVALS = 2**15

EulerStep = Callable[[np.ndarray, float], np.ndarray]


def uses_time(scenario: Scenario) -> bool:
    return any("t" in formula.node.uses for formula in scenario.dynamic_formulas())


@lru_cache(maxsize=4)
def intervals_to_follow_time(scenario: Scenario) -> int:
    """Enough equal intervals that no formula's dependence on t hides between their ends."""
    duration, cuts, count = scenario.run.duration, switch_times(scenario), 16
    if not uses_time(scenario):
        return count
    d, shares = len(scenario.strategies), np.array([0.5, CUT, 0.83, 0.07])
    x = np.cos(np.outer(np.arange(1, d + 1), 7 * shares)) ** 2
    states = np.vstack([x / x.sum(axis=0), *(a.low + (a.high - a.low) * shares for a in scenario.axes)])
    nodes = {formula.node for formula in scenario.dynamic_formulas() if "t" in formula.node.uses}
    while count < _MOST_INTERVALS:
        ends = np.union1d(np.linspace(0, duration, count + 1), cuts)
        t = ends[:-1] + np.diff(ends) * np.array([1e-6, CUT, 1 - 1e-6])[:, None]
        point = Evaluator(x=states[:d], y=states[d:], t=t[..., None])
        with np.errstate(all="ignore"):
            values = [np.nan_to_num(point(node), posinf=0, neginf=0) for node in nodes]
        if all(np.abs(v[1] - v[0] - CUT * (v[2] - v[0])).mean() <= 0.02 * v.std() + 1e-12 for v in values):
            break
        count *= 2
    pulse = briefest_pulse(scenario, np.array([0, duration]), np.array([states, states]), cuts)
    return min(_MOST_INTERVALS, max(count, math.ceil(2 * duration / pulse.length) if pulse else 0))


class March:
    """Coefficients are held at the middle of each interval, which is cut into stable steps."""

    def __init__(self, mesh: Mesh, resolution: int, frames: np.ndarray) -> None:
        scenario = mesh.scenario
        self.mesh, self._resolution, self._varies = mesh, resolution, uses_time(scenario)
        count = max(2 * resolution, intervals_to_follow_time(scenario) * resolution // 16)
        if not self._varies:
            count = math.ceil(count / (len(frames) - 1)) * (len(frames) - 1)
        self.grid = TimeGrid.of(scenario.run.duration, count, frames, switch_times(scenario))
        self._curvatures = {
            k: Curvature(mesh, k) for k in mesh.gridded if np.isfinite(mesh.lines[k].up).any()
        }
        self._constant = None if self._varies else Generator(mesh, self._curvatures, 0.0)
        self._work = 0.0

    def generator(self, interval: int) -> Generator:
        middle = self.grid.times[interval : interval + 2].mean()
        return self._constant or Generator(self.mesh, self._curvatures, middle)

    def _steps(self, generator: Generator, interval: int) -> float:
        # Jumps would be stable with longer steps, but not accurate.
        rate = max(generator.leaving.max(), generator.jump_rate.max() * math.sqrt(self._resolution))
        length = self.grid.times[interval + 1] - self.grid.times[interval]
        return max(1.0, np.ceil(length * rate / (2 * _COURANT)))

    def _work_of(self, generator: Generator, interval: int) -> float:
        stages = 4 * self._steps(generator, interval) + _STAGES_PER_BUILD * self._varies
        return stages * (generator.entries + _WORK_PER_CALL)

    def estimated_work(self) -> float:
        picks = (self.grid.steps * (np.arange(1, 6) * CUT % 1)).astype(int)
        return self.grid.steps * float(np.mean([self._work_of(self.generator(k), k) for k in picks]))

    def advance(
        self, values: np.ndarray, interval: int, generator: Generator, euler: EulerStep
    ) -> np.ndarray:
        """By a third-order Runge-Kutta method that only averages Euler steps, and so keeps their signs."""
        self._work += self._work_of(generator, interval)
        if not self._work <= MOST_WORK:
            raise too_stiff(self.mesh.scenario)
        steps = self._steps(generator, interval)
        half = (self.grid.times[interval + 1] - self.grid.times[interval]) / steps / 2
        for _ in range(int(steps)):
            third = euler(euler(euler(values, half), half), half)
            values = euler(values + (third - values) / 3, half)
        return values


def too_stiff(scenario: Scenario) -> RunError:
    return RunError(
        f"{scenario.source}: run.duration: the rates are too high for a mesh to follow them that long; "
        "shorten it, or simulate with `metapop run`"
    )
