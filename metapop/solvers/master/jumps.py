"""The paper's jumps among the counts: each individual of the source changes with the jump's fraction."""

import numpy as np
from scipy import sparse

from metapop.errors import Mistake
from metapop.scenario.base.terms import Pair
from metapop.solvers.common.binomials import chances_of, span_of
from metapop.solvers.common.lattice import Lattice, runs
from metapop.solvers.master.limits import MOST_ENTRIES, SIMULATE


def jump_matrix(lattice: Lattice, pair: Pair, fraction: np.ndarray, pairs: int) -> sparse.csc_array:
    """Return the matrix of one of so many `pairs`, by (state after, state before).

    It has a block for each row of `fraction`.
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
