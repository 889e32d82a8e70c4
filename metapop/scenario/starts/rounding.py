"""Systematic random rounding of frequencies to whole individuals, which keeps each strategy's mean."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from metapop.scenario.starts.laws import by_batches

# In individuals. So near to a whole count is that count.
_ROUNDING = 1e-6


def whole_individuals(
    x: np.ndarray,
    spans: Sequence[range],
    sizes: Sequence[int],
    seeds: Sequence[int],
    ids: Sequence[np.ndarray],
) -> np.ndarray:
    """Round `x`, which has a column for each of the ascending IDs of each seed, and these rows by role.

    One uniform variable rounds all running sums of a role in a column.
    """
    held = np.empty(x.shape)
    for role, (own, size) in enumerate(zip(spans, sizes, strict=True)):
        sums = size * np.cumsum(x[own.start : own.stop], axis=0)
        nearest = np.rint(sums)
        rounded = np.abs(sums - nearest) > _ROUNDING
        if rounded.any():
            below, uniforms = np.floor(sums), np.concatenate(list(map(partial(_uniforms, role), seeds, ids)))
            nearest = np.where(rounded, below + (sums - below + uniforms >= 1), nearest)
        nearest[-1] = size
        held[own.start : own.stop] = np.diff(nearest.clip(max=size), axis=0, prepend=0) / size
    return held


def _uniforms(role: int, seed: int, ids: np.ndarray) -> np.ndarray:
    def of_batch(batch: int, count: int) -> np.ndarray:
        key = [batch, 1, role] if role else [batch, 1]
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key)).random(count)

    return by_batches(ids, of_batch)
