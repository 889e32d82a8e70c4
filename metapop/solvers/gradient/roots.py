"""Where the gradient of selection is 0, if it is taken as linear between neighbouring states."""

from typing import NamedTuple

import numpy as np

# In individuals.
_ON_THE_RIM, _SAME = 1e-9, 6


class Roots(NamedTuple):
    # By (root, strategy).
    x: np.ndarray
    stability: np.ndarray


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
    cells, own = cells_of(counts[:, free]), change[:, free]
    values, corners = own[cells], x[:, free][cells]
    # By (cell, coordinate that is varied, coordinate that changes).
    rises = values[:, 1:] - values[:, :1]
    slopes = np.linalg.solve(corners[:, 1:] - corners[:, :1], rises)
    is_crossed = (values.min(axis=1) <= 0).all(axis=1) & (values.max(axis=1) >= 0).all(axis=1)
    crossed = np.flatnonzero(is_crossed & values.any(axis=2).all(axis=1))
    crossed = crossed[_is_regular(rises[crossed])]
    shares = np.linalg.solve(rises[crossed].mT, -values[crossed, 0, :, None])[..., 0]
    shares = np.column_stack([1 - shares.sum(axis=1), shares])
    is_inside = shares.min(axis=1) > -_ON_THE_RIM
    crossed, shares = crossed[is_inside], shares[is_inside].clip(0)
    between = np.einsum("ck,cks->cs", shares / shares.sum(axis=1, keepdims=True), x[cells[crossed]])
    still = np.flatnonzero(~own.any(axis=1))

    # A state that is at rest has the mean slopes of the cells around it.
    sums, lowest, highest = np.zeros((len(x), *slopes.shape[1:])), np.zeros(len(x)), np.zeros(len(x))
    np.add.at(sums, cells, slopes[:, None])
    for extreme, values in ((np.minimum, lowest), (np.maximum, highest)):
        extreme.at(values, cells, np.trace(slopes, axis1=1, axis2=2)[:, None])
    is_mixed = np.append(
        (lowest[still] < 0) & (highest[still] > 0),
        (lowest[cells[crossed]].min(axis=1) < 0) & (highest[cells[crossed]].max(axis=1) > 0),
    )
    points, kinds = (
        np.vstack([x[still], between]),
        _classes(np.vstack([sums[still], slopes[crossed]]), is_mixed),
    )
    firsts = np.unique((points * counts.max(axis=0)).round(_SAME), axis=0, return_index=True)[1][::-1]
    return Roots(points[firsts], kinds[firsts])


def _is_regular(matrices: np.ndarray) -> np.ndarray:
    sizes = np.abs(matrices).max(axis=1, keepdims=True)
    return np.abs(np.linalg.det(matrices / np.where(sizes, sizes, 1))) > 1e-12


def _classes(slopes: np.ndarray, is_mixed: np.ndarray) -> np.ndarray:
    """`is_mixed` is where the flow spreads in some cells nearby, and contracts in others."""
    rates = np.linalg.eigvals(slopes)
    # Whether such a spiral leads in or out is finer than the states can tell.
    real = np.where(is_mixed[:, None] & (rates.imag != 0), 0, rates.real)
    real[np.abs(real) <= 1e-9 * np.abs(rates).max(axis=1, keepdims=True)] = 0
    grows, shrinks = (real > 0).any(axis=1), real < 0
    return np.select(
        [grows & shrinks.any(axis=1), grows, shrinks.all(axis=1)], ["saddle", "unstable", "stable"], "neutral"
    )
