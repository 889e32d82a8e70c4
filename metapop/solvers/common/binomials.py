"""Binomial laws, without the tails that hold under 1e-16."""

import numpy as np
from scipy.stats import binom

from metapop.formulas.arithmetic import Value

# The logarithm of that.
_TAIL = 37


def span_of(count: Value, chance: Value) -> tuple[Value, Value]:
    """Return the first and the last number of successes that matter, by Bernstein's inequality."""
    variance = count * chance * (1 - chance)
    reach = np.where(variance > 0, _TAIL / 3 + np.sqrt(_TAIL**2 / 9 + 2 * _TAIL * variance), 0)
    ends = np.floor(count * chance - reach), np.ceil(count * chance + reach)
    return np.maximum(ends[0], 0).astype(int), np.minimum(ends[1], count).astype(int)


def chances_of(successes: Value, count: Value, chance: Value) -> np.ndarray:
    # SciPy overflows on chances that are all but 0.
    return binom.pmf(successes, count, np.where(chance < 1e-200, 0, chance))
