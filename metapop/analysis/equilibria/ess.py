"""Which rest points are evolutionarily stable: x·f(z) > z·f(z) for all other z near x.

For a payoff matrix this is Maynard Smith's condition. Only a Nash equilibrium can meet it, and only mixtures
of its best replies can break it. Over several roles the two sides are sums, as Taylor (1979) has them. Where
no role plays itself, that leaves the strict equilibria (Selten 1980).
"""

from itertools import combinations, compress, permutations

import numpy as np

from metapop.analysis.equilibria.faces import Face, combined
from metapop.analysis.equilibria.games import FLAT, Games, lattice
from metapop.analysis.equilibria.stability import Linearised

_DISTANCES = (1e-4, 1e-3, 1e-2, 1e-1, 0.5)
# By the number of directions.
_PARTS = {1: 1, 2: 24, 3: 12, 4: 8}


def are_ess(games: Games, face: Face, x: np.ndarray, place: np.ndarray, linear: Linearised) -> np.ndarray:
    """Return whether each isolated rest point is an ESS."""
    is_ess = linear.is_nash & ~(linear.within > 0).any(axis=1)
    are_ties = linear.invasions == 0
    for ties in np.unique(are_ties[is_ess], axis=0):
        rows = np.flatnonzero(is_ess & (are_ties == ties).all(axis=1))
        replies = Face([*compress(face.absent, ties), *face], games.spans)
        if not replies.free:
            continue
        margin = _least_loss(games, replies, int(ties.sum()), x[rows], place[rows])
        is_ess[rows] = margin > FLAT
        if not games.is_linear:
            # Terms of a higher order decide, or the slopes are not those of the side where the mutants are.
            for row in rows[
                ~(np.abs(margin) > 1e-5) | ties.any() | np.isinf(linear.within[rows]).any(axis=1)
            ]:
                is_ess[row] = _beats_its_neighbours(games, replies, x[row], place[row])
    return is_ess


def _least_loss(games: Games, replies: Face, ties: int, x: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Return the least of -z·Df z over unit steps z. The first `ties` replies are absent, and can only enter.

    It is at an eigenvector for some of those together with all that are present.
    """
    form = -replies.along @ games.sloped(x, place, replies)[1]
    form = np.nan_to_num(form + form.transpose(0, 2, 1), posinf=0, neginf=0)
    least = np.full(len(x), np.inf)
    for count in range(ties + 1):
        for entering in combinations(range(ties), count):
            if kept := [*entering, *range(ties, len(replies.free))]:
                values, vectors = np.linalg.eigh(form[:, kept][:, :, kept])
                can_be = (vectors[:, :count] >= 0).all(axis=1) | (vectors[:, :count] <= 0).all(axis=1)
                least = np.minimum(least, np.where(can_be, values, np.inf).min(axis=1))
    return least / games.size(x, place, replies).max(axis=1)


def _beats_its_neighbours(games: Games, replies: Face, x: np.ndarray, place: int) -> bool:
    """Test towards each point of a lattice, at the least distance at which rounding hides nothing."""
    pure, parts = np.eye(len(x)), _PARTS.get(len(replies.free), 4)
    steps = (
        combined(lattice(len(part), parts) for part in replies.parts) @ pure[np.concatenate(replies.parts)]
        - x
    )
    steps = steps[np.abs(steps).max(axis=1) > 0.25 * np.abs(steps).max() * (len(replies.free) > 1) + 1e-9]
    # One strategy may also stand in for another, as its twin would.
    pairs = (pair for part in replies.parts for pair in permutations(part, 2))
    steps = np.vstack([steps, *(x[j] * (pure[i] - pure[j]) for i, j in pairs if x[j])])
    for distance in _DISTANCES:
        there = x + distance * steps, np.full(len(steps), place)
        gains = (steps * games.fitness(*there))[:, replies].sum(axis=1)
        is_clear = np.abs(gains) > FLAT * games.size(*there, replies).max(axis=1)
        if (gains[is_clear] > 0).any():
            return False
        steps = steps[~is_clear]
        if not len(steps):
            return True
    return False
