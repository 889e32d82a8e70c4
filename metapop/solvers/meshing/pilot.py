"""A solution on the coarsest mesh, which shows where the mass goes and where the mesh falls short."""

import numpy as np

from metapop import progress
from metapop.solvers.common.mesh import Mesh
from metapop.solvers.common.spacing import COARSEST
from metapop.solvers.pde.domain import Domain
from metapop.solvers.pde.forward import starting_masses
from metapop.solvers.pde.generator import REST
from metapop.solvers.pde.readings import Readings

_FRAMES, _MOST_RECORDED = 32, 16
_MOST_WORK = 3e10
# The columns: ρ₀; ρ₀ again for each end of a frequency's line, where what gets that rare dies out; and for
# a map, the whole window.
_START, _WINDOW = 0, -1
# A map over all starts matters less than the mean over ρ₀.
_WINDOW_COUNTS = 0.02
# As shares of a spread: a change by early deaths that never matters, and one that always does.
_BY_DYING = 3e-4, 0.01


class PilotSolve:
    """It stops as soon as more than `at_edge` of the mass is at an edge."""

    def __init__(self, domain: Domain, for_every_start: bool, at_edge: float, with_deaths: bool) -> None:
        self._at_edge, self._has_window = at_edge, for_every_start
        self._march = domain.march(
            COARSEST, _frames(domain), _MOST_WORK * (3 if domain.scenario.interaction else 1)
        )
        self.mesh = mesh = self._march.mesh
        self._readings = Readings(mesh)
        # By coordinate: the importance of its nodes by (time, node), from ρ₀ and from the window.
        self.from_start: dict[int, list[np.ndarray]] = {k: [] for k in domain.layouts}
        self.from_window: dict[int, list[np.ndarray]] = {k: [] for k in domain.layouts}
        # By state name, over time.
        self.spreads: dict[str, list[float]] = {name: [] for name in mesh.scenario.state_names}
        # By (coordinate, side) and by state name: the most that early deaths there change its mean.
        self._by_dying = {
            (k, side): dict.fromkeys(self.spreads, 0.0)
            for k in domain.layouts
            if k < mesh.first_axis and with_deaths
            for side in (0, 1)
        }
        self.undefined = np.zeros(mesh.size, bool)
        # The coordinates and the nodes of the edges that were reached.
        self.reached: list[tuple[int, int]] = []
        columns = [starting_masses(domain.start, mesh)] * (1 + len(self._by_dying))
        with progress.stage("", self._march.grid.steps, "steps"):
            self._run(np.column_stack(columns + [_window(domain, mesh)] * for_every_start))

    @property
    def folds(self) -> float:
        """Return the most e-folds by which resampling can have multiplied any share of the mass."""
        return self._march.folds

    def _run(self, masses: np.ndarray) -> None:
        grid, done = self._march.grid, 0
        for time, intervals in zip(grid.frame_times, grid.frame_steps, strict=True):
            for interval in range(done, intervals):
                masses = np.ascontiguousarray(self._march.advance(masses, interval, is_forward=True))
                for column, (k, side) in enumerate(self._by_dying, 1):
                    masses[:REST, column] = self._after_deaths(masses[:REST, column], k, side)
            done = intervals
            self._observe(masses, time)
            if self.reached:
                return

    def _after_deaths(self, mass: np.ndarray, k: int, side: int) -> np.ndarray:
        mass = mass.reshape(self.mesh.shape).copy()
        rows = np.moveaxis(mass, self.mesh.gridded.index(k), 0)[:: 1 - 2 * side]
        rows[0] += rows[1]
        rows[1] = 0
        return mass.ravel()

    def marginal(self, k: int, values: np.ndarray) -> np.ndarray:
        others = tuple(dimension for dimension, other in enumerate(self.mesh.gridded) if other != k)
        return values.reshape(self.mesh.shape).sum(axis=others)

    def _observe(self, masses: np.ndarray, t: float) -> None:
        readings = self._readings
        start = readings.importance(masses[:, _START], t)
        window = 0 * start
        if self._has_window:
            window = _WINDOW_COUNTS * np.abs(masses[:REST, _WINDOW])
        for k in self.from_start:
            self.from_start[k].append(self.marginal(k, start))
            self.from_window[k].append(self.marginal(k, window))
            both = self.from_start[k][-1] + self.from_window[k][-1]
            self.reached += [(k, node) for node in self.mesh.lines[k].edges if both[node] > self._at_edge]
        for name, spreads in self.spreads.items():
            mean, spread = readings.moments(name, masses[:, _START], t)
            spreads.append(abs(spread))
            for column, changes in enumerate(self._by_dying.values(), 1):
                changes[name] = max(
                    changes[name], abs(readings.moments(name, masses[:, column], t)[0] - mean)
                )
        for name in readings.formulas:
            self.undefined |= readings.of(name, t)[2][:-1]

    def rarity_matters(self, k: int, side: int) -> bool:
        """Return whether the means depend on what becomes of the rarest frequencies at this end of a line."""
        # A death changes a frequency by this much, even if it would never have returned.
        rarest = np.exp(-abs(self.mesh.lines[k].places[(1, -2)[side]]))
        return any(
            change > np.clip(10 * rarest, *(np.array(_BY_DYING) * max(self.spreads[name]))) + 1e-12
            for name, change in self._by_dying.get((k, side), {}).items()
        )

    def most_at(self, k: int, node: int) -> float:
        return max(row[node] for row in self.from_start[k])

    def is_undefined_at(self, k: int, node: int) -> bool:
        return bool(self.marginal(k, self.undefined)[node])


def _frames(domain: Domain) -> np.ndarray:
    """Return even times, and the early ones that are recorded, when the mass is still close together."""
    recorded, duration = np.array(domain.scenario.record.times), domain.scenario.run.duration
    even = duration * np.arange(_FRAMES + 1) / _FRAMES
    if len(recorded) > _MOST_RECORDED:
        recorded = even[1] / np.array([2, 4, 8])
    return np.union1d(even, recorded[recorded < 0.9 * even[1]])


def _window(domain: Domain, mesh: Mesh) -> np.ndarray:
    even = np.ones(mesh.shape)
    for k in domain.layouts.keys() - range(mesh.first_axis):
        axis = domain.scenario.axes[k - mesh.first_axis]
        window = np.linspace(axis.low, axis.high, 1000)
        even = even * mesh.along(k, np.abs(mesh.lines[k].deposit(window, np.ones(len(window)))))
    return np.append(even.ravel() / even.sum(), np.zeros(-REST))
