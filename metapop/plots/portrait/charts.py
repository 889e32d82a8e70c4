"""Where a portrait puts the mixtures, or a face of them, in the plane."""

import math
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from metapop.analysis.equilibria.games import directions, lattice
from metapop.scenario import Scenario

# The numbers of strategies, by role, that can be drawn.
Shape = tuple[int, ...]
LINE, SIMPLEX, TETRAHEDRON, SQUARE, CUBE = SHAPES = (2,), (3,), (4,), (2, 2), (2, 2, 2)

HEIGHT = math.sqrt(3) / 2
# The first strategy is on top, as in the pictures of the density.
TRIANGLE = np.array([(0.5, HEIGHT), (1.0, 0.0), (0.0, 0.0)])
# Seen a little from above and from the side, so that no edge hides another. The third corner is at the back.
_TETRAHEDRON = np.array([(0.72, 1.5), (1.06, 0.0), (1.62, 0.56), (0.0, 0.24)])
_BESIDE_THE_FACES = np.array([2.3, -0.75])
# Where the first strategy of each role leads: across, up, and into the depth.
_SIDES_OF_A_CUBE = np.array([(1.0, 0.0), (0.0, 1.0), (0.46, 0.3)])
# A click this far outside, in frequency, is on the rim.
_SLACK = 0.02


def shape_of(scenario: Scenario) -> Shape:
    return tuple(map(len, scenario.space.spans))


def has_portrait(scenario: Scenario) -> bool:
    return shape_of(scenario) in SHAPES


@dataclass(frozen=True)
class Chart:
    # The strategies that are present, by role.
    parts: tuple[tuple[int, ...], ...]
    # By (strategy of the face, coordinate). A mixture lies at their sum, weighted by its frequencies.
    corners: np.ndarray
    strategies: int

    @property
    def face(self) -> tuple[int, ...]:
        return sum(self.parts, ())

    @property
    def dimension(self) -> int:
        return len(self.face) - len(self.parts)

    @property
    def fills_panel(self) -> bool:
        return self.dimension == 2 and len(self.face) == self.strategies

    @property
    def directions(self) -> np.ndarray:
        """Return the directions along it, by (direction, strategy)."""
        return np.vstack([directions(part, self.strategies) for part in self.parts])

    @property
    def edges(self) -> list[np.ndarray]:
        """Return the two ends of each, which differ in the strategy of one role."""
        pairs = map(np.array, combinations(self.mixtures(1), 2))
        return [ends for ends in pairs if np.count_nonzero(ends[0] != ends[1]) == 2]

    def is_hidden(self, edge: np.ndarray) -> bool:
        """Return whether an edge lies at the back of a solid."""
        if len(self.parts) == 3:
            return bool(edge[:, [1, 3, 4]].all(axis=1).any())
        return self.dimension == 3 and not edge[:, :2].any()

    def mixtures(self, steps: int, shift: float = 0.0) -> np.ndarray:
        """Return all multiples of 1 / `steps`. A `shift` moves them inwards, and a little out of symmetry."""
        shifts = iter(shift * (0.45 + 0.07 * np.arange(len(self.face))) / steps)
        by_role = [lattice(len(part), steps) + [next(shifts) for _ in part] for part in self.parts]
        rows = product(*(shares / shares.sum(axis=1, keepdims=True) for shares in by_role))
        return self.embedded(np.array(list(map(np.concatenate, rows))))

    def holds(self, x: np.ndarray) -> np.ndarray:
        return np.count_nonzero(np.delete(x, self.face, axis=1), axis=1) == 0

    def points(self, x: np.ndarray) -> np.ndarray:
        """Return the places by (point, coordinate), with NaN for points that are not on this face."""
        return np.where(self.holds(x)[:, None], x[:, self.face] @ self.corners, np.nan)

    def embedded(self, shares: np.ndarray) -> np.ndarray:
        return shares @ np.eye(self.strategies)[list(self.face)]

    def frequencies_at(self, across: float, up: float) -> np.ndarray | None:
        """Return the mixture there, or None off the chart, or in a solid: a click has no depth."""
        if self.dimension > 2:
            return None
        roles, size = np.array([np.isin(self.face, part) for part in self.parts], float), len(self.face)
        totals = [1] * len(roles) + [across, up]
        shares = np.linalg.solve(np.vstack([roles, self.corners.T])[:size], totals[:size])
        kept = shares.clip(0)
        return self.embedded(kept / (roles @ kept @ roles)) if shares.min() > -_SLACK else None


def charts_for(shape: Shape, view: str) -> list[Chart]:
    """Four strategies have their faces unfolded around the first three, and the tetrahedron."""
    if shape in (LINE, SQUARE, CUBE):
        corners = np.kron(_SIDES_OF_A_CUBE[: len(shape)], [[1], [0]])
        return [Chart(((0, 1), (2, 3), (4, 5))[: len(shape)], corners, len(corners))]
    if shape == SIMPLEX:
        return [Chart(((0, 1, 2),), TRIANGLE, 3)]
    middle = np.array([(1.0, -HEIGHT), (1.5, 0.0), (0.5, 0.0)])
    faces = [Chart(((0, 1, 2),), middle, 4)] + [
        Chart(((i, j, 3),), np.array([middle[i], middle[j], middle[i] + middle[j] - middle[k]]), 4)
        for i, j, k in ((0, 1, 2), (0, 2, 1), (1, 2, 0))
    ]
    solid = [Chart(((0, 1, 2, 3),), _TETRAHEDRON + _BESIDE_THE_FACES, 4)]
    return {"faces": faces, "tetrahedron": solid}.get(view, faces + solid)
