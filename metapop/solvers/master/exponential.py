"""exp(tQ) p, by uniformisation where few events fall in the time, and else in Krylov spaces."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from metapop.solvers.master.generator import Generator
from metapop.solvers.master.limits import too_long

# What each event may add to the L¹ error.
ROUNDING = 2 * np.finfo(float).eps
_FEW_EVENTS, _MOST_EVENTS_AT_ONCE = 30, 4000
# That a Krylov space of Q itself tends to span.
_EVENTS_PER_SPACE = 100
# A Krylov space is judged against that of `_LAG` fewer vectors.
_MOST_VECTORS, _LAG = 48, 4
_MOST_TIMES_AT_ONCE, _MANY_STATES = 64, 5000
# In rough seconds. They only choose the method, so that no clock decides a result.
_PER_CALL, _PER_ENTRY, _PER_FLOP, _MOST_COST = 1e-5, 1e-9, 1e-9, 2e4


class Snapshot(NamedTuple):
    mass: np.ndarray
    # The sums over time of the generator's `counted`.
    counts: np.ndarray
    # In L¹. Q never makes an error larger, so those of the steps add up to a bound.
    error: float


class Exponential:
    """It keeps the length of step that last did well."""

    def __init__(self) -> None:
        self._step = 0.0

    def __call__(
        self, q: Generator, start: Snapshot, times: np.ndarray, tolerance: float
    ) -> Iterator[Snapshot]:
        """Yield the law at each of the ascending `times` after the start. The `tolerance` is for one step."""
        span, outside = _reachable(q, start.mass, times[-1], tolerance / 100)
        if span.stop - span.start > q.size / 2:
            yield from self._by_the_cheapest(q, start, times, tolerance)
            return
        part = Snapshot(start.mass[span], start.counts, start.error + 2 * outside)
        for snapshot in self._by_the_cheapest(q.within(span), part, times, tolerance):
            mass = start.mass.copy()
            mass[span] = snapshot.mass
            yield snapshot._replace(mass=mass)

    def _by_the_cheapest(
        self, q: Generator, start: Snapshot, times: np.ndarray, tolerance: float
    ) -> Iterator[Snapshot]:
        events = q.top_rate * np.diff(times, prepend=0)
        plain = (events + 9 * np.sqrt(events) + 6).sum() * (_PER_CALL + _PER_ENTRY * q.entries)
        explicit, implicit = (
            cost(q, times[-1]) if events.sum() > _FEW_EVENTS else np.inf
            for cost in (_explicit_cost, _implicit_cost)
        )
        if min(plain, explicit, implicit) > _MOST_COST:
            raise too_long()
        if min(explicit, implicit) < plain:
            yield from self._in_krylov_spaces(q, start, times, tolerance, implicit < explicit)
            return
        for earlier, later in pairwise([0, *times]):
            yield (start := _uniformised(q, start, later - earlier))

    def _in_krylov_spaces(
        self, q: Generator, start: Snapshot, times: np.ndarray, tolerance: float, is_implicit: bool
    ) -> Iterator[Snapshot]:
        now, least = 0.0, _FEW_EVENTS / q.top_rate
        while len(times):
            ahead = times[:_MOST_TIMES_AT_ONCE] - now
            step = min(max(self._step, least), 16 * q.longest_shift if is_implicit else np.inf)
            tried = np.unique(np.minimum(step * np.array([0.25, 0.5, 0.7, 1, 1.4, 2]), ahead[-1]))
            tried = np.union1d(tried, ahead[ahead <= tried[-1]])
            # By powers of 4, so that few matrices are factorised.
            shift = min(4.0 ** round(math.log(min(step, ahead[-1]) / 20, 4)), q.longest_shift)
            space = _KrylovSpace(q, start, shift * is_implicit, tolerance)
            snapshots, is_due = space.reach(tried), np.isin(tried, ahead)
            failed = [k for k, snapshot in enumerate(snapshots) if is_due[k] and not snapshot]
            good = [k for k, snapshot in enumerate(snapshots[: min(failed, default=None)]) if snapshot]
            if good:
                length, found = tried[good[-1]], [snapshots[k] for k in good if is_due[k]]
                start = snapshots[good[-1]] or start
                is_easy = good[-1] == len(tried) - 1
                self._step = max(step, length * (2 if space.has_room else 1)) if is_easy else length
            elif step > least:
                self._step = min(step, ahead[0]) / 4
                continue
            else:
                start = _uniformised(q, start, length := min(4 * least, ahead[0]))
                found, self._step = [start] * int(length == ahead[0]), 2 * least
            yield from filter(None, found)
            now = times[len(found) - 1] if found and length == ahead[len(found) - 1] else now + length
            times = times[len(found) :]


def _reachable(q: Generator, mass: np.ndarray, duration: float, least: float) -> tuple[slice, float]:
    """Return the states in which all but the `least` of the mass stays so long, and the mass outside."""
    if q.jump_entries or q.size < _MANY_STATES:
        return slice(0, q.size), 0.0
    events, size = q.top_rate * duration, np.abs(mass)
    margin = q.pattern.stride * math.ceil(events + 9 * math.sqrt(events) + 30) + 2
    before, after = (int(np.searchsorted(np.cumsum(side), least)) for side in (size, size[::-1]))
    outside = size[:before].sum() + size[q.size - after :].sum()
    return slice(max(before - margin, 0), min(q.size - after + margin, q.size)), outside


def _explicit_cost(q: Generator, duration: float) -> float:
    each = _MOST_VECTORS * (10 * _PER_CALL + (q.entries + 40 * q.size) * _PER_ENTRY)
    return each * (1 + q.top_rate * duration / _EVENTS_PER_SPACE)


def _implicit_cost(q: Generator, duration: float) -> float:
    lattice, size = q.pattern.lattice, q.size
    # The states of a cut through the lattice make a full block of the factors.
    cut = lattice.states * min(
        (own.strategies - 1) / (own.size + own.strategies - 1) for own in lattice.roles
    )
    factors = q.pattern.chains * (lattice.states**3 / 6 if q.is_filled else 4 * cut**3) * _PER_FLOP
    is_banded = lattice.dimensions == 1 and not q.is_filled
    factors += 30 * _PER_CALL + (100 if is_banded else 3000) * size * _PER_ENTRY
    fill = size * lattice.states if q.is_filled else 10 * size + 30 * q.pattern.chains * cut**2
    solve, spaces = _PER_CALL + _PER_ENTRY * fill, max(1, math.log2(q.top_rate * duration / _FEW_EVENTS))
    if q.longest_shift < np.inf:
        solve = 12 * (solve + _PER_ENTRY * q.jump_entries)
    each = _MOST_VECTORS * (solve + 10 * _PER_CALL + 40 * size * _PER_ENTRY)
    return spaces * factors + (spaces + duration / (32 * q.longest_shift)) * each


@lru_cache(maxsize=16)
def _poisson(mean: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the chance of each count, and of more than that, as far as they matter."""
    logs = np.log(mean / np.arange(1, mean + 9 * math.sqrt(mean) + 30))
    mode = int(mean)
    chances = np.exp(np.concatenate([-np.cumsum(logs[:mode][::-1])[::-1], [0], np.cumsum(logs[mode:])]))
    chances /= chances.sum()
    more = np.append(np.cumsum(chances[::-1])[-2::-1], 0)
    count = np.count_nonzero(more > 1e-17 * min(mean, 1)) + 1
    return chances[:count], more[:count]


def _uniformised(q: Generator, start: Snapshot, duration: float) -> Snapshot:
    """Advance by a Poisson number of events at the top rate, of which some change nothing."""
    if not (events := q.top_rate * duration) > 1e-200:
        return start._replace(counts=start.counts + duration * (q.counted @ start.mass))
    (mass, counts, error), parts = start, math.ceil(events / _MOST_EVENTS_AT_ONCE)
    chances, more = _poisson(events / parts)
    is_counting = q.counted.any()
    for _ in range(parts):
        after, mass = mass, np.zeros(len(mass))
        for chance, longer in zip(chances.tolist(), more.tolist(), strict=True):
            if chance > 1e-20:
                mass += chance * after
            if is_counting:
                counts = counts + longer / q.top_rate * (q.counted @ after)
            after = after + (q @ after) / q.top_rate
    return Snapshot(mass, counts, error + ROUNDING * parts * len(chances))


class _KrylovSpace:
    """Arnoldi's basis for (1 - shift Q)⁻¹. How stiff Q is does not matter to it.

    With a shift of 0 it is that for Q itself, which needs no factors.
    """

    def __init__(self, q: Generator, start: Snapshot, shift: float, tolerance: float) -> None:
        self._q, self._start, self._shift, self._tolerance = q, start, shift, tolerance
        self._norm = float(np.linalg.norm(start.mass))
        self._basis = np.zeros((_MOST_VECTORS + 1, len(start.mass)))
        self._hessenberg = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))
        self._size, self._is_closed = 0, False
        # Outside it, all vectors are 0.
        self._span = slice(len(start.mass), 0)
        self._widen(start.mass)
        self._basis[0, self._span] = start.mass[self._span] / self._norm

    @property
    def has_room(self) -> bool:
        return self._size <= _MOST_VECTORS * 2 // 3

    def _widen(self, vector: np.ndarray) -> None:
        held = np.abs(vector) > 1e-22
        first, end = int(held.argmax()), len(held) - int(held[::-1].argmax())
        self._span = slice(min(first, self._span.start), max(end, self._span.stop))

    def _grow(self) -> None:
        k = self._size
        q, last = self._q, self._basis[k]
        vector = q.solved(self._shift, last) if self._shift else q @ last / q.top_rate
        self._widen(vector)
        vector, basis = vector[self._span], self._basis[: k + 1, self._span]
        for _ in range(2):
            shares = basis @ vector
            vector = vector - shares @ basis
            self._hessenberg[: k + 1, k] += shares
        self._hessenberg[k + 1, k] = rest = np.linalg.norm(vector)
        self._size, self._is_closed = k + 1, bool(rest < 1e-16) or k + 1 == len(self._start.mass)
        if not self._is_closed:
            self._basis[k + 1, self._span] = vector / rest

    def reach(self, times: np.ndarray) -> list[Snapshot | None]:
        """Grow the basis, and return the law at each time, or None where the error is too large."""
        while not self._is_closed and self._size < _MOST_VECTORS:
            self._grow()
            if self._size % (2 * _LAG) == 0 and self._at(times[-1:])[0] and all(found := self._at(times)):
                return found
        return self._at(times)

    def _at(self, times: np.ndarray) -> list[Snapshot | None]:
        size, start = self._size, self._start
        basis = self._basis[:size, self._span]
        counted = self._q.counted[:, self._span] @ basis.T
        with np.errstate(all="ignore"):
            shares, counts = self._shares(size, counted, times)
            errors = np.abs(shares @ basis.sum(axis=1) - start.mass.sum())
            if not self._is_closed:
                fewer = np.pad(self._shares(size - _LAG, counted, times)[0], ((0, 0), (0, _LAG)))
                errors += 2 * np.abs((shares - fewer) @ basis).sum(axis=1)
        rounding = ROUNDING * (self._q.top_rate * times + size**2)
        found: list[Snapshot | None] = [None] * len(times)
        for k in np.flatnonzero(errors <= self._tolerance + rounding):
            mass = np.zeros(len(start.mass))
            mass[self._span] = shares[k] @ basis
            found[k] = Snapshot(mass, start.counts + counts[k], start.error + errors[k] + rounding[k])
        return found

    def _shares(self, size: int, counted: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
        """Return by time the weights of the first vectors, and the counts, which two more rows sum up."""
        small, scale = np.zeros((size + 2, size + 2)), np.abs(counted).max() * times[-1] or 1
        hessenberg = self._hessenberg[:size, :size]
        try:
            if self._shift:
                small[:size, :size] = (np.eye(size) - np.linalg.inv(hessenberg)) / self._shift
            else:
                small[:size, :size] = self._q.top_rate * hessenberg
        except np.linalg.LinAlgError:
            small[:] = np.nan
        small[size:, :size] = counted[:, :size] / scale
        values = self._norm * expm(times[:, None, None] * small)[..., 0]
        return [values[:, :size], values[:, size:] * scale]
