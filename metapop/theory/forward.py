"""The Fokker-Planck equation: the density of all subpopulations, from ρ₀ on."""

import numpy as np

from metapop.theory.domain import Domain
from metapop.theory.marching import March
from metapop.theory.projection import Projection
from metapop.theory.solution import Solution, Tallied, from_frames, moments_of, quantities_of, tally_states
from metapop.theory.transport import Transport


class Forward:
    def __init__(self, domain: Domain, resolution: int) -> None:
        self._domain, self.mesh = domain, domain.mesh(resolution)
        self._march = March(self.mesh, resolution, np.array(domain.scenario.record.times))

    def estimated_work(self) -> float:
        return self._march.estimated_work()

    def solve(self) -> Solution:
        mesh, grid, scenario = self.mesh, self._march.grid, self.mesh.scenario
        transport, project = Transport(self._march, self._domain.start.mass_on(mesh)), Projection(mesh)
        quantities, averages = quantities_of(scenario), {}
        idle = {
            name: moments_of(*line.spread)
            for name, line in zip(scenario.axis_names, mesh.lines[mesh.first_axis :], strict=True)
            if line.spread
        }
        frames: list[Tallied] = []
        jumps, doubts, mass_error, least = [], [], 0.0, 0.0
        for done in transport.intervals():
            mass = transport.mass
            mass_error, least = max(mass_error, abs(mass.sum() - 1)), min(least, mass.min())
            while len(frames) < len(grid.frame_steps) and grid.frame_steps[len(frames)] == done:
                moments = {}
                for name, formula in quantities.items():
                    if name not in averages or "t" in formula.node.uses:
                        averages[name] = mesh.averaged(formula.node, grid.frame_times[len(frames)])
                    values, variances = averages[name]
                    if (undefined := ~np.isfinite(values + variances)).any():
                        transport.note({f'{formula.key}: "{formula.text}" is not finite': undefined})
                        values, variances = np.where(undefined, 0, values), np.where(undefined, 0, variances)
                    moments[name] = moments_of(values, mass, variances)
                frames.append((moments | idle, project(mass)))
                jumps.append(transport.jumps)
                doubts.append(project.doubt(mass))
        if atoms := self._domain.start.atoms():
            frames[0] = tally_states(scenario, *atoms, 0.0)

        solution = from_frames(grid.frame_times, frames)
        solution.means["mutations"], solution.density_error = np.array(jumps), np.array(doubts)
        solution.at_fault, solution.clipped = transport.at_fault, transport.clipped
        solution.facts = {"at_edge": transport.at_edge, "mass_error": mass_error, "least_mass": least}
        return solution
