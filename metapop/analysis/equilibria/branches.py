"""Rest points joined from each place to the next."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from metapop.analysis.equilibria.games import game_uses, is_linear
from metapop.analysis.equilibria.points import RestPoints
from metapop.analysis.equilibria.scan import Kind, kinds_of
from metapop.analysis.equilibria.tracks import Track
from metapop.scenario import Scenario

# By whether the game is linear.
_MOST_DIMENSIONS_FOR_A_CURVE = {True: 5, False: 2}
_PLACES_FOR_A_CURVE = {True: 401, False: 101}
# A point that moves so far, within so small a share of the range, has jumped.
_FAR, _AT_ONCE = 0.01, 1e-8


def nearest_pairs(gaps: np.ndarray) -> Iterator[tuple[int, int]]:
    """Pair rows with columns, the closest first."""
    gaps = gaps.copy()
    for _ in range(min(gaps.shape)):
        yield (pair := divmod(int(gaps.argmin()), gaps.shape[1]))
        gaps[pair[0]], gaps[:, pair[1]] = np.inf, np.inf


def branch_numbers(places: np.ndarray, found: RestPoints) -> np.ndarray:
    """Number each row by its branch. A branch keeps its kind, and ends where it jumps."""
    heads = found.rows(found.rank == 0)
    at: dict[tuple[int, Kind], list[int]] = defaultdict(list)
    for row, key in enumerate(zip(heads.place.tolist(), kinds_of(heads), strict=True)):
        at[key].append(row)
    numbers, is_sudden = np.arange(len(heads.place)), np.diff(places) < _AT_ONCE * np.ptp(places)
    spots = heads.spots
    for (place, kind), rows in at.items():
        if earlier := at.get((place - 1, kind)):
            gaps = np.abs(spots[rows, None] - spots[earlier]).max(axis=2)
            for new, old in nearest_pairs(gaps):
                if kind.dimension or not (is_sudden[place - 1] and gaps[new, old] > _FAR):
                    numbers[rows[new]] = numbers[earlier[old]]
    return np.unique(numbers, return_inverse=True)[1][np.cumsum(found.rank == 0) - 1]


def stable_curve(scenario: Scenario, low: float, high: float, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Return positions on the first axis and stable frequencies there, with NaN between branches.

    Empty if the game is large, or if it depends on another axis too.
    """
    d, axis, linear = len(scenario.strategies), scenario.axis_names[0], is_linear(scenario)
    if scenario.space.logits > _MOST_DIMENSIONS_FOR_A_CURVE[linear] or game_uses(scenario) - {axis, "t"}:
        return np.empty(0), np.empty((0, d))
    track = Track(scenario, axis, low, high, dict.fromkeys(scenario.space.coordinate_names, 0.0) | {"t": t})
    places = track.places(_PLACES_FOR_A_CURVE[linear])[0]
    found = track.at(places)
    found = found.rows(found.stability == "stable")
    # One line, even where the point moves onto another face.
    branch = branch_numbers(places, found._replace(face=0 * found.face, is_ess=found.is_nash))
    order = np.argsort(branch, kind="stable")
    # Without the exact places of the changes, a branch may seem to go on in another that begins nearby.
    is_break = (np.diff(branch[order]) > 0) | (np.abs(np.diff(found.x[order], axis=0)).max(axis=1) > 0.15)
    breaks = np.flatnonzero(is_break) + 1
    return np.insert(places[found.place[order]], breaks, np.nan), np.insert(found.x[order], breaks, np.nan, 0)
