"""The Feynman-Kac equation: expected values as functions of the starting point.

Their mean over ρ₀ is ρ₀ᵀ exp(tL) φ. That is cheaper from the left, for all quantities and horizons at
once, so the summary comes from `forward` on the same mesh, and only the maps from here.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from metapop import progress
from metapop.formulas.logits import places_of
from metapop.scenario import Scenario
from metapop.scenario.grids import bin_centres
from metapop.scenario.internal_observables import ring_observables, rings_of
from metapop.solvers.common.mesh import Mesh, coordinate_names
from metapop.solvers.common.report import MOST_AT_FAULT
from metapop.solvers.common.solution import Solution, quantities_of
from metapop.solvers.common.spacing import thinned
from metapop.solvers.common.time_intervals import uses_time
from metapop.solvers.pde.domain import Domain
from metapop.solvers.pde.generator import FAULT, JUMPS, REST
from metapop.solvers.pde.marching import March
from metapop.solvers.pde.readings import Readings, internal_readings

# With t in a formula, each horizon is a problem of its own.
_MOST_HORIZONS = 9
_MOST_MAP_VALUES, _MOST_VALUES_AT_ONCE = 1_200_000, 10_000_000


def _horizons_differ(domain: Domain) -> bool:
    scenario = domain.scenario
    return uses_time(scenario) or any("t" in f.node.uses for f in quantities_of(scenario).values())


def horizons_of(domain: Domain) -> np.ndarray:
    times, record = np.array(domain.scenario.record.times), domain.scenario.document.get("record", {})
    is_chosen = record.keys() & {"frames", "every", "times"}
    return thinned(times, _MOST_HORIZONS) if _horizons_differ(domain) and not is_chosen else times


def _mapped(scenario: Scenario) -> list[str]:
    """Return the quantities, and the internal observables that give the circular means."""
    rings = rings_of(scenario).values()
    return [*quantities_of(scenario), *(name for axis in rings for name in ring_observables(axis)[:2])]


def columns_of(domain: Domain, solution: Solution) -> float:
    """Return about how many columns the maps take through each interval."""
    return (len(_mapped(domain.scenario)) + 1) * (len(solution.times) / 2 if _horizons_differ(domain) else 1)


def maps_of(domain: Domain, resolution: int, solution: Solution, most_work: float) -> Solution:
    """Return the `solution` for ρ₀, with maps from this mesh and their errors from one half as fine."""
    scale = resolution / (resolution // 2) - 1
    (coarse, _, _), (fine, times, rows) = (
        _maps(domain, level, solution, most_work) for level in (resolution // 2, resolution)
    )
    grids = {f"{name}_mean": layer for name, layer in fine.items()}
    grids |= {f"{name}_error": np.abs(layer - coarse[name]) / scale for name, layer in fine.items()}
    facts = solution.facts | {"map_resolution": resolution}
    return replace(solution, grids=grids, map_times=times, map_rows=rows, facts=facts)


def _maps(
    domain: Domain, resolution: int, solution: Solution, most_work: float
) -> tuple[dict[str, np.ndarray], np.ndarray, tuple[int, ...]]:
    """Return the maps by quantity, with the times and the rows of the state that they are over."""
    march = domain.march(resolution, solution.times, most_work)
    problem, starts, maps = _Problem(march, solution), _Starts(domain, march.mesh), []
    times = thinned(solution.times, max(2, _MOST_MAP_VALUES // math.prod(starts.shape)))
    expectations = problem.each_horizon() if _horizons_differ(domain) else problem.onwards()
    steps = sum(march.grid.frame_steps[frames[-1]] for frames in problem.batches())
    with progress.stage(
        f"maps at resolution {resolution}", steps if _horizons_differ(domain) else march.grid.steps, "steps"
    ):
        for time, values in zip(solution.times, expectations, strict=True):
            if time in times:
                maps.append(starts.interpolate(values) + problem.origins)
                maps[-1][maps[-1][..., -1] > MOST_AT_FAULT] = np.nan
    names = [*_mapped(domain.scenario), "mutations"]
    return dict(zip(names, np.moveaxis(np.array(maps), -1, 0), strict=False)), times, starts.rows


class _Problem:
    """Values are by (state, column): the `_mapped`, the count of jumps, and the chance of a fault."""

    def __init__(self, march: March, forward: Solution) -> None:
        self._march, self._readings = march, Readings(march.mesh)
        self._names, self._internal = _mapped(march.mesh.scenario), internal_readings(march.mesh)
        # Values are measured from these, so that a large offset costs no digits.
        self.origins = np.array([*(forward.means[name][0] for name in self._names), 0, 0])

    def _final_values(self, frame: int) -> np.ndarray:
        march, grid = self._march, self._march.grid
        values = np.zeros((march.mesh.size - REST, len(self.origins)))
        for column, name in enumerate(self._names):
            if name in self._internal:
                means = self._internal[name][0]
            else:
                means, _, undefined = self._readings.of(name, grid.frame_times[frame])
                values[: REST + 1, -1] += undefined
            values[: REST + 1, column] = means - self.origins[column]
        for where in march.generator(max(0, grid.frame_steps[frame] - 1)).faults.values():
            values[: len(where), -1] += where
        values[JUMPS, -2] = values[FAULT, -1] = 1
        return values

    def _advanced(self, values: np.ndarray, intervals: range) -> np.ndarray:
        # Columns that are 0 stay so, and there are several in most problems.
        live = np.flatnonzero(values[: REST + 1].any(axis=0) | self._gains(values))
        moving = np.ascontiguousarray(values[:, live])
        for interval in reversed(intervals if len(live) else range(0)):
            moving = self._march.advance(moving, interval, is_forward=False)
        values = values.copy()
        values[:, live] = moving
        return values

    def _gains(self, values: np.ndarray) -> np.ndarray:
        scenario = self._march.mesh.scenario
        may_fail = uses_time(scenario) or bool(self._march.generator(0).faults)
        return (values[JUMPS] != 0) & scenario.terms.jumps.happens | (values[FAULT] != 0) & may_fail

    def onwards(self) -> Iterator[np.ndarray]:
        """When nothing depends on t, each horizon carries on from the one before."""
        values, done = self._final_values(0), 0
        bounds = _bounds(values)
        for intervals in self._march.grid.frame_steps:
            values, done = self._advanced(values, range(done, intervals)), intervals
            yield values.clip(*bounds)

    def batches(self) -> list[range]:
        """Several horizons go back together, so that they share each interval's generator."""
        count, size = len(self._march.grid.frame_steps), self._march.mesh.size * len(self.origins)
        together = max(1, _MOST_VALUES_AT_ONCE // size)
        return [range(first, min(first + together, count)) for first in range(0, count, together)]

    def each_horizon(self) -> Iterator[np.ndarray]:
        steps = self._march.grid.frame_steps
        for frames in self.batches():
            values: list[np.ndarray] = []
            bounds: list[tuple[np.ndarray, np.ndarray]] = []
            for frame in reversed(frames):
                values.insert(0, self._final_values(frame))
                bounds.insert(0, _bounds(values[0]))
                intervals = range(steps[frame - 1] if frame > frames.start else 0, steps[frame])
                values = np.hsplit(self._advanced(np.hstack(values), intervals), len(values))
            yield from (one.clip(*own) for one, own in zip(values, bounds, strict=True))


def _bounds(final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An expected value lies between the least and the greatest, which the scheme may overshoot."""
    least, most = final[: REST + 1].min(axis=0), final[: REST + 1].max(axis=0)
    least[-2:], most[-2:] = 0, np.inf
    return least, most


class _Starts:
    """The centres of the scenario's cells, along the coordinates that the mesh has."""

    def __init__(self, domain: Domain, mesh: Mesh) -> None:
        free, space = mesh.first_axis, mesh.scenario.space
        whole_simplex = set(range(free)) <= set(mesh.gridded)
        coordinates = [k for k in mesh.gridded if k >= free or whole_simplex]
        self.rows = tuple(space.state_names.index(coordinate_names(mesh.scenario)[k]) for k in coordinates)
        centres = np.meshgrid(*(bin_centres(mesh.scenario, row) for row in self.rows), indexing="ij")
        self.shape = centres[0].shape if centres else ()
        places = [np.median(domain.start.rule(k)[0]) for k in range(len(mesh.lines))]
        self._off_simplex = np.zeros(self.shape, bool)
        for k, values in zip(coordinates, centres, strict=True):
            places[k] = values
        if whole_simplex:
            x, given = [], iter(centres)
            for own in space.spans:
                last = 1 - np.sum(firsts := list(islice(given, len(own) - 1)), axis=0)
                self._off_simplex |= last < -1e-12
                x += [*firsts, np.where(last < 1e-12, 0, last)]
            places[:free] = places_of(x, space.spans)
        self._corners = [
            np.broadcast_arrays(*corner, self._off_simplex)[:2] for corner in mesh.corners(places)
        ]

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        found = np.sum([weight[..., None] * values[node] for node, weight in self._corners], axis=0)
        found[self._off_simplex] = np.nan
        return found
