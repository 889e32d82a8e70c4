"""The Feynman-Kac equation: expected values as functions of the starting point."""

import math
from collections.abc import Iterator

import numpy as np

from metapop.scenario.grids import bin_centres
from metapop.theory.domain import Domain
from metapop.theory.generator import Generator
from metapop.theory.marching import EulerStep, March, uses_time
from metapop.theory.mesh import Mesh, places_of
from metapop.theory.solution import Solution, quantities_of, tally_states

# With t in a formula, each horizon is a problem of its own.
_MOST_HORIZONS = 9
_MOST_MAP_VALUES = 1_200_000
# The columns after the quantities': the count of jumps, the share of the run with a clipped rate, and the
# chances of being at a fault and at an edge.
_JUMPS, _CLIPPED, _FAULT, _EDGE = range(-4, 0)
# A mesh leaks a little mass to where no path goes, so a fault counts only beyond this share.
MOST_AT_FAULT = 1e-3


def _thinned(times: np.ndarray, most: int) -> np.ndarray:
    return times[np.unique(np.linspace(0, len(times) - 1, most).round().astype(int))]


class Backward:
    def __init__(self, domain: Domain, resolution: int) -> None:
        self._domain, self.mesh, scenario = domain, domain.mesh(resolution), domain.scenario
        self._faults: dict[str, np.ndarray] = {}
        self._quantities = quantities_of(scenario)
        self._each_horizon = uses_time(scenario) or any("t" in f.node.uses for f in self._quantities.values())
        times = np.array(scenario.record.times)
        if self._each_horizon and not scenario.document.get("record", {}).keys() & {
            "frames",
            "every",
            "times",
        }:
            times = _thinned(times, _MOST_HORIZONS)
        self._march = March(self.mesh, resolution, times)

    def estimated_work(self) -> float:
        times = self._march.grid.frame_times
        passes = times.sum() / times[-1] if self._each_horizon else 1
        return self._march.estimated_work() * passes * (len(self._quantities) + 4) / 5

    def _final_values(self, t: float) -> np.ndarray:
        """By (node, column)."""
        mesh, faults, columns = self.mesh, {}, []
        for formula in self._quantities.values():
            values = mesh.averaged(formula.node, t)[0]
            if (undefined := ~np.isfinite(values)).any():
                faults[f'{formula.key}: "{formula.text}" is not finite'] = undefined
            columns.append(np.where(undefined, 0, values))
        faults |= self._march.generator(max(0, int(np.searchsorted(self._march.grid.times, t)) - 1)).faults
        self._faults |= faults
        at_fault = sum(faults.values(), np.zeros(mesh.size)) > 0
        return np.column_stack([*columns, np.zeros((mesh.size, 2)), at_fault, mesh.edge])

    def _expectations(self) -> Iterator[np.ndarray]:
        """For each recorded time as the horizon."""
        march, done = self._march, 0
        for horizon, intervals in zip(march.grid.frame_times, march.grid.frame_steps, strict=True):
            if self._each_horizon or not intervals:
                values, done = self._final_values(horizon), 0
                least, most = values.min(axis=0), values.max(axis=0)
                most[_JUMPS:] = np.inf, 1, 1, 1
            for interval in reversed(range(done, intervals)):
                generator = march.generator(interval)
                self._faults |= generator.faults
                values = march.advance(values, interval, generator, _euler_step(generator))
            done = intervals
            # An expected value lies between the least and the greatest, which the scheme may overshoot.
            yield values.clip(least, most)

    def solve(self) -> Solution:
        mesh, scenario, times = self.mesh, self.mesh.scenario, self._march.grid.frame_times
        mass, names = self._domain.start.mass_on(mesh), [*self._quantities, "mutations"]
        starts = _Starts(self._domain, mesh)
        map_times = _thinned(times, max(2, _MOST_MAP_VALUES // math.prod(starts.shape)))
        means, maps = [], []
        for time, values in zip(times, self._expectations(), strict=True):
            means.append(mass @ values)
            if time in map_times:
                maps.append(starts.interpolate(values))
                maps[-1][maps[-1][..., _FAULT] > MOST_AT_FAULT] = np.nan
        columns, layers = np.array(means).T, np.moveaxis(np.array(maps), -1, 0)
        if atoms := self._domain.start.atoms():
            columns[:_JUMPS, 0] = [mean for mean, _ in tally_states(scenario, *atoms, 0.0)[0].values()]
        return Solution(
            times,
            dict(zip(names, columns, strict=False)),
            {},
            {f"{name}_mean": layer for name, layer in zip(names, layers, strict=False)},
            map_times,
            starts.rows,
            at_fault={" or ".join(list(self._faults)[:3]): columns[_FAULT].max()},
            clipped=columns[_CLIPPED, -1],
            facts={"at_edge": columns[_EDGE].max()},
        )


def _euler_step(generator: Generator) -> EulerStep:
    duration = generator.mesh.scenario.run.duration
    at_fault = sum(generator.faults.values(), np.zeros(generator.mesh.size)) > 0
    gains = {
        _JUMPS: generator.jump_rate,
        _CLIPPED: generator.is_clipped / duration,
        _FAULT: at_fault / duration,
    }
    gains = {column: gain for column, gain in gains.items() if gain.any()}

    def step(values: np.ndarray, dt: float) -> np.ndarray:
        change = generator.matrix @ values
        for column, gain in gains.items():
            change[:, column] += gain
        change *= dt
        change += values
        return change

    return step


class _Starts:
    """The centres of the scenario's cells, along the coordinates that the mesh has."""

    def __init__(self, domain: Domain, mesh: Mesh) -> None:
        free = mesh.first_axis
        whole_simplex = set(range(free)) <= set(mesh.gridded)
        coordinates = [k for k in mesh.gridded if k >= free or whole_simplex]
        self.rows = tuple(k + (k >= free) for k in coordinates)
        centres = np.meshgrid(*(bin_centres(mesh.scenario, row) for row in self.rows), indexing="ij")
        self.shape = centres[0].shape if centres else ()
        places = [np.median(domain.start.rule(k)[0]) for k in range(len(mesh.lines))]
        self._off_simplex = np.zeros(self.shape, bool)
        for k, values in zip(coordinates, centres, strict=True):
            places[k] = values
        if whole_simplex:
            last = 1 - np.sum(centres[:free], axis=0)
            self._off_simplex = last < -1e-12
            places[:free] = places_of([*centres[:free], np.where(last < 1e-12, 0, last)])
        self._corners = [
            np.broadcast_arrays(*corner, self._off_simplex)[:2] for corner in mesh.corners(places)
        ]

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        found = np.sum([weight[..., None] * values[node] for node, weight in self._corners], axis=0)
        found[self._off_simplex] = np.nan
        return found
