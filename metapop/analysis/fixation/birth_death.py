"""The Fermi and Moran processes, in which the count moves by one.

With γ = down / up, a step down from j never returns with the chance 1/a_j, and a step up with 1/b_j, where
a_1 = 1, a_(j+1) = 1 + a_j / γ_j, and b_(N−1) = 1, b_(j−1) = 1 + γ_j b_j. The chances of fixation are 1/b_0
and 1/a_N. A path that fixes spends 1 / (down_j / a_j + up_j / b_j) at j, whichever way it goes.
From j, the count reaches j + 1 before 0 with the odds a_j / γ_j, and j − 1 before N with the odds γ_j b_j.
Their products are the chances of fixation from many invaders. Nothing is subtracted.
"""

import numpy as np
from scipy.special import log_expit, logsumexp

from metapop import progress
from metapop.analysis.fixation.binomial import Binomials
from metapop.analysis.fixation.contest import Contest, Outcome, counts_of


def birth_death(contest: Contest) -> Outcome:
    """Go up through the chunks and down again, so that memory does not grow with N."""
    chunks, starts, jumps = contest.chunks(), [0.0], _Jumps(contest)
    # An infinite a or b is a way that is barred.
    with np.errstate(divide="ignore", invalid="ignore"):
        for chunk in chunks[:-1]:
            starts.append(_recurrence(-_log_rates(contest, counts_of(chunk))[2], starts[-1])[-1])
            progress.advance(0.35 / len(chunks))
        b, ends, stays, is_barred = np.zeros(1), [], [], np.zeros(2, bool)
        for chunk, start in zip(chunks[::-1], starts[::-1], strict=True):
            up, down, ratio = _log_rates(contest, counts_of(chunk))
            a, b = _recurrence(-ratio, start), _recurrence(ratio[::-1], b[0])[::-1]
            ends.append(a[-1])
            jumps.add(counts_of(chunk), _times(a[:-1], -ratio), _times(b[1:], ratio))
            stays.append(logsumexp(-np.logaddexp(down - a[:-1], up - b[1:])))
            is_barred |= [up.min() == -np.inf, down.min() == -np.inf]
            progress.advance((0.65 + 0.35 * (chunk.start == 1)) / len(chunks))
        time = logsumexp(stays)
    chances = np.where(is_barred, -np.inf, [-b[0], -ends[0]])
    return Outcome(chances, np.where(is_barred, np.nan, time), jumps.log_chances)


class _Jumps:
    """Σ_k Binomial(k; N, γ) ρ_k for both strategies, in logs. The counts are added from the top down."""

    def __init__(self, contest: Contest) -> None:
        self._size, self._odds = contest.size, contest.jumps
        ends = Binomials(self._size, self._odds, np.array([self._size, 0.0]))
        # A jump may take everybody.
        self._first, self._all_second = ends.log_chances(0)[0], ends.log_chances(1)[1]
        # The first strategy's ρ at the lowest count so far. The second's sum lacks the way down from there.
        self._rising, self._second = 0.0, -np.inf

    @property
    def log_chances(self) -> np.ndarray:
        return np.array([self._first, np.logaddexp(self._second, self._all_second)])

    def add(self, counts: np.ndarray, odds_up: np.ndarray, odds_down: np.ndarray) -> None:
        if np.isfinite(self._odds).any():
            laws = Binomials(self._size, self._odds, counts)
            rising = self._rising + log_expit(odds_up[::-1]).cumsum()[::-1]
            falling = log_expit(odds_down).cumsum()
            self._first = np.logaddexp(self._first, logsumexp(laws.log_chances(0) + rising))
            self._second = np.logaddexp(self._second + falling[-1], logsumexp(laws.log_chances(1) + falling))
            self._rising = rising[0]


def _log_rates(contest: Contest, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the logs of the rates up and down, per generation, and of γ."""
    size, others = contest.size, contest.size - counts
    if contest.population.process == "fermi":
        first, second = contest.payoffs(counts)
        ratio, meetings = (
            contest.population.intensity * (second - first),
            np.log(counts * others / (size - 1)),
        )
        return meetings + log_expit(-ratio), meetings + log_expit(ratio), ratio
    fertilities = contest.fertilities(counts)
    first, second = fertilities / fertilities.max(axis=0)
    meetings = np.log(counts * others / (counts * first + others * second))
    first, second = np.log(first), np.log(second)
    return meetings + first, meetings + second, second - first


def _times(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Multiply in logs. What lies behind a barred way does not count, so 0 times infinity is 0."""
    return np.fmax(first + second, -np.inf)


def _recurrence(factors: np.ndarray, start: float) -> np.ndarray:
    """Solve z_0 = start and z_(k+1) = 1 + factor_k z_k, all in logs."""
    return _affine(factors, np.zeros(len(factors)), start)


def _affine(factors: np.ndarray, terms: np.ndarray, start: float) -> np.ndarray:
    """Two steps are taken as one, and so on. Unlike a running sum, this keeps a small z precise."""
    values = np.full(len(factors) + 1, start)
    if len(factors) > 1:
        paired = slice(0, len(factors) - 1, 2)
        joined = np.logaddexp(_times(factors[1::2], terms[paired]), terms[1::2])
        values[::2] = _affine(_times(factors[paired], factors[1::2]), joined, start)
    values[1::2] = np.logaddexp(_times(factors[::2], values[:-1:2]), terms[::2])
    return values
