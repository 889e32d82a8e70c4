"""The lines of a flow in the unit square: streamlines and separatrices. They need no compiling."""

from collections.abc import Callable

import numpy as np

from metapop.analysis.equilibria.orbits import passes

# From points to velocities, both by (coordinate, point).
Field = Callable[[np.ndarray], np.ndarray]

_LONGEST_STEP, _SHORTEST_STEP, _MOST_STEPS = 0.02, 1e-5, 400
# The most that the direction may turn within a step, in radians.
_TURN = 0.15
_OFF_THE_SADDLE = 2e-3


@np.errstate(all="ignore")
def streamlines(field: Field, starts: np.ndarray, ways: np.ndarray, lengths: np.ndarray) -> list[np.ndarray]:
    """Follow the flow's direction from `starts`, backwards where `ways` is −1. All is by (point, coordinate).

    A line ends at its length, at the rim, back at its start, or where the flow rests or turns sharply.
    """
    now, gone, steps = starts.T.copy(), np.zeros(len(starts)), np.full(len(starts), _LONGEST_STEP / 4)
    active = np.arange(len(starts))
    taken = [(active, starts)]

    def direction(points: np.ndarray) -> np.ndarray:
        velocity = field(points.clip(1e-12, 1 - 1e-12))
        return ways[active] * velocity / np.hypot(*velocity)

    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        here, step = now[:, active], steps[active]
        # Kutta's method of order 3.
        middle = direction(here + step / 2 * (first := direction(here)))
        last = direction(here + step * (2 * middle - first))
        there = here + step / 6 * (first + 4 * middle + last)
        turn = np.nan_to_num(np.hypot(*(middle - first)) + np.hypot(*(last - middle)), nan=2)
        is_taken = turn <= _TURN
        is_back = (gone[active] > 4 * _LONGEST_STEP) & passes(starts[active], here.T, there.T)
        is_last = is_taken & (is_back | (np.abs(there - 0.5) > 0.5).any(axis=0))
        there = np.where(is_back, starts[active].T, there.clip(0, 1))
        moved = active[is_taken]
        taken.append((moved, there.T[is_taken]))
        now[:, moved], gone[moved] = there[:, is_taken], gone[moved] + step[is_taken]
        steps[active] = np.minimum(step * (0.7 * _TURN / turn).clip(0.2, 2), _LONGEST_STEP)
        active = active[~is_last & (gone[active] < lengths[active]) & (steps[active] > _SHORTEST_STEP)]
    owners, points = map(np.concatenate, zip(*taken, strict=True))
    return np.split(points[np.argsort(owners, kind="stable")], np.bincount(owners).cumsum()[:-1])


def separatrix_starts(field: Field, saddles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return starts beside the saddles, and their ways: −1 on an orbit into one, and 1 on one out of it."""
    starts, ways = [np.empty((0, 2))], [np.empty(0)]
    for saddle in saddles:
        inside, shifts = saddle.clip(2e-6, 1 - 2e-6)[:, None], 1e-6 * np.eye(2)
        slopes = np.nan_to_num(field(inside + shifts) - field(inside - shifts), posinf=0, neginf=0)
        rates, along = np.linalg.eig(slopes)
        if rates.real.min() < 0 < rates.real.max():
            beside = saddle + _OFF_THE_SADDLE * np.vstack([along.T.real, -along.T.real])
            # One that runs along the rim divides nothing.
            is_inside = (np.abs(beside - 0.5) < 0.5 - 0.01 * _OFF_THE_SADDLE).all(axis=1)
            starts.append(beside[is_inside])
            ways.append(np.tile(np.sign(rates.real), 2)[is_inside])
    return np.vstack(starts), np.concatenate(ways)
