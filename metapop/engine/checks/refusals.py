"""What the kernels count that forbids handing over a run's numbers."""

import numpy as np

from metapop.dynamics.negative_fitness import refusal_of_clipping
from metapop.engine.blocks import job as code
from metapop.engine.checks.error_messages import Fault
from metapop.engine.checks.warning_messages import HARMLESS_ROUGH_STEPS, doubt_of_the_floor
from metapop.scenario import Scenario


class CoarseSteps(Fault):
    """Chosen steps were too long for subpopulations that the trial did not have."""

    steps = 0


def refuse_by_counts(scenario: Scenario, counts: np.ndarray, agents: int, steps: int) -> None:
    """Raise a Fault if the counts call for it. The sizes are those of the whole run.

    Counts only grow, so those of a part of it can decide.
    """
    if refusal := refusal_of_clipping(scenario, counts[code.NEGATIVE_TIME] / (agents * code.TIME_UNITS)):
        raise Fault(refusal)
    too_long_for = {
        code.ROUGH_STEPS: "selection or motion",
        code.CROWDED_STEPS: f"the rate of {scenario.interaction}",
        code.ABOVE_BOUND: "the changes in the rate of jumps",
    }
    for count, what in too_long_for.items():
        if not scenario.run.steps and counts[count] > HARMLESS_ROUGH_STEPS * agents:
            error = CoarseSteps(
                f"{scenario.source}: run.steps: {steps:,} steps are too coarse for {what} in some "
                f"subpopulations; cap the formulas with min(...) and max(...), or set {4 * steps:,} or more, "
                "which runs them and warns of what is left"
            )
            error.steps = steps
            raise error
    if not scenario.run.steps and (doubt := doubt_of_the_floor(scenario, counts)):
        raise Fault(f"{scenario.source}: {doubt}. If you set run.steps, the run goes ahead, and warns")
