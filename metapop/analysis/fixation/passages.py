"""A long chain reduced to its passages between a few stops: the two ends, and a state in each trap.

Between stops the chain never lingers, so its linear systems are well conditioned. What is slow is left to the
small chain of the stops.
"""

from itertools import count

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import SuperLU, splu

from metapop.analysis.fixation.generation import TOO_FINE, Generation, OutOfReach

# In units of N generations. A neutral subpopulation takes under 3.
_TRAPPED, _FOR_EVER = 10, 1e4
_MOST_TRAPS, _MOST_ROUNDS = 40, 100
# Newton's next change is about the square of this.
_SETTLED = 1e-5
# In multiplications: for one round to every stop, which is some seconds, and what one step costs to compute.
_MOST_WORK, _PER_STEP = 3e10, 600
# The bound that is known before an elimination is far too high where selection is strong.
_MOST_FORESEEN = 1e11


def traps_of(chain: Generation) -> list[int]:
    """Return the most visited state of each stable mixture, or cycle, that holds a subpopulation long."""
    free, traps = np.arange(1, chain.states - 1), list[int]()
    steps = chain.step(np.arange(chain.states), np.zeros(chain.states))[1]
    while len(traps) <= _MOST_TRAPS:
        system = _factored(steps[free][:, free], 1 / (_FOR_EVER * chain.size))
        if (len(traps) + 2) * (_PER_STEP * steps.nnz + system.nnz**2 / len(free)) > _MOST_WORK:
            raise OutOfReach(TOO_FINE)
        if system.solve(np.ones(len(free))).max() < _TRAPPED * chain.size:
            return traps
        traps.append(int(free[system.solve(np.ones(len(free)), "T").argmax()]))
        free = free[free != traps[-1]]
    raise OutOfReach(f"they have over {_MOST_TRAPS} stable mixtures")


def passages(
    chain: Generation, origins: np.ndarray, stops: np.ndarray, goal: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return by origin the logs of the chance that the next stop is `goal`, and of the mean time if it is.

    The chance h has h = Ph. Newton's method solves that for log h, so that no h is too small. It starts from
    the chance of getting there in one step, and rises from there.
    """
    values = chain.log_steps(np.arange(chain.origins), np.full(chain.origins, goal))
    # Who has no chance of getting there at once is bound for an end.
    leaving = values[origins] > -np.inf
    values[stops] = values[chain.states :] = -np.inf
    free = np.flatnonzero(values > -np.inf)
    values[goal], times, change = 0, np.zeros(chain.states), np.inf
    for turn in count() if len(free) else ():
        if turn == _MOST_ROUNDS or np.isnan(change).any():
            raise OutOfReach("the equations do not settle")
        has_settled = np.abs(change).max() < _SETTLED
        gains, steps = chain.step(free, values)
        system = _factored(steps[:, free])
        values[free] += (change := system.solve(gains))
        if has_settled:
            times[free] = system.solve(np.ones(len(free)))
            break
    chances, durations = np.full(len(origins), -np.inf), np.zeros(len(origins))
    if leaving.any():
        gains, steps = chain.step(origins[leaving], values)
        chances[leaving] = gains + np.nan_to_num(values[origins[leaving]], neginf=0)
        durations[leaving] = np.log1p(steps @ times)
    return chances, durations


def _factored(steps: csr_array, leak: float = 0) -> SuperLU:
    matrix = ((1 + leak) * eye_array(steps.shape[0]) - steps).tocsc()
    if _overhang(matrix) @ _overhang(matrix.tocsr()) > _MOST_FORESEEN:
        raise OutOfReach(TOO_FINE)
    try:
        return splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0)
    except RuntimeError:
        raise OutOfReach("the equations are singular") from None


def _overhang(matrix: csr_array) -> np.ndarray:
    """Count for each pivot the later rows, or columns, that begin at or before it."""
    firsts = np.minimum.reduceat(matrix.indices, matrix.indptr[:-1])
    return (np.bincount(firsts, minlength=len(firsts)) - 1.0).cumsum()
