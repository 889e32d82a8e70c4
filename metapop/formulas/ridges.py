"""How far a map's narrow ridges and trenches stand out: what the corners of a box around them would miss."""

import math

import numpy as np

_MOST_CELLS, _MOST_CELLS_PER_AXIS, _MOST_HALVINGS = 2**14, 1024, 40
# A ridge is narrow if it has fallen off within this share of the box, on both sides.
_NARROW = 1 / 4


def ridge_heights(
    points: tuple[np.ndarray, ...], values: np.ndarray
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return the points and values of a table, by a box's centre and then the log of its size.

    That size is its greatest share of the map's extent on any axis. Where `values` have a further dimension,
    the time, a ridge counts at its highest.
    """
    # Here, since it is slow to import and few scenarios have maps.
    from scipy.ndimage import maximum_filter

    cells = min(_MOST_CELLS_PER_AXIS, int(_MOST_CELLS ** (1 / len(points))))
    finest = min(np.diff(axis).min() / np.ptp(axis) for axis in points)
    sizes = 2.0 ** np.arange(-min(_MOST_HALVINGS, math.ceil(-math.log2(finest)) + 1), 2)
    nearest = [np.rint((axis - axis[0]) / np.ptp(axis) * cells).astype(int) for axis in points]
    occupied, firsts = zip(*(np.unique(cell, return_index=True) for cell in nearest), strict=True)
    table = np.zeros((*[cells + 1] * len(points), len(sizes)))
    for k, axis in enumerate(points):
        # One cut across the ridges for each cell is enough.
        cuts = values[np.ix_(*firsts[:k], np.arange(len(axis)), *firsts[k + 1 :])]
        # The smallest box has none, and nor has any that is smaller.
        for level, size in enumerate(sizes[1:], 1):
            heights = _standing_out(cuts, k, axis, size).max(axis=tuple(range(len(points), values.ndim)))
            heights = np.maximum.reduceat(heights, firsts[k], k)
            for dimension, known in enumerate(occupied):
                heights = _resampled(heights, dimension, known, np.arange(cells + 1))
            # A ridge goes on between the cuts, but across it the crest is at a point of the map.
            np.moveaxis(heights, k, 0)[~np.isin(np.arange(cells + 1), occupied[k])] = 0
            within_reach = maximum_filter(heights, 2 * math.ceil(cells * size / 2) + 1)
            table[..., level] = np.maximum(table[..., level], within_reach)
    return (*(np.linspace(axis[0], axis[-1], cells + 1) for axis in points), np.log(sizes)), table


def _standing_out(values: np.ndarray, k: int, axis: np.ndarray, size: float) -> np.ndarray:
    """Return how far each value lies outside of those to both sides of it, along dimension k."""
    sides = [_resampled(values, k, axis, axis + side * _NARROW * size * np.ptp(axis)) for side in (-1, 1)]
    return np.abs(values - values.clip(np.minimum(*sides), np.maximum(*sides)))


def _resampled(values: np.ndarray, k: int, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    place = np.interp(new, old, np.arange(len(old)))
    gap = np.minimum(place.astype(int), len(old) - 2)
    near, far = values.take(gap, k), values.take(gap + 1, k)
    return near + (far - near) * (place - gap).reshape(-1, *[1] * (values.ndim - k - 1))
