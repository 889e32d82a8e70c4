"""The errors for a path that cannot go on."""

import numpy as np

from metapop.dynamics.coefficients import Coefficients
from metapop.dynamics.negative_fitness import KEY, remedy_of_refusal
from metapop.errors import RunError
from metapop.scenario import Scenario


class StalledError(RunError):
    """The steps have become too short for the integration to finish."""


def stalled(scenario: Scenario, t: float) -> StalledError:
    return StalledError(
        f"{scenario.source}: the equation cannot be followed past t = {t:.4g}, since "
        "its rates grow without bound or keep switching; smooth the formulas, or simulate"
    )


def check_states(scenario: Scenario, states: np.ndarray, t: float) -> None:
    """Raise if the coefficients are not sound at these states, one a column."""
    d, source = len(scenario.strategies), scenario.source
    at = Coefficients(scenario, list(states[:d]), list(states[d:]), t)
    for fault in at.faults():
        if not fault.startswith("motion.diffusion"):
            raise RunError(f"{source}: {fault} at t = {t:.4g}; keep it in bounds with min(...) or max(...)")
    if scenario.terms.jumps.negative_fitness == "error" and np.any(at.is_clipped()):
        raise RunError(f"{source}: {KEY}: fitness is negative at t = {t:.4g}; {remedy_of_refusal(scenario)}")
