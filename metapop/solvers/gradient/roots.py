"""Where the gradient of selection is 0, if it is taken as linear between neighbouring states."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

# In individuals: how far outside its cell a root may fall, and the decimals that tell two apart.
_ON_THE_RIM, _DECIMALS = 1e-9, 6
# Among more roots than the first, more than the second in a row are taken to form a set.
_FEW_ROOTS, _FEW_NEIGHBOURS = 15, 3


class Roots(NamedTuple):
    # By (root, strategy).
    x: np.ndarray
    stability: np.ndarray
    # A number that the roots of one line or area share, and -1 for one that is isolated.
    sets: np.ndarray


def cells_of(counts: np.ndarray) -> np.ndarray:
    """Return the states by (cell, corner), from their counts by (state, coordinate): steps or triangles."""
    if counts.shape[1] == 1:
        order = np.argsort(counts[:, 0])
        return np.column_stack([order[:-1], order[1:]])
    at = np.full(counts.max(axis=0) + 1, -1)
    at[*counts.T] = np.arange(len(counts))
    halves = [np.stack([tip, at[1:, :-1], at[:-1, 1:]], axis=-1) for tip in (at[:-1, :-1], at[1:, 1:])]
    cells = np.reshape(halves, (-1, 3))
    return cells[(cells >= 0).all(axis=1)]


def roots_of(x: np.ndarray, counts: np.ndarray, change: np.ndarray, free: list[int]) -> Roots:
    """Arrays are by (state, strategy). The one or two `free` strategies settle the others."""
    cells, is_still = cells_of(counts[:, free]), ~change[:, free].any(axis=1)
    values, corners = change[:, free][cells], x[:, free][cells]
    # By (cell, coordinate that is varied, coordinate that changes).
    slopes = np.linalg.solve(corners[:, 1:] - corners[:, :1], values[:, 1:] - values[:, :1])
    crossed, shares = _crossings(values)
    points = np.vstack([x[is_still], np.einsum("ck,cks->cs", shares, x[cells[crossed]])])

    # A state at rest takes the slopes of those cells around it that follow a line of roots, or the rim.
    fit = (4 * is_still + (counts == 0).any(axis=1))[cells].sum(axis=1, keepdims=True)
    best, sums = np.zeros(len(x), int), np.zeros((len(x), *slopes.shape[1:]))
    np.maximum.at(best, cells, fit)
    np.add.at(sums, cells, (best[cells] == fit)[..., None, None] * slopes[:, None])

    traces, near = np.trace(slopes, axis1=1, axis2=2), np.zeros((2, len(x)), bool)
    near[0, cells[traces > 0]] = near[1, cells[traces < 0]] = True
    spreads, contracts = np.hstack([near[:, is_still], near[:, cells[crossed]].any(axis=2)])
    kinds = _classes(np.vstack([sums[is_still], slopes[crossed]]), spreads & contracts)
    places = (points * counts.max(axis=0)).round(_DECIMALS)
    firsts = np.unique(places, axis=0, return_index=True)[1][::-1]
    return Roots(points[firsts], kinds[firsts], _sets(places[firsts][:, free]))


def _sets(places: np.ndarray) -> np.ndarray:
    """Join the roots that are one individual apart at most."""
    if len(places) <= _FEW_ROOTS:
        return np.full(len(places), -1)
    pairs = KDTree(places).query_pairs(1 + 10**-_DECIMALS, np.inf, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (len(places),) * 2)
    labels = connected_components(graph, directed=False)[1]
    return np.where(np.bincount(labels)[labels] > _FEW_NEIGHBOURS, labels, -1)


def _crossings(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells that hold one root, but not at a corner, and its weights by (cell, corner)."""
    is_crossed = ((values.min(axis=1) <= 0) & (values.max(axis=1) >= 0)).all(axis=1)
    cells = np.flatnonzero(is_crossed & np.all(values.any(axis=2), axis=1))
    rises = values[:, 1:] - values[:, :1]
    cells = cells[_is_regular(rises[cells])]
    shares = np.linalg.solve(rises[cells].mT, -values[cells, 0, :, None])[..., 0]
    shares = np.column_stack([1 - shares.sum(axis=1), shares])
    is_inside = shares.min(axis=1) > -_ON_THE_RIM
    shares = shares[is_inside].clip(0)
    return cells[is_inside], shares / shares.sum(axis=1, keepdims=True)


def _is_regular(matrices: np.ndarray) -> np.ndarray:
    sizes = np.abs(matrices).max(axis=1, keepdims=True)
    return np.abs(np.linalg.det(matrices / np.where(sizes, sizes, 1))) > 1e-12


def _classes(slopes: np.ndarray, is_mixed: np.ndarray) -> np.ndarray:
    """`is_mixed` is where the flow spreads in some cells nearby, and contracts in others."""
    rates = np.linalg.eigvals(slopes)
    real = np.where(np.abs(rates.real) > 1e-9 * np.abs(rates).max(axis=1, keepdims=True), rates.real, 0)
    grows, shrinks = (real > 0).any(axis=1), real < 0
    kinds = {
        # Whether such a spiral leads in or out is finer than the states can tell.
        "undetermined": is_mixed & rates.imag.any(axis=1),
        "saddle": grows & shrinks.any(axis=1),
        "unstable": grows,
        "stable": shrinks.all(axis=1),
    }
    return np.select(list(kinds.values()), list(kinds), "neutral")
