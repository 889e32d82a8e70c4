"""One Wright-Fisher generation, as a chain on weighted counts."""

from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.sparse import csr_array
from scipy.special import gammaln

from metapop.analysis.fixation.binomial import Binomials

# Terms this far below the largest of their sum, in logs, are left out.
_NEGLIGIBLE = 40.0
_MOST_STEPS = 12_000_000
# Stands for infinite log odds.
_CERTAIN = 1e15
TOO_FINE = "their payoffs vary too finely with the frequencies"


class OutOfReach(Exception):
    """The chain cannot be solved, for the reason given."""


class Generation:
    """A state is an index into `counts`, which run from 0 to N. The first and the last are never left.

    A jump has a binomial law too. Each of the log odds in `jumps` is one more origin, where nothing leads.
    """

    def __init__(
        self, counts: np.ndarray, weights: np.ndarray, advantages: np.ndarray, jumps: np.ndarray
    ) -> None:
        self.size, self.states, self.origins = int(counts[-1]), len(counts), len(counts) + len(jumps)
        self.counts = k = counts.astype(float)
        inner = np.log(k[1:-1] / (self.size - k[1:-1])) + advantages[counts[1:-1] - 1]
        # By origin: that a child is of the first strategy.
        self.log_odds = np.concatenate([[-np.inf], inner, [np.inf], jumps])
        self._laws, self._log_weights = Binomials(self.size, self.log_odds, k), np.log(weights)
        self._log_ways = self._log_weights - gammaln(k + 1) - gammaln(self.size - k + 1)

    def log_steps(self, origins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return self._laws.log_chances(origins, ends) + self._log_weights[ends]

    @cached_property
    def _log_totals(self) -> np.ndarray:
        """These are 0, but for errors that millions of generations would add up."""
        return self._summed(np.arange(self.origins), np.zeros(self.origins))[0]

    def step(self, origins: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, csr_array]:
        """Return log E exp(value at the end − value at the origin), and each end's share of it.

        Where an origin's own value is −inf, 0 is taken from those of the ends.
        """
        sums, shares = self._summed(origins, values)
        return sums - self._log_totals[origins], shares

    def _summed(self, origins: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, csr_array]:
        live = np.flatnonzero(values[: self.states] > -np.inf)
        first, last = _windows(
            self.counts[live],
            self._log_ways[live] + values[live],
            self.log_odds[origins].clip(-_CERTAIN, _CERTAIN),
        )
        lengths = last - first + 1
        if lengths.sum() > _MOST_STEPS:
            raise OutOfReach(TOO_FINE)
        starts = np.concatenate([[0], lengths.cumsum()])
        ends = live[np.arange(starts[-1]) + (first - starts[:-1]).repeat(lengths)]
        own = np.nan_to_num(values[origins], neginf=0).repeat(lengths)
        terms = self.log_steps(origins.repeat(lengths), ends) + (values[ends] - own)
        tops = np.maximum.reduceat(terms, starts[:-1])
        terms = np.exp(terms - tops.repeat(lengths))
        sums = np.add.reduceat(terms, starts[:-1])
        shares = csr_array((terms / sums.repeat(lengths), ends, starts), (len(origins), self.states))
        return tops + np.log(sums), shares


def _windows(counts: np.ndarray, heights: np.ndarray, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return for each tilt the first and last index at which height + tilt × count can be near its peak.

    The concave hull of the heights bounds them, so a second peak is not missed.
    """
    if len(counts) == 1:
        return np.zeros(len(tilts), int), np.zeros(len(tilts), int)
    gaps = np.diff(counts)
    falls = isotonic_regression(-np.diff(heights) / gaps, weights=gaps).x
    hull, peak = np.concatenate([[0], -(falls * gaps).cumsum()]), np.searchsorted(falls, tilts)
    sides = []
    for direction in (-1, 1):
        reached = peak
        for power in reversed(range(len(counts).bit_length())):
            tried = (reached + direction * 2**power).clip(0, len(counts) - 1)
            rise = hull[tried] - hull[peak] + tilts * (counts[tried] - counts[peak])
            reached = np.where(rise > -_NEGLIGIBLE, tried, reached)
        sides.append(reached)
    return sides[0], sides[1]
