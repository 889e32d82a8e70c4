"""How many standard errors make an interval, when they come from a few replicates or scrambles."""

import math

from metapop.scenario import Scenario
from metapop.scenario.starts.sobol import SCRAMBLES
from metapop.scenario.workload import needs_replicates, uses_sobol

# Half the width of a 95% interval, in standard errors that are themselves certain.
BAND = 1.96
# The scatter of fewer says little.
FEWEST_REPLICATES = 8


def freedom_of(scenario: Scenario) -> float:
    """Return the degrees of freedom of a run's standard errors, or 0 if it has none."""
    if uses_sobol(scenario):
        return min(scenario.run.pooled_agents, SCRAMBLES) - 1
    return scenario.run.replicates - 1 if needs_replicates(scenario) else math.inf


def widened(sigmas: float, freedom: float) -> float:
    """Return the value of Student's t that is exceeded as rarely as so many sigmas of the normal law."""
    if not 0 < freedom < math.inf:
        return sigmas
    from scipy.special import ndtr, stdtrit

    return -float(stdtrit(freedom, ndtr(-sigmas)))


def band_of(scenario: Scenario) -> float:
    """Return half the width of a run's 95% intervals, in standard errors."""
    return widened(BAND, freedom_of(scenario))
