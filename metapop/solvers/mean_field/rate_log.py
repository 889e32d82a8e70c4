"""The rates of mutation along each path: how long one was clipped, and how many jumps they stand for."""

import numpy as np

from metapop.dynamics.coefficients import Coefficients


class RateLog:
    """Rates are taken as linear between the times at which a path is noted."""

    def __init__(self, count: int) -> None:
        self.time_clipped, self.jumps, self._t, self._least, self._total = np.zeros((5, count))

    @np.errstate(all="ignore")
    def note(self, t: np.ndarray, at: Coefficients, paths: np.ndarray | slice) -> None:
        if not at.scenario.terms.jumps.pairs:
            return
        length, total = t - self._t[paths], sum(rate for _, rate, _ in at.jumps())
        ends = np.array(np.broadcast_arrays(self._least[paths], at.above_clipping()))
        self.time_clipped[paths] += length * np.nan_to_num(
            -ends.clip(max=0).sum(axis=0) / np.abs(ends).sum(axis=0)
        )
        self.jumps[paths] += length * (self._total[paths] + total) / 2
        self._t[paths], self._least[paths], self._total[paths] = t, ends[1], total
