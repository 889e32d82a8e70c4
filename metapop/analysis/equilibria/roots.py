"""Where the strategies of one face have equal fitness.

For a matrix that is one linear solve. Otherwise interval arithmetic discards the boxes that cannot hold such
a point, however steep the formulas are, and Newton's method starts from each box that is left.
"""

import math
from typing import NamedTuple

import numpy as np

from metapop.analysis.equilibria.games import FLAT, Face, Games, directions
from metapop.formulas.bisection import bisect
from metapop.formulas.derivatives import RAMP

_NEWTON_STEPS = 60
_BOXES = 20_000
# By whether the game jumps: a start must then lie on the ramp.
_HALVINGS = {False: 14, True: 29}
_BRACKET = RAMP / 100


class Roots(NamedTuple):
    x: np.ndarray
    place: np.ndarray
    # Of the box that it came from: how far it may be to the next point of the same set.
    spacing: np.ndarray


def roots_on(games: Games, face: Face) -> Roots:
    """Return the roots, some many times. A matrix's set gives one point, which may lie beyond the face."""
    place = np.flatnonzero(games.is_defined)
    x, widths = np.zeros((len(place), games.strategies)), np.ones(len(place))
    x[:, face] = 1 / len(face)
    if len(face) == 1:
        return Roots(x, place, widths)
    if not games.is_linear:
        corner, sides, place = _boxes(games, face, place)
        x, widths = _on(face, corner + sides / 2, games.strategies), sides.max(axis=1)
        if len(face) == 2:
            x = _at_changes_of_sign(games, face, x, place, widths)
    x, is_root = settle(games, face, x, place, 2 * widths + 100 * RAMP)
    return Roots(x[is_root], place[is_root], widths[is_root])


def settle(
    games: Games, face: Face, start: np.ndarray, place: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return where Newton's method goes from each start, and whether that is a root within its `reach`."""
    x, size, along = start.copy(), games.size(start, place, face), directions(face, games.strategies)
    is_root, last = np.zeros(len(x), bool), np.full(len(x), np.inf)
    active = np.flatnonzero((x[:, face] > 0).all(axis=1))
    for _ in range(3 if games.is_linear else _NEWTON_STEPS):
        if not len(active):
            break
        gaps, slopes = imbalance(*games.sloped(x[active], place[active], face), face)
        steepest, is_root[active] = np.abs(slopes).max(axis=(1, 2)), _are_level(gaps, slopes, size[active])
        least = size[active] * (FLAT if games.is_linear else FLAT * 1e-3) + 1e-15 * steepest
        step = -_solved(slopes, np.nan_to_num(gaps, posinf=0, neginf=0), least) @ along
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
        is_root[is_root] = _are_level(*imbalance(*games.sloped(*there), face), games.size(*there))
    return x, is_root


def _are_level(gaps: np.ndarray, slopes: np.ndarray, size: np.ndarray) -> np.ndarray:
    steepest = np.abs(slopes).max(axis=(1, 2))
    return np.abs(gaps).max(axis=1) <= FLAT / 10 * size + np.minimum(1e-14 * steepest, 1e-4 * size)


def imbalance(fitness: np.ndarray, slopes: np.ndarray, face: Face) -> tuple[np.ndarray, np.ndarray]:
    """Return fitness on a face and its slopes, relative to the last strategy."""
    return (
        fitness[:, face[:-1]] - fitness[:, face[-1:]],
        np.nan_to_num(slopes[:, face[:-1]] - slopes[:, face[-1:]], posinf=0, neginf=0),
    )


def _solved(matrices: np.ndarray, vectors: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Return the shortest solution, without the directions in which a matrix is below `least`."""
    if matrices.shape[1] == 1:
        return np.where(np.abs(matrices[:, 0]) > least[:, None], vectors / matrices[:, 0], 0)
    left, sizes, right = np.linalg.svd(matrices)
    parts = np.where(sizes > least[:, None], np.einsum("pik,pi->pk", left, vectors) / sizes, 0)
    return np.einsum("pk,pkj->pj", parts, right)


def _on(face: Face, free: np.ndarray, strategies: int) -> np.ndarray:
    """Complete all frequencies but the last. The centre of a box that the rim cuts is drawn inside."""
    x = np.zeros((len(free), strategies))
    x[:, face[:-1]], x[:, face[-1]] = free, np.maximum(1 - free.sum(axis=1), free.min(axis=1) * 1e-6)
    return x / x.sum(axis=1, keepdims=True)


def _boxes(games: Games, face: Face, place: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the low corner, the sides and the place of each box in which the fitnesses may all be equal."""
    free = len(face) - 1
    most = np.clip(_BOXES * free / games.places, 64 * free**2, 1024 * free)
    corner, sides, done = np.zeros((len(place), free)), np.ones(free), []
    for cut in range(_HALVINGS[games.jumps] * free):
        sides[cut % free] /= 2
        corner = np.vstack([corner, corner + sides * np.eye(free)[cut % free]])
        place, low, high = np.tile(place, 2), *np.zeros((2, len(corner), games.strategies))
        rest, margin = 1 - corner.sum(axis=1), RAMP * games.jumps
        low[:, face] = np.column_stack([corner, rest - sides.sum()]) - margin
        high[:, face] = np.column_stack([corner + sides, rest]) + margin
        bounds = games.bounds(low.clip(0, 1), high.clip(0, 1), place)[:, face]
        floor, ceiling = bounds[..., 0].max(axis=1), bounds[..., 1].min(axis=1)
        is_kept = (rest > 0) & ~(floor - ceiling > 1e-14 * np.abs(floor))
        is_crowded = (np.bincount(place[is_kept], minlength=games.places) > most)[place]
        done.append((corner[is_kept & is_crowded], sides.copy(), place[is_kept & is_crowded]))
        corner, place = corner[is_kept & ~is_crowded], place[is_kept & ~is_crowded]
        if not len(place):
            break
    rows = [(at, np.broadcast_to(size, at.shape), of) for at, size, of in (*done, (corner, sides, place))]
    return tuple(np.concatenate(column) for column in zip(*rows, strict=True))


def _at_changes_of_sign(
    games: Games, face: Face, x: np.ndarray, place: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Return the starts on an edge, moved by bisection in the boxes that surely hold a root."""

    def is_rising(first: np.ndarray, at: np.ndarray) -> np.ndarray:
        fitness = games.fitness(_on(face, first[:, None], games.strategies), at)
        return fitness[:, face[0]] > fitness[:, face[1]]

    low, high = ((x[:, face[0]] + side * widths).clip(games.rarest, 1 - games.rarest) for side in (-0.5, 0.5))
    at_low = is_rising(low, place)
    rows = np.flatnonzero(at_low != is_rising(high, place))
    halvings = math.ceil(math.log2((high - low)[rows].max(initial=_BRACKET) / _BRACKET))
    roots = bisect(
        lambda first: is_rising(first, place[rows]) != at_low[rows], low[rows], high[rows], halvings
    )
    x[rows] = _on(face, roots[:, None], games.strategies)
    return x
