"""The nodes of one coordinate of a mesh.

A place on an axis is its position. A place on the simplex is the logit of one strategy's share of itself
and all later ones, so that the simplex becomes a box and a rare strategy keeps its accuracy. Distance there
is that of share + pull × logit: a common strategy moves by amounts, and a rare one by ratios.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from metapop.formulas.arithmetic import Value
from metapop.formulas.logits import expit

# Places, and the probability of each.
Rule = tuple[np.ndarray, np.ndarray]
# The logit of the rarest frequency that has a place, about 1e-300.
RAREST = 690.0
_NEWTON_STEPS = 3


@dataclass(frozen=True, eq=False)
class Line:
    places: np.ndarray
    # The gap to the next and to the previous node; infinite where nothing flows that way.
    up: np.ndarray
    down: np.ndarray
    is_frequency: bool = False
    pull: float = 0.0
    # For a periodic axis: where it starts, and its length.
    seam: float = 0.0
    period: float = 0.0
    # Nodes that no mass should reach, such as where the mesh ends in open space.
    edges: tuple[int, ...] = ()
    # Nodes whose mass is at one point, and not spread towards their neighbours.
    atoms: tuple[int, ...] = ()
    # Whether each end is an absorbing wall.
    absorbs: tuple[bool, bool] = (False, False)
    # Whether the formulas have more detail than these nodes follow.
    is_blurred: bool = False
    # For a single node that stands for a whole law, on which nothing depends.
    spread: Rule | None = None

    def __len__(self) -> int:
        return len(self.places)

    def locate(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the node at or below each place, and the share of the way to the next."""
        nodes, places = self.places, np.asarray(places, float)
        if len(nodes) == 1:
            return np.zeros(places.shape, int), np.zeros(places.shape)
        if self.period:
            places = nodes[0] + (places - nodes[0]) % self.period
            nodes = np.append(nodes, nodes[0] + self.period)
        # A strategy that is present must not land on a node where it is absent.
        ends = nodes[np.isfinite(nodes)][[0, -1]] if np.isfinite(nodes).any() else (0, 0)
        places = np.where(np.isfinite(places), np.clip(places, *ends), places)
        below = np.clip(np.searchsorted(nodes, places, side="right") - 1, 0, len(nodes) - 2)
        distance = partial(distance_between, pull=self.pull) if self.is_frequency else lambda a, b: b - a
        with np.errstate(invalid="ignore"):
            share = distance(nodes[below], places) / distance(nodes[below], nodes[below + 1])
        return below, np.where(np.isnan(share), places > nodes[below], share.clip(0, 1))

    def flags(self, nodes: Sequence[int]) -> np.ndarray:
        return np.isin(np.arange(len(self)), nodes)

    @property
    def absorbing(self) -> np.ndarray:
        return self.flags(
            [end for end, absorbs in zip((0, len(self) - 1), self.absorbs, strict=True) if absorbs]
        )

    @property
    def curvature(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights of the next and the previous node in half the second derivative."""
        return 1 / (self.up * (self.up + self.down)), 1 / (self.down * (self.up + self.down))

    def shares(self, places: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return nodes around each place, with weights that give it the same mean and no variance.

        Some weights are negative. Only what is on an absorbing wall goes to the wall's node.
        """
        walls, size = self.absorbing, len(self)
        if 0 < walls.sum() < size:
            low, high = self.places[~walls][[0, -1]]
            on_wall = (walls[0] & (places <= self.places[0])) | (walls[-1] & (places >= self.places[-1]))
            places = np.where(on_wall, places, np.clip(places, low, high))
        below, share = self.locate(places)
        above = (below + 1) % size
        excess = share * (1 - share) * np.nan_to_num(self.up[below], posinf=0) ** 2
        per_up, per_down = (weights * ~(np.roll(walls, 1) | np.roll(walls, -1)) for weights in self.curvature)
        # The variance is taken back at both nodes, or all of it at the one that has two neighbours.
        at_below = np.where(per_up[above] == 0, 1, np.where(per_up[below] == 0, 0, 1 - share)) * excess
        at_above, centre = excess - at_below, per_up + per_down
        return [
            ((below - 1) % size, -at_below * per_down[below]),
            (below, 1 - share + at_below * centre[below] - at_above * per_down[above]),
            (above, share + at_above * centre[above] - at_below * per_up[below]),
            ((above + 1) % size, -at_above * per_up[above]),
        ]

    def deposit(self, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.sum(
            [np.bincount(node, weights * share, len(self)) for node, share in self.shares(places)], 0
        )

    def around(self, quantiles: np.ndarray) -> np.ndarray:
        """Return places by (quantile, node). A node's mass lies in a triangle between its neighbours."""
        is_spread = ~self.flags(self.atoms)
        up, down = (np.where(np.isfinite(gaps) & is_spread, gaps, 0) for gaps in (self.up, self.down))
        q, width = quantiles[:, None], up + down
        offset = np.where(
            q * width < down, np.sqrt(q * width) * np.sqrt(down) - down, up - np.sqrt((1 - q) * width * up)
        )
        if self.period:
            return self.seam + (self.places + offset - self.seam) % self.period
        return self._logits_at(offset) if self.is_frequency else self.places + offset

    def _logits_at(self, offset: np.ndarray) -> np.ndarray:
        """Return the logits at these distances from each node, by Newton's method from the chord."""
        with np.errstate(all="ignore"):
            spans = np.where(offset > 0, np.roll(self.places, -1), np.roll(self.places, 1)) - self.places
            logits = self.places + spans * np.abs(offset) / np.where(offset > 0, self.up, self.down)
            for _ in range(_NEWTON_STEPS):
                logits -= (distance_between(self.places, logits, self.pull) - offset) / stretch(
                    logits, self.pull
                )
        return np.where(np.isfinite(logits), logits, self.places)


def distance_between(low: np.ndarray, high: np.ndarray, pull: float) -> np.ndarray:
    """Return the distance between two logits, from the end that loses no digits."""
    shares = np.where(high > 0, expit(-low) - expit(-high), expit(high) - expit(low))
    return shares + pull * (high - low) if pull else shares


def stretch(logits: Value, pull: float) -> Value:
    """Return the distance per unit of logit."""
    return expit(logits) * expit(-logits) + pull


def onward_share(behind: np.ndarray, ahead: np.ndarray, further: np.ndarray) -> np.ndarray:
    """Return the share of a move's excess variance that is taken back at the next node, from three gaps."""
    for_third_order = behind / (behind + ahead + further)
    # Where the gaps grow fast along the flow, less than this would be unstable.
    return np.where(np.isfinite(behind + ahead), np.maximum(for_third_order, 1 - 2 / 3 * behind / ahead), 0)


def resting_line(places: np.ndarray, is_frequency: bool, spread: Rule | None = None) -> Line:
    """Return a line along which nothing moves."""
    apart = np.full(len(places), np.inf)
    return Line(places, apart, apart, is_frequency, spread=spread)


def frequency_line(inner: np.ndarray, pull: float) -> Line:
    """Return a line from one pure state to the other, through these logits."""
    gaps, none = distance_between(inner[:-1], inner[1:], pull), [np.inf]
    # Selection neither reaches nor leaves a pure state. Only a jump does, or a leap of the fluxes.
    up, down = np.concatenate([none, gaps, none, none]), np.concatenate([none, none, gaps, none])
    return Line(np.concatenate([[-np.inf], inner, none]), up, down, is_frequency=True, pull=pull)


def axis_line(places: np.ndarray) -> Line:
    return Line(places, np.diff(places, append=np.inf), np.diff(places, prepend=-np.inf))


def ring_line(places: np.ndarray, low: float, high: float) -> Line:
    up = np.diff(places, append=places[0] + (high - low))
    return Line(places, up, np.roll(up, 1), seam=low, period=high - low)
