"""Uniform variables by seed and index. A generator for each seed would cost more than a small replicate."""

import numpy as np
from numpy.typing import ArrayLike

# The constants of SplitMix64.
_GAMMA, _ROUNDS = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


def uniforms(seeds: ArrayLike, indices: np.ndarray) -> np.ndarray:
    """Return multiples of 2^-53, from 0 to below 1."""
    bits = _mixed(_mixed(np.array(seeds, np.uint64, ndmin=1)) + indices.astype(np.uint64) * np.uint64(_GAMMA))
    return (bits >> np.uint64(11)) * 2.0**-53


def chances_of_variable(index: int, seeds: ArrayLike, ids: np.ndarray) -> np.ndarray:
    """Return the draws behind a variable's start. Those of a mutant have the indices below theirs."""
    return np.maximum(uniforms(seeds, ((index + 1) << 42) + ids), 2.0**-54)


def _mixed(bits: np.ndarray) -> np.ndarray:
    for shift, factor in _ROUNDS:
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits
