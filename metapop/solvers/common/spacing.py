"""How far apart nodes are along one coordinate: close where they are needed, and gently wider from there."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import PchipInterpolator

# The resolution whose gaps a Spacing describes. Others have them in proportion.
COARSEST = 16
# The most by which a gap grows, per unit of distance.
GROWTH = 0.4
# Of a place's size, so that finer meshes still have distinct nodes.
_LEAST_GAP = 1e-11
# In gaps. A sliver of one would call for very short steps.
_PINS_APART = 0.4
_SLIVER = _PINS_APART / COARSEST

# Places, and the gap that is wanted at each.
Gaps = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Spacing:
    # Ascending places, and the number of gaps up to each.
    places: np.ndarray
    index: np.ndarray
    # How many times wider than asked the gaps at features are, since too many were asked for.
    shortfall: float = 1.0

    @classmethod
    def of(cls, usual: Gaps, features: Gaps, most: float, is_ring: bool = False) -> "Spacing":
        """Grade the gaps over the range of `usual`, which is linear between its places."""
        shortfall = 1.0
        while not (table := _graded(usual, (features[0], shortfall * features[1]), most, is_ring)):
            shortfall *= 2
        return cls(*table, shortfall)

    def nodes(
        self,
        resolution: float,
        ends: Sequence[float] | np.ndarray,
        pins: Sequence[float] | np.ndarray,
        straddled: Sequence[float],
    ) -> np.ndarray:
        """`ends` are all nodes, and so are the `pins` that have room, the first ones first.

        A place that is `straddled` lies half way between two nodes.
        """
        index = self.index * (resolution / COARSEST)
        place_at = PchipInterpolator(index, self.places)
        fixed = {float(np.interp(end, self.places, index)): end for end in ends}
        first, last = min(fixed), max(fixed)
        beside = [np.interp(place, self.places, index) + side for place in straddled for side in (-0.5, 0.5)]
        wished = [(mark, float(place_at(mark))) for mark in beside]
        for mark, pin in [*wished, *zip(np.interp(pins, self.places, index), pins, strict=True)]:
            if first < mark < last and min(abs(mark - other) for other in fixed) > _PINS_APART:
                fixed[mark] = pin
        marks, pieces = sorted(fixed), []
        for start, end in pairwise(marks):
            # Even the shortest stretch is cut up on a finer mesh, so that its error shows as well.
            gaps = max(
                round(end - start), int(resolution / COARSEST) if end - start > _SLIVER * resolution else 1
            )
            steps = np.linspace(start, end, gaps, endpoint=False)
            pieces.append(np.append(fixed[start], place_at(steps[1:])))
        return np.unique(np.concatenate([*pieces, [fixed[last]]]))


def thinned(places: np.ndarray, most: int) -> np.ndarray:
    """Return no more than `most` of the distinct places, evenly picked."""
    places = np.unique(places)
    return places[np.unique(np.linspace(0, len(places) - 1, min(most, len(places))).round().astype(int))]


def _graded(usual: Gaps, features: Gaps, most: float, is_ring: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Return places and their index, or None if the features would add more than `most` gaps."""
    low, high = usual[0][[0, -1]]
    inside = (low <= features[0]) & (features[0] <= high) & (features[1] < np.interp(features[0], *usual))
    at, wanted = features[0][inside], features[1][inside]
    places = np.union1d(usual[0], at)
    plain = _graded(usual, (at[:0], wanted[:0]), np.inf, is_ring) if len(at) else None
    while True:
        gaps = np.interp(places, *usual)
        np.minimum.at(gaps, np.searchsorted(places, at), wanted)
        gaps = _limit_growth(places, np.maximum(gaps, _LEAST_GAP * np.abs(places)))
        if is_ring:
            gaps[[0, -1]] = gaps[[0, -1]].min()
            gaps = _limit_growth(places, gaps)
        widths = np.diff(places)
        if (
            plain
            and np.sum(widths / (np.maximum(gaps[1:], gaps[:-1]) + GROWTH * widths)) > most + plain[1][-1]
        ):
            return None
        if not (wide := widths > np.minimum(gaps[1:], gaps[:-1]) / 2).any():
            index = np.append(0, np.cumsum(2 * widths / (gaps[1:] + gaps[:-1])))
            distinct = np.append(True, np.diff(index) > 0)
            return places[distinct], index[distinct]
        places = np.union1d(places, (places[:-1] + widths / 2)[wide])


def _limit_growth(places: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    slope = GROWTH * places
    from_below = np.minimum.accumulate(gaps - slope) + slope
    from_above = np.minimum.accumulate((gaps + slope)[::-1])[::-1] - slope
    return np.minimum(from_below, from_above)
