"""The deterministic model: the limit of small, frequent jumps, with no noise in space."""

from functools import partial

from metapop.dynamics.negative_fitness import OF_THE_MASS, note_of_clipping, refusal_of_clipping
from metapop.errors import RunError, mistakes_in
from metapop.scenario import Scenario
from metapop.solvers.common.aims import against_spreads
from metapop.solvers.common.solution import Solution, left_out
from metapop.solvers.mean_field.paths import follow_paths
from metapop.solvers.one_cell.thin_tails import with_tail_check


def solve_replicator_mutator(scenario: Scenario) -> Solution:
    with mistakes_in(scenario.source):
        solution = with_tail_check(scenario, partial(follow_paths, for_density=True))
    solution.warnings += left_out(scenario)
    if scenario.motion.is_random:
        solution.warnings.append("motion.diffusion: is left out, since this model is deterministic")
    if refusal := refusal_of_clipping(scenario, solution.clipped):
        raise RunError(refusal)
    if solution.clipped:
        solution.warnings.append(note_of_clipping(scenario, solution.clipped, OF_THE_MASS, solution.jumps))
    if (worst := against_spreads(scenario, solution)).times_aim > 1:
        remedy = "shorten run.duration" if solution.facts["starts"] == 1 else "give the starts as a table"
        solution.warnings.append(f"{worst.words}; {remedy}, or simulate")
    return solution
