"""The warnings and refusals that follow from a solution, whatever its equation."""

from collections.abc import Callable, Iterator

from metapop.dynamics.coefficients import remedy_of
from metapop.dynamics.negative_fitness import (
    KEY,
    OF_THE_MASS,
    note_of_clipping,
    refusal_of_clipping,
    remedy_of_refusal,
)
from metapop.errors import RunError
from metapop.scenario import Scenario
from metapop.solvers.common.aims import WorstError, worst_error
from metapop.solvers.common.solution import WORTH_A_WARNING, Solution, quantities_of
from metapop.wording import percent

# A mesh leaks a little mass to where no path goes, so a fault counts only beyond this share.
MOST_AT_FAULT = 1e-3


def add_warnings(
    scenario: Scenario, solution: Solution, tolerance: float | None, advise: Callable[[WorstError], str]
) -> None:
    """Add the warnings, or raise if the solution means nothing. Pass the finest, since a coarse mesh leaks.

    `advise` words an error that misses its aim, with the remedy.
    """
    solution.warnings += [
        f"observables.{name}: is left out, since only a simulation counts the events of each subpopulation"
        for name in scenario.observables
        if name not in quantities_of(scenario)
    ]
    solution.warnings += [*_of_faults(scenario, solution), *_of_clipping(scenario, solution)]
    if (worst := worst_error(scenario, solution, tolerance)).times_aim > 1:
        solution.warnings.append(f"{advise(worst)}, or simulate")
    solution.warnings += solution.doubts


def _of_faults(scenario: Scenario, solution: Solution) -> Iterator[str]:
    for fault, share in solution.at_fault.items():
        when = f", first by t = {solution.fault_times.get(fault, 0):.4g}" * (fault in solution.fault_times)
        if share > MOST_AT_FAULT:
            raise RunError(
                f"{scenario.source}: {fault} for {percent(share)} of the mass{when}; "
                f"{remedy_of(scenario, fault)}"
            )
        if share > WORTH_A_WARNING:
            yield f"{fault} for {percent(share)} of the mass{when}, which the means do not follow"


def _of_clipping(scenario: Scenario, solution: Solution) -> list[str]:
    share, jumps = solution.clipped, solution.jumps
    if "mesh" in solution.facts:
        # A mesh keeps its mass only so well.
        share = min(1, round(share, 6)) if share > WORTH_A_WARNING else 0
        jumps = solution.means["mutations"][-1]
    if not share > 0:
        return []
    if scenario.terms.jumps.negative_fitness == "error":
        raise RunError(
            f"{scenario.source}: {KEY}: fitness is negative {OF_THE_MASS.format(percent(share))}; "
            f"{remedy_of_refusal(scenario)}"
        )
    if refusal := refusal_of_clipping(scenario, share):
        raise RunError(refusal)
    return [note_of_clipping(scenario, share, OF_THE_MASS, jumps)]
