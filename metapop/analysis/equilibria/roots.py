"""Where the strategies of one face have equal fitness within each role.

For a matrix that is one linear solve. Otherwise interval arithmetic discards the boxes that cannot hold such
a point, however steep the formulas are, and Newton's method starts from each box that is left.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from metapop.analysis.equilibria.faces import Face, normalised
from metapop.analysis.equilibria.games import FLAT, Games
from metapop.formulas.bisection import bisect
from metapop.formulas.derivatives import RAMP

_NEWTON_STEPS = 60
# For all places together, by whether there are coordinates, each of whose ends is a search of its own.
_BOXES, _WITHOUT_BOUNDS = {False: 20_000, True: 2_000}, 15
# By whether the game jumps: a start must then lie on the ramp.
HALVINGS = {False: 14, True: 29}
# Its whole range is in few of the boxes, and two roots must not share one.
_FOR_A_COORDINATE = 21
# The share of boxes that a useful cut keeps, at most.
_TELLING = 0.75
_BRACKET = RAMP / 100
SAME = 1e-6
# Where a coordinate is too small to matter, boxes stay coarse, and a start may be far from its root.
_JOINT_REACH = 0.1


class Roots(NamedTuple):
    x: np.ndarray
    place: np.ndarray
    # Of the box that it came from: how far it may be to the next point of the same set.
    spacing: np.ndarray


def roots_on(games: Games, face: Face) -> Roots:
    """Return the roots. A matrix's set gives one point, which may lie beyond the face."""
    place = np.flatnonzero(games.is_defined)
    x, widths = np.tile(face.centre, (len(place), 1)), np.ones(len(place))
    if not face.free:
        return Roots(x, place, widths)
    if not games.is_linear:
        bounds = partial(games.at.bounds, games.nodes)
        halvings = max(HALVINGS[games.jumps], _FOR_A_COORDINATE * bool(games.inside))
        x, place, widths = boxes(games, face, place, bounds, halvings)
        if len(face.free) == 1:
            x = _at_changes_of_sign(games, face, x, place, widths)
    x, is_root = settle(games, face, x, place, 2 * widths + (_JOINT_REACH if games.inside else 100 * RAMP))
    return distinct(Roots(x[is_root], place[is_root], widths[is_root]), face)


def settle(
    games: Games, face: Face, start: np.ndarray, place: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return where Newton's method goes from each start, and whether that is a root within its `reach`."""
    x, sizes = start.copy(), games.size(start, place, face)
    size = sizes.max(axis=1)
    is_root, last = np.zeros(len(x), bool), np.full(len(x), np.inf)
    active = np.flatnonzero((x[:, face] > 0).all(axis=1))
    for _ in range(3 if games.is_linear else _NEWTON_STEPS):
        if not len(active):
            break
        gaps, slopes = imbalance(*games.sloped(x[active], place[active], face), face, sizes[active])
        steepest, is_root[active] = np.abs(slopes).max(axis=(1, 2)), _are_level(gaps, slopes, size[active])
        least = size[active] * (FLAT if games.is_linear else FLAT * 1e-3) + 1e-15 * steepest
        step = -solved(slopes, np.nan_to_num(gaps, posinf=0, neginf=0), least) @ face.along
        if not games.is_linear:
            # Formulas need not be defined beyond the face.
            step /= np.maximum(1, (-step[:, face] / (0.9 * x[active][:, face])).max(axis=1, keepdims=True))
        x[active] += step
        goes_on = np.abs(step).max(axis=1) > 1e-15
        if not games.is_linear:
            is_near = np.abs(x[active] - start[active]).max(axis=1) <= reach[active]
            is_near &= x[active][:, face].min(axis=1) > games.rarest / 2
            is_root[active] &= is_near
            # At a root, a step that is no shorter than the last is rounding.
            lengths = np.abs(step).max(axis=1)
            goes_on &= is_near & ~(is_root[active] & ((lengths < 1e-13) | (lengths >= last[active])))
            last[active] = lengths
        active = active[goes_on]
    if not games.is_linear and is_root.any():
        # The size at a start beside a pole says nothing of the place where it ends.
        there = x[is_root], place[is_root], face
        sizes = games.size(*there)
        is_root[is_root] = _are_level(*imbalance(*games.sloped(*there), face, sizes), sizes.max(axis=1))
    return x, is_root


def distinct(roots: Roots, face: Face, radius: np.ndarray | float = 0.0) -> Roots:
    """Starts that met at one root, or within the `radius` of one, count once."""
    # Along a slant, so that roots which share a frequency do not come between the copies of one.
    slant = roots.x[:, face.free] @ np.exp(-np.arange(len(face.free)) * 3.3)
    order = np.lexsort((slant, roots.place))
    radius = np.maximum(radius, np.full(len(order), SAME))[order]
    is_new = np.abs(np.diff(roots.x[order], axis=0, prepend=-1)).max(axis=1) > np.maximum(
        radius, np.roll(radius, 1)
    )
    firsts = np.flatnonzero(is_new | (np.diff(roots.place[order], prepend=-1) > 0))
    middles = (firsts + np.append(firsts, len(order))[1:] - 1) // 2
    return Roots(*(column[order[middles]] for column in roots))


def _are_level(gaps: np.ndarray, slopes: np.ndarray, size: np.ndarray) -> np.ndarray:
    steepest = np.abs(slopes).max(axis=(1, 2))
    return np.abs(gaps).max(axis=1) <= FLAT / 10 * size + np.minimum(1e-14 * steepest, 1e-4 * size)


def imbalance(
    fitness: np.ndarray, slopes: np.ndarray, face: Face, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gaps in fitness on a face and their slopes, with all roles brought to the greatest size."""
    shares = sizes / sizes.max(axis=1, keepdims=True)
    shares = np.where(shares > 0, shares, 1)
    return face.gaps(fitness) / shares, np.nan_to_num(
        face.gaps(slopes) / shares[..., None], posinf=0, neginf=0
    )


def solved(matrices: np.ndarray, vectors: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Return the shortest solution, without the directions in which a matrix is below `least`."""
    if matrices.shape[1] == 1:
        return np.where(np.abs(matrices[:, 0]) > least[:, None], vectors / matrices[:, 0], 0)
    left, sizes, right = np.linalg.svd(matrices)
    parts = np.where(sizes > least[:, None], np.einsum("pik,pi->pk", left, vectors) / sizes, 0)
    return np.einsum("pk,pkj->pj", parts, right)


def _on(face: Face, free: np.ndarray) -> np.ndarray:
    """Add each role's last frequency. The centre of a box that the rim cuts is drawn inside."""
    x = np.zeros((len(free), len(face.roles)))
    x[:, face.free] = free
    for *others, last in face.parts:
        x[:, last] = np.maximum(1 - x[:, others].sum(axis=1), x[:, others].min(axis=1, initial=1) * 1e-6)
    return normalised(x, face.spans)


def boxes(
    games: Games,
    face: Face,
    place: np.ndarray,
    bounds_in: Callable[..., np.ndarray],
    halvings: int,
    most: float = 0,
) -> Roots:
    """Return the centres of the boxes in which some values, one a strategy, may be equal within each role.

    Halving stops at a place that has more than `most`.
    """
    free, lasts = len(face.free), [part[-1] for part in face.parts]
    most = most or np.clip(_BOXES[bool(games.coordinates)] * free / games.places, 64 * free**2, 1024 * free)
    # On the end of a range a formula may be 0/0 throughout. Only its limit has a value then, and no bounds.
    is_unknown = np.zeros((games.places, games.strategies), bool)
    if games.ends:
        is_unknown = np.isnan(games.probed(partial(games.at.values, games.nodes), face.centre[None])[:, 0])
        most = min(most, _WITHOUT_BOUNDS * free**2) if is_unknown[:, face].any() else most
    corner, sides, done = np.zeros((len(place), free)), np.ones(free), []
    # A coordinate may matter only within a sliver of its range. Until that is found, cutting the other sides
    # would use up the boxes. So the longest side is cut among those whose last cut discarded many.
    is_telling = np.zeros(free, bool)
    for _ in range(halvings * free):
        cut = np.argmax(sides + (is_telling & (sides > 0.5**halvings)))
        sides[cut] /= 2
        corner = np.vstack([corner, corner + sides * np.eye(free)[cut]])
        place, low, high = np.tile(place, 2), *np.zeros((2, len(corner), games.strategies))
        rest, margin = 1 + corner @ face.along[:, lasts], RAMP * games.jumps
        low[:, face.free + lasts] = np.column_stack([corner, rest + sides @ face.along[:, lasts]]) - margin
        high[:, face.free + lasts] = np.column_stack([corner + sides, rest]) + margin
        bounds = bounds_in(*(_unevenly(games, side.clip(0, 1)) for side in (low, high)), place)
        bounds[is_unknown[place]] = -np.inf, np.inf
        floor, ceiling = face.greatest(bounds[..., 0]), -face.greatest(-bounds[..., 1])
        is_kept = (rest > 0).all(axis=1) & ~(floor - ceiling > 1e-14 * np.abs(floor)).any(axis=1)
        is_telling[cut] = bool(games.inside) and is_kept.mean() < _TELLING
        is_crowded = (np.bincount(place[is_kept], minlength=games.places) > most)[place]
        done.append((corner[is_kept & is_crowded], sides.copy(), place[is_kept & is_crowded]))
        corner, place = corner[is_kept & ~is_crowded], place[is_kept & ~is_crowded]
        if not len(place):
            break
    rows = [
        (at + size / 2, of, np.full(len(of), size.max())) for at, size, of in (*done, (corner, sides, place))
    ]
    centres, place, widths = map(np.concatenate, zip(*rows, strict=True))
    return Roots(_unevenly(games, _on(face, centres)), place, widths * (1 + bool(games.inside)))


def _unevenly(games: Games, x: np.ndarray) -> np.ndarray:
    """Make a coordinate's boxes finer towards its rim, where its powers of ten crowd.

    They stop short of it, since the sign of its change is lost at 0 and at infinity.
    """
    u = x[:, games.inside]
    x[:, games.inside] = (u**2 / (u**2 + (1 - u) ** 2)).clip(games.rarest / 2)
    return x


def _at_changes_of_sign(
    games: Games, face: Face, x: np.ndarray, place: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Return the starts on an edge, moved by bisection in the boxes that surely hold a root."""

    def is_rising(first: np.ndarray, at: np.ndarray) -> np.ndarray:
        fitness = games.fitness(_on(face, first[:, None]), at)
        return face.gaps(fitness)[:, 0] > 0

    low, high = (
        (x[:, face.free[0]] + side * widths).clip(games.rarest, 1 - games.rarest) for side in (-0.5, 0.5)
    )
    at_low = is_rising(low, place)
    rows = np.flatnonzero(at_low != is_rising(high, place))
    halvings = math.ceil(math.log2((high - low)[rows].max(initial=_BRACKET) / _BRACKET))
    roots = bisect(
        lambda first: is_rising(first, place[rows]) != at_low[rows], low[rows], high[rows], halvings
    )
    x[rows] = _on(face, roots[:, None])
    return x
