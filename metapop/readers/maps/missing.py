"""Numbers that stand for a missing value."""

from collections.abc import Iterable

import numpy as np

_NINES = 10.0 ** np.arange(2, 11) - 1
_OF_TYPES = [255, -32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1]
_OTHERS = [-9999.9, -999.9, -999.99, -99.9, -99.99, 999.9, 9999.9, -888, -8888, -777, -7777]
_USUAL = np.array([*_NINES, *-_NINES, *_OF_TYPES, *_OTHERS])
_USUAL = np.concatenate([_USUAL, _USUAL.astype(np.float32)])
_MOST_USUAL, _HUGE = -9999, 1e19


def mark_missing(values: np.ndarray, marks: Iterable[float], packing: tuple[float, float] = (1, 0)) -> None:
    """Set marked cells to NaN, in place. A mark is in the values' units or, failing that, the stored ones."""
    for mark in marks:
        if not (found := _equal(values, mark)).any() and packing != (1, 0):
            found = np.abs(values - (mark * packing[0] + packing[1])) < 0.4 * abs(packing[0])
        values[found] = np.nan


def _equal(values: np.ndarray, mark: float) -> np.ndarray:
    """Compare within single precision. -3.4e38 is how people write the least number that it has."""
    if _HUGE < abs(mark) < np.inf:
        return np.abs(values / mark - 1) < 0.01
    return (values == mark) | (values == float(np.float32(mark)))


def suspected_marks(values: np.ndarray) -> list[float]:
    """Return extremes far from all other values. For the usual marks, a smaller gap will do."""
    rest = values[np.isfinite(values)]
    found: list[float] = []
    while rest.size and len(found) < 3:
        ends = sorted({float(rest.min()), float(rest.max())}, key=abs, reverse=True)
        if not (marks := [end for end in ends if _stands_out(end, rest)]):
            break
        found.append(marks[0])
        rest = rest[rest != marks[0]]
    return found


def _stands_out(end: float, values: np.ndarray) -> bool:
    if abs(end) < _NINES[0]:
        return False
    is_usual = end in _USUAL
    # Two marks would hide each other.
    others = values[~np.isin(values, _USUAL)] if is_usual else values[values != end]
    if end == _MOST_USUAL or not others.size:
        return end == _MOST_USUAL
    low, high = others.min(), others.max()
    gap, span, size = max(low - end, end - high), high - low, max(abs(low), abs(high))
    if not is_usual:
        return bool(abs(end) > 1e4 * size > 0 or (abs(end) > _HUGE and abs(end) > 100 * size))
    if end < 0:
        return bool(gap > span / 4 or (low >= 0 and gap > span / 100))
    # A mask may well be 0 or 255.
    return bool(gap > span if end > 1000 else gap > 3 * span > 0)
