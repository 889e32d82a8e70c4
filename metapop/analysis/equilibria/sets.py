"""Lines and larger sets of rest points, cut where their class changes.

A set is sampled as points with links between neighbours. A link whose ends differ is halved until the cut
is found.
"""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from metapop.analysis.equilibria.faces import Face, normalised
from metapop.analysis.equilibria.games import Games
from metapop.analysis.equilibria.kinks import classes_of, has_kinks
from metapop.analysis.equilibria.moved import Balance
from metapop.analysis.equilibria.roots import Roots, settle
from metapop.analysis.equilibria.stability import Linearised, linearise

_SECTIONS = 16
# How near to a cut, or to the rim of the face, a piece's last point is.
_NEAR = 2e-7
# A shorter piece is a cut itself, and a smaller set one degenerate point.
_SHORTEST_PIECE, _SMALLEST_SET = 1e-5, 1e-3
_NOT_AT_REST = -1
# The share of the greatest gain on a piece that is plainly more than none.
_CLEAR = 2e-5


class Net(NamedTuple):
    x: np.ndarray
    place: np.ndarray
    # By (end, link).
    links: np.ndarray


class Pieces(NamedTuple):
    x: np.ndarray
    place: np.ndarray
    piece: np.ndarray
    # 0 for what proved to be a single point.
    dimension: np.ndarray
    is_at_rest: np.ndarray
    # Whether it is a corner of a convex set of Nash equilibria.
    is_extreme: np.ndarray
    # As x, but where that is all but a Nash equilibrium and is none, a little further into its piece.
    shown: np.ndarray


def pieces_through(games: Games, face: Face, roots: Roots, linear: Linearised) -> Pieces:
    """Return the pieces of the sets through roots that have a flat direction."""
    if is_convex := games.is_linear and not face.moved:
        net, extremes = _spanned(games, face, roots, linear)
        is_root = np.ones(len(net.x), bool)
    else:
        (net, is_root), extremes = _probed(games, face, roots, linear), np.zeros(0, int)
    net, kinds = _with_crossings(games, face, *_cut(games, face, net, is_root))
    if not is_convex:
        # Several links span each cut of a curve, and their halves meet only there.
        meeting = KDTree(_apart(net.x, net.place)).query_pairs(10 * _NEAR, output_type="ndarray").T
        net = net._replace(links=np.hstack([net.links, meeting]))
    is_root, (first, second) = kinds != _NOT_AT_REST, net.links
    whole = _components(net, is_root[first] & is_root[second])
    inmost = np.minimum(*net.x[net.links][..., face].min(axis=2))
    loose_ends = net.links[:, (is_root[first] != is_root[second]) & (inmost > _SMALLEST_SET)].ravel()
    # Smooth formulas cannot make a set that stops short of the rim. They are only too flat for rounding.
    is_smooth = not (games.is_piecewise or (face.moved and any(map(has_kinks, games.roles))))
    is_spot = np.isin(whole, whole[loose_ends] if is_smooth else [])
    is_spot |= (not is_convex) & (_extents(net.x, whole) < _SMALLEST_SET)

    rows = np.flatnonzero(is_root & ~is_spot)
    there = linearise(games, face, net.x[rows], net.place[rows])
    classes = classes_of(games, face, net.x[rows], net.place[rows], there, np.zeros(len(rows), bool))
    labels, dimension = np.full(len(kinds), -1), np.full(len(kinds), len(face))
    labels[rows] = 4 * np.unique(classes, return_inverse=True)[1] + 2 * there.is_at_rest + there.is_nash
    np.minimum.at(dimension, whole[rows], np.maximum(there.flats, 1))
    # The samples of a larger set are too sparse to show whether the parts of one class hang together.
    runs = np.where(dimension[whole] == 1, _components(net, labels[first] == labels[second]), -1)
    piece = np.unique(np.column_stack([whole, labels, runs]), axis=0, return_inverse=True)[1].ravel()
    is_kept = _extents(net.x, piece)[rows] >= _SHORTEST_PIECE
    # However short, a piece counts if it is all that its set has of Nash equilibria.
    is_lone = there.is_nash & ~np.isin(whole[rows], whole[rows[is_kept & there.is_nash]])
    lone = np.flatnonzero(is_lone & (face.rarest(net.x[rows]) > _SHORTEST_PIECE))
    cells = np.column_stack([whole[rows[lone]], net.x[rows[lone]].round(4)])
    is_kept[lone[np.unique(cells, axis=0, return_index=True)[1]]] = True
    rows, there = rows[is_kept], there.rows(is_kept)
    found: list[tuple[np.ndarray, ...]] = [
        (
            net.x[rows],
            net.place[rows],
            piece[rows],
            dimension[whole[rows]],
            there.is_at_rest,
            np.isin(rows, extremes),
            _clear_of_nash(games, face, net.x[rows], net.place[rows], piece[rows], there.invasions),
        )
    ]
    for spot in np.unique(whole[is_root & is_spot]):
        rows = np.flatnonzero(whole == spot)
        if face.rarest(net.x[rows]).min() > _SMALLEST_SET / 10:
            middle = normalised((net.x[rows].min(axis=0) + net.x[rows].max(axis=0))[None], face.spans)
            found.append(
                (middle, net.place[rows[:1]], piece[rows[:1]], *map(np.array, ([0], [True], [False])), middle)
            )
    return Pieces(*map(np.concatenate, zip(*found, strict=True)))


def _clear_of_nash(
    games: Games, face: Face, x: np.ndarray, place: np.ndarray, piece: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    """Move each point at which invaders gain next to nothing towards the nearest where one of them does."""
    x, best, most = x.copy(), gains.max(axis=1, initial=0), np.zeros(piece.max(initial=0) + 1)
    np.maximum.at(most, piece, np.nan_to_num(best, posinf=0))
    least, apart = _CLEAR * most[piece], _apart(x, piece)
    for gain in gains.T:
        rows = np.flatnonzero((best > 0) & (best < least) & (gain == best))
        if len(rows) and len(clear := np.flatnonzero(gain > 100 * least)):
            to = clear[KDTree(apart[clear]).query(apart[rows])[1]]
            step = (x[to] - x[rows]) * (least[rows] / gain[to] * (piece[to] == piece[rows]))[:, None]
            moved, is_root = _near(games, face, x[rows] + step, place[rows], np.abs(step).max(axis=1))
            x[rows[is_root]] = moved[is_root]
    return x


def _kinds(games: Games, face: Face, x: np.ndarray, place: np.ndarray, is_root: np.ndarray) -> np.ndarray:
    """Encode the signs of all rates as one number, so that a short piece between two cuts is not missed."""
    kinds, is_root = np.full(len(x), _NOT_AT_REST), is_root & (face.rarest(x) > games.rarest)
    rates = np.nan_to_num(linearise(games, face, x[is_root], place[is_root]).rates)
    kinds[is_root] = (np.sign(rates) + 1) @ 3 ** np.arange(rates.shape[1])
    return kinds


def _with_crossings(games: Games, face: Face, net: Net, kinds: np.ndarray) -> tuple[Net, np.ndarray]:
    """Add the points at which one invader stops just where another begins. They may be Nash equilibria."""
    sides = kinds[net.links]
    ends = net.links[:, (sides[0] != sides[1]) & (sides != _NOT_AT_REST).all(axis=0)]
    if len(face.absent) < 2 or not ends.size:
        return net, kinds
    one, other = (linearise(games, face, net.x[end], net.place[end]).invasions for end in ends)
    rows = (one > 0).any(axis=1) & (other > 0).any(axis=1) & ~((one > 0) & (other > 0)).any(axis=1)
    (first, second), new = ends[:, rows], len(kinds) + np.arange(rows.sum())
    share = np.nan_to_num(np.where(one > 0, one / (one - other), 0))[rows].max(axis=1, keepdims=True)
    x, place = net.x[first] + share * (net.x[second] - net.x[first]), net.place[first]
    x, is_root = _near(games, face, x, place, np.full(len(x), _NEAR))
    links = np.hstack([net.links, [first, new], [new, second]])
    kinds = np.append(kinds, _kinds(games, face, x, place, is_root))
    return Net(np.vstack([net.x, x]), np.append(net.place, place), links), kinds


def _cut(games: Games, face: Face, net: Net, is_root: np.ndarray) -> tuple[Net, np.ndarray]:
    x, place, links = net
    kinds, most = _kinds(games, face, x, place, is_root), 40 * len(x)
    while len(x) < most:
        lengths = np.abs(x[links[0]] - x[links[1]]).max(axis=1)
        is_cut = (kinds[links[0]] != kinds[links[1]]) & (lengths > _NEAR)
        if not is_cut.any():
            break
        (first, second), new = links[:, is_cut], len(x) + np.arange(is_cut.sum())
        middle, is_root = _near(games, face, (x[first] + x[second]) / 2, place[first], lengths[is_cut] / 4)
        kinds = np.append(kinds, _kinds(games, face, middle, place[first], is_root))
        x, place = np.vstack([x, middle]), np.append(place, place[first])
        links = np.hstack([links[:, ~is_cut], [first, new], [new, second]])
    return Net(x, place, links), kinds


def _near(
    games: Games, face: Face, x: np.ndarray, place: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move each point onto a set, if there is one within reach."""
    moved, is_root = (
        Balance(games, face).settle(x, place, reach) if face.moved else settle(games, face, x, place, reach)
    )
    return np.where(is_root[:, None], moved, x), is_root


def _spanned(games: Games, face: Face, roots: Roots, linear: Linearised) -> tuple[Net, np.ndarray]:
    """A matrix's set is convex. It is sampled from its centre to each corner, and between the corners.

    So are the Nash equilibria within a larger set, and the rows of their corners are returned too.
    """
    xs, places, links, count = [roots.x[:0]], [roots.place[:0]], [np.zeros((2, 0), int)], 0
    extremes, centres = [np.zeros(0, int)], np.zeros(len(roots.x), int)
    for flats, of_nash in product(np.unique(linear.flats), (False, True)):
        if of_nash and (flats == 1 or not face.absent):
            continue
        rows = np.flatnonzero(linear.flats == flats)
        x, place, flat = roots.x[rows], roots.place[rows], linear.directions[rows, -flats:]
        corners, exists = _corners(games, face, x, place, flat, face.absent * of_nash)
        centre = (corners * exists[..., None]).sum(axis=1) / exists.sum(axis=1, keepdims=True)
        exists &= face.rarest(centre)[:, None] > games.rarest
        corners += (centre[:, None] - corners) * _NEAR / 2
        nodes, exists = np.hstack([centre[:, None], corners]), np.column_stack([exists.any(axis=1), exists])
        numbers = count + exists.cumsum().reshape(exists.shape) - 1
        if of_nash:
            extremes.append(numbers[:, 1:][exists[:, 1:]])
            links.append(np.array([centres[rows], numbers[:, 0]])[:, exists[:, 0]])
        centres[rows] = numbers[:, 0]
        pairs = np.triu(np.ones((exists.shape[1],) * 2, bool), 1)
        pairs[1:] &= flats > 1 and len(face.free) <= 4 and not of_nash
        of, first, second = np.nonzero(exists[:, :, None] & exists[:, None] & pairs)
        between = np.linspace(nodes[of, first], nodes[of, second], _SECTIONS + 1, axis=1)[:, 1:-1]
        inner = count + exists.sum() + np.arange(len(of) * (_SECTIONS - 1)).reshape(-1, _SECTIONS - 1)
        chains = np.column_stack([numbers[of, first], inner, numbers[of, second]])
        xs += [nodes[exists], between.reshape(-1, games.strategies)]
        places += [place[k] for k in (np.nonzero(exists)[0], of.repeat(_SECTIONS - 1))]
        links.append(np.array([chains[:, :-1].ravel(), chains[:, 1:].ravel()]))
        count += exists.sum() + inner.size
    return Net(np.vstack(xs), np.concatenate(places), np.hstack(links)), np.concatenate(extremes)


def _corners(
    games: Games, face: Face, x: np.ndarray, place: np.ndarray, flat: np.ndarray, invaders: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return by (set, choice) where as many margins vanish as the set has directions, and if they can.

    The margins are the frequencies on the face, and what the `invaders` earn less than those present.
    """
    sizes = games.sizes(x, place, face)[:, invaders]

    def margins_at(x: np.ndarray) -> np.ndarray:
        fitness = games.fitness(x, place)
        return np.hstack([x[:, face], (fitness[:, face.lasts[invaders]] - fitness[:, invaders]) / sizes])

    margins, slopes = margins_at(x), np.stack([margins_at(way) for way in flat.swapaxes(0, 1)], axis=1)
    zeros = np.array(list(combinations(range(margins.shape[1]), flat.shape[1])))
    matrices = slopes.transpose(0, 2, 1)[:, zeros]
    is_regular = np.abs(np.linalg.det(matrices)) > 1e-10
    matrices[~is_regular] = np.eye(flat.shape[1])
    steps = -np.linalg.solve(matrices, margins[:, zeros, None])[..., 0]
    exists = is_regular & (margins[:, None] + steps @ slopes > -1e-10).all(axis=2)
    return (x[:, None] + steps @ flat).clip(0, 1)[:, exists.any(axis=0)], exists[:, exists.any(axis=0)]


def _probed(games: Games, face: Face, roots: Roots, linear: Linearised) -> tuple[Net, np.ndarray]:
    """Any other set is known from the boxes on it. A probe to each side of each root finds where it ends."""
    cells = np.column_stack([roots.place, np.floor(roots.x[:, face.free] / roots.spacing[:, None])])
    rows = np.unique(cells, axis=0, return_index=True)[1]
    x, place, spacing = (column[rows] for column in roots)
    spacing = np.maximum(spacing, _SMALLEST_SET)
    gaps, others = KDTree(apart := _apart(x, place)).query(apart, 4 * len(face))
    first, rank = np.nonzero(gaps <= 3 * len(face) ** 0.5 * spacing[:, None])

    of = np.tile(np.arange(len(x)), 2)
    step = np.vstack([side * spacing[:, None] * linear.directions[rows, -1] for side in (-2, 2)])
    step /= np.maximum(1, (-step[:, face] / (x[of][:, face] - _NEAR).clip(1e-12)).max(axis=1, keepdims=True))
    probes, is_root = _near(games, face, x[of] + step, place[of], np.abs(step).max(axis=1) / 4)
    links = np.hstack([[first, others[first, rank]], [of, len(x) + np.arange(len(of))]])
    net = Net(np.vstack([x, probes]), np.append(place, place[of]), links)
    return net, np.append(np.ones(len(x), bool), is_root)


def _apart(x: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Return coordinates in which the points of two places are never neighbours."""
    return np.column_stack([x, 100.0 * place])


def _components(net: Net, is_joined: np.ndarray) -> np.ndarray:
    joins = coo_array((np.ones(is_joined.sum()), tuple(net.links[:, is_joined])), shape=(len(net.x),) * 2)
    return connected_components(joins, directed=False)[1]


def _extents(x: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the extent of each point's group."""
    low, high = np.ones_like(x), np.zeros_like(x)
    np.minimum.at(low, groups, x)
    np.maximum.at(high, groups, x)
    return (high - low).max(axis=1)[groups]
