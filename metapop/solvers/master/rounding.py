"""The law of the counts that a start is rounded to: n_k = floor(N c_k + u) - floor(N c_(k-1) + u)."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import numpy as np
from scipy import sparse
from scipy.special import gammainc

from metapop.solvers.common.lattice import Lattice, Simplex

_WHOLE = 1e-6
_AT_ONCE = 2**21


def rounded(lattice: Lattice, x: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> sparse.csr_array:
    """Return the weights by (group, state). Each role is rounded on its own."""
    laws = sparse.csr_array((groups.max() + 1, lattice.states))
    for outcome in product(*(_outcomes(role, own) for role, own in lattice.by_role(x))):
        chances, states = zip(*outcome, strict=True)
        some = (chance := math.prod(chances)) > 0
        joint = np.ravel_multi_index([own[some] for own in states], lattice.shape)
        laws += sparse.csr_array(((weights * chance)[some], (groups[some], joint)), laws.shape)
    return laws


def _outcomes(role: Simplex, x: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield a chance and a state for each column of x, d times."""
    marks = role.size * np.cumsum(x[:-1], axis=0).clip(0, 1)
    marks = np.where(np.abs(marks - np.rint(marks)) <= _WHOLE, np.rint(marks), marks)
    below = np.floor(marks).astype(int)
    # From this u on, a mark is rounded up.
    turns = 1 - (marks - below)
    for low, high in pairwise(np.pad(np.sort(turns, axis=0), ((1, 1), (0, 0)), constant_values=(0, 1))):
        counts = np.diff(below + ((turns <= low) & (high > low)), axis=0, prepend=0, append=role.size)
        yield high - low, role.index(counts)


def parts_of_an_individual(role: Simplex, alpha: Sequence[float], level: int) -> int:
    """Return enough parts for `rounded_dirichlet` to follow the law's narrowest peak."""
    return 2**level * max(4, math.ceil(min(4 * math.sqrt(sum(alpha)) / role.size, 64)))


def rounded_dirichlet(role: Simplex, alpha: Sequence[float], parts: int) -> np.ndarray:
    """Return the law to second order in 1 / `parts`, however steep the density is at the edges.

    The frequencies are independent gamma variables, given that they sum to 1. Each is put on multiples of
    1 / (N parts), and so is u. The fraction of N c_k + u then goes from one strategy to the next by a matrix
    that depends on n_k, and ends where it began: the chance of the counts is the trace of a product.
    """
    # With a margin of zeros, for the negative amounts.
    amounts = [np.pad(_gamma(a, sum(alpha), role.size * parts), parts) for a in alpha]
    shifts = parts + np.arange(parts) - np.arange(parts)[:, None]
    chances, step = np.empty(role.states), max(1, _AT_ONCE // parts**2)
    for first in range(0, role.states, step):
        counts = role.counts[:, first : first + step, None, None]
        so_far = amounts[0][counts[0] * parts + shifts]
        for own, count in zip(amounts[1:-1], counts[1:-1], strict=True):
            so_far = so_far @ own[count * parts + shifts]
        last = amounts[-1][counts[-1] * parts + shifts]
        chances[first : first + step] = np.einsum("sij,sji->s", so_far, last)
    return chances / chances.sum()


def _gamma(shape: float, rate: float, cells: int) -> np.ndarray:
    """Put a gamma law, in any unit, on the multiples of 1 / `cells` up to 1. Each cell keeps its mean."""
    edges = np.arange(cells + 2)
    masses, moments = (np.diff(gammainc(a, edges * (rate / cells))) for a in (shape, shape + 1))
    upper = np.clip(moments * (shape * cells / rate) - edges[:-1] * masses, 0, np.abs(masses))
    weights = np.abs(masses) - upper + np.append(0, upper[:-1])
    return weights / weights.max()
