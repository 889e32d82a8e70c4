"""The times between which a run steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class TimeGrid:
    times: np.ndarray
    # The recorded times, and how many steps come before each.
    frame_times: np.ndarray
    frame_steps: np.ndarray
    # A step spans this many intervals of `times`, each with its own noise.
    intervals_per_step: int = 1
    # If rough coefficients call for substeps: the number of steps that the limits are for.
    fineness: int = 0

    @classmethod
    def of(cls, duration: float, steps: int, frame_times: ArrayLike, cuts: ArrayLike = ()) -> "TimeGrid":
        """Make equal steps, cut at each recorded time and each of `cuts` that is not on them."""
        times, frames = duration * (np.arange(steps + 1) / steps), np.array(frame_times, float)
        nearest = times[np.rint(frames / duration * steps).astype(int)]
        on_grid = np.abs(frames - nearest) <= 1e-13 * frames
        times = np.insert(times, np.searchsorted(times, frames[~on_grid]), frames[~on_grid])
        extra = np.array(cuts, float)
        after = np.searchsorted(times, extra).clip(1, len(times) - 1)
        apart = np.minimum(extra - times[after - 1], times[after] - extra) > 1e-13 * duration
        times = np.insert(times, after[apart], extra[apart])
        return cls(times, frames, np.searchsorted(times, np.where(on_grid, nearest, frames)))

    @property
    def steps(self) -> int:
        return (len(self.times) - 1) // self.intervals_per_step

    def coarse_and_fine(self, shares: Sequence[float]) -> tuple["TimeGrid", "TimeGrid"]:
        """Return these steps, and each cut into 2 or 4 with these shares. Runs on both share their noise."""
        offsets, parts = np.cumsum([0, *shares[:-1]]), len(shares)
        times = np.append(self.times[:-1, None] + np.diff(self.times)[:, None] * offsets, self.times[-1])
        return (
            replace(self, times=times, intervals_per_step=parts),
            replace(self, times=times, frame_steps=parts * self.frame_steps, fineness=parts * self.fineness),
        )
