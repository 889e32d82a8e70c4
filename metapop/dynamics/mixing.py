"""Mixing: dx/dt = m (x̄ − x), where x̄ is the mean of the subpopulations in the same cell.

While nobody moves that has an exact solution, which is stable at any rate and keeps each cell's mean.
"""

import math


def shares(rate: float, duration: float) -> tuple[float, float]:
    """Of a subpopulation's individuals: those that it keeps, and those that it exchanges."""
    return math.exp(-rate * duration), -math.expm1(-rate * duration)


def mixed(x: float, mean: float, kept: float, exchanged: float) -> float:
    return min(kept * x + exchanged * mean, 1.0)
