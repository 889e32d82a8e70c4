"""The deterministic model: the limit of small, frequent jumps, with no noise in space."""

from functools import partial

from metapop.errors import mistakes_in
from metapop.scenario import Scenario
from metapop.solvers.common.report import add_warnings
from metapop.solvers.common.solution import Solution
from metapop.solvers.mean_field.paths import follow_paths
from metapop.solvers.one_cell.thin_tails import with_tail_check


def solve_replicator_mutator(scenario: Scenario) -> Solution:
    with mistakes_in(scenario.source):
        solution = with_tail_check(scenario, partial(follow_paths, for_density=True))
    if scenario.motion.is_random:
        solution.doubts.append("motion.diffusion: is left out, since this model is deterministic")
    remedy = "shorten run.duration" if solution.facts["starts"] == 1 else "give the starts as a table"
    add_warnings(scenario, solution, None, lambda worst: f"{worst.words}; {remedy}")
    return solution
