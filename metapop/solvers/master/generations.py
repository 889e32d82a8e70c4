"""A Wright-Fisher generation: each state's mass is spread by the multinomial law of its children."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial, reduce

import numpy as np

from metapop.solvers.common.lattice import Lattice, chances_of, jointly, span_of
from metapop.solvers.master.exponential import ROUNDING

# Takes the mass by (chain, state) through a generation.
Generation = Callable[[np.ndarray], np.ndarray]
# For each role, each strategy's chance in a child by (strategy, chain, state); None if it is not replaced.
Children = Sequence[np.ndarray | None]
# The entries up to which a full matrix is the quicker, and up to which one is kept.
_SMALL, _MOST_KEPT = 500**2, 6e7
# A panel is so many standard deviations wide, and has so many nodes. A law is then within 1e-11 in L¹.
_WIDTH, _NODES, _INTERPOLATION_ERROR = 4, 26, 1e-11
# Less mass is not followed. All states together lose under 1e-15 by that.
_NEGLIGIBLE = 1e-22
_ROWS_AT_ONCE = 16


def generations_on(lattice: Lattice, chains: int, in_full: bool = False) -> "_Dense | _OnPanels":
    """Choose the method. Its `of` builds a generation, and its `error` is what one may add in L¹."""
    entries = lattice.states**2
    is_full = in_full or lattice.strategies > 3 or (entries <= _SMALL and chains * entries <= _MOST_KEPT)
    return _Dense(lattice) if is_full else _OnPanels(lattice)


class _Dense:
    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self.error = 8 * ROUNDING * sum(math.lgamma(role.size + 2) for role in lattice.roles)
        # Roles are drawn independently, so the last is multiplied in without a matrix over all.
        self._entries_per_state = lattice.states // lattice.shape[-1] + lattice.shape[-1]

    def of(self, children: Children) -> Generation:
        drawn = [own for own in children if own is not None]
        chains = slice(1 if all((own == own[:, :1]).all() for own in drawn) else None)
        if drawn[0][0, chains].size * self._entries_per_state > _MOST_KEPT:
            return partial(self._row_by_row, children)
        return partial(_spread_by, self._laws(children, chains, slice(None)))

    def _laws(self, children: Children, chains: slice, states: slice | np.ndarray) -> list[np.ndarray]:
        """Return by (chain, state, outcome) the laws of all roles but the last together, and of the last."""
        lattice = self._lattice
        *others, last = (
            within[None, states, None] == np.arange(role.states)
            if own is None
            else role.multinomial(own[:, chains, states])
            for role, within, own in zip(lattice.roles, lattice.within, children, strict=True)
        )
        return [reduce(jointly, others, np.ones((*last.shape[:2], 1))), last]

    def _row_by_row(self, children: Children, mass: np.ndarray) -> np.ndarray:
        after = np.zeros(mass.shape)
        for k, own in enumerate(mass):
            held = np.flatnonzero(np.abs(own) > _NEGLIGIBLE)
            for states in np.array_split(held, 1 + len(held) * self._entries_per_state // 2**18):
                after[k] += _spread_by(self._laws(children, slice(k, k + 1), states), own[None, states])[0]
        return after


def _spread_by(laws: list[np.ndarray], mass: np.ndarray) -> np.ndarray:
    others, last = laws
    return ((mass[..., None] * others).swapaxes(1, 2) @ last).reshape(len(mass), -1)


class _OnPanels:
    """A generation of two or three strategies, as one binomial law or two in turn.

    Such a law is smooth in the angle arcsin √chance, on the scale of its standard deviation 1 / (2√N). So the
    mass goes to Chebyshev's nodes in that angle, some 20√N of them, and only their laws are needed.
    """

    def __init__(self, lattice: Lattice) -> None:
        (self._lattice,), self._free, self.error = lattice.roles, lattice.dimensions, _INTERPOLATION_ERROR
        self._panels = math.ceil(math.pi * math.sqrt(self._lattice.size) / _WIDTH)
        # With both ends, so that an absent strategy stays so exactly.
        self._nodes = (1 - np.cos(np.linspace(0, math.pi, _NODES))) / 2
        self._weights = (-1.0) ** np.arange(_NODES) * np.r_[0.5, np.ones(_NODES - 2), 0.5]
        self._angles = (np.arange(self._panels)[:, None] + self._nodes) * (math.pi / 2 / self._panels)
        self._first_laws = cache(self._laws_of_the_first)

    def of(self, of_roles: Children) -> Generation:
        (children,) = of_roles
        assert children is not None
        rests = np.cumsum(children[::-1], axis=0)[-2::-1]
        angles = np.arctan2(np.sqrt(children[:-1]), np.sqrt(rests)).reshape(self._free, -1)
        places = angles / (math.pi / 2) * self._panels
        panels = np.minimum(places.astype(int), self._panels - 1)
        chains = np.arange(children[0].size) // self._lattice.states
        shape = (children.shape[1], *[self._panels] * self._free)
        cells = np.ravel_multi_index((chains, *panels), shape)
        order = np.argsort(cells, kind="stable")
        cells, firsts = np.unique(cells[order], return_index=True)
        members, cells = np.split(order, firsts[1:]), np.transpose(np.unravel_index(cells, shape)).tolist()

        @cache
        def shares(group: int) -> np.ndarray:
            return self._shares(places[:, members[group]] - panels[:, members[group]])

        def generation(mass: np.ndarray) -> np.ndarray:
            flat, deposits = mass.ravel(), dict[int, dict[int, np.ndarray]]()
            for group in np.flatnonzero(np.maximum.reduceat(np.abs(flat[order]), firsts) > _NEGLIGIBLE):
                (chain, first, *second), own, weights = cells[group], flat[members[group]], shares(group)
                by_panel = deposits.setdefault(chain, {})
                if not second:
                    by_panel[first] = (own @ weights[0])[:, None]
                    continue
                nodes = by_panel.setdefault(first, np.zeros((_NODES, self._angles.size)))
                nodes[:, second[0] * _NODES : (second[0] + 1) * _NODES] = (own * weights[0].T) @ weights[1]
            after = np.zeros(mass.shape)
            for chain, by_panel in deposits.items():
                after[chain] = self._spread(by_panel)
            return after

        return generation

    def _shares(self, places: np.ndarray) -> np.ndarray:
        """Return Lagrange's weights by (..., node), for places from 0 to 1."""
        gaps = places[..., None] - self._nodes
        is_on = np.abs(gaps) < 1e-30
        terms = np.where(is_on.any(axis=-1, keepdims=True), is_on, self._weights / np.where(is_on, 1, gaps))
        return terms / terms.sum(axis=-1, keepdims=True)

    def _laws_of_the_first(self, panel: int) -> tuple[slice, np.ndarray]:
        """Return the counts that a panel's nodes lead to, and their chances by (count, node)."""
        firsts, lasts = span_of(self._lattice.size, np.sin(self._angles[panel]) ** 2)
        counts = np.arange(firsts.min(), lasts.max() + 1)[:, None]
        return slice(firsts.min(), lasts.max() + 1), _laws(counts, self._lattice.size, self._angles[panel])

    def _spread(self, by_panel: dict[int, np.ndarray]) -> np.ndarray:
        # By (count of the first strategy, node of the second).
        mass = np.zeros((self._lattice.size + 1, self._angles.size ** (self._free - 1)))
        for panel, nodes in by_panel.items():
            counts, laws = self._first_laws(panel)
            mass[counts] += laws @ nodes
        if self._free == 1:
            return mass[:, 0]
        after = []
        for rows, powers, laws, ratios, is_state in self._second_laws:
            block = (mass[rows, :-1] * powers) @ laws * ratios
            # At the last node, all that are left take the second strategy.
            block[np.arange(len(block)), is_state.sum(axis=1) - 1] += mass[rows, -1]
            after.append(block[is_state])
        return np.concatenate(after)

    @cached_property
    def _second_laws(self) -> list[tuple[slice, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Rows share a table: of k fewer, the law is that of m times C(m - k, j) / C(m, j) / (1 - u)^k."""
        size, angles, blocks = self._lattice.size, self._angles.ravel()[:-1], []
        for first in range(0, size + 1, _ROWS_AT_ONCE):
            left = size - first
            counts, fewer = np.arange(left + 1), np.arange(min(_ROWS_AT_ONCE, left + 1))[:, None]
            steps = np.maximum(left - fewer[:-1] - counts, 0) / (left - fewer[:-1])
            ratios = np.vstack([np.ones(left + 1), np.cumprod(steps, axis=0)])
            powers, laws = np.cos(angles) ** (-2.0 * fewer), _laws(counts, left, angles[:, None])
            blocks.append((slice(first, first + len(fewer)), powers, laws, ratios, counts <= left - fewer))
        return blocks


def _laws(counts: np.ndarray, size: int, angles: np.ndarray) -> np.ndarray:
    """Return binomial chances by way of the rarer outcome, whose chance has all its digits."""
    is_low = angles < math.pi / 4
    rarer = np.where(is_low, np.sin(angles), np.cos(angles)) ** 2
    return chances_of(np.where(is_low, counts, size - counts), size, np.where(rarer < 1e-30, 0, rarer))
