"""Lines and larger sets of rest points, cut where their class changes.

A set is sampled as points with links between neighbours. A link whose ends differ is halved until the cut
is found.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from metapop.analysis.equilibria.faces import Face, normalised
from metapop.analysis.equilibria.games import Games
from metapop.analysis.equilibria.roots import Roots, settle
from metapop.analysis.equilibria.stability import Linearised, linearise

_SECTIONS = 16
# How near to a cut, or to the rim of the face, a piece's last point is.
_NEAR = 2e-7
# A shorter piece is a cut itself, and a smaller set one degenerate point.
_SHORTEST_PIECE, _SMALLEST_SET = 1e-5, 1e-3
_NOT_AT_REST = -1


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


def pieces_through(games: Games, face: Face, roots: Roots, linear: Linearised) -> Pieces:
    """Return the pieces of the sets through roots that have a flat direction."""
    net, kinds = _cut(games, face, *(_spanned if games.is_linear else _probed)(games, face, roots, linear))
    if not games.is_linear:
        # Several links span each cut of a curve, and their halves meet only there.
        meeting = KDTree(_apart(net.x, net.place)).query_pairs(10 * _NEAR, output_type="ndarray").T
        net = net._replace(links=np.hstack([net.links, meeting]))
    is_root, (first, second) = kinds != _NOT_AT_REST, net.links
    whole = _components(net, is_root[first] & is_root[second])
    inmost = np.minimum(*net.x[net.links][..., face].min(axis=2))
    loose_ends = net.links[:, (is_root[first] != is_root[second]) & (inmost > _SMALLEST_SET)].ravel()
    # Smooth formulas cannot make a set that stops short of the rim. They are only too flat for rounding.
    is_spot = np.isin(whole, [] if games.is_piecewise else whole[loose_ends])
    is_spot |= ~np.bool_(games.is_linear) & (_extents(net.x, whole) < _SMALLEST_SET)

    rows = np.flatnonzero(is_root & ~is_spot)
    there = linearise(games, face, net.x[rows], net.place[rows])
    labels, dimension = np.full(len(kinds), -1), np.full(len(kinds), len(face))
    labels[rows] = 2 * np.unique(there.classes, return_inverse=True)[1] + there.is_nash
    np.minimum.at(dimension, whole[rows], np.maximum(there.flats, 1))
    # The samples of a larger set are too sparse to show whether the parts of one class hang together.
    runs = np.where(dimension[whole] == 1, _components(net, labels[first] == labels[second]), -1)
    piece = np.unique(np.column_stack([whole, labels, runs]), axis=0, return_inverse=True)[1].ravel()
    rows = rows[_extents(net.x, piece)[rows] >= _SHORTEST_PIECE]
    found = [(net.x[rows], net.place[rows], piece[rows], dimension[whole[rows]])]
    for spot in np.unique(whole[is_root & is_spot]):
        rows = np.flatnonzero(whole == spot)
        if net.x[rows][:, face].min() > _SMALLEST_SET / 10:
            middle = (net.x[rows].min(axis=0) + net.x[rows].max(axis=0))[None] / 2
            found.append(
                (normalised(middle, face.spans), net.place[rows[:1]], piece[rows[:1]], np.zeros(1, int))
            )
    return Pieces(*map(np.concatenate, zip(*found, strict=True)))


def _kinds(games: Games, face: Face, x: np.ndarray, place: np.ndarray, is_root: np.ndarray) -> np.ndarray:
    """Encode the signs of all rates as one number, so that a short piece between two cuts is not missed."""
    kinds, is_root = np.full(len(x), _NOT_AT_REST), is_root & (x[:, face].min(axis=1) > games.rarest)
    rates = np.nan_to_num(linearise(games, face, x[is_root], place[is_root]).rates)
    kinds[is_root] = (np.sign(rates) + 1) @ 3 ** np.arange(rates.shape[1])
    return kinds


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
    moved, is_root = settle(games, face, x, place, reach)
    return np.where(is_root[:, None], moved, x), is_root


def _spanned(games: Games, face: Face, roots: Roots, linear: Linearised) -> tuple[Net, np.ndarray]:
    """A matrix's set is convex. It is sampled from its centre to each corner, and between the corners."""
    xs, places, links, count = [roots.x[:0]], [roots.place[:0]], [np.zeros((2, 0), int)], 0
    for flats in np.unique(linear.flats):
        rows = linear.flats == flats
        corners, exists = _corners(face, roots.x[rows], linear.directions[rows, -flats:])
        centre = (corners * exists[..., None]).sum(axis=1) / exists.sum(axis=1, keepdims=True)
        exists &= centre[:, face].min(axis=1, keepdims=True) > games.rarest
        corners += (centre[:, None] - corners) * _NEAR / 2
        nodes, exists = np.hstack([centre[:, None], corners]), np.column_stack([exists.any(axis=1), exists])
        numbers = count + exists.cumsum().reshape(exists.shape) - 1
        pairs = np.triu(np.ones((exists.shape[1],) * 2, bool), 1)
        pairs[1:] &= flats > 1 and len(face) <= 5
        of, first, second = np.nonzero(exists[:, :, None] & exists[:, None] & pairs)
        between = np.linspace(nodes[of, first], nodes[of, second], _SECTIONS + 1, axis=1)[:, 1:-1]
        inner = count + exists.sum() + np.arange(len(of) * (_SECTIONS - 1)).reshape(-1, _SECTIONS - 1)
        chains = np.column_stack([numbers[of, first], inner, numbers[of, second]])
        xs += [nodes[exists], between.reshape(-1, games.strategies)]
        places += [roots.place[rows][k] for k in (np.nonzero(exists)[0], of.repeat(_SECTIONS - 1))]
        links.append(np.array([chains[:, :-1].ravel(), chains[:, 1:].ravel()]))
        count += exists.sum() + inner.size
    return Net(np.vstack(xs), np.concatenate(places), np.hstack(links)), np.ones(count, bool)


def _corners(face: Face, x: np.ndarray, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return by (set, choice) where as many strategies vanish as the set has directions, and if they can."""
    zeros = np.array(list(combinations(face, flat.shape[1])))
    matrices = flat.transpose(0, 2, 1)[:, zeros]
    is_regular = np.abs(np.linalg.det(matrices)) > 1e-10
    matrices[~is_regular] = np.eye(flat.shape[1])
    corners = x[:, None] - np.linalg.solve(matrices, x[:, zeros, None])[..., 0] @ flat
    return corners.clip(0, 1), is_regular & (corners > -1e-10).all(axis=2)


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
