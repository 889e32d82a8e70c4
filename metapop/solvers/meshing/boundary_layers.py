"""Thin layers in which noise decides a path's fate: the drift leads away, but the noise may still win.

Mass passes through them at once, so the density does not show them. Meshes that are all too coarse for one
agree on a wrong answer.
"""

import numpy as np

from metapop.formulas.bisection import bisect
from metapop.solvers.common.spacing import Gaps
from metapop.solvers.pde.barriers import Probes

# As shares of the mesh's span. A thinner layer is none: the noise never wins.
_DISTANCES = np.geomspace(1e-9, 1, 128)
_HALVINGS = 40
_LEAST_NEARBY = 1e-7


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
