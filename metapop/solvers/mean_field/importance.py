"""How to pick starts along one coordinate: by its law, and crowded where the law is thin but may matter."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.spatial import KDTree
from scipy.stats import rankdata

from metapop.solvers.common.lines import Rule
from metapop.solvers.common.start import cells_of

# Half of the points in a tail lie within this many e-folds of the middle.
_TAIL_FOLDS = 5
_POINTS_PER_BIN = 64


@dataclass(frozen=True)
class Proposal:
    edges: np.ndarray
    # By cell between the edges: the law's probability, and the chances of a pick that crowds.
    weights: np.ndarray
    crowded: np.ndarray

    @classmethod
    def of(cls, rule: Rule, features: np.ndarray, left_out: float) -> "Proposal":
        """Each tail ends where no more than `left_out` is beyond."""
        edges, weights = cells_of(rule, features)
        beyond = np.minimum(np.cumsum(weights), np.cumsum(weights[::-1])[::-1])
        weights = np.where(beyond > max(left_out, 1e-300), weights, 0)
        chances = _as_chances(weights)
        return cls(edges, chances, _crowded(edges[:-1], chances, np.maximum(beyond, 1e-300), features))

    @classmethod
    def over_list(
        cls, places: list[np.ndarray], features: list[np.ndarray], left_out: float
    ) -> tuple["Proposal", np.ndarray]:
        """Return a proposal for starts listed by coordinate, and an order that has like ones together."""
        count = len(places[0])
        ranks = np.array([rankdata(row) - 0.5 for row in places]) / count
        order = KDTree(ranks.T).indices
        beyond = np.minimum(ranks, 1 - ranks)[:, order]
        chances = _as_chances((beyond > left_out).all(axis=0))
        crowded = [
            _crowded(row[order], chances, tails, own)
            for row, tails, own in zip(places, beyond, features, strict=True)
        ]
        return cls(np.arange(count + 1.0), chances, np.mean(crowded, axis=0)), order

    def picked(self, quantiles: np.ndarray, crowding: float) -> tuple[np.ndarray, np.ndarray]:
        """Return places, and the weights that undo the crowding."""
        chances = (1 - crowding) * self.weights + crowding * self.crowded
        cumulative = np.append(0, np.cumsum(chances))
        quantiles = quantiles * cumulative[-1]
        cells = np.searchsorted(cumulative, quantiles, "right") - 1
        return np.interp(quantiles, cumulative, self.edges), self.weights[cells] / chances[cells]

    def towards(self, places: np.ndarray, error_share: np.ndarray) -> "Proposal":
        """Return a proposal that also crowds where earlier places caused the error."""
        if not error_share.any():
            return self
        cuts = np.sort(places)[_POINTS_PER_BIN::_POINTS_PER_BIN]
        # The edge of what matters may lie in the next bin.
        shares = maximum_filter1d(np.bincount(np.searchsorted(cuts, places), error_share, len(cuts) + 1), 3)
        learned = _shared_out(self.weights + self.crowded, np.searchsorted(cuts, self.edges[:-1]), shares)
        return replace(self, crowded=(self.crowded + 2 * learned) / 3)


def _crowded(places: np.ndarray, weights: np.ndarray, beyond: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Return chances that favour the tails, and are equal between any two features.

    `beyond` is the probability beyond each place.
    """
    crowded = _as_chances(weights / beyond / (_TAIL_FOLDS - np.log(beyond)) ** 2)
    if len(features):
        crowded = (crowded + _shared_out(weights, np.searchsorted(features, places, "right"))) / 2
    return crowded


def _as_chances(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum()


def _shared_out(weights: np.ndarray, bins: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
    """Each bin gets its share, by default the same, and its cells divide that by their weights."""
    within = weights / np.maximum(np.bincount(bins, weights), 1e-308)[bins]
    return _as_chances(within if shares is None else within * shares[bins] + 1e-12 * within)
