"""The linearised dynamics at rest points of one face."""

from typing import NamedTuple

import numpy as np

from metapop.analysis.equilibria.faces import Face
from metapop.analysis.equilibria.games import FLAT, Games
from metapop.analysis.equilibria.roots import imbalance

# A double root is found to the square root of the rounding error, and its slope is no smaller than that.
_FLAT_AT_A_DOUBLE_ROOT = 1e-6
# A rate this many times the fitness differences is that of a jump.
_SUDDEN = 1e6


class Linearised(NamedTuple):
    # Growth rates, with an exact 0 for those that are flat: of the absent strategies, and within the face.
    invasions: np.ndarray
    within: np.ndarray
    # How many directions leave the fitnesses equal. They come last in `directions`, by (point, k, strategy).
    flats: np.ndarray
    directions: np.ndarray

    @property
    def rates(self) -> np.ndarray:
        return np.hstack([self.invasions, self.within])

    @property
    def is_nash(self) -> np.ndarray:
        return self.invasions.max(axis=1, initial=0) <= 0

    @property
    def classes(self) -> np.ndarray:
        grows, shrinks = self.rates > 0, self.rates < 0
        return np.select(
            [shrinks.all(axis=1), grows.any(axis=1) & shrinks.any(axis=1), grows.any(axis=1)],
            ["stable", "saddle", "unstable"],
            "neutral",
        )


def linearise(games: Games, face: Face, x: np.ndarray, place: np.ndarray) -> Linearised:
    fitness, slopes = games.sloped(x, place, face)
    sizes = games.sizes(x, place, face)
    invasions, sizes = games.invasions(x, place, face, fitness, sizes), sizes[:, face.lasts[face.free]]
    if not face.free:
        return Linearised(invasions, np.zeros((len(x), 0)), np.zeros(len(x), int), x[:, None])
    _, singular, basis = np.linalg.svd(imbalance(fitness, slopes, face, sizes)[1])
    is_flat = singular <= sizes.max(axis=1, keepdims=True) * (
        FLAT if games.is_linear else _FLAT_AT_A_DOUBLE_ROOT
    )
    slopes, shares = np.nan_to_num(face.gaps(slopes), posinf=0, neginf=0), x[:, face.free]
    are_mates = np.equal.outer(*[face.roles[face.free]] * 2)
    jacobian = shares[:, :, None] * (slopes - (are_mates * shares[:, None]) @ slopes)
    across = np.where(is_flat[..., None], 0, basis)
    within = np.sort(np.linalg.eigvals(across @ jacobian @ across.transpose(0, 2, 1)).real, axis=1)
    size = sizes.min(axis=1, keepdims=True)
    rounding = 1e-14 * np.abs(jacobian).max(axis=(1, 2))[:, None]
    rarest = x[:, face].min(axis=1, keepdims=True).clip(0 if games.is_linear else 1e-3)
    within[np.abs(within) <= FLAT * size * rarest + rounding] = 0
    if games.jumps:
        within = np.where(
            np.abs(within) > _SUDDEN * size * shares.min(axis=1)[:, None], within * np.inf, within
        )
    return Linearised(invasions, within, is_flat.sum(axis=1), basis @ face.along)
