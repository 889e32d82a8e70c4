"""exp(t A) for migration along links, as a Poisson mixture of the powers of one turn P = I + A / λ.

No term is negative. So it is stable at any rate, and the far tail of a front keeps its relative accuracy.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import gammaln

# The weight of the terms left out, per turn that is expected. Their mean is kept.
_LEFT_OUT, _LEFT_OUT_OF_A_MATRIX = 5e-5, 1e-14
# Weak migration needs so many for a front's tail, which grows as fast as selection lets it.
_FEWEST_TURNS = 3


@lru_cache(maxsize=64)
def poisson_terms(mean: float, is_averaged: bool, left_out: float = _LEFT_OUT) -> np.ndarray:
    """Return the weight of each power of P in exp(z (P - I)) at z = `mean`, or in its average up to there."""
    mean = max(mean, 1e-60)
    turns = np.arange(math.ceil(mean + 9 * math.sqrt(mean)) + 20)
    terms = np.exp(turns * math.log(mean) - mean - gammaln(turns + 1))
    if is_averaged:
        terms = _tails(terms)
    terms /= terms.sum()
    last = max(_FEWEST_TURNS, int(np.argmax(_tails(terms) <= left_out * min(mean, 1))))
    kept, rest = terms[: last + 1].copy(), terms[last + 1 :]
    moved = min(rest @ (1 + turns[: len(rest)]), kept[-2])
    kept[-2:] += -moved, moved + rest.sum()
    return kept


def _tails(terms: np.ndarray) -> np.ndarray:
    """Return the sum of those after each."""
    return np.append(terms[:0:-1].cumsum()[::-1], 0)


def halvings(mean: float) -> int:
    return max(0, math.frexp(mean)[1])


def by_squaring(turn: np.ndarray, mean: float, is_averaged: bool) -> np.ndarray:
    """Return the same series of a matrix whose columns sum to 1, at a cost that grows as log(mean)."""
    identity, short = np.eye(len(turn)), mean / 2 ** halvings(mean)

    def series(is_averaged: bool) -> np.ndarray:
        *terms, last = poisson_terms(short, is_averaged, _LEFT_OUT_OF_A_MATRIX)
        total = last * identity
        for term in reversed(terms):
            total = total @ turn + term * identity
        return total

    whole, averaged = series(False), series(True) if is_averaged else None
    for _ in range(halvings(mean)):
        if averaged is not None:
            averaged = (averaged + averaged @ whole) / 2
        whole = whole @ whole
        whole /= whole.sum(axis=0)
    return whole if averaged is None else averaged
