"""Longitudes are the same after 360 degrees, so a map may have to be turned to where it is read."""

import math

import numpy as np

from metapop.readers.maps.request import Map
from metapop.readers.text_files import MAX_MAP_CELLS

TURN = 360.0


def across_the_seam(sites: Map) -> Map:
    """Make neighbours of scattered sites that lie close together on both sides of the seam."""
    points = list(sites.points)
    for k, axis in enumerate(sites.axes):
        line = np.unique(points[k])
        if (
            axis in sites.longitudes
            and np.ptp(line) < TURN
            and (gaps := np.diff(line, append=line[-1])).max() > TURN / 2
        ):
            points[k] = np.where(points[k] <= line[gaps.argmax()], points[k] + TURN, points[k])
    return sites._replace(points=tuple(points))


def turned(found: Map, k: int, name: str, low: float, high: float, is_open: bool) -> Map:
    """Shift dimension k, whose points ascend, to lie over the window from `low` to `high`."""
    points = found.points[k]
    gaps, seam = np.diff(points), points[0] + TURN - points[-1]
    has_both_ends = abs(seam) < 0.01 * gaps.min()
    # Anything else is in other units, or has been turned already.
    if (seam < 0 and not has_both_ends) or max(abs(low), abs(high), *np.abs(points[[0, -1]])) > 1.5 * TURN:
        return found
    is_globe = seam <= 1.01 * gaps.max()
    # On an open axis the population goes on beyond the window.
    margin = TURN / 2 if is_globe and is_open and 3 * found.values.size <= MAX_MAP_CELLS else 0
    if points[0] <= low - margin and high + margin <= points[-1]:
        return found
    own = np.arange(len(points) - has_both_ends)
    first, last = (low - margin - points[-1]) / TURN, (high + margin - points[0]) / TURN
    turns = (
        range(math.floor(first), math.ceil(last) + 1)
        if is_globe
        else range(math.floor(first) + 1, math.ceil(last))
    )
    if list(turns) in ([], [0]):
        return found
    laid, source = np.concatenate([points[own] + TURN * turn for turn in turns]), np.tile(own, len(turns))
    if is_globe:
        kept = slice(
            max(0, np.searchsorted(laid, low - margin, "right") - 1), np.searchsorted(laid, high + margin) + 1
        )
        laid, source = laid[kept], source[kept]
    notes = found.notes
    if low < points[0] - gaps[0] or high > points[-1] + 1.01 * gaps[-1]:
        notes += (
            f"has {name} from {points[0]:.10g} to {points[-1]:.10g}, "
            f"and space.range from {low:.10g} to {high:.10g}; "
            "these were read as longitudes, which are the same after 360 degrees",
        )
    if not is_globe and len(turns) > 1:
        notes += (
            f"has nothing for {name} from {laid[len(own) - 1]:.10g} to {laid[len(own)]:.10g}; "
            "there it joins its two edges",
        )
    return found._replace(
        points=(*found.points[:k], laid, *found.points[k + 1 :]),
        values=found.values.take(source, k),
        notes=notes,
    )
