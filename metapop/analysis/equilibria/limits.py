"""The value that a formula tends to where it is 0/0, as payoffs in groups often are at a corner."""

from collections.abc import Callable

import numpy as np

_FIRST_DISTANCE, _HALVINGS, _ORDER = 1e-3, 90, 3
# An error this many times the least so far shows that cancellation has taken over.
_WORSE = 300
_SETTLED, _TRUSTED = 1e-13, 1e-6


def limit_at_zero(values_at: Callable[[float], np.ndarray], wanted: np.ndarray | bool = True) -> np.ndarray:
    """Extrapolate by Richardson's method. Values that run off give infinity, and missing ones NaN."""
    older = [first := values_at(_FIRST_DISTANCE)]
    best, least = np.full(first.shape, np.nan), np.full(first.shape, np.inf)
    is_open, gone = np.full(first.shape, wanted), _FIRST_DISTANCE * np.abs(first)
    for halving in range(1, _HALVINGS):
        row = [values_at(_FIRST_DISTANCE / 2**halving)]
        for power, old in enumerate(older[:_ORDER], 1):
            row.append(row[-1] + (row[-1] - old) / (2**power - 1))
        if halving > _ORDER:
            error = np.abs(row[-1] - older[-1])
            better = is_open & (error < least)
            best[better], least[better] = row[-1][better], error[better]
            is_open &= (error < _WORSE * least) & (least > _SETTLED * np.fmax(np.abs(best), gone))
        rise, older = row[0] - older[0], row
        if not is_open.any():
            break
    # Against the size of all that was asked for at a point, since one of them may tend to 0.
    size = np.nan_to_num(np.abs(first), posinf=0).reshape(len(first), -1).max(axis=1)
    has_settled = (_TRUSTED * size >= least.T).T
    return np.where(has_settled, best, np.where(np.isinf(first), first, np.sign(rise) * np.inf))
