"""The Fokker-Planck equation: the density of all subpopulations, from ρ₀ on."""

import numpy as np

from metapop.solvers.common.determinism import certain_quantities
from metapop.solvers.common.solution import Solution, Tallied, from_frames, moments_of, tally_states
from metapop.solvers.one_cell.thresholds import formulas_watched
from metapop.solvers.pde.domain import Domain
from metapop.solvers.pde.generator import JUMPS, REST
from metapop.solvers.pde.internal_readings import internal_moments, internal_readings
from metapop.solvers.pde.marching import March
from metapop.solvers.pde.projection import Projection
from metapop.solvers.pde.transport import Readings, Transport, starting_masses


def solve_forward(domain: Domain, march: March, with_density: bool) -> Solution:
    project = Projection(march.mesh) if with_density else None
    mesh, scenario = march.mesh, domain.scenario
    transport = Transport(march, starting_masses(domain.start, mesh))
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
    (solution.means["mutations"], replacements), solution.step_error = (
        np.transpose(counts),
        np.array(step_errors),
    )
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
