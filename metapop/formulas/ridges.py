"""How far a map's narrow ridges and trenches stand out: what the corners of a box around them would miss."""

import math
from functools import reduce

import numpy as np

_MOST_CELLS, _MOST_CELLS_PER_AXIS, _MOST_HALVINGS = 2**14, 1024, 40
# A ridge is narrow if it has fallen off within this share of the box, on both sides.
_NARROW = 1 / 4


def ridge_heights(
    points: tuple[np.ndarray, ...], values: np.ndarray
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The points and values of a table, by a box's centre and then the log of its size.

    That size is its greatest share of the map's extent on any axis.
    """
    # Here, since it is slow to import and few scenarios have maps.
    from scipy.ndimage import maximum_filter

    cells = min(_MOST_CELLS_PER_AXIS, round(_MOST_CELLS ** (1 / len(points))))
    finest = min(np.diff(axis).min() / np.ptp(axis) for axis in points)
    sizes = 2.0 ** np.arange(-min(_MOST_HALVINGS, math.ceil(-math.log2(finest)) + 1), 2)
    nearest = [np.rint((axis - axis[0]) / np.ptp(axis) * cells).astype(int) for axis in points]
    occupied, firsts = zip(*(np.unique(cell, return_index=True) for cell in nearest), strict=True)
    table = np.zeros((*[cells + 1] * len(points), len(sizes)))
    # The smallest box has none, and nor has any that is smaller.
    for level, size in enumerate(sizes[1:], 1):
        heights = reduce(np.maximum, (_standing_out(values, k, axis, size) for k, axis in enumerate(points)))
        for k, first in enumerate(firsts):
            heights = np.maximum.reduceat(heights, first, axis=k)
        table[(*np.ix_(*occupied), level)] = heights
        table[..., level] = maximum_filter(table[..., level], 2 * math.ceil(cells * size / 2) + 1)
    return (*(np.linspace(axis[0], axis[-1], cells + 1) for axis in points), np.log(sizes)), table


def _standing_out(values: np.ndarray, k: int, axis: np.ndarray, size: float) -> np.ndarray:
    """How far each value lies outside of those to both sides of it, along dimension k."""
    sides = []
    for shift in (-_NARROW * size, _NARROW * size):
        place = np.interp(axis + shift * np.ptp(axis), axis, np.arange(len(axis)))
        gap = np.minimum(place.astype(int), len(axis) - 2)
        near, far = values.take(gap, k), values.take(gap + 1, k)
        sides.append(near + (far - near) * (place - gap).reshape(-1, *[1] * (values.ndim - k - 1)))
    return np.abs(values - values.clip(np.minimum(*sides), np.maximum(*sides)))
