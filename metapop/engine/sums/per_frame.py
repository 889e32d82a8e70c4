"""The ensemble at recorded times, in forms that add up over its parts."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from metapop.engine.sums.histograms import Histograms
from metapop.scenario.starts.sobol import SCRAMBLES
from metapop.vector.memory import BLOCK

# The sums of frequencies of up to 2 to this power subpopulations fit 64 bits, twice over.
EXACT_COUNT_BITS = 30
# With 1, a count that the scrambles agree on could be covered by only 86% of the 95% intervals.
_GAPS_OF_AN_ERROR = 1.2


class Draws(NamedTuple):
    """What gives the errors of one frame: its subpopulations, or the means of replicates that interact."""

    size: int
    # By quantity. The errors are from the scatter alone.
    errors: list[float]
    least: list[float]
    greatest: list[float]
    # Of the errors.
    freedom: float = math.inf
    are_replicates: bool = False


@dataclass(frozen=True)
class Moments:
    """Sums about the first block's means, by (frame, quantity).

    Blocks are added one by one, in order, so the bits do not depend on how a run is cut into shards.
    """

    count: int
    reference: np.ndarray
    sums: np.ndarray
    # With Sobol points: how far each scramble's sum is above an equal share of all, by (frame, quantity, it).
    excess: np.ndarray
    # By (frame, quantity).
    least: np.ndarray
    greatest: np.ndarray

    @classmethod
    def of(cls, count: int, blocks: np.ndarray, runs: int = 1) -> "Moments":
        """Add up each block's mean and sum of squares, by (frame, block, quantity, sum), as in `Job`."""
        excess = np.zeros_like(blocks[:, 0, :, 4:])
        empty = cls(0, blocks[:, 0, :, 0].copy(), np.zeros(()), excess, np.array(np.inf), np.array(-np.inf))
        return empty.plus(count, blocks, runs)

    @classmethod
    def from_arrays(cls, saved: dict[str, np.ndarray], prefix: str = "") -> "Moments":
        count, *arrays = (saved[prefix + field.name] for field in fields(cls))
        return cls(int(count), *arrays)

    def plus(self, count: int, blocks: np.ndarray, runs: int = 1) -> "Moments":
        """Add so many subpopulations. They may be several runs of one size, each with its own blocks."""
        of_a_run = np.minimum(BLOCK, count // runs - BLOCK * np.arange(blocks.shape[1] // runs))
        sizes = np.tile(of_a_run, runs)[:, None]
        offsets = blocks[..., 0] - self.reference[:, None]
        weighted = sizes * offsets
        sums, excess = np.broadcast_to(self.sums, (2, *self.reference.shape)).copy(), self.excess
        for total, terms in zip(sums, (weighted, blocks[..., 1] + weighted * offsets), strict=True):
            terms[:, 0] += total
            total[:] = terms.cumsum(axis=1, out=terms)[:, -1]
        least = np.minimum(self.least, blocks[..., 2].min(axis=1))
        greatest = np.maximum(self.greatest, blocks[..., 3].max(axis=1))
        if excess.size:
            # The turns go on from one replicate to the next, so that all scrambles stay of a size.
            excess = np.roll(excess, -self.count, axis=-1)
            for block in range(blocks.shape[1]):
                excess += blocks[:, block, :, 4:]
            excess += offsets[:, -1, :, None] * _beyond_equal_shares(count)
            excess = np.roll(excess, self.count, axis=-1)
        return Moments(self.count + count, self.reference, sums, excess, least, greatest)

    @property
    def means(self) -> np.ndarray:
        return self.reference + self.sums[0] / self.count

    @property
    def spreads(self) -> np.ndarray:
        """Return the sample standard deviations."""
        squares = np.maximum(self.sums[1] - self.sums[0] * self.sums[0] / self.count, 0)
        return np.sqrt(squares / max(self.count - 1, 1))

    def draws(self, are_replicates: bool = False) -> list[Draws]:
        """Return one for each frame."""
        errors, freedom = self.spreads / math.sqrt(self.count), self.count - 1 if are_replicates else math.inf
        if self.excess.size and self.count > 1:
            errors, freedom = self._error_of_scrambles, min(self.count, SCRAMBLES) - 1
        rows = zip(errors.tolist(), self.least.tolist(), self.greatest.tolist(), strict=True)
        return [Draws(self.count, *row, freedom, are_replicates) for row in rows]

    @property
    def _error_of_scrambles(self) -> np.ndarray:
        """Estimate it from the standard deviation of their means, allowing for their sizes.

        All may hold the same number of some rare kind by chance, so it is at least what one of those changes.
        """
        beyond = _beyond_equal_shares(self.count)
        residuals = self.excess - (self.sums[0] / self.count)[..., None] * beyond
        others = np.maximum(self.count - self.count / SCRAMBLES - beyond, 1)
        return np.maximum(np.sqrt((residuals**2 / others).sum(axis=-1) / self.count), self._least_error)

    @property
    def _least_error(self) -> np.ndarray:
        variances, farthest = self.spreads**2, np.maximum(self.greatest - self.means, self.means - self.least)
        with np.errstate(all="ignore"):
            # Where a quantity takes two values, this is the gap between them. No moment would do,
            # since a smooth spread around those values hides a rare one from it.
            gaps = farthest + variances / farthest
        return np.fmin(_GAPS_OF_AN_ERROR * gaps / self.count, np.sqrt(variances / self.count))


def _beyond_equal_shares(count: int) -> np.ndarray:
    """Return how many more each scramble has, of so many subpopulations."""
    return (np.arange(SCRAMBLES) < count % SCRAMBLES) - count % SCRAMBLES / SCRAMBLES


def repeated(
    histograms: np.ndarray, states: np.ndarray, count: int, tracked: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return those of so many copies of one subpopulation."""
    factor = float(count) if count >> EXACT_COUNT_BITS else count
    return histograms * factor, np.broadcast_to(states, (*states.shape[:-1], tracked))


@dataclass
class Tally:
    """One recorded time."""

    layout: Histograms
    count: int
    time: float
    # As the kernels left them, to be added to other shards'.
    blocks: np.ndarray
    histogram: np.ndarray
    # x and y of the tracked subpopulations, one a column.
    tracked: np.ndarray
    # By (quantity, patch). It has no rows unless there is a network.
    patches: np.ndarray

    def repeated(self, count: int, tracked: int) -> "Tally":
        """Turn one subpopulation into so many like it. Its block stands for all, since none has a spread."""
        histogram, states = repeated(self.histogram, self.tracked, count, tracked)
        return replace(self, count=count, histogram=histogram, tracked=states)

    @cached_property
    def statistics(self) -> tuple[list[float], list[float], float, Draws]:
        """Return the means and the spreads of `tallied_names`, the share outside, and the draws."""
        moments, outside = Moments.of(self.count, self.blocks[None]), self.layout.outside
        return (
            moments.means[0].tolist(),
            moments.spreads[0].tolist(),
            float(outside(self.histogram, self.count)),
            moments.draws()[0],
        )

    @cached_property
    def density(self) -> np.ndarray:
        density = self.layout.density(self.histogram, self.count)
        density.flags.writeable = False
        return density


class Records(NamedTuple):
    """The arrays of some tallies, by frame."""

    blocks: np.ndarray
    histograms: np.ndarray
    tracked: np.ndarray
    patches: np.ndarray

    @classmethod
    def of(cls, tallies: list[Tally]) -> "Records":
        return cls(
            *map(
                np.array, zip(*((t.blocks, t.histogram, t.tracked, t.patches) for t in tallies), strict=True)
            )
        )

    def of_frames(self, first: int, end: int) -> "Records":
        return Records(*(rows[first:end] for rows in self))


def tallies_of(layout: Histograms, times: np.ndarray, count: int, records: Records) -> list[Tally]:
    return [Tally(layout, count, *frame) for frame in zip(times.tolist(), *records, strict=True)]
