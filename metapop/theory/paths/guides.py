"""How to pick starts along one coordinate: by its law, and crowded where the law is thin but may matter."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from metapop.theory.lines import Rule
from metapop.theory.start import cells_of

# Half of the points in a tail lie within this many e-folds of the middle.
_TAIL_FOLDS = 5
_POINTS_PER_BIN = 64


@dataclass(frozen=True)
class Guide:
    edges: np.ndarray
    # By cell between the edges: the law's probability, and two sets of chances that are blended for a pick.
    weights: np.ndarray
    plain: np.ndarray
    crowded: np.ndarray

    @classmethod
    def of(cls, rule: Rule, features: np.ndarray, left_out: float) -> "Guide":
        """It crowds into the tails, and equally between any two features. Each tail ends at `left_out`."""
        edges, weights = cells_of(rule, features)
        beyond = np.minimum(np.cumsum(weights), np.cumsum(weights[::-1])[::-1])
        weights = np.where(beyond > max(left_out, 1e-300), weights, 0)
        beyond = np.maximum(beyond, 1e-300)
        crowded = _as_chances(weights / beyond / (_TAIL_FOLDS - np.log(beyond)) ** 2)
        if len(features):
            crowded = (crowded + _shared_out(weights, np.searchsorted(features, edges[:-1], "right"))) / 2
        return cls(edges, _as_chances(weights), _as_chances(weights), crowded)

    def like(self, draws: np.ndarray) -> "Guide":
        """With plain chances from these draws, of a law that has another density than the rule."""
        cuts = np.quantile(draws, np.linspace(0, 1, len(draws) // _POINTS_PER_BIN))
        bins = np.searchsorted(cuts, self.edges[:-1], "right")
        return replace(self, plain=_shared_out(self.weights, bins))

    def picked(self, quantiles: np.ndarray, crowding: float) -> tuple[np.ndarray, np.ndarray]:
        """Places, and the weights that undo the crowding."""
        chances = (1 - crowding) * self.plain + crowding * self.crowded
        cumulative = np.append(0, np.cumsum(chances))
        quantiles = quantiles * cumulative[-1]
        cells = np.searchsorted(cumulative, quantiles, "right") - 1
        return np.interp(quantiles, cumulative, self.edges), self.weights[cells] / chances[cells]

    def towards(self, places: np.ndarray, blame: np.ndarray) -> "Guide":
        """It also crowds where earlier places have their `blame`."""
        if not blame.any():
            return self
        cuts = np.sort(places)[_POINTS_PER_BIN::_POINTS_PER_BIN]
        # The edge of what matters may lie in the next bin.
        shares = maximum_filter1d(np.bincount(np.searchsorted(cuts, places), blame, len(cuts) + 1), 3)
        learned = _shared_out(self.plain + self.crowded, np.searchsorted(cuts, self.edges[:-1]), shares)
        return replace(self, crowded=(self.crowded + 2 * learned) / 3)


def _as_chances(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum()


def _shared_out(weights: np.ndarray, bins: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
    """Each bin gets its share, by default the same, and its cells divide that by their weights."""
    within = weights / np.maximum(np.bincount(bins, weights), 1e-308)[bins]
    return _as_chances(within if shares is None else within * shares[bins] + 1e-12 * within)
