"""The means over all paths, with their errors."""

import numpy as np

from metapop import progress
from metapop.errors import RunError
from metapop.scenario import Scenario
from metapop.scenario.describe import counted
from metapop.solvers.common.aims import worst_error
from metapop.solvers.common.solution import Solution
from metapop.solvers.common.start import Start
from metapop.solvers.mean_field.coupled_paths import solve_coupled
from metapop.solvers.mean_field.independent_paths import solve_independent
from metapop.solvers.mean_field.sample import Sample, Source
from metapop.solvers.one_cell.thin_tails import resampling_selects

_FIRST_SAMPLE, _MOST_NUMBERS, _NEAR_THE_AIM = 2**13, 2**21, 3
# In rates of one number, of which NumPy works out some 2e7 a second.
_PER_RECORDED, _FOR_DENSITY, _MOST_WORK = 2, 1.5e8, 6e8
# A density's error in L¹.
_GRAINY = 0.1
# The shares of each tail that are given up in turn.
_LEFT_OUT = 0.0, 1e-10, 1e-5


def follow_paths(scenario: Scenario, for_density: bool = False, tolerance: float | None = None) -> Solution:
    """Solve along paths, with no diffusion, and with mutation as a steady flow."""
    start = Start(scenario)
    if atoms := start.atoms():
        return _followed(scenario, *atoms, None)[0]
    # Far out in a tail, where nobody is ever drawn, the formulas need not make sense.
    faults = []
    for left_out in _LEFT_OUT:
        try:
            sources = [Source.of(scenario, *part, left_out) for part in start.parts]
            solution = _from_samples(scenario, sources, for_density, tolerance)
        except RunError as fault:
            faults.append(fault)
            continue
        if left_out == _LEFT_OUT[-1] or (left_out and resampling_selects(scenario)):
            reason = str(faults[-1]).removeprefix(f"{scenario.source}: ")
            solution.warnings.append(
                f"initial: the last {left_out:g} of each tail is left out; there, {reason}"
            )
        return solution
    raise faults[-1]


def _from_samples(
    scenario: Scenario, sources: list[Source], for_density: bool, tolerance: float | None
) -> Solution:
    """Take ever larger samples, until the errors are small or the next would take too long."""
    sample = Sample(scenario, sources, _FIRST_SAMPLE)
    while True:
        solution, work = _followed(scenario, sample.states, sample.weights, sample)
        work += _PER_RECORDED * sample.states.size * len(solution.times)
        # Without interaction a mesh follows anyway, and meets a tolerance more cheaply.
        worst = worst_error(scenario, solution, tolerance if scenario.interaction else None).times_aim
        times = 2 if worst < _NEAR_THE_AIM else 4
        is_grainy = (
            for_density and solution.density_error is not None and solution.density_error.max() > _GRAINY
        )
        if worst <= 1 and is_grainy:
            times, most_work = 4, _FOR_DENSITY
        else:
            most_work = _MOST_WORK * (worst > 1)
        if times * work > most_work or times * sample.states.size > _MOST_NUMBERS:
            return solution
        sample = sample.larger(times)


def _followed(
    scenario: Scenario, states: np.ndarray, weights: np.ndarray, sample: Sample | None
) -> tuple[Solution, float]:
    """Return the solution, and the number of evaluations."""
    solve = solve_coupled if scenario.interaction else solve_independent
    with progress.stage(f"following {counted(len(weights), 'path')}", 1):
        return solve(scenario, states, weights, sample)
