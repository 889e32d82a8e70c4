"""What the integrator's drivers are given."""

from typing import NamedTuple

import numpy as np

from metapop.formulas.clock import breaks_of
from metapop.ode.flow import Flow
from metapop.ode.kernels import Kernels, kernels_of
from metapop.ode.rows import Places, places_of
from metapop.ode.tableaux import WEIGHTS
from metapop.vector.linking import learn_type
from metapop.vector.memory import spread_constants

FREE_ATTEMPTS = 2e6


class Stepper(NamedTuple):
    at: Places
    kernels: Kernels
    constants: np.ndarray
    weights: np.ndarray
    # The recorded times, from 0 to the end.
    stops: np.ndarray
    # The times that no step passes, whatever its method: the rows of maps over time, and the end.
    cuts: np.ndarray
    # What a path may take before it is asked to get on.
    free_attempts: float


def stepper_of(
    flow: Flow, constants: np.ndarray, stops: np.ndarray, free_attempts: float = FREE_ATTEMPTS
) -> Stepper:
    cuts = np.append(breaks_of(flow.clocks, stops[-1]), stops[-1])
    return Stepper(
        places_of(flow),
        kernels_of(flow),
        spread_constants(constants),
        WEIGHTS,
        stops,
        cuts,
        float(free_attempts),
    )


def learn_stepper() -> Stepper:
    """Let drivers that take one be compiled, with no flow at hand. Return the example that it took."""
    table, row = np.zeros((0, 0)), np.zeros(0)
    example = Stepper(
        Places(*[0] * len(Places._fields)), Kernels(0, 0, 0, 0, 0), table, WEIGHTS, row, row, 0.0
    )
    learn_type(example)
    return example
