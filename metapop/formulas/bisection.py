"""Bisection of many intervals at once."""

from collections.abc import Callable

import numpy as np


def bisect(
    is_past: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray, halvings: int
) -> np.ndarray:
    """Return, for each bracket, the last point found before `is_past` turns true."""
    for _ in range(halvings if low.size else 0):
        past = is_past(middle := (low + high) / 2)
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return low


def split(low: np.ndarray, high: np.ndarray, pieces: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """Cut each interval into equal pieces, and return their ends in order along the last dimension."""
    cuts = low[..., None] + ((high - low) / pieces)[..., None] * np.arange(pieces + 1)
    cuts[..., -1] = high
    shape = (*low.shape[:-1], -1)
    return cuts[..., :-1].reshape(shape), cuts[..., 1:].reshape(shape)


def narrow_down(
    keep: Callable[[np.ndarray, np.ndarray], np.ndarray],
    low: np.ndarray,
    high: np.ndarray,
    rounds: int,
    pieces: int = 2,
) -> tuple[np.ndarray, np.ndarray]:
    """Branch and prune: split the intervals in each round, and go on with the pieces that `keep` selects."""
    for _ in range(rounds):
        if low.size:
            low, high = split(low, high, pieces)
            kept = keep(low, high)
            low, high = low[kept], high[kept]
    return low, high
