"""Which rest points are evolutionarily stable: x·f(z) > z·f(z) for all other z near x.

For a payoff matrix this is Maynard Smith's condition. Only a Nash equilibrium can meet it, and only mixtures
of its best replies can break it.
"""

from itertools import combinations, permutations

import numpy as np

from metapop.analysis.equilibria.games import FLAT, Face, Games, absent_from, directions, lattice
from metapop.analysis.equilibria.stability import Linearised

_DISTANCES = (1e-4, 1e-3, 1e-2, 1e-1, 0.5)
_PARTS = {2: 1, 3: 24, 4: 12, 5: 8}


def are_ess(games: Games, face: Face, x: np.ndarray, place: np.ndarray, linear: Linearised) -> np.ndarray:
    """Return whether each isolated rest point is an ESS."""
    is_ess, absent = linear.is_nash & ~(linear.within > 0).any(axis=1), absent_from(face, games.strategies)
    are_ties = linear.invasions == 0
    for ties in np.unique(are_ties[is_ess], axis=0):
        rows = np.flatnonzero(is_ess & (are_ties == ties).all(axis=1))
        replies = [*np.compress(ties, absent).astype(int), *face]
        if len(replies) == 1:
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
    form = -directions(replies, games.strategies) @ games.sloped(x, place, replies)[1]
    form = np.nan_to_num(form + form.transpose(0, 2, 1), posinf=0, neginf=0)
    least = np.full(len(x), np.inf)
    for count in range(ties + 1):
        for entering in combinations(range(ties), count):
            if kept := [*entering, *range(ties, len(replies) - 1)]:
                values, vectors = np.linalg.eigh(form[:, kept][:, :, kept])
                can_be = (vectors[:, :count] >= 0).all(axis=1) | (vectors[:, :count] <= 0).all(axis=1)
                least = np.minimum(least, np.where(can_be, values, np.inf).min(axis=1))
    return least / games.size(x, place, replies)


def _beats_its_neighbours(games: Games, replies: Face, x: np.ndarray, place: int) -> bool:
    """Test towards each point of a lattice, at the least distance at which rounding hides nothing."""
    steps = lattice(len(replies), _PARTS[len(replies)]) @ np.eye(len(x))[list(replies)] - x
    steps = steps[np.abs(steps).max(axis=1) > 0.25 * np.abs(steps).max() * (len(replies) > 2) + 1e-9]
    # One strategy may also stand in for another, as its twin would.
    pure = np.eye(len(x))
    steps = np.vstack([steps, *(x[j] * (pure[i] - pure[j]) for i, j in permutations(replies, 2) if x[j])])
    for distance in _DISTANCES:
        there = x + distance * steps, np.full(len(steps), place)
        gains = (steps * games.fitness(*there))[:, replies].sum(axis=1)
        is_clear = np.abs(gains) > FLAT * games.size(*there, replies)
        if (gains[is_clear] > 0).any():
            return False
        steps = steps[~is_clear]
        if not len(steps):
            return True
    return False
