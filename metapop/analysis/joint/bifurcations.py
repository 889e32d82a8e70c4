"""The names of the changes along a track, from the rest points on their two sides."""

from collections.abc import Iterator

import numpy as np

from metapop.analysis.equilibria.branches import nearest_pairs
from metapop.analysis.equilibria.points import RestPoints
from metapop.analysis.equilibria.scan import Scan

EXCHANGE = "exchange of stability"
# Points so near to each other are about to meet.
_NEAR = 0.02
# A real part that has just crossed 0 is below this share of the imaginary part, or else of the usual rate.
_ALL_BUT_ZERO = 1e-2


def bifurcations(scan: Scan, has_generations: bool) -> list[str]:
    """Name what happens at each change. That is "other" for a jump, a line of rest points, and the like."""
    rates, spots, names = np.abs(scan.found.rates), scan.found.spots, []
    small = _ALL_BUT_ZERO * np.median(rates[(rates > 0) & (rates < np.inf)].tolist() or [0])
    for after in np.searchsorted(scan.places, [change.place for change in scan.changes]):
        below, above = (
            np.flatnonzero((scan.found.place == place) & (scan.found.dimension == 0))
            for place in (after - 1, after)
        )
        found = _between(scan.found, spots, below, above, small, has_generations)
        names.append("; ".join(sorted(set(found))) or "other")
    return names


def _between(
    found: RestPoints,
    spots: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    small: float,
    has_generations: bool,
) -> Iterator[str]:
    def gaps(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.abs(spots[rows, None] - spots[others]).max(axis=2)

    apart = gaps(below, above) + (found.face[below, None] != found.face[above])
    pairs = [[below[i], above[k]] for i, k in nearest_pairs(apart) if apart[i, k] < _NEAR]
    # Those that are on one side only.
    lone, growing = np.setdiff1d(np.append(below, above), pairs), found.growing
    for pair in (pair for pair in pairs if growing[pair[0]] != growing[pair[1]]):
        rates, turns = np.abs(found.rates[pair]), np.abs(found.turns[pair])
        is_met = gaps(lone, np.array(pair)).min(axis=1) < _NEAR
        met, lone = lone[is_met], lone[~is_met]
        is_turning = rates < _ALL_BUT_ZERO * turns
        if len(met) == 2 and np.ptp(found.face[met]) == np.ptp(found.place[met]) == 0:
            yield "pitchfork"
        elif len(met) == 0 and is_turning.any(axis=1).all():
            is_flip = np.isclose(turns[is_turning], np.pi).all()
            yield "Hopf" if not has_generations else "period doubling" if is_flip else "Neimark-Sacker"
        elif len(met) or (rates.min(axis=1) < small).all():
            yield EXCHANGE
    # Two that pass through each other may be paired either way.
    kept = np.array([first for first, _ in pairs], int)
    is_rival = (found.face[kept, None] == found.face[kept]) & (growing[kept, None] != growing[kept])
    if (is_rival & (gaps(kept, kept) < _NEAR**2)).any():
        yield EXCHANGE
    for one, other in lone[np.argwhere(np.triu(gaps(lone, lone) < _NEAR, 1))]:
        ends_differ, faces_differ = divmod(found.face[one] ^ found.face[other], 2 ** found.x.shape[1])
        if found.place[one] == found.place[other] and not faces_differ:
            yield "fold"
        elif found.place[one] != found.place[other] and ends_differ:
            yield "end of a range"
