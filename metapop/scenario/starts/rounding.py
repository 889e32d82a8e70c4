"""Systematic random rounding of frequencies to whole individuals, which keeps each strategy's mean."""

from collections.abc import Sequence

import numpy as np

from metapop.scenario.starts.laws import by_batches

# In individuals. So near to a whole count is that count.
_ROUNDING = 1e-6


def whole_individuals(
    x: np.ndarray, size: int, seeds: Sequence[int], ids: Sequence[np.ndarray]
) -> np.ndarray:
    """Round `x`, which has a column for each of the ascending IDs of each seed.

    One uniform variable rounds all running sums of a column.
    """
    sums = size * np.cumsum(x, axis=0)
    nearest = np.rint(sums)
    rounded = np.abs(sums - nearest) > _ROUNDING
    if rounded.any():
        below, uniforms = np.floor(sums), np.concatenate(list(map(_uniforms, seeds, ids)))
        nearest = np.where(rounded, below + (sums - below + uniforms >= 1), nearest)
    nearest[-1] = size
    return np.diff(nearest.clip(max=size), axis=0, prepend=0) / size


def _uniforms(seed: int, ids: np.ndarray) -> np.ndarray:
    def of_batch(batch: int, count: int) -> np.ndarray:
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[batch, 1])).random(count)

    return by_batches(ids, of_batch)
