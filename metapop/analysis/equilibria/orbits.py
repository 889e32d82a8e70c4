"""Orbits of selection, many at once. They are for drawing, not for tables."""

import numpy as np

from metapop.analysis.equilibria.games import Games

# The distance between two points of an orbit that is aimed at, and the greatest.
_APART, _FURTHEST = 0.005, 0.012
# An orbit ends after so many legs, or attempts at a step. One of finite duration has the third times as many.
_MOST_LEGS, _MOST_ATTEMPTS, _FOR_A_DURATION = 80, 10_000, 8
_AT_REST = 1e-7


def velocities(games: Games, x: np.ndarray) -> np.ndarray:
    """Return dx/dt at the first place, by (point, strategy)."""
    with np.errstate(all="ignore"):
        return x * _growth(games, x)


def _growth(games: Games, x: np.ndarray) -> np.ndarray:
    fitness = np.where(x > 0, games.fitness(x, np.zeros(len(x), int)), 0)
    growth = fitness - (x * fitness).sum(axis=1, keepdims=True)
    # Where all are equally fit, rounding must not pass for a flow.
    largest = np.abs(fitness).max(axis=1, keepdims=True)
    return np.where(
        np.abs(growth).max(axis=1, keepdims=True, where=x > 0, initial=0) < 1e-15 * largest, 0, growth
    )


@np.errstate(all="ignore")
def orbits(
    games: Games, starts: np.ndarray, durations: np.ndarray | float, length: float = np.inf
) -> list[np.ndarray]:
    """Return each orbit by (point, strategy). A negative duration runs backward.

    An orbit also ends at that `length`, at rest, or back at its start. It goes in legs, each as long in time
    as keeps its points close.
    """
    # It imports numba, which figures without orbits do not need.
    from metapop.analysis.equilibria.legs import POINTS, Legs

    x, legs, leeway = starts.copy(), Legs(games, starts), 1 if length < np.inf else _FOR_A_DURATION
    left, way = np.abs(durations) + np.zeros(len(x)), np.sign(durations) + np.zeros(len(x))
    fastest, (gone, attempts) = np.abs(velocities(games, x)).max(axis=1), np.zeros((2, len(x)))
    spans = POINTS * _APART / np.abs(_growth(games, x)).max(axis=1, where=x > 0, initial=0)
    active, taken = np.flatnonzero((fastest > 0) & (left > 0)), [(np.arange(len(x)), starts)]
    for _ in range(_MOST_LEGS * leeway):
        if not len(active):
            break
        span, own = np.minimum(spans[active], left[active]), np.arange(len(active))
        # By (point, orbit, strategy).
        points, has_failed, tried = legs.follow(x[active], way[active] * span)
        moves = np.abs(np.diff(points, axis=0)).max(axis=2)
        is_near, lengths = np.logical_and.accumulate(moves < _FURTHEST), gone[active] + moves.cumsum(axis=0)
        is_back = (lengths > 8 * moves) & _passes(starts[active], points[:-1], points[1:])
        is_last = is_near & (is_back | (lengths > length))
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
        now, growth = x[active], way[active, None] * _growth(games, x[active])
        speeds = np.abs(now * growth).max(axis=1)
        fastest[active] = np.maximum(fastest[active], speeds)
        # Slow beside a saddle is not at rest: something rare still grows.
        will_move = np.maximum(speeds, growth.max(axis=1, where=now > 0, initial=0))
        goes_on = (will_move > _AT_REST * fastest[active]) & (left[active] > 0) & ~is_last.any(axis=0)
        goes_on &= (attempts[active] < _MOST_ATTEMPTS * leeway) & ~(has_failed & (count == POINTS))
        active = active[goes_on]
    owners, points = map(np.concatenate, zip(*taken, strict=True))
    return np.split(points[np.argsort(owners, kind="stable")], np.bincount(owners).cumsum()[:-1])


def _passes(point: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return whether a step runs through a point, as nearly as a chord follows its arc."""
    step, to_point = end - start, point - start
    share = (step * to_point).sum(axis=-1) / (step**2).sum(axis=-1)
    return (share >= 0) & (share <= 1) & (np.abs(to_point - share[..., None] * step).max(axis=-1) < 4e-4)
