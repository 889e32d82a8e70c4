"""All the ways to share N individuals among d strategies, and the laws of drawing them."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln
from scipy.stats import binom

from metapop.formulas.arithmetic import Value

# Binomial laws leave out the tails that hold under 1e-16, which is e to the minus this.
_TAIL = 37


class Moves(NamedTuple):
    """Each way for one individual to change."""

    source: np.ndarray
    target: np.ndarray
    # Its strategy before and after, as flat places in an array by (strategy, state), and their counts before.
    old: np.ndarray
    new: np.ndarray
    old_count: np.ndarray
    new_count: np.ndarray


def count_of_states(size: int, strategies: int) -> int:
    return math.comb(size + strategies - 1, strategies - 1)


def count_of_moves(size: int, strategies: int) -> int:
    return strategies * (strategies - 1) * count_of_states(size - 1, strategies)


class Lattice:
    """States are in the order of their counts, the first strategy's first."""

    def __init__(self, size: int, strategies: int) -> None:
        self.size, self.strategies, self.states = size, strategies, count_of_states(size, strategies)
        # By (k, m): the ways to share m individuals among k + 1 strategies.
        self._ways = np.ones((strategies, size + 1), int)
        for k in range(1, strategies):
            self._ways[k] = np.cumsum(self._ways[k - 1])
        counts, left = np.zeros((0, 1), int), np.array([size])
        for _ in range(strategies - 1):
            parents, own = runs(left + 1)
            counts, left = np.vstack([counts[:, parents], own]), left[parents] - own
        # By (strategy, state).
        self.counts = np.vstack([counts, left])
        self.x, self.is_present = self.counts / size, self.counts > 0
        self.is_mixed = self.counts.max(axis=0) < size

    def index(self, counts: np.ndarray) -> np.ndarray:
        """Return the states that have these counts, given by (strategy, ...)."""
        index, left = np.zeros(counts.shape[1:], int), self.size
        for ways, own in zip(self._ways[:0:-1], counts, strict=False):
            index += ways[left] - ways[left - own]
            left = left - own
        return index

    def moved(self, states: np.ndarray, old: int, new: int, count: np.ndarray | int) -> np.ndarray:
        """Return the states after so many individuals have changed."""
        counts = self.counts[:, states]
        counts[old] -= count
        counts[new] += count
        return self.index(counts)

    def multinomial(self, x: np.ndarray) -> np.ndarray:
        """Return the chances by (..., state) of drawing everybody from frequencies by (strategy, ...)."""
        counts, log_orders = self._orders
        with np.errstate(divide="ignore"):
            logs = np.maximum(np.log(np.moveaxis(x, 0, -1)), -1e6) @ counts
        logs += log_orders
        chances = np.exp(logs, out=logs)
        chances /= chances.sum(axis=-1, keepdims=True)
        return chances

    @cached_property
    def _orders(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the counts as floats, and the logarithms of their multinomial coefficients."""
        return self.counts.astype(float), gammaln(self.size + 1) - gammaln(self.counts + 1).sum(axis=0)

    @cached_property
    def moves(self) -> Moves:
        parts = []
        for old in range(self.strategies):
            source = np.flatnonzero(self.is_present[old])
            for new in (k for k in range(self.strategies) if k != old):
                rows = np.broadcast_arrays(source, self.moved(source, old, new, 1), old, new)
                parts.append(np.array(rows))
        source, target, old, new = np.hstack(parts)
        old, new = old * self.states + source, new * self.states + source
        return Moves(source, target, old, new, self.counts.take(old), self.counts.take(new))


def runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lay runs of these lengths end to end, and return the run of each place and its offset in it."""
    owners = np.repeat(np.arange(len(lengths)), lengths)
    return owners, np.arange(len(owners)) - (np.cumsum(lengths) - lengths)[owners]


def span_of(count: Value, chance: Value) -> tuple[Value, Value]:
    """Return the first and the last number of successes that matter, by Bernstein's inequality."""
    variance = count * chance * (1 - chance)
    reach = np.where(variance > 0, _TAIL / 3 + np.sqrt(_TAIL**2 / 9 + 2 * _TAIL * variance), 0)
    ends = np.floor(count * chance - reach), np.ceil(count * chance + reach)
    return np.maximum(ends[0], 0).astype(int), np.minimum(ends[1], count).astype(int)


def chances_of(successes: Value, count: Value, chance: Value) -> np.ndarray:
    # SciPy overflows on chances that are all but 0.
    return binom.pmf(successes, count, np.where(chance < 1e-200, 0, chance))
