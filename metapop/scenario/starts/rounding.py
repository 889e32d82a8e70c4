"""Systematic random rounding of frequencies to whole individuals, which keeps each strategy's mean."""

import numpy as np

from metapop.scenario.starts.laws import BATCH, by_batches

# In individuals. So near to a whole count is that count.
_ROUNDING = 1e-6


def whole_individuals(x: np.ndarray, size: int, seed: int, ids: np.ndarray) -> np.ndarray:
    """Round `x`, which has a column per ascending ID. One uniform variable rounds all its running sums."""
    sums = size * np.cumsum(x, axis=0)
    nearest = np.rint(sums)
    rounded = np.abs(sums - nearest) > _ROUNDING
    if rounded.any():
        below = np.floor(sums)
        nearest = np.where(rounded, below + (sums - below + _uniforms(seed, ids) >= 1), nearest)
    nearest[-1] = size
    return np.diff(nearest.clip(max=size), axis=0, prepend=0) / size


def _uniforms(seed: int, ids: np.ndarray) -> np.ndarray:
    def of_batch(batch: int) -> np.ndarray:
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[batch, 1])).random(BATCH)

    return by_batches(ids, of_batch)
