"""The errors for a path that cannot go on."""

from functools import reduce

import numpy as np

from metapop.dynamics.coefficients import Coefficients
from metapop.dynamics.negative_fitness import KEY, remedy_of_refusal
from metapop.engine.checks.error_messages import NEAR_ZERO, sign_fault
from metapop.errors import RunError
from metapop.scenario import Scenario


class StalledError(RunError):
    """The steps have become too short for the integration to finish."""


def stalled(scenario: Scenario, states: np.ndarray, t: float) -> RunError:
    """Return the error for steps that have ended at these states, one a column."""
    return _of_signs(scenario, states, t, NEAR_ZERO) or StalledError(
        f"{scenario.source}: the equation cannot be followed past t = {t:.4g}, since "
        "its rates grow without bound or keep switching; smooth the formulas, or simulate"
    )


def _of_signs(scenario: Scenario, states: np.ndarray, t: float, slack: float = 0.0) -> RunError | None:
    """Judge the state in which a fitness is nearest to a sign that its rule cannot take."""
    d = len(scenario.strategies)
    margins = Coefficients(scenario, list(states[:d]), list(states[d:]), t).margins().values()
    least = reduce(np.fmin, margins, np.full(states.shape[1], np.inf))
    return sign_fault(scenario, list(states[:, least.argmin()]), t, slack) if least.min() < np.inf else None


def check_states(scenario: Scenario, states: np.ndarray, t: float) -> None:
    """Raise if the coefficients are not sound at these states, one a column."""
    d, source = len(scenario.strategies), scenario.source
    at = Coefficients(scenario, list(states[:d]), list(states[d:]), t)
    for fault in at.faults():
        if fault in at.margins() and (error := _of_signs(scenario, states, t)):
            raise error
        if not fault.startswith("motion.diffusion"):
            raise RunError(f"{source}: {fault} at t = {t:.4g}; keep it in bounds with min(...) or max(...)")
    if scenario.terms.jumps.negative_fitness == "error" and np.any(at.is_clipped()):
        raise RunError(f"{source}: {KEY}: fitness is negative at t = {t:.4g}; {remedy_of_refusal(scenario)}")
