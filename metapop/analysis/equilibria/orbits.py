"""Orbits of selection, many at once, each with steps of its own. They are for drawing, not for tables."""

import numpy as np

from metapop.analysis.equilibria.games import Games

_TOLERANCE, _LONGEST_STEP, _MOST_STEPS = 2e-6, 0.015, 1500
# A step that moves less is taken whatever its error, since it may lie across a switch.
_SHORTEST_STEP = 3e-3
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


def _frequencies(logs: np.ndarray) -> np.ndarray:
    x = np.exp(logs - logs.max(axis=1, keepdims=True))
    return x / x.sum(axis=1, keepdims=True)


def orbits(
    games: Games, starts: np.ndarray, durations: np.ndarray | float, length: float = np.inf
) -> list[np.ndarray]:
    """Return each orbit by (point, strategy). A negative duration runs backward.

    An orbit also ends at that `length`, at rest, or back at its start. The steps are Bogacki and Shampine's,
    on the logarithms of the frequencies.
    """
    with np.errstate(all="ignore"):
        logs, x = np.log(starts), starts.copy()
        left, way = np.abs(durations) + np.zeros(len(x)), (np.sign(durations) + np.zeros(len(x)))[:, None]
        first = way * _growth(games, x)
        fastest = np.abs(x * first).max(axis=1)
        steps, gone = 1e-3 / (np.abs(first).max(axis=1) + 1e-300), np.zeros(len(x))
        active, taken = np.flatnonzero(fastest > 0), [(np.arange(len(x)), starts)]
        for _ in range(_MOST_STEPS * (1 if length < np.inf else 4)):
            if not len(active):
                break
            now, k1, sign = logs[active], first[active], way[active]
            h = np.minimum(steps[active], left[active])[:, None]
            k2 = sign * _growth(games, _frequencies(now + h * k1 / 2))
            k3 = sign * _growth(games, _frequencies(now + h * k2 * 0.75))
            new = _frequencies(then := now + h * (2 * k1 + 3 * k2 + 4 * k3) / 9)
            k4 = sign * _growth(games, new)
            # A rare strategy's logarithm matters too: it sets when that strategy returns.
            error = (np.abs(h * (6 * k2 + 8 * k3 - 5 * k1 - 9 * k4) / 72) * (new + 0.02 * (new > 0))).max(
                axis=1
            )
            moved = np.abs(new - x[active]).max(axis=1)
            is_short = games.jumps & (np.abs(h * k1).max(axis=1) < _SHORTEST_STEP)
            is_taken = ((error < _TOLERANCE) | is_short) & (moved < 1.5 * _LONGEST_STEP)
            factor = np.minimum(0.8 * (_TOLERANCE / error) ** (1 / 3), _LONGEST_STEP / moved)
            steps[active] = h[:, 0] * np.where(is_short, 1.5, np.nan_to_num(factor, nan=0).clip(0.2, 4))

            rows = active[is_taken]
            is_back = (gone[rows] > 8 * moved[is_taken]) & _passes(starts[rows], x[rows], new[is_taken])
            logs[rows], first[rows] = then[is_taken], k4[is_taken]
            x[rows] = np.where(is_back[:, None], starts[rows], new[is_taken])
            left[rows] -= h[is_taken, 0]
            gone[rows] += moved[is_taken]
            speeds = np.abs(x[rows] * first[rows]).max(axis=1)
            fastest[rows] = np.maximum(fastest[rows], speeds)
            # Slow beside a saddle is not at rest: something rare still grows.
            will_move = np.maximum(speeds, first[rows].max(axis=1, where=x[rows] > 0, initial=0))
            left[rows[is_back | (gone[rows] > length) | ~(will_move > _AT_REST * fastest[rows])]] = 0
            taken.append((rows, x[rows]))
            active = active[(left[active] > 0) & (steps[active] > 0)]
    owners, points = map(np.concatenate, zip(*taken, strict=True))
    return np.split(points[np.argsort(owners, kind="stable")], np.bincount(owners).cumsum()[:-1])


def _passes(point: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return whether a step runs through a point, as nearly as a chord follows its arc."""
    step, to_point = end - start, point - start
    share = (step * to_point).sum(axis=1) / (step**2).sum(axis=1)
    return (share >= 0) & (share <= 1) & (np.abs(to_point - share[:, None] * step).max(axis=1) < 4e-4)
