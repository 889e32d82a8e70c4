"""All the ways to share each role's individuals among its strategies, and the laws of drawing them."""

import math
from collections.abc import Iterable
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np
from scipy.special import gammaln

from metapop.formulas.arithmetic import Value
from metapop.scenario import Scenario

# Binomial laws leave out the tails that hold under 1e-16, which is e to the minus this.
_TAIL = 37


class Moves(NamedTuple):
    """Each way for one individual to change, in the order of its old strategy, its new one, and the state."""

    source: np.ndarray
    target: np.ndarray
    # Its strategy after, and how many have the one before.
    new: np.ndarray
    old_count: np.ndarray


def count_of_states(size: int, strategies: int) -> int:
    return math.comb(size + strategies - 1, strategies - 1)


def count_of_joint_states(sizes: Iterable[int], spans: Iterable[range]) -> int:
    return math.prod(map(count_of_states, sizes, map(len, spans)))


class Simplex:
    """The states of one role, in the order of their counts, the first strategy's first."""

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

    def index(self, counts: np.ndarray) -> np.ndarray:
        """Return the states that have these counts, given by (strategy, ...)."""
        index, left = np.zeros(counts.shape[1:], int), self.size
        for ways, own in zip(self._ways[:0:-1], counts, strict=False):
            index += ways[left] - ways[left - own]
            left = left - own
        return index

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


class Lattice:
    """The product of the roles' simplices. Values by state can take its `shape`, with a dimension a role."""

    def __init__(self, sizes: tuple[int, ...], spans: tuple[range, ...]) -> None:
        self.roles, self.spans = list(map(Simplex, sizes, map(len, spans))), spans
        self.shape, self.strategies = tuple(role.states for role in self.roles), spans[-1].stop
        self.states, self.dimensions = math.prod(self.shape), self.strategies - len(spans)
        # By (role, state): its state within that role.
        self.within = np.indices(self.shape).reshape(len(spans), -1)
        # By (strategy, 1), the N of its role; and the rest by (strategy, state).
        self.sizes = np.repeat(sizes, list(map(len, spans)))[:, None]
        self.counts = np.vstack([role.counts[:, k] for role, k in zip(self.roles, self.within, strict=True)])
        self.x, self.is_present = self.counts / self.sizes, self.counts > 0

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        assert scenario.population
        return cls(scenario.population.sizes, scenario.space.spans)

    def by_role(self, values: np.ndarray) -> list[tuple[Simplex, np.ndarray]]:
        """Split values by (strategy, ...)."""
        return [
            (role, values[own.start : own.stop]) for role, own in zip(self.roles, self.spans, strict=True)
        ]

    def index(self, counts: np.ndarray) -> np.ndarray:
        """Return the states that have these counts, given by (strategy, ...)."""
        return np.ravel_multi_index([role.index(own) for role, own in self.by_role(counts)], self.shape)

    def moved(self, states: np.ndarray, old: int, new: int, count: np.ndarray | int) -> np.ndarray:
        """Return the states after so many individuals have changed."""
        counts = self.counts[:, states]
        counts[old] -= count
        counts[new] += count
        return self.index(counts)

    def multinomial(self, x: np.ndarray) -> np.ndarray:
        """Return the chances by (..., state) of drawing everybody from frequencies by (strategy, ...)."""
        return reduce(jointly, (role.multinomial(own) for role, own in self.by_role(x)))

    @cached_property
    def moves(self) -> Moves:
        parts = []
        for old, own in [(k, span) for span in self.spans for k in span]:
            source = np.flatnonzero(self.is_present[old])
            for new in (k for k in own if k != old):
                rows = source, self.moved(source, old, new, 1), new, self.counts[old, source]
                parts.append(np.array(np.broadcast_arrays(*rows)))
        return Moves(*np.hstack(parts))


def jointly(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the joint law of two independent ones. All are by (..., state)."""
    joint = first[..., None] * second[..., None, :]
    return joint.reshape(*joint.shape[:-2], first.shape[-1] * second.shape[-1])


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
    # It is slow to import, and the figure of a gradient needs none of it.
    from scipy.stats import binom

    # SciPy overflows on chances that are all but 0.
    return binom.pmf(successes, count, np.where(chance < 1e-200, 0, chance))
