"""The classes of Nash equilibria under best response, Smith's rule and the BNN rule, which are not smooth.

Theory settles most (Sandholm 2010, chapters 7 and 8). For the others, orbits are followed from near by.
"""

from itertools import compress

import numpy as np

from metapop.analysis.equilibria.faces import Face
from metapop.analysis.equilibria.games import FLAT, Games
from metapop.analysis.equilibria.stability import Linearised
from metapop.scenario.base.entries import is_zero
from metapop.scenario.base.roles import Role

UNDETERMINED = "undetermined"
# How far from the point an orbit starts, has arrived, and has left.
_START, _ARRIVED, _LEFT = 1e-6, 1e-9, 1e-2
_STEPS = 1500
# As shares of that distance: the error of Euler's step, the longest step, and that across a switch.
_ERROR, _LONGEST, _ACROSS = 0.02, 0.3, 0.03


def has_kinks(role: Role) -> bool:
    return role.revises and role.dynamics != "logit"


def always_errs(role: Role) -> bool:
    """Return whether some strategy is never taken up by those who choose it."""
    return any(is_zero(row[k]) for k, row in enumerate(role.mutator))


def classes_of(
    games: Games, face: Face, x: np.ndarray, place: np.ndarray, linear: Linearised, is_single: np.ndarray
) -> np.ndarray:
    """Return the class of each point, under any rules. `is_single` is False for the points of a set."""
    classes = linear.classes.astype(f"U{len(UNDETERMINED)}")
    kinked = [role for role in games.roles if has_kinks(role) and role.own.start not in face.moved]
    are_ties = linear.invasions == 0
    for ties in np.unique(are_ties[linear.is_at_rest], axis=0) if kinked else ():
        replies = Face(sorted({*face, *face.moved, *compress(face.absent, ties)}), face.spans)
        # A role with one best reply goes to it, whatever the others do near by.
        if not any(always_errs(role) or len(set(role.own) & set(replies)) > 1 for role in kinked):
            continue
        rows = np.flatnonzero(linear.is_at_rest & (are_ties == ties).all(axis=1))
        is_regular = (linear.flats[rows] == 0) & ~ties.any()
        found = _by_theory(games, replies, x[rows], place[rows], is_regular, is_single[rows])
        found[(linear.invasions[rows] > 0).any(axis=1)] = "unstable"
        if (is_open := (found == UNDETERMINED) & is_single[rows] & (not games.has_generations)).any():
            found[is_open] = _by_orbits(games, replies, x[rows[is_open]], place[rows[is_open]])
        classes[rows] = np.where(
            (found == "unstable") & (linear.invasions[rows] < 0).any(axis=1), "saddle", found
        )
    return classes


def _by_theory(
    games: Games,
    replies: Face,
    x: np.ndarray,
    place: np.ndarray,
    is_regular: np.ndarray,
    is_single: np.ndarray,
) -> np.ndarray:
    """Judge by the form z·Df z on the best replies, and by the index."""
    roles = [role for role, part in zip(games.roles, replies.parts, strict=True) if len(part) > 1]
    if any(not has_kinks(role) for role in roles) or any(r.mutator and has_kinks(r) for r in games.roles):
        return np.full(len(x), UNDETERMINED)
    slopes = np.nan_to_num(replies.gaps(games.sloped(x, place, replies)[1]), posinf=0, neginf=0)
    flat, weights = FLAT * games.size(x, place, replies), [np.ones((len(x), len(replies.free)))]
    if len(roles) == 2:
        # A role's payoffs may be scaled at will, and zero-sum games come in any units.
        is_first = np.isin(replies.free, roles[0].own)
        one, other = (np.linalg.norm(slopes[:, a][..., ~a], axis=(1, 2)) for a in (is_first, ~is_first))
        weights.append(np.where(is_first, np.where(one * other > 0, other / one, 1)[:, None], 1))
    contracts, is_definite, expands = np.zeros((3, len(x)), bool)
    for weight in weights:
        form, least = weight[..., None] * slopes, (weight * flat).max(axis=1)
        values = np.linalg.eigvalsh(form + form.transpose(0, 2, 1))
        contracts |= values[:, -1] <= least
        is_definite |= values[:, -1] < -least
        expands |= values[:, 0] > least
    are_best = [role.dynamics == "best-response" for role in roles]
    # Best responders move so fast that, where the form is 0, its change near the point counts as much.
    contracts &= games.is_linear | (is_regular & (not any(are_best)))
    has_index_minus_1 = is_regular & (np.linalg.slogdet(-slopes)[0] < 0)
    return np.select(
        [
            is_single & (contracts | is_definite),
            contracts,
            has_index_minus_1 & (len(replies.free) == 2),
            has_index_minus_1 | (is_regular & expands & all(are_best)),
        ],
        ["stable", "neutral", "saddle", "unstable"],
        UNDETERMINED,
    )


def _by_orbits(games: Games, replies: Face, x: np.ndarray, place: np.ndarray) -> np.ndarray:
    """A point is stable if all orbits arrive, and unstable if one leaves. Steps shrink with the distance."""
    random, targets = np.random.default_rng(0), np.zeros((len(replies), games.strategies))
    for part in replies.parts:
        targets[:, part] = random.dirichlet(np.full(len(part), 0.5), len(replies))
    ways = np.vstack([*(replies.towards(k, x) for k in replies), *(target - x for target in targets)])
    owner, lengths = np.tile(np.arange(len(x)), 2 * len(replies)), np.abs(ways).max(axis=1)
    is_apart = lengths > _START
    owner, off = owner[is_apart], _START * ways[is_apart] / lengths[is_apart, None]
    switches = np.array([role.dynamics == "best-response" for role in games.roles])[replies.roles]
    has_left, has_failed = np.zeros((2, len(x)), bool)
    velocity, step = games.velocity(x[owner] + off, place[owner]), np.full(len(owner), np.inf)
    for _ in range(_STEPS):
        distance, speed = np.abs(off).max(axis=1), np.abs(velocity).max(axis=1)
        shortest = _ACROSS * distance / speed * switches.any()
        step = np.clip(step, shortest, _LONGEST * distance / speed)
        ahead = np.maximum(off + step[:, None] * velocity, -x[owner])
        change = (games.velocity(x[owner] + ahead, place[owner]) - velocity) * step[:, None]
        error = np.abs(change).max(axis=1) / distance
        # Heun's method, but Euler's across a switch, where the mean of the two sides could stand still.
        ahead = np.maximum(ahead + ~switches * change / 2, -x[owner])
        off = np.where(((error <= _ERROR) | (step <= shortest))[:, None], ahead, off)
        step *= (0.8 * np.sqrt(_ERROR / error)).clip(0.3, 2)
        for span in replies.spans:
            off[:, span] -= x[owner][:, span] * off[:, span].sum(axis=1, keepdims=True)
        distance, is_stuck = np.abs(off).max(axis=1), ~(speed > 0) | np.isnan(error)
        has_left[owner[(distance > _LEFT) & ~is_stuck]], has_failed[owner[is_stuck]] = True, True
        goes_on = (distance > _ARRIVED) & ~is_stuck & ~has_left[owner]
        if not len(owner := owner[goes_on]):
            break
        off, step = off[goes_on], step[goes_on]
        velocity = games.velocity(x[owner] + off, place[owner])
    has_failed[owner] = True
    return np.select([has_left, has_failed], ["unstable", UNDETERMINED], "stable")
