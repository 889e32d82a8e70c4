"""The few frames at which a result's grids are shown."""

from functools import cached_property

import numpy as np

from metapop.results.frame import Frame
from metapop.results.overview import Overview, leaves_window, overview_of
from metapop.results.recording import Recording

# When a grid is shown, as shares of the run. Most change comes early.
_SHARES, _FEWER_SHARES = np.array([0, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1]), np.array([0, 1 / 4, 1 / 2, 1])


class Snapshots:
    """The frames that a result's figures share."""

    def __init__(self, result: Recording) -> None:
        self.result, self._times = result, result.summary["time"].to_numpy()
        self._frames = self._nearest(_SHARES)
        self.leaves_window = leaves_window(result, self._frames)

    def _nearest(self, shares: np.ndarray) -> np.ndarray:
        if len(self._times) <= len(shares):
            return np.arange(len(self._times))
        return np.unique(np.abs(self._times[:, None] - shares * self._times[-1]).argmin(axis=0))

    @property
    def fewer(self) -> list[int]:
        """Return the positions, in `in_window` and `whole`, of a smaller choice of frames."""
        return np.flatnonzero(np.isin(self._frames, self._nearest(_FEWER_SHARES))).tolist()

    @cached_property
    def overview(self) -> Overview | None:
        return overview_of(self.result, self._frames) if self.leaves_window else None

    @cached_property
    def in_window(self) -> list[Frame]:
        return [self.result.frame(time) for time in self._times[self._frames]]

    @cached_property
    def whole(self) -> list[Frame]:
        return [self.overview.frame(k) for k in range(len(self._frames))] if self.overview else []
