"""Circular statistics: the mean and the spread on a periodic axis, with positions on a unit circle."""

import math
from typing import Any

import numpy as np

from metapop.scenario.base.axes import Axis

# A centre has a direction if it is this many times its own error from the middle, and beyond rounding.
CLEAR, ROUNDING = 3, 1e-9


def radius_of(axis: Axis) -> float:
    """Return the length along the axis of one radian."""
    return (axis.high - axis.low) / math.tau


def angles_of(axis: Axis, places: np.ndarray) -> np.ndarray:
    return (places - axis.low) / radius_of(axis)


def direction_of(angles: np.ndarray) -> np.ndarray:
    """Return the circular mean over the last dimension, which stays."""
    return np.angle(np.exp(1j * angles).mean(axis=-1, keepdims=True))


def shorter_way(axis: Axis, difference: Any) -> Any:
    period = axis.high - axis.low
    return difference - period * np.round(difference / period)


def place_of(axis: Axis, cos: Any, sin: Any) -> Any:
    # Rounded, so that what is on the seam is at its low end.
    turns = np.round(np.arctan2(sin, cos) / math.tau, 15) % 1
    return np.minimum(axis.low + (axis.high - axis.low) * turns, np.nextafter(axis.high, axis.low))


@np.errstate(all="ignore")
def spread_of(axis: Axis, length: Any, variance: Any) -> Any:
    """Return the circular standard deviation, √(−2 ln R) radians, for the mean resultant `length` R.

    The `variance` of the cosine plus that of the sine is 1 − R², without the cancellation where R is near 1.
    """
    return radius_of(axis) * np.sqrt(np.where(variance < 0.5, -np.log1p(-variance), -2 * np.log(length)))
