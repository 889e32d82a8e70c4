"""All rest points of selection, at many places at once: each face of the simplex is searched in turn."""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from metapop.analysis.equilibria.ess import are_ess
from metapop.analysis.equilibria.faces import Face, supports
from metapop.analysis.equilibria.games import Games
from metapop.analysis.equilibria.roots import Roots, roots_on
from metapop.analysis.equilibria.stability import Linearised, linearise

# By whether the game is linear. There are 2^d - 1 faces to search.
MOST_STRATEGIES = {True: 10, False: 5}
_SAME, _AT_THE_RIM = 1e-6, 1e-5


class RestPoints(NamedTuple):
    """One entry per rest point, sorted by the first field. A set of them gives several."""

    place: np.ndarray
    face: np.ndarray  # the strategies present, a bit each
    x: np.ndarray
    stability: np.ndarray
    rates: np.ndarray  # the real parts of the eigenvalues
    is_nash: np.ndarray
    is_ess: np.ndarray
    dimension: np.ndarray  # of its set, or 0
    rank: np.ndarray  # 0 for the first entry of each point or piece, and then up

    def rows(self, chosen: np.ndarray) -> "RestPoints":
        return RestPoints(*(column[chosen] for column in self))

    @property
    def pieces(self) -> list["RestPoints"]:
        """Return each isolated point and each piece of a set on its own."""
        rows = np.split(np.arange(len(self.rank)), np.flatnonzero(self.rank == 0))[1:]
        return [self.rows(part) for part in rows]


def joined(parts: Iterable[RestPoints]) -> RestPoints:
    found = RestPoints(*map(np.concatenate, zip(*parts, strict=True)))
    return found.rows(np.argsort(found.place, kind="stable"))


def rest_points(games: Games, per_piece: int = 1) -> RestPoints:
    """Return the rest points, with up to `per_piece` spread over each piece of a set, its ends included."""
    faces = sorted(
        (Face(sum(parts, ()), games.spans) for parts in product(*map(supports, games.spans))), key=len
    )
    rims: list[np.ndarray] = []
    with np.errstate(all="ignore"):
        found = joined([part for face in faces for part in _on_face(games, face, per_piece, rims)])
    # Where a set ends, some neighbours do just as well. A curved one slips between those that are tried.
    for rim in rims:
        for row in np.flatnonzero(found.is_ess & np.isin(found.place, rim[:, 0])):
            gaps = np.abs(rim - [found.place[row], *found.x[row]]).max(axis=1)
            found.is_ess[row] = gaps.min() > _AT_THE_RIM
    return found


def _on_face(games: Games, face: Face, per_piece: int, rims: list[np.ndarray]) -> Iterator[RestPoints]:
    """Yield the rest points of one face, and add to `rims` where each set meets a smaller face."""
    roots = _distinct(roots_on(games, face), face)
    linear = linearise(games, face, roots.x, roots.place)
    is_single = (linear.flats == 0) & (roots.x[:, face] > games.rarest).all(axis=1)
    yield _described(games, face, roots.x[is_single], roots.place[is_single], _rows(linear, is_single))
    if (is_flat := linear.flats > 0).any():
        # Only now, since SciPy's parts are slow to import and few games have sets.
        from metapop.analysis.equilibria.sets import pieces_through

        flat = Roots(*(column[is_flat] for column in roots))
        x, place, piece, dimension = pieces_through(games, face, flat, _rows(linear, is_flat))
        rims.append(np.column_stack([place, x])[(dimension > 0) & (x[:, face].min(axis=1) < _AT_THE_RIM)])
        order = np.lexsort((*x.T[::-1], piece))
        groups = np.split(order, np.flatnonzero(np.diff(piece[order])) + 1) if len(order) else []
        groups.sort(key=lambda rows: tuple(x[rows[0]].round(5)))
        if groups := [rows[_spread(x[rows], per_piece)] for rows in groups]:
            rows, rank = np.concatenate(groups), np.concatenate([np.arange(len(g)) for g in groups])
            linear = linearise(games, face, x[rows], place[rows])
            yield _described(games, face, x[rows], place[rows], linear, dimension[rows], rank)


def _rows(linear: Linearised, chosen: np.ndarray) -> Linearised:
    return Linearised(*(column[chosen] for column in linear))


def _described(
    games: Games,
    face: Face,
    x: np.ndarray,
    place: np.ndarray,
    linear: Linearised,
    dimension: np.ndarray | int = 0,
    rank: np.ndarray | int = 0,
) -> RestPoints:
    bits, dimension, rank = (np.full(len(x), v) for v in (sum(1 << k for k in face), dimension, rank))
    is_ess = dimension == 0
    is_ess[is_ess] = are_ess(games, face, x[is_ess], place[is_ess], _rows(linear, is_ess))
    found = RestPoints(place, bits, x, linear.classes, linear.rates, linear.is_nash, is_ess, dimension, rank)
    # A formula with no value there, not even as a limit, gives no class.
    return found.rows(~np.isnan(found.rates).any(axis=1))


def _distinct(roots: Roots, face: Face) -> Roots:
    """Starts that met at one root count once."""
    # Along a slant, so that roots which share a frequency do not come between the copies of one.
    slant = roots.x[:, face.free] @ np.exp(-np.arange(len(face.free)) * 3.3)
    order = np.lexsort((slant, roots.place))
    is_new = np.abs(np.diff(roots.x[order], axis=0, prepend=-1)).max(axis=1) > _SAME
    is_new |= np.diff(roots.place[order], prepend=-1) > 0
    return Roots(*(column[order[is_new]] for column in roots))


def _spread(x: np.ndarray, count: int) -> np.ndarray:
    """Pick rows far from each other, with each frequency's extremes. A single one is far from the ends."""
    low, high = x.min(axis=0), x.max(axis=0)
    gaps = np.abs(x - (low + high) / 2).sum(axis=1)
    if count == 1:
        return gaps.argmin(keepdims=True)
    chosen: list[int] = []
    # By (row, bound): whether it reaches one that no chosen row does.
    reaches = np.hstack([x - low, high - x]) <= _SAME
    while reaches.any() or (len(chosen) < count and gaps.max() > _SAME):
        chosen.append(int(np.where(reaches.any(axis=1) | ~reaches.any(), gaps, -1).argmax()))
        reaches &= ~reaches[chosen[-1]]
        from_last = np.linalg.norm(x - x[chosen[-1]], axis=1)
        gaps = np.minimum(gaps, from_last) if len(chosen) > 1 else from_last
    return np.sort(chosen)
