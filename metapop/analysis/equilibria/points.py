"""All rest points of the dynamics, at many places at once: each face is searched in turn."""

from collections.abc import Iterable, Iterator
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from metapop.analysis.equilibria.choices import as_played, bare, by_mutation, in_choices
from metapop.analysis.equilibria.ess import are_ess
from metapop.analysis.equilibria.faces import Face, supports
from metapop.analysis.equilibria.games import FLAT, Coordinate, Games
from metapop.analysis.equilibria.kinks import always_errs, classes_of, has_kinks
from metapop.analysis.equilibria.moved import Balance
from metapop.analysis.equilibria.roots import SAME, Roots, roots_on
from metapop.analysis.equilibria.stability import Linearised, linearise
from metapop.scenario.base.roles import Role

_AT_THE_RIM = 1e-5
# The share of a flat direction that is plainly along a coordinate.
_ALONG = 0.3


class RestPoints(NamedTuple):
    """One entry per rest point, sorted by the first field. A set of them gives several."""

    place: np.ndarray
    face: np.ndarray  # the strategies present, a bit each
    x: np.ndarray
    stability: np.ndarray
    rates: np.ndarray  # of growth; for a role with kinks, those of the replicator equation
    is_nash: np.ndarray
    is_ess: np.ndarray
    dimension: np.ndarray  # of its set, or 0
    rank: np.ndarray  # 0 for the first entry of each point or piece, and then up
    growth: np.ndarray  # the greatest rate, or NaN where the rule has kinks
    turns: np.ndarray  # the imaginary part of the eigenvalue whose real part is each rate
    y: np.ndarray  # the coordinates that move with the frequencies, if any do

    def rows(self, chosen: np.ndarray) -> "RestPoints":
        return RestPoints(*(column[chosen] for column in self))

    @property
    def growing(self) -> np.ndarray:
        """Return how many eigenvalues of each isolated point have a positive real part."""
        return (self.rates > 0).sum(axis=1) * (self.dimension == 0) * ~np.isnan(self.growth)

    @property
    def spots(self) -> np.ndarray:
        """Return x, and then y on a scale like that of x."""
        sizes = [np.median(np.abs(y[np.isfinite(y) & (y != 0)]).tolist() or [1]) for y in self.y.T]
        return np.hstack([self.x, np.arctan(self.y / sizes)])

    @property
    def pieces(self) -> list["RestPoints"]:
        """Return each isolated point and each piece of a set on its own."""
        rows = np.split(np.arange(len(self.rank)), np.flatnonzero(self.rank == 0))[1:]
        return [self.rows(part) for part in rows]


def joined(parts: Iterable[RestPoints]) -> RestPoints:
    found = RestPoints(*map(np.concatenate, zip(*parts, strict=True)))
    return found.rows(np.argsort(found.place, kind="stable"))


class _Rim(NamedTuple):
    """The place and x at which sets of one face meet a smaller face, and whether they are at rest there."""

    points: np.ndarray
    is_at_rest: np.ndarray


def rest_points(games: Games, per_piece: int = 1) -> RestPoints:
    """Return the rest points, with up to `per_piece` spread over each piece of a set, its ends included."""
    if parts := [(places, rest_points(part, per_piece)) for places, part in by_mutation(games)]:
        return joined(found._replace(place=places[found.place]) for places, found in parts)
    searched, rims = in_choices(games), list[_Rim]()
    with np.errstate(all="ignore"):
        found = joined(
            [part for face in _faces(searched) for part in _on_face(searched, face, per_piece, rims)]
        )
        ends_a_set, ends_a_rest = (
            _is_near(found, [rim.points[rim.is_at_rest | is_any] for rim in rims]) for is_any in (True, False)
        )
        if searched is not games:
            present = as_played(games, 1.0 * _present(found), found.place) > 0
            found = found._replace(
                x=as_played(games, found.x, found.place), face=present @ 2 ** np.arange(games.strategies)
            )
        if not (games.game.is_plain or games.coordinates):
            judge(games, found)
    # Where a set ends, some neighbours do just as well. A curved one slips between those that are tried.
    found.is_ess[ends_a_set] = False
    if any(map(has_kinks, games.roles)):
        found.stability[ends_a_rest & (found.stability == "stable")] = "neutral"
        found.growth[:] = np.nan
    return found


def _faces(games: Games) -> list[Face]:
    def choices(role: Role) -> Iterator[tuple[Iterable[int], Iterable[int]]]:
        """Yield the strategies that are present, and those that are moved."""
        if isinstance(role, Coordinate):
            yield role.present, ()
            return
        if role.dynamics == "logit":
            yield role.own, role.own
            return
        if role.revises or not role.mutator:
            yield from ((support, ()) for support in supports(role.own))
        # Under Smith's rule, or of two strategies, a best one loses nobody. So only equilibria are at rest.
        is_spared = (
            role.revises and (role.dynamics == "smith" or len(role.own) == 2) and not always_errs(role)
        )
        if role.mutator and not is_spared:
            yield from ((support, role.own) for support in supports(role.own))

    parts = (zip(*choice, strict=True) for choice in product(*map(choices, games.roles)))
    return sorted((Face(chain(*present), games.spans, chain(*moved)) for present, moved in parts), key=len)


def _present(found: RestPoints) -> np.ndarray:
    return (found.face[:, None] >> np.arange(found.x.shape[1]) & 1) > 0


def _is_near(found: RestPoints, rims: list[np.ndarray]) -> np.ndarray:
    is_near, points = np.zeros(len(found.x), bool), np.column_stack([found.place, found.x])
    if len(rim := np.vstack([points[:0], *rims])):
        from scipy.spatial import KDTree

        is_near = KDTree(rim).query(points, p=np.inf)[0] <= _AT_THE_RIM
    return is_near


def judge(games: Games, found: RestPoints) -> None:
    """Fill in which points are Nash equilibria and ESS. That is a matter of the game, and not of its rule."""
    selection = bare(games)
    for bits in np.unique(found.face):
        rows = np.flatnonzero(found.face == bits)
        face = Face(np.flatnonzero(_present(found)[rows[0]]).tolist(), games.spans)
        x, place = found.x[rows], found.place[rows]
        is_level = np.abs(face.gaps(games.fitness(x, place))) <= FLAT * selection.size(x, place, face)
        for role in games.roles:
            columns = np.isin(face.free, role.own)
            if role.mutator and not role.revises:
                # However rare mutation is, it moves an equilibrium that it does not keep as it is.
                is_level[:, columns] &= _is_kept_by_mutation(games, role, x, place)[:, None]
            elif not role.mutator and role.dynamics != "logit":
                is_level[:, columns] = True
        linear = linearise(selection, face, x, place)
        found.is_nash[rows] = linear.is_nash & is_level.all(axis=1)
        may_be = found.is_nash[rows] & (found.dimension[rows] == 0)
        found.is_ess[rows[may_be]] = are_ess(selection, face, x[may_be], place[may_be], linear.rows(may_be))


def _is_kept_by_mutation(games: Games, role: Role, x: np.ndarray, place: np.ndarray) -> np.ndarray:
    chances = games.at.values([q.node for row in role.mutator for q in row], x, place)
    flows = x[:, role.own, None] * chances.reshape(len(x), len(role.own), -1) * (1 - np.eye(len(role.own)))
    return np.abs(flows.sum(axis=1) - flows.sum(axis=2)).max(axis=1) <= SAME * flows.sum(axis=(1, 2))


def _on_face(games: Games, face: Face, per_piece: int, rims: list[_Rim]) -> Iterator[RestPoints]:
    """Yield the rest points of one face, and add to `rims` where each set meets a smaller face."""
    roots = Balance(games, face).roots() if face.moved else roots_on(games, face)
    # Most faces have no root. The largest goes on even so, since an empty answer needs its columns too.
    if not len(roots.x) and len(face) < games.strategies - len(games.ends):
        return
    linear = linearise(games, face, roots.x, roots.place)
    is_single = (linear.flats == 0) & (face.rarest(roots.x) > games.rarest)
    yield _described(games, face, roots.x[is_single], roots.place[is_single], linear.rows(is_single))
    if (is_flat := (linear.flats > 0) & ~_are_blurs(games, roots, linear)).any():
        # Only now, since SciPy's parts are slow to import and few games have sets.
        from metapop.analysis.equilibria.sets import pieces_through

        flat = Roots(*(column[is_flat] for column in roots))
        x, place, piece, dimension, is_at_rest, is_extreme, shown = pieces_through(
            games, face, flat, linear.rows(is_flat)
        )
        is_end = (dimension > 0) & (x[:, face].min(axis=1) < _AT_THE_RIM)
        rims.append(_Rim(np.column_stack([place, x])[is_end], is_at_rest[is_end]))
        order = np.lexsort((*x.T[::-1], piece))
        order = order[is_at_rest[order]]
        groups = np.split(order, np.flatnonzero(np.diff(piece[order])) + 1) if len(order) else []
        groups.sort(key=lambda rows: tuple(x[rows[0]].round(5)))
        if any(map(has_kinks, games.roles)):
            # Only a part of the set of equal fitness is at rest, and it may be thinner.
            for rows in groups:
                dimension[rows] = np.minimum(
                    dimension[rows], np.linalg.matrix_rank(x[rows] - x[rows[0]], _AT_THE_RIM)
                )
        if groups := [rows[_spread(x[rows], per_piece, is_extreme[rows])] for rows in groups]:
            rows, rank = np.concatenate(groups), np.concatenate([np.arange(len(g)) for g in groups])
            linear = linearise(games, face, shown[rows], place[rows])
            yield _described(games, face, shown[rows], place[rows], linear, dimension[rows], rank)


def _are_blurs(games: Games, roots: Roots, linear: Linearised) -> np.ndarray:
    """Return which roots lie on a set only because a coordinate is too small, or too large, to matter."""
    is_blur, count = np.zeros(len(roots.x), bool), linear.directions.shape[1]
    is_flat = np.arange(count) >= count - linear.flats[:, None]
    for role in (role for role in games.coordinates if not role.end):
        is_along = (np.abs(linear.directions[..., role.own.start]) * is_flat).max(axis=1) > _ALONG
        is_in_tail = (roots.x[:, role.own] < role.tails).any(axis=1)
        is_blur |= is_along & is_in_tail & ~np.isin(roots.place, roots.place[is_along & ~is_in_tail])
    return is_blur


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
    classes, rates = classes_of(games, face, x, place, linear, dimension == 0), linear.rates
    if (is_ess := (dimension == 0) & games.game.is_plain & (not games.coordinates)).any():
        is_ess[is_ess] = are_ess(games, face, x[is_ess], place[is_ess], linear.rows(is_ess))
    growth, y = rates.max(axis=1), x[:, :0]
    found = RestPoints(
        place, bits, x, classes, rates, linear.is_nash, is_ess, dimension, rank, growth, linear.turns, y
    )
    # A formula with no value there, not even as a limit, gives no class.
    return found.rows(linear.is_at_rest & ~np.isnan(rates).any(axis=1))


def _spread(x: np.ndarray, count: int, is_needed: np.ndarray) -> np.ndarray:
    """Pick rows far from each other, with each frequency's extremes. A single one is far from the ends."""
    low, high = x.min(axis=0), x.max(axis=0)
    gaps = np.abs(x - (low + high) / 2).sum(axis=1)
    if count == 1:
        return gaps.argmin(keepdims=True)
    chosen: list[int] = []
    # By (row, aim): whether it reaches a bound, or a needed point, that no chosen row does.
    to_needed = np.abs(x[:, None] - np.unique(x[is_needed].round(9), axis=0)).max(axis=2)
    reaches = np.hstack([x - low, high - x, to_needed]) <= SAME
    while reaches.any() or (len(chosen) < count and gaps.max() > SAME):
        chosen.append(int(np.where(reaches.any(axis=1) | ~reaches.any(), gaps, -1).argmax()))
        reaches &= ~reaches[chosen[-1]]
        from_last = np.linalg.norm(x - x[chosen[-1]], axis=1)
        gaps = np.minimum(gaps, from_last) if len(chosen) > 1 else from_last
    return np.sort(chosen)
