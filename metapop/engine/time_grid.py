"""The times between which a run steps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

# Far from every simple fraction, so that no period in t fits both a step and its parts.
CUT = (3 - 5**0.5) / 2


@dataclass(frozen=True)
class TimeGrid:
    times: np.ndarray
    # The recorded times, and how many steps come before each.
    frame_times: np.ndarray
    frame_steps: np.ndarray
    # A step spans this many intervals of `times`, each with its own noise.
    intervals_per_step: int = 1

    @classmethod
    def of(cls, duration: float, steps: int, frame_times: ArrayLike, cuts: ArrayLike = ()) -> "TimeGrid":
        """Equal steps, cut at each recorded time and each of `cuts` that is not on them."""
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

    def coarse_and_fine(self, cut: float = CUT) -> tuple["TimeGrid", "TimeGrid"]:
        """These steps, and each of them cut in two. Runs on the two grids share their noise."""
        times = np.repeat(self.times, 2)[:-1]
        times[1::2] += cut * np.diff(self.times)
        return TimeGrid(times, self.frame_times, self.frame_steps, 2), TimeGrid(
            times, self.frame_times, 2 * self.frame_steps
        )
