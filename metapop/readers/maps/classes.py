"""A map of classes at the ends of an axis, and its codes as they were typed."""

import numpy as np

from metapop.readers.maps.request import Map

# Shares of a gap: how near a border is on a wall, and how far it is then moved out.
_ON_A_WALL, _NUDGE = 1e-7, 1e-6
_MOST_CODES = 1000


def within_walls(found: Map, k: int, low: float, high: float) -> Map:
    """Put a wall on a border in the inner class, or what stops there would be in one that it never met."""
    points = found.points[k].copy()
    gaps, borders = np.diff(points), (points[:-1] + points[1:]) / 2
    points[:-1] -= _NUDGE * gaps * (np.abs(borders - low) < _ON_A_WALL * gaps)
    points[1:] += _NUDGE * gaps * (np.abs(borders - high) < _ON_A_WALL * gaps)
    return found._replace(points=(*found.points[:k], points, *found.points[k + 1 :]))


def around_a_ring(found: Map, k: int, low: float, high: float) -> Map:
    """Close a map that goes all the way round, since the nearest point may lie across the seam."""
    points, period = found.points[k], high - low
    # The first point has a neighbour before it, the last, and the reverse.
    laid = np.array([points[-1] - period, *points, points[0] + period])
    is_closed = 1e-9 * period < points[0] - laid[0] <= 1.01 * np.diff(points).max()
    before, after = (
        laid[0] + laid[1] > 2 * low + 1e-9 * period,
        laid[-2] + laid[-1] < 2 * high - 1e-9 * period,
    )
    if not is_closed or not (before or after):
        return found
    values = found.values.take(np.arange(-1, len(points) + 1), k, mode="wrap")
    return found._replace(points=(*found.points[:k], laid, *found.points[k + 1 :]), values=values)


def with_typed_codes(found: Map) -> Map:
    """Restore codes as typed. Single precision stores 0.2 as 0.200000003, which `land == 0.2` would miss."""
    if not (found.values % 1).any() or len(codes := np.unique(found.values)) > _MOST_CODES:
        return found
    if (codes.astype(np.float32) != codes).any():
        return found
    typed = np.array([float(str(code)) for code in codes.astype(np.float32)])
    return found._replace(values=typed[np.searchsorted(codes, found.values)])
