"""The rules of change in plain NumPy, from their definitions, for SciPy to integrate."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import softmax


def velocity(rule, x, f, mutator=None, precision=1):
    """Return dx/dt of one role, or under `discrete` the change in one generation."""
    mutator = np.eye(len(x)) if mutator is None else np.asarray(mutator)
    if rule in ("replicator", "adjusted", "discrete"):
        mean = x @ f / x.sum()
        return ((x * f) @ mutator - x * mean) / (1 if rule == "replicator" else mean)
    rates = {
        "logit": lambda: np.tile(softmax(precision * f), (len(x), 1)),
        "smith": lambda: np.maximum(f - f[:, None], 0),
        "bnn": lambda: np.maximum(f - x @ f, 0) * (1 - np.eye(len(x))),
    }[rule]() @ mutator
    return x @ rates - x * rates.sum(axis=1)


def integrated(slopes, start, times):
    """Return the path by (time, row)."""
    span = 0, times[-1]
    return solve_ivp(slopes, span, np.array(start, float), "DOP853", times, rtol=1e-11, atol=1e-14).y.T
