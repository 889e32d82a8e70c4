"""Orbits of the dynamics, many at once. They are for drawing, not for tables."""

import numpy as np

from metapop.analysis.equilibria.faces import normalised
from metapop.analysis.equilibria.games import Games

# The distance between two points of an orbit that is aimed at, and the greatest.
_APART, _FURTHEST = 0.005, 0.012
# An orbit ends after so many legs, or attempts at a step. One of finite duration has the third times as many.
_MOST_LEGS, _MOST_ATTEMPTS, _FOR_A_DURATION = 80, 10_000, 8
_AT_REST = 1e-7
_MOST_GENERATIONS = 500
# The first leg is as long as if no strategy that flows in were rarer than this.
_COMMON = 0.1


@np.errstate(all="ignore")
def velocities(games: Games, x: np.ndarray) -> np.ndarray:
    """Return dx/dt at the first place, by (point, strategy), or the change in a generation.

    It is NaN where a rule cannot take the sign of a fitness.
    """
    place = np.zeros(len(x), int)
    fitness = np.where(x > 0, games.fitness(x, place), 0)
    found = np.empty_like(x) if games.game.is_plain else games.velocity(x, place)
    for own in (role.own for role in games.roles if role.is_plain):
        growth = fitness[:, own] - (x * fitness)[:, own].sum(axis=1, keepdims=True)
        # Where all are equally fit, rounding must not pass for a flow.
        spread = np.abs(growth).max(axis=1, keepdims=True, where=x[:, own] > 0, initial=0)
        found[:, own] = x[:, own] * np.where(
            spread < 1e-15 * np.abs(fitness[:, own]).max(axis=1, keepdims=True), 0, growth
        )
    return np.where(games.has_wrong_sign(x, place)[:, None], np.nan, found)


@np.errstate(all="ignore")
def orbits(
    games: Games, starts: np.ndarray, durations: np.ndarray | float, length: float = np.inf
) -> list[np.ndarray]:
    """Return each orbit by (point, strategy). A negative duration runs backward.

    An orbit also ends at that `length`, at rest, or back at its start. It goes in legs, each as long in time
    as keeps its points close. With generations it has the states at whole times, and no past.
    """
    if games.has_generations:
        return _iterates(games, starts, durations + np.zeros(len(starts)), length)
    # It imports numba, which figures without orbits do not need.
    from metapop.analysis.equilibria.legs import POINTS, RIM, Legs

    x, legs, leeway = starts.copy(), Legs(games, starts), 1 if length < np.inf else _FOR_A_DURATION
    left, way = np.abs(durations) + np.zeros(len(x)), np.sign(durations) + np.zeros(len(x))
    can_enter = games.by_role("revises") | games.by_role("mutator")
    speeds, (gone, attempts) = np.abs(velocities(games, x)), np.zeros((2, len(x)))
    fastest, shares = speeds.max(axis=1), np.maximum(x, _COMMON * can_enter)
    spans = POINTS * _APART / (speeds / shares).max(axis=1, where=shares > 0, initial=0)
    active, taken = np.flatnonzero((fastest > 0) & (left > 0)), [(np.arange(len(x)), starts)]
    for _ in range(_MOST_LEGS * leeway):
        if not len(active):
            break
        span, own = np.minimum(spans[active], left[active]), np.arange(len(active))
        # By (point, orbit, strategy).
        points, has_failed, tried = legs.follow(x[active], way[active] * span)
        moves = np.abs(np.diff(points, axis=0)).max(axis=2)
        is_near, lengths = np.logical_and.accumulate(moves < _FURTHEST), gone[active] + moves.cumsum(axis=0)
        is_back = (lengths > 8 * moves) & passes(starts[active], points[:-1], points[1:])
        is_out = (way[active] < 0) & (can_enter & (points[1:] < np.minimum(points[:-1], RIM))).any(axis=2)
        is_last = is_near & (is_back | is_out | (lengths > length))
        is_taken = is_near & (is_last.cumsum(axis=0) - is_last == 0)
        points[1:] = np.where((is_back & is_taken)[..., None], starts[active], points[1:])
        count = is_taken.sum(axis=0)
        # Where it is slow, most points are not worth drawing.
        is_new = np.diff(np.vstack([gone[active], lengths]) // (_APART / 2), axis=0) > 0
        steps, columns = np.nonzero(is_taken & (is_new | (np.arange(POINTS)[:, None] == count - 1)))
        taken.append((active[columns], points[steps + 1, columns]))

        x[active], attempts[active] = points[count, own], attempts[active] + tried
        gone[active] += (moves * is_taken).sum(axis=0)
        left[active] -= span * (count / POINTS)
        spans[active] = span * np.minimum(_APART / moves[count.clip(max=POINTS - 1), own], 3)
        now, velocity = x[active], way[active, None] * velocities(games, x[active])
        speeds, growth = np.abs(velocity).max(axis=1), velocity / now
        fastest[active] = np.maximum(fastest[active], speeds)
        # Slow beside a saddle is not at rest: something rare still grows.
        will_move = np.maximum(speeds, growth.max(axis=1, where=now > 0, initial=0))
        goes_on = (will_move > _AT_REST * fastest[active]) & (left[active] > 0) & ~is_last.any(axis=0)
        goes_on &= (attempts[active] < _MOST_ATTEMPTS * leeway) & ~(has_failed & (count == POINTS))
        active = active[goes_on]
    return _by_orbit(taken)


def _iterates(games: Games, starts: np.ndarray, durations: np.ndarray, length: float) -> list[np.ndarray]:
    is_discrete = games.by_role("has_generations")
    if not is_discrete.all():
        from metapop.analysis.equilibria.legs import Legs

        legs = Legs(games, starts)
    x, gone, active = starts.copy(), np.zeros(len(starts)), np.arange(len(starts))
    taken = [(active, starts)]
    for time in range(1, 1 + _MOST_GENERATIONS * (1 if length < np.inf else _FOR_A_DURATION)):
        if not len(active := active[durations[active] >= time]):
            break
        now = x[active] if is_discrete.all() else legs.follow(x[active], np.ones(len(active)))[0][-1]
        now = normalised((now + is_discrete * velocities(games, now)).clip(0), games.spans)
        moves, is_defined = np.abs(now - x[active]), np.isfinite(now).all(axis=1)
        taken.append((active[is_defined], now[is_defined]))
        # Slow beside a saddle is not at rest: something rare still grows.
        goes_on = (now > x[active] * (1 + _AT_REST)).any(axis=1) | (moves.max(axis=1) > _AT_REST)
        x[active], gone[active] = now, gone[active] + moves.max(axis=1)
        active = active[goes_on & (gone[active] < length)]
    return _by_orbit(taken)


def _by_orbit(taken: list[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    owners, points = map(np.concatenate, zip(*taken, strict=True))
    return np.split(points[np.argsort(owners, kind="stable")], np.bincount(owners).cumsum()[:-1])


def passes(point: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return whether a step runs through a point, as nearly as a chord follows its arc."""
    step, to_point = end - start, point - start
    share = (step * to_point).sum(axis=-1) / (step**2).sum(axis=-1)
    return (share >= 0) & (share <= 1) & (np.abs(to_point - share[..., None] * step).max(axis=-1) < 4e-4)
