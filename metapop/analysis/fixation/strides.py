"""A few counts, with weights, that stand for all in a sum over the next generation.

A sum of smooth terms is that of every s-th, times s. For a bell of width σ the error is exp(−2π² σ²/s²).
Strides are powers of 2, blended smoothly, and come down to 1 at the ends and wherever the payoffs are rough.
"""

import numpy as np
from scipy.special import expit, ndtr

# A blend is a normal distribution function, this many strides wide, and cut off at so many widths.
_BLEND, _TAIL = 1.6, 7.5
# Payoffs are rough where a difference of this order, of the log odds of F, is above this.
_ORDER, _ROUGH = 8, 1e-8
# Stands for the log odds where an F is 0.
_CERTAIN = 2000.0


def weighted_counts(advantages: np.ndarray, fineness: float) -> tuple[np.ndarray, np.ndarray]:
    """`advantages` is log(F₁/F₂) at the counts 1 to N − 1. `fineness` is the least σ/s."""
    size, smooth = len(advantages) + 1, advantages.clip(-_CERTAIN, _CERTAIN)
    blocked, stride = np.array([0, size]), 1
    counts, shares = np.arange(size + 1), np.ones(size + 1)
    weights = np.zeros(size + 1)
    while len(counts):
        blocked = np.union1d(blocked, _too_fine_for_twice(stride, smooth, fineness))
        coarser = _share_away_from(blocked, counts, 2 * stride)
        weights[counts] += stride * (shares - coarser)
        stride *= 2
        goes_on = (coarser > 0) & (counts % stride == 0)
        counts, shares = counts[goes_on], coarser[goes_on]
    counts = np.flatnonzero(weights > 0)
    return counts, weights[counts]


def _too_fine_for_twice(stride: int, advantages: np.ndarray, fineness: float) -> np.ndarray:
    size = len(advantages) + 1
    counts, values = np.arange(stride, size, stride), advantages[stride - 1 :: stride]
    if len(counts) <= _ORDER:
        return counts
    is_fine = np.pad(np.abs(np.diff(values, _ORDER)) > _ROUGH, _ORDER // 2)
    # The angle arcsin √x has the same spread everywhere. It must move slowly, before selection and after.
    shares = counts / size
    for x in (shares, expit(np.log(shares / (1 - shares)) + values)):
        is_fine[1:] |= 4 * fineness * np.sqrt(size) * np.abs(np.diff(np.arcsin(np.sqrt(x)))) > 1
    return counts[is_fine]


def _share_away_from(blocked: np.ndarray, counts: np.ndarray, stride: int) -> np.ndarray:
    """Return a share that rises smoothly from 0 near the blocked counts to 1."""
    above = np.searchsorted(blocked, counts).clip(1)
    shares = np.ones(len(counts))
    for distance in (counts - blocked[above - 1], blocked[above] - counts):
        near = np.flatnonzero(distance < 2 * _TAIL * _BLEND * stride)
        shares[near] *= ndtr(distance[near] / (_BLEND * stride) - _TAIL) * (distance[near] > 0)
    return shares
