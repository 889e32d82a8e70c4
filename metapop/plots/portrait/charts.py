"""Where a portrait puts the simplex, or a face of it, in the plane."""

import math
from dataclasses import dataclass

import numpy as np

HEIGHT = math.sqrt(3) / 2
# The first strategy is on top, as in the pictures of the density.
TRIANGLE = np.array([(0.5, HEIGHT), (1.0, 0.0), (0.0, 0.0)])
# Seen a little from above and from the side, so that no edge hides another. The third corner is at the back.
_TETRAHEDRON = np.array([(0.72, 1.5), (1.06, 0.0), (1.62, 0.56), (0.0, 0.24)])
_BESIDE_THE_FACES = np.array([2.3, -0.75])
# A click this far outside, in frequency, is on the rim.
_SLACK = 0.02


@dataclass(frozen=True)
class Chart:
    face: tuple[int, ...]
    # By (strategy of the face, coordinate).
    corners: np.ndarray
    strategies: int

    def holds(self, x: np.ndarray) -> np.ndarray:
        return np.count_nonzero(np.delete(x, self.face, axis=1), axis=1) == 0

    def points(self, x: np.ndarray) -> np.ndarray:
        """Return the places by (point, coordinate), with NaN for points that are not on this face."""
        return np.where(self.holds(x)[:, None], x[:, self.face] @ self.corners, np.nan)

    def embedded(self, shares: np.ndarray) -> np.ndarray:
        return shares @ np.eye(self.strategies)[list(self.face)]

    def frequencies_at(self, across: float, up: float) -> np.ndarray | None:
        """Return the mixture there, or None off the chart, or in a tetrahedron: a click has no depth."""
        if (size := len(self.face)) > 3:
            return None
        shares = np.linalg.solve(np.vstack([np.ones(size), self.corners.T])[:size], [1, across, up][:size])
        return self.embedded(shares.clip(0) / shares.clip(0).sum()) if shares.min() > -_SLACK else None


def charts_for(strategies: int, view: str) -> list[Chart]:
    """Four strategies have their faces unfolded around the first three, and the tetrahedron."""
    if strategies == 2:
        return [Chart((0, 1), np.array([(1.0, 0.0), (0.0, 0.0)]), 2)]
    if strategies == 3:
        return [Chart((0, 1, 2), TRIANGLE, 3)]
    middle = np.array([(1.0, -HEIGHT), (1.5, 0.0), (0.5, 0.0)])
    faces = [Chart((0, 1, 2), middle, 4)] + [
        Chart((i, j, 3), np.array([middle[i], middle[j], middle[i] + middle[j] - middle[k]]), 4)
        for i, j, k in ((0, 1, 2), (0, 2, 1), (1, 2, 0))
    ]
    solid = [Chart((0, 1, 2, 3), _TETRAHEDRON + _BESIDE_THE_FACES, 4)]
    return {"faces": faces, "tetrahedron": solid}.get(view, faces + solid)
