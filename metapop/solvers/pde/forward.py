"""The Fokker-Planck equation: the density of all subpopulations, from ρ₀ on."""

from collections.abc import Iterator

import numpy as np

from metapop.dynamics.coefficients import fault_of
from metapop.solvers.common.determinism import certain_quantities
from metapop.solvers.common.mesh import Mesh
from metapop.solvers.common.solution import (
    WORTH_A_WARNING,
    Solution,
    Tallied,
    from_frames,
    moments_of,
    tally_states,
)
from metapop.solvers.common.start import Start
from metapop.solvers.one_cell.thresholds import formulas_watched
from metapop.solvers.pde.domain import Domain
from metapop.solvers.pde.generator import JUMPS, REST
from metapop.solvers.pde.marching import March
from metapop.solvers.pde.projection import Projection
from metapop.solvers.pde.readings import Readings, internal_moments, internal_readings


def starting_masses(start: Start, mesh: Mesh) -> np.ndarray:
    """Return the masses by state."""
    masses = np.zeros(mesh.size - REST)
    if mesh.rest:
        masses[REST] = 1
    else:
        masses[:REST] = start.mass_on(mesh)
    return masses


def solve_forward(domain: Domain, march: March, with_density: bool) -> Solution:
    project = Projection(march.mesh) if with_density else None
    mesh, scenario = march.mesh, domain.scenario
    transport = _Transport(march, starting_masses(domain.start, mesh))
    idle = {
        name: moments_of(*line.spread)
        for name, line in zip(scenario.axis_names, mesh.lines[mesh.first_axis :], strict=True)
        if line.spread
    }
    internal, watched, blurs = internal_readings(mesh), Readings(mesh, formulas_watched(scenario)), []
    frames: list[Tallied] = []
    counts, doubts, step_errors, mass_error = [], [], [], 0.0
    for time in transport.frames():
        masses, grids = transport.masses, dict[str, np.ndarray]()
        mass_error = max(mass_error, abs(masses[: REST + 1].sum() - 1))
        if project:
            grids, moved = project(masses[:REST], masses[REST])
            doubts.append(project.doubt(masses[:REST]) + moved)
        frames.append(
            (transport.moments(time) | idle | internal_moments(internal, masses[: REST + 1]), grids)
        )
        blurs.append(watched.blurs(masses, time))
        counts.append((masses[JUMPS], march.replacements))
        # Once a mesh has lost its way, the mass may be anywhere.
        step_errors.append(march.step_error if time < march.lost_at else 2.0)
    if atoms := domain.start.atoms():
        moments, grids = tally_states(scenario, *atoms, 0.0)
        frames[0] = moments, grids if project else {}
        doubts[:1], blurs[0] = [0.0] * bool(project), dict.fromkeys(blurs[0], 0.0)

    solution = from_frames(march.grid.frame_times, frames)
    solution.means["mutations"], replacements = np.transpose(counts)
    solution.step_error = np.array(step_errors)
    if term := scenario.terms.resampling:
        solution.means[term.counter] = replacements
    solution.blurs = {name: np.array([frame[name] for frame in blurs]) for name in watched.formulas}
    solution.fault_times = transport.fault_times
    solution.at_fault, solution.clipped = transport.at_fault, transport.clipped
    solution.reports_spreads = with_density
    solution.certain = certain_quantities(scenario, domain.start)
    solution.facts = {"at_edge": transport.at_edge}
    if project:
        solution.density_error = np.array(doubts)
        solution.facts |= {"mass_error": mass_error, "least_mass": float(solution.grids["density"].min())}
    return solution


class _Transport:
    """Carries the masses forward, and watches them on the way."""

    def __init__(self, march: March, masses: np.ndarray) -> None:
        self.march, self.masses, mesh = march, masses, march.mesh
        self.readings = Readings(mesh)
        self._edge = mesh.flat(
            sum(mesh.along(k, line.flags(line.edges)) for k, line in enumerate(mesh.lines)) > 0
        )
        # The greatest shares at an edge and at each fault, and the mean share whose mutation rate is clipped.
        self.at_edge, self.clipped = 0.0, 0.0
        self.at_fault: dict[str, float] = {}
        self.fault_times: dict[str, float] = {}

    def frames(self) -> Iterator[float]:
        """Step on, and yield each recorded time."""
        march, grid, done = self.march, self.march.grid, 0
        for time, intervals in zip(grid.frame_times, grid.frame_steps, strict=True):
            for interval in range(done, intervals):
                self.masses = masses = march.advance(self.masses, interval, is_forward=True)
                # Subnormal numbers are slow on some processors.
                masses[np.abs(masses) < 1e-200] = 0
                generator, length = march.generator(interval), grid.times[interval + 1] - grid.times[interval]
                clipped = masses[:REST] @ generator.is_clipped + masses[REST] * generator.rest_is_clipped
                self.clipped += clipped * length / grid.times[-1]
                self.at_edge = max(self.at_edge, np.abs(masses[:REST][self._edge]).sum())
                for fault, where in generator.faults.items():
                    self._note(fault, where, grid.times[interval + 1])
            done = intervals
            yield time
        self.at_edge = max(self.at_edge, self.readings.importance(self.masses, time)[self._edge].sum())

    def moments(self, t: float) -> dict[str, tuple[float, float]]:
        for name, formula in self.readings.formulas.items():
            if (undefined := self.readings.of(name, t)[2]).any():
                self._note(fault_of(formula), undefined, t)
        return {name: self.readings.moments(name, self.masses, t) for name in self.readings.formulas}

    def _note(self, fault: str, where: np.ndarray, t: float) -> None:
        self.at_fault[fault] = max(self.at_fault.get(fault, 0), abs(self.masses[: len(where)] @ where))
        if self.at_fault[fault] > WORTH_A_WARNING:
            self.fault_times.setdefault(fault, t)
