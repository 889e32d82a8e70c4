"""What is said of the mass that met a formula out of its bounds, or a negative fitness."""

from collections.abc import Iterator

from metapop.dynamics.negative_fitness import (
    KEY,
    OF_THE_MASS,
    note_of_clipping,
    refusal_of_clipping,
    remedy_of_refusal,
)
from metapop.errors import RunError
from metapop.scenario import Scenario
from metapop.solvers.common.solution import WORTH_A_WARNING, Solution
from metapop.wording import percent

# A mesh leaks a little mass to where no path goes, so a fault counts only beyond this share.
MOST_AT_FAULT = 1e-3


def notes_of_faults(scenario: Scenario, solution: Solution) -> Iterator[str]:
    """Yield the warnings for the finest mesh alone, since a coarse one leaks."""
    for fault, share in solution.at_fault.items():
        when = f", first by t = {solution.fault_times.get(fault, 0):.4g}" * (fault in solution.fault_times)
        if share > MOST_AT_FAULT:
            raise RunError(
                f"{scenario.source}: {fault} for {percent(share)} of the mass{when}; "
                "keep it in bounds with min(...), max(...) or where(...)"
            )
        if share > WORTH_A_WARNING:
            yield f"{fault} for {percent(share)} of the mass{when}, which the means do not follow"
    if solution.clipped > WORTH_A_WARNING:
        # A mesh keeps its mass only so well.
        share = min(1, round(solution.clipped, 6))
        if scenario.terms.jumps.negative_fitness == "error":
            raise RunError(
                f"{scenario.source}: {KEY}: fitness is negative {OF_THE_MASS.format(percent(share))}; "
                f"{remedy_of_refusal(scenario)}"
            )
        if refusal := refusal_of_clipping(scenario, share):
            raise RunError(refusal)
        yield note_of_clipping(scenario, share, OF_THE_MASS, solution.means["mutations"][-1])
