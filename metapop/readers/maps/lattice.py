"""Whether sites lie on a grid, and on which."""

import math

import numpy as np

from metapop.readers.maps.request import Map, check_size
from metapop.readers.text_files import Unreadable

# Coordinates this close, as shares of the usual gap, may be one line that was rounded in two ways.
_ROUNDINGS = (1e-9, 1e-6, 1e-4, 2e-3, 3e-2)
# On a grid, even one with a coast or holes, this share of the points has a next one along some line.
_WITH_NEIGHBOURS = 0.8
_MOST_CELLS_A_POINT = 100
# With a fill, points that share their lines and take up this much of the grid are patches on a background.
_LEAST_OF_A_RASTER = 0.1

# Per axis: the lines, and each site's line.
_Lines = tuple[np.ndarray, np.ndarray]


def on_grid(sites: Map, is_stated: bool, has_fill: bool) -> Map | None:
    """Arrange sites as a grid. Return None if they are scattered, unless the user says that they are one."""
    count = len(sites.values)
    lines = exact = [np.unique(place, return_inverse=True) for place in sites.points]
    for rounding in _ROUNDINGS:
        if _cells(lines) == count:
            break
        merged = [_merged(*found, rounding) for found in exact]
        if _cells(merged) < _cells(lines) and _cells(merged) <= _MOST_CELLS_A_POINT * count:
            if _has_repeats(merged):
                break
            lines = merged
    shape = [len(points) for points, _ in lines]
    if not is_stated and _cells(lines) > count:
        is_sparse_raster = has_fill and count >= max(_LEAST_OF_A_RASTER * _cells(lines), 3 * max(shape))
        if any(_has_strays(*found) for found in lines) or not (is_sparse_raster or _is_connected(lines)):
            return None
    if _cells(lines) > _MOST_CELLS_A_POINT * count:
        if is_stated:
            raise Unreadable("has points that lie on no grid; remove layout, and they are read as scattered")
        return None
    check_size(shape)
    values = np.full(math.prod(shape), np.nan)
    values[_flat(lines)] = sites.values
    if _has_repeats(lines):
        raise Unreadable("has two values at one place; give each point once")
    return sites._replace(points=tuple(points for points, _ in lines), values=values.reshape(shape))


def _cells(lines: list[_Lines]) -> int:
    return math.prod(len(points) for points, _ in lines)


def _flat(lines: list[_Lines]) -> np.ndarray:
    return np.asarray(
        np.ravel_multi_index([index for _, index in lines], [len(points) for points, _ in lines])
    )


def _has_repeats(lines: list[_Lines]) -> bool:
    return not np.diff(np.sort(_flat(lines))).all()


def _merged(points: np.ndarray, index: np.ndarray, rounding: float) -> _Lines:
    if len(points) < 3:
        return points, index
    line = np.concatenate([[0], np.cumsum(np.diff(points) > rounding * _usual_gap(points))])
    # Each line takes its commonest spelling.
    order = np.lexsort((-np.bincount(index), line))
    return points[order[np.flatnonzero(np.diff(line[order], prepend=-1))]], line[index]


def _has_strays(points: np.ndarray, index: np.ndarray) -> bool:
    """Return whether a few sites make a line of their own, out of step with the others."""
    counts, gaps = np.bincount(index), np.diff(points)
    if counts.max() < 3 or len(points) < 3:
        return False
    closest = np.minimum(np.append(gaps, np.inf), np.insert(gaps, 0, np.inf))
    return bool(((counts <= max(1, counts.max() / 5)) & (closest < 0.75 * _usual_gap(points))).any())


def _usual_gap(points: np.ndarray) -> float:
    """Return the median gap, without those that are next to nothing."""
    gaps = np.diff(points)
    return float(np.quantile(gaps[gaps > 0.1 * gaps.mean()], 0.5, method="higher"))


def _is_connected(lines: list[_Lines]) -> bool:
    if _cells(lines) > _MOST_CELLS_A_POINT * len(lines[0][1]):
        return False
    flat, stride = _flat(lines), 1
    has_neighbour = np.zeros(len(flat), bool)
    for points, index in reversed(lines):
        for step, is_within in ((stride, index < len(points) - 1), (-stride, index > 0)):
            has_neighbour |= is_within & np.isin(flat + step, flat)
        stride *= len(points)
    return bool(has_neighbour.mean() >= _WITH_NEIGHBOURS)
