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
# A lap is a path of so many times the distance: a few turns. Steps err by far less than this growth in one.
_LAP, _CLEAR_GROWTH = 25, 0.02


def has_kinks(role: Role) -> bool:
    return role.revises and role.dynamics != "logit"


def always_errs(role: Role) -> bool:
    """Return whether some strategy is never taken up by those who choose it."""
    return any(is_zero(row[k]) for k, row in enumerate(role.mutator))


def _is_led_astray(role: Role) -> bool:
    """Return whether its mutator voids the theory. Of two strategies, a fixed one only slows revision."""
    is_fixed = not any("x" in q.node.uses for row in role.mutator for q in row)
    return has_kinks(role) and bool(role.mutator) and (len(role.own) > 2 or always_errs(role) or not is_fixed)


def classes_of(
    games: Games, face: Face, x: np.ndarray, place: np.ndarray, linear: Linearised, is_single: np.ndarray
) -> np.ndarray:
    """Return the class of each point, under any rules. `is_single` is False for the points of a set."""
    classes = linear.classes.astype(f"U{len(UNDETERMINED)}")
    kinked = [role for role in games.roles if has_kinks(role) and role.own.start not in face.moved]
    are_ties = linear.invasions == 0
    for ties in np.unique(are_ties[linear.is_at_rest], axis=0) if kinked else ():
        replies = Face(sorted({*face, *face.moved, *compress(face.absent, ties)}), face.spans)
        rows = np.flatnonzero(linear.is_at_rest & (are_ties == ties).all(axis=1))
        # A role with one best reply goes to it, whatever the others do near by.
        if not any(always_errs(role) or len(set(role.own) & set(replies)) > 1 for role in kinked):
            rows = rows[(classes[rows] == "neutral") & _may_drift(games, replies)]
        if not len(rows):
            continue
        is_regular = (linear.flats[rows] == 0) & ~ties.any()
        found = _by_theory(games, replies, x[rows], place[rows], is_regular, is_single[rows])
        found[(linear.invasions[rows] > 0).any(axis=1) | _is_dominated(games, face, place[rows])] = "unstable"
        if (is_open := (found == UNDETERMINED) & is_single[rows] & (not games.has_generations)).any():
            # A worse strategy dies out, but meanwhile it breaks ties.
            starts, own = games.whole if ties.any() else replies, rows[is_open]
            found[is_open] = _by_orbits(games, starts, x[own], place[own], is_regular[is_open])
        classes[rows] = np.where(
            (found == "unstable") & (linear.invasions[rows] < 0).any(axis=1), "saddle", found
        )
    return classes


def _may_drift(games: Games, replies: Face) -> bool:
    """Return whether a trace of a worse strategy can carry orbits far along a set.

    Best responders are fast however little they gain, and under the BNN rule the trace fades only as 1/t.
    """
    return any(
        role.dynamics == "bnn" or (role.dynamics == "best-response" and len(part) > 1)
        for role, part in zip(games.roles, replies.parts, strict=True)
    )


def _is_dominated(games: Games, face: Face, place: np.ndarray) -> np.ndarray:
    """Return whether best responders play a weakly dominated strategy, which all inner orbits lose."""
    found = np.zeros(games.places, bool)
    for role, part in zip(games.roles, face.parts, strict=True):
        if games.is_linear and role.dynamics == "best-response":
            fitness = games.probed(games.fitness, games.mixtures(1))
            gains = fitness[..., role.own, None] - fitness[..., None, part]
            flat = FLAT * games.sizes(games.whole.centre, np.arange(games.places), games.whole)[:, None, part]
            found |= ((gains.min(axis=1) >= -flat) & (gains.max(axis=1) > flat)).any(axis=(1, 2))
    return found[place]


def _form(games: Games, face: Face, x: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return whether z·Df z ≤ 0, < 0 and > 0 for all steps z on a face, and whether det(−Df) < 0."""
    slopes = np.nan_to_num(face.gaps(games.sloped(x, place, face)[1]), posinf=0, neginf=0)
    flat, weights = FLAT * games.size(x, place, face), [np.ones((len(x), len(face.free)))]
    if len(np.unique(roles := face.roles[face.free])) == 2:
        # A role's payoffs may be scaled at will, and zero-sum games come in any units.
        is_first = roles == roles[0]
        one, other = (np.linalg.norm(slopes[:, a][..., ~a], axis=(1, 2)) for a in (is_first, ~is_first))
        weights.append(np.where(is_first, np.where(one * other > 0, other / one, 1)[:, None], 1))
    contracts, is_definite, expands = np.zeros((3, len(x)), bool)
    for weight in weights:
        form, least = weight[..., None] * slopes, (weight * flat).max(axis=1)
        values = np.linalg.eigvalsh(form + form.transpose(0, 2, 1))
        contracts |= values[:, -1] <= least
        is_definite |= values[:, -1] < -least
        expands |= values[:, 0] > least
    return contracts, is_definite, expands, np.linalg.slogdet(-slopes)[0] < 0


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
    if any(not has_kinks(role) for role in roles) or any(map(_is_led_astray, games.roles)):
        return np.full(len(x), UNDETERMINED)
    contracts, is_definite, expands, is_reversed = _form(games, replies, x, place)
    if _may_drift(games, replies):
        # The best replies alone then say nothing of a set, but a contractive game's attracts as a whole.
        contracts &= is_regular | (all(map(has_kinks, games.roles)) & _form(games, games.whole, x, place)[0])
    are_best = [role.dynamics == "best-response" for role in roles]
    # Best responders move so fast that, where the form is 0, its change near the point counts as much.
    contracts &= games.is_linear | (is_regular & (not any(are_best)))
    has_index_minus_1 = is_regular & is_reversed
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


def _by_orbits(
    games: Games, replies: Face, x: np.ndarray, place: np.ndarray, is_regular: np.ndarray
) -> np.ndarray:
    """A point is stable if all orbits arrive, and unstable if one leaves. Steps shrink with the distance.

    Near a regular point a field without switches is homogeneous, so a steady growth per lap will go on.
    """
    random, targets = np.random.default_rng(0), np.zeros((len(replies), games.strategies))
    for part in replies.parts:
        targets[:, part] = random.dirichlet(np.full(len(part), 0.5), len(replies))
    ways = np.vstack([*(replies.towards(k, x) for k in replies), *(target - x for target in targets)])
    ways += 0.01 * np.tile(replies.centre - x, (2 * len(replies), 1))
    owner, lengths = np.tile(np.arange(len(x)), 2 * len(replies)), np.abs(ways).max(axis=1)
    is_apart = lengths > _START
    owner, off = owner[is_apart], _START * ways[is_apart] / lengths[is_apart, None]
    switches = np.array([role.dynamics == "best-response" for role in games.roles])[replies.roles]
    has_left, has_failed = np.zeros((2, len(x)), bool)
    velocity, step = games.velocity(x[owner] + off, place[owner]), np.full(len(owner), np.inf)
    # The greatest distance in each of the last three laps.
    peaks, laps = np.full((len(owner), 3), np.nan), np.zeros(len(owner))
    for _ in range(_STEPS):
        distance, speed = np.abs(off).max(axis=1), np.abs(velocity).max(axis=1)
        shortest = _ACROSS * distance / speed * switches.any()
        step = np.clip(step, shortest, _LONGEST * distance / speed)
        ahead = np.maximum(off + step[:, None] * velocity, -x[owner])
        change = (games.velocity(x[owner] + ahead, place[owner]) - velocity) * step[:, None]
        error = np.abs(change).max(axis=1) / distance
        # Heun's method, but Euler's across a switch, where the mean of the two sides could stand still.
        ahead = np.maximum(ahead + ~switches * change / 2, -x[owner])
        is_taken = (error <= _ERROR) | (step <= shortest)
        off, laps = np.where(is_taken[:, None], ahead, off), laps + is_taken * step * speed / distance / _LAP
        step *= (0.8 * np.sqrt(_ERROR / error)).clip(0.3, 2)
        for span in replies.spans:
            off[:, span] -= x[owner][:, span] * off[:, span].sum(axis=1, keepdims=True)
        distance, is_stuck = np.abs(off).max(axis=1), ~(speed > 0) | np.isnan(error)
        peaks[:, -1], is_over = np.fmax(peaks[:, -1], distance), laps >= 1
        before, growth = np.diff(np.log(peaks)).T
        is_steady = (np.abs(growth) > _CLEAR_GROWTH) & (np.abs(growth - before) < np.abs(growth) / 3)
        is_steady &= is_over & is_regular[owner] & ~switches.any()
        peaks[is_over], laps[is_over] = peaks[is_over][:, [1, 2, 2]] * [1, 1, np.nan], 0
        has_left[owner[((distance > _LEFT) | (is_steady & (growth > 0))) & ~is_stuck]] = True
        has_failed[owner[is_stuck]] = True
        goes_on = (distance > _ARRIVED) & ~is_stuck & ~is_steady & ~has_left[owner]
        if not len(owner := owner[goes_on]):
            break
        off, step, peaks, laps = off[goes_on], step[goes_on], peaks[goes_on], laps[goes_on]
        velocity = games.velocity(x[owner] + off, place[owner])
    has_failed[owner] = True
    return np.select([has_left, has_failed], ["unstable", UNDETERMINED], "stable")
