"""Places on an axis where the balance of drift and noise needs nodes of its own.

No path crosses a barrier, since the noise vanishes there and the drift does not lead on. In a boundary layer
the drift leads away, but the noise may still win. Mass passes through one at once, so the density does not
show it, and meshes that are all too coarse for it agree on a wrong answer.
"""

from dataclasses import dataclass

import numpy as np

from metapop.dynamics.coefficients import Coefficients
from metapop.formulas.bisection import bisect, narrow_down
from metapop.formulas.enclosures import Enclosure
from metapop.formulas.intervals import Interval
from metapop.scenario import Scenario
from metapop.scenario.starts.laws import Dirichlet
from metapop.solvers.common.spacing import Gaps

_PROBES = 16
_PIECES, _DEPTH, _MOST_STRETCHES = 32, 14, 64


# As shares of the mesh's span. A thinner layer is none: the noise never wins.
_DISTANCES = np.geomspace(1e-9, 1, 128)
_HALVINGS = 40
_LEAST_NEARBY = 1e-7


@dataclass(frozen=True)
class Barrier:
    place: float
    # The direction that is barred: -1 or 1.
    side: int
    # Whether paths only ever approach it, as a geometric Brownian motion does 0.
    is_remote: bool


class Probes:
    """The coefficients along one axis, at several states and times."""

    def __init__(self, scenario: Scenario, axis: int, ranges: list[np.ndarray]) -> None:
        """`ranges` hold the start, by axis."""
        self._scenario, self._axis = scenario, axis
        rng = np.random.default_rng(0)
        even = Dirichlet((1.0,) * len(scenario.strategies), scenario.space.spans)
        self._x = even.draw(rng, _PROBES)[..., None]
        self._t = rng.uniform(0, scenario.run.duration, (_PROBES, 1))
        self._y = [
            rng.uniform(min(low, other.low), max(high, other.high), (_PROBES, 1))
            for other, (low, high) in zip(scenario.axes, ranges, strict=True)
        ]

    def at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the drift by (probe, place), and the greatest variance by place."""
        y = [places if k == self._axis else row for k, row in enumerate(self._y)]
        at, shape = Coefficients(self._scenario, list(self._x), y, self._t), (_PROBES, len(places))
        with np.errstate(all="ignore"):
            variance = np.broadcast_to(at.covariance(self._axis, self._axis), shape).max(axis=0)
        return np.broadcast_to(at.drift(self._axis), shape), variance

    def _may_be_still(self, near: np.ndarray, far: np.ndarray) -> np.ndarray:
        """Select the first stretches on which the noise may vanish."""
        side = Interval(np.minimum(near, far), np.maximum(near, far))
        y = [side if k == self._axis else row[0] for k, row in enumerate(self._y)]
        bounds, may = Enclosure(x=self._x[:, 0], y=y, t=self._t[0]), near != far
        for entry in self._scenario.motion.diffusion[self._axis]:
            may &= (bounds(entry.node).low <= 0) & (bounds(entry.node).high >= 0)
        return np.flatnonzero(may)[:_MOST_STRETCHES]

    def barrier(self, start: float, side: int, scale: float) -> Barrier | None:
        """Return the barrier on this side of the start, if there is one where the noise first vanishes."""
        axis = self._scenario.axes[self._axis]
        edges = start + side * scale * np.append(0, 2.0 ** np.arange(60))
        if axis.has_walls:
            edges = edges.clip(axis.low, axis.high)
        kept = self._may_be_still(edges[:-1], edges[1:])
        near, far = narrow_down(self._may_be_still, edges[kept], edges[kept + 1], _DEPTH, _PIECES)
        places = np.column_stack([near, far]).ravel()
        places = np.append(start, np.where(np.abs(places) < 1e-18 * (scale + abs(start)), 0, places))
        usual = np.nan_to_num(self.at(start + scale * np.array([-1e-3, 0, 1e-3]))[1], posinf=0).max()
        variance = self.at(places)[1]
        if not usual or not (still := ~(variance > 1e-24 * usual)).any():
            return None
        first = int(still.argmax())
        # Past a root's edge there is no value, so the barrier is the last place that has one.
        place = places[first - (first > 0 and np.isnan(variance[first]))]
        drift, variance = self.at(place - side * (abs(start - place) or scale) * np.array([0, 1e-6, 1e-4]))
        leads_on = side * drift[:, 0] > 1e-9 * np.abs(drift[:, 2])
        if leads_on.any() or variance[0] > 1e-9 * usual:
            return None
        return Barrier(float(place), side, bool(variance[2] > 100**1.5 * variance[1]))


def gaps_at_boundary_layers(
    probes: Probes, nodes: np.ndarray, masses: np.ndarray, traps: np.ndarray, starts: np.ndarray
) -> Gaps:
    """Return the gaps wanted at absorbing nodes and at repellers of the drift, if any mass comes near."""
    is_visited = np.convolve(masses, np.ones(5), "same") > _LEAST_NEARBY
    held, repellers = nodes[traps & is_visited], _repellers(probes, nodes, is_visited)
    places, span = np.append(held, repellers), nodes[-1] - nodes[0]
    gaps = np.array([_layer(probes, place, span) / 2 for place in places])
    for k, trap in enumerate(held):
        distances = np.abs(starts - trap)
        gaps[k] = distances[distances > _DISTANCES[0] * span].min(initial=gaps[k])
    return places, gaps


def _repellers(probes: Probes, nodes: np.ndarray, is_visited: np.ndarray) -> np.ndarray:
    """Return where the drift turns from falling to rising, whatever the other coordinates."""
    drift = probes.at(nodes)[0]
    turns = (drift[:, :-1] <= 0).all(axis=0) & (drift[:, 1:] > 0).all(axis=0) & is_visited[1:]
    return bisect(lambda y: probes.at(y)[0].mean(axis=0) > 0, nodes[:-1][turns], nodes[1:][turns], _HALVINGS)


def _layer(probes: Probes, place: float, span: float) -> float:
    """Return the distance at which the drift away overtakes the noise, on the side where that is less."""
    thinnest = np.inf
    for side in (-1, 1):
        drift, variance = probes.at(place + side * span * _DISTANCES)
        wins = 2 * span * _DISTANCES * (side * drift).max(axis=0) > variance
        if wins.any() and not wins[0]:
            thinnest = min(thinnest, span * _DISTANCES[wins.argmax()])
    return thinnest
