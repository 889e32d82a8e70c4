"""The matrix Q of dp/dt = Q p, for all that happens at random times. p is flat, by (chain, state)."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgttrf, dgttrs
from scipy.sparse.linalg import splu

from metapop.errors import Mistake
from metapop.scenario.base.terms import Pair
from metapop.solvers.common.lattice import Lattice, chances_of, runs, span_of
from metapop.solvers.master.limits import MOST_ENTRIES, SIMULATE
from metapop.solvers.master.rates import Jump, Rates

# Jumps fill the factors of a matrix, which only a chain of so few states can afford.
_MOST_FILLED, _MOST_FILLED_IN_ALL = 2500, 2e7


@dataclass(frozen=True)
class Transitions:
    """The rates in which Q is linear."""

    moves: np.ndarray
    # Each kind of jump: where it leads, and its rate.
    jumps: list[tuple[sparse.csc_array, np.ndarray]]
    # Whose means are summed over time: the rate of all jumps, and whether one is clipped.
    counted: np.ndarray

    def equals(self, other: "Transitions") -> bool:
        pairs = zip(self.jumps, other.jumps, strict=True)
        return (
            np.array_equal(self.moves, other.moves)
            and all(a[0] is b[0] and np.array_equal(a[1], b[1]) for a, b in pairs)
            and np.array_equal(self.counted, other.counted)
        )


def blended(transitions: Sequence[Transitions], weights: Sequence[float]) -> Transitions:
    """Return a weighted sum of transitions. Some weights may be negative, but a rate must not be."""

    def blend(values: Sequence[np.ndarray]) -> np.ndarray:
        return reduce(np.add, (weight * value for weight, value in zip(weights, values, strict=True)))

    jumps = []
    for kind in zip(*(one.jumps for one in transitions), strict=True):
        if all(matrix is kind[0][0] for matrix, _ in kind):
            jumps.append((kind[0][0], np.maximum(blend([rate for _, rate in kind]), 0)))
        else:
            jumps += [(matrix, weight * rate) for weight, (matrix, rate) in zip(weights, kind, strict=True)]
    moves = np.maximum(blend([one.moves for one in transitions]), 0)
    return Transitions(moves, jumps, blend([one.counted for one in transitions]))


class Pattern:
    """The sparsity pattern of Q, which all times share."""

    def __init__(self, lattice: Lattice, chains: int, has_moves: bool) -> None:
        self.lattice, self.chains, self.size = lattice, chains, chains * lattice.states
        self._has_moves = has_moves
        firsts = lattice.states * np.arange(chains)[:, None]
        ends = lattice.moves[:2] if has_moves else np.zeros((2, 0), int)
        self.sources, targets = ((firsts + end).ravel() for end in ends)
        rows, columns = (np.append(end, np.arange(self.size)) for end in (targets, self.sources))
        # Each entry holds its place among the moves and then the diagonal.
        self._layout = sparse.csr_array((np.arange(len(rows)), (rows, columns)), (self.size, self.size))
        # The furthest that a move goes in the order of the states.
        self.stride = int(np.abs(targets - self.sources).max(initial=0))
        self._matrices: dict[int, tuple[np.ndarray, sparse.csc_array]] = {}

    def transitions(self, rates: Rates) -> Transitions:
        jumps = [
            (self._matrix(k, jump, len(rates.jumps)), jump.rate.ravel()) for k, jump in enumerate(rates.jumps)
        ]
        counted = np.zeros((2, self.size))
        if jumps:
            counted[:] = sum(rate for _, rate in jumps), rates.is_clipped.ravel()
        return Transitions(rates.of_moves.ravel() if self._has_moves else np.zeros(0), jumps, counted)

    def _matrix(self, k: int, jump: Jump, pairs: int) -> sparse.csc_array:
        if k not in self._matrices or not np.array_equal(self._matrices[k][0], jump.fraction):
            self._matrices[k] = jump.fraction, _jump_matrix(self.lattice, jump.pair, jump.fraction, pairs)
        return self._matrices[k][1]

    def filled(self, moves: np.ndarray, diagonal: np.ndarray) -> sparse.csr_array:
        layout = self._layout
        return sparse.csr_array((np.append(moves, diagonal)[layout.data], layout.indices, layout.indptr))


def _jump_matrix(lattice: Lattice, pair: Pair, fraction: np.ndarray, pairs: int) -> sparse.csc_array:
    """Return the matrix of one of so many `pairs`, by (state after, state before).

    Each individual of the source changes with the chance `fraction`, whose rows each get a block.
    """
    states = np.tile(np.arange(lattice.states), len(fraction))
    counts = lattice.counts[pair.source, states]
    kinds, kind_of = np.unique(counts + 1j * fraction.ravel(), return_inverse=True)
    first, last = span_of(kinds.real, kinds.imag)
    if (entries := pairs * int((last - first + 1)[kind_of].sum())) > MOST_ENTRIES:
        raise Mistake(
            "population.size",
            f"with the jumps of [mutation], the master equation has {entries:,} entries, and "
            f"{MOST_ENTRIES:,} is the most; lower it, or {SIMULATE}",
        )
    owners, offsets = runs(last - first + 1)
    moved = first[owners] + offsets
    chances = chances_of(moved, kinds.real[owners], kinds.imag[owners])
    kept = chances > 1e-18
    moved, chances, lengths = moved[kept], chances[kept], np.bincount(owners[kept])

    columns, offsets = runs(lengths[kind_of])
    picks = (np.cumsum(lengths) - lengths)[kind_of][columns] + offsets
    rows = columns - states[columns] + lattice.moved(states[columns], pair.source, pair.target, moved[picks])
    starts = np.append(0, np.cumsum(lengths[kind_of])).astype(np.int32)
    return sparse.csc_array((chances[picks], rows.astype(np.int32), starts), (len(states),) * 2)


class Generator:
    def __init__(self, pattern: Pattern, transitions: Transitions) -> None:
        self.pattern, self.counted, self._jumps = pattern, transitions.counted, transitions.jumps
        jumping = sum((rate for _, rate in transitions.jumps), np.zeros(pattern.size))
        leaving = np.bincount(pattern.sources, transitions.moves, pattern.size) + jumping
        self.top_rate, self._top_jump_rate = float(leaving.max()), float(jumping.max())
        # All but where the jumps arrive.
        self._near = pattern.filled(transitions.moves, -leaving)
        self.jump_entries = sum(matrix.nnz * (pattern.size // matrix.shape[0]) for matrix, _ in self._jumps)
        states = pattern.lattice.states
        self.is_filled = bool(transitions.jumps) and (
            states <= _MOST_FILLED and pattern.size * states <= _MOST_FILLED_IN_ALL
        )
        self._solvers: dict[float, Callable[[np.ndarray], np.ndarray]] = {}

    @property
    def size(self) -> int:
        return self._near.shape[0]

    @property
    def entries(self) -> int:
        return self._near.nnz + self.jump_entries

    def within(self, span: slice) -> "Generator":
        """Restrict a generator without jumps to these states. What leaves them is lost."""
        part = copy(self)
        part._near, part.counted, part._solvers = self._near[span, span], self.counted[:, span], {}
        return part

    def __matmul__(self, mass: np.ndarray) -> np.ndarray:
        return self._near @ mass + self._arriving(mass) if self._jumps else self._near @ mass

    def _arriving(self, mass: np.ndarray) -> np.ndarray:
        total = np.zeros(len(mass))
        for matrix, rate in self._jumps:
            total += (matrix @ (rate * mass).reshape(-1, matrix.shape[0]).T).T.ravel()
        return total

    @cached_property
    def _whole(self) -> sparse.csr_array:
        whole = self._near
        for matrix, rate in self._jumps:
            copies = sparse.eye_array(self.pattern.size // matrix.shape[0])
            whole = whole + sparse.kron(copies, matrix, "csr") @ sparse.diags_array(rate)
        return whole

    @property
    def longest_shift(self) -> float:
        """Return the longest shift for which `solved` is quick."""
        return np.inf if self.is_filled or not self._top_jump_rate else 0.25 / self._top_jump_rate

    def solved(self, shift: float, mass: np.ndarray) -> np.ndarray:
        """Return (1 - shift Q)⁻¹ mass."""
        if shift not in self._solvers:
            self._solvers = dict(list(self._solvers.items())[-1:]) | {shift: self._solver(shift)}
        solve = self._solvers[shift]
        total = term = solve(mass)
        # Each further term has one more jump, and is a fifth of the last at most.
        while self.longest_shift < np.inf and np.abs(term).sum() > 1e-13 * np.abs(total).sum():
            term = solve(shift * self._arriving(term))
            total = total + term
        return total

    def _solver(self, shift: float) -> Callable[[np.ndarray], np.ndarray]:
        matrix = sparse.eye_array(self.size) - shift * (self._whole if self.is_filled else self._near)
        if self.pattern.lattice.dimensions == 1 and not self.is_filled:
            factors = dgttrf(*(matrix.diagonal(k) for k in (-1, 0, 1)))[:-1]
            return lambda mass: dgttrs(*factors, mass)[0]
        # The diagonal outweighs the rest of each column, so nothing needs pivoting.
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
