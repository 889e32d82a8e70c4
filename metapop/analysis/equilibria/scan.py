"""Where rest points come, go or change their kind along a track."""

import math
from collections import Counter
from itertools import pairwise
from operator import ne
from typing import NamedTuple

import numpy as np

from metapop import progress
from metapop.analysis.equilibria.faces import normalised
from metapop.analysis.equilibria.kinks import UNDETERMINED
from metapop.analysis.equilibria.points import RestPoints
from metapop.analysis.equilibria.tracks import Track

_PLACES, PER_PIECE = 401, 9
_SECTIONS, _FINEST = 16, 1e-11
# Within this share of the range from a change, a coordinate may be too near to its end to be seen well.
# Within the second, two rest points may be seen as one.
_BLURRED, _LOST = 1e-6, 1e-4
_ROUNDS = math.ceil(-math.log(_FINEST * _PLACES, _SECTIONS))
# Changes closer together than this share of the range are one, if a rate is all but 0 between them.
APART, _ALL_BUT_ZERO = 2e-5, 1e-3
_MOST_CHANGES = 400
_ROUNDS_AT_DIPS = 8
# Branches meet at a fold as a parabola's do, so they need more places near it.
_NEAR_A_CHANGE = np.outer([-1, 1], 3.0 ** -np.arange(5, 10)).ravel()


class Kind(NamedTuple):
    face: int
    stability: str
    dimension: int
    is_nash: bool
    is_ess: bool
    # Of a joint rest point, whose eigenvalues can cross while it stays a saddle.
    growing: int = 0


# The kind of each rest point, and of each piece of a set, at one place.
Pattern = tuple[Kind, ...]


class Change(NamedTuple):
    place: float
    below: Pattern
    above: Pattern


class Scan(NamedTuple):
    places: np.ndarray
    found: RestPoints
    changes: list[Change]
    # False if the game varies too finely to be followed everywhere.
    is_complete: bool


def kinds_of(found: RestPoints) -> list[Kind]:
    columns: tuple[np.ndarray, ...] = (
        found.face,
        found.stability,
        found.dimension,
        found.is_nash,
        found.is_ess,
    )
    if found.y.shape[1]:
        # Where the game itself moves, Nash equilibria and ESS say little of the dynamics.
        columns = (*columns[:3], *[np.zeros_like(found.is_nash)] * 2, found.growing)
    return list(map(Kind, *(column.tolist() for column in columns)))


def patterns_of(found: RestPoints, places: int) -> list[Pattern]:
    found = found.rows(found.rank == 0)
    kinds, edges = kinds_of(found), np.searchsorted(found.place, np.arange(places + 1))
    return [tuple(sorted(kinds[first:end])) for first, end in pairwise(edges)]


def scan(track: Track) -> Scan:
    with progress.stage("finding rest points"):
        found = _with_changes(track) if track.is_continuous else _one_by_one(track)
    return found._replace(changes=list(filter(_is_established, found.changes)))


def _is_established(change: Change) -> bool:
    return not _is_vague(*(tuple(kind._replace(is_ess=False) for kind in side) for side in change[1:]))


def _one_by_one(track: Track) -> Scan:
    places, is_complete = track.places(_PLACES)
    found = track.at(places, PER_PIECE)
    sides = zip(pairwise(places), pairwise(patterns_of(found, len(places))), strict=True)
    changes = [Change(sum(ends) / 2, below, above) for ends, (below, above) in sides if below != above]
    return Scan(places, found, changes, is_complete)


def _with_changes(track: Track) -> Scan:
    places, is_complete = track.places(_PLACES)
    width, found = track.high - track.low, track.at(places)
    if len(more := _into_dips(track, places, found)):
        found = track.at(places := np.union1d(places, more))
    with progress.stage("placing the changes", _ROUNDS):
        brackets, is_narrowed = _narrowed(track, places, patterns_of(found, len(places)))
    parts, brackets = brackets, _merged(track, brackets, found)
    below, above = (_patterns(track, side) for side in brackets.T)
    changes = [
        Change(_exactly(track, parts[(parts[:, 0] >= low) & (parts[:, 1] <= high)]), first, second)
        for (low, high), first, second in zip(brackets, below, above, strict=True)
        # One at the very end of the range shows only that a rate is 0 there.
        # Two joint rest points may swap their classes, which leaves the pattern as it was.
        if (first != second or track.free) and track.low < low and high < track.high
    ]
    near = np.add.outer([change.place for change in changes], width * _NEAR_A_CHANGE)
    places = np.union1d(places, np.append(near.clip(track.low, track.high), brackets))
    is_within = np.searchsorted(brackets[:, 0], places) > np.searchsorted(brackets[:, 1], places, "right")
    # A jump at an end gives it rest points of its own.
    blurred = [end for end in (track.low, track.high) if end in brackets and not _jumps_at(track, end)]
    places = places[~is_within & ~np.isin(places, blurred)]
    return Scan(places, track.at(places, PER_PIECE), changes, is_complete and is_narrowed)


def _jumps_at(track: Track, end: float) -> bool:
    inward = (track.low + track.high) / 2 - end
    games = track.games_at(end + inward * np.array([0, 1e-8, 1e-4]))
    x = np.arange(1.0, games.strategies + 1)
    at, near, further = games.fitness(np.tile(normalised(x, games.spans), (3, 1)), np.arange(3))
    return bool((np.abs(near - at) > np.abs(further - near) + 1e-12 * np.abs(at)).any())


def _patterns(track: Track, places: np.ndarray) -> list[Pattern]:
    return patterns_of(track.at(places), len(places)) if len(places) else []


def _exactly(track: Track, parts: np.ndarray) -> float:
    """Place a change by its parts on the smallest face, since a point is seen late as it leaves the rim."""
    if len(parts) > 1:
        sides = zip(*(_patterns(track, side) for side in parts.T), strict=True)
        # Whether a point is an ESS is known less sharply than its class.
        changed = ({kind[:3] for kind in a} ^ {kind[:3] for kind in b} for a, b in sides)
        sizes = [min((face.bit_count() for face, *_ in kinds), default=np.inf) for kinds in changed]
        parts = parts[np.equal(sizes, min(sizes))]
    return float(parts.min() + parts.max()) / 2


def _into_dips(track: Track, places: np.ndarray, found: RestPoints) -> np.ndarray:
    """Return further places where a growth rate heads for 0 and turns back, since it may cross twice."""
    rows, more = places[None], [places[:0]]
    for _ in range(_ROUNDS_AT_DIPS):
        flat, patterns = rows.ravel(), patterns_of(found, rows.size)
        rates = np.split(np.abs(found.rates), np.searchsorted(found.place, np.arange(1, rows.size)))
        dips = [
            k
            for k in range(1, rows.size - 1)
            if 0 < k % rows.shape[1] < rows.shape[1] - 1
            and patterns[k - 1] == patterns[k] == patterns[k + 1]
            and (np.minimum(rates[k - 1], rates[k + 1]) >= rates[k])[
                (rates[k] > 0) & (np.maximum(rates[k - 1], rates[k + 1]) > 1.5 * rates[k])
            ].any()
        ][:_MOST_CHANGES]
        if not dips:
            break
        rows = np.linspace(flat[np.array(dips) - 1], flat[np.array(dips) + 1], _SECTIONS + 1, axis=1)
        more.append(rows.ravel())
        found = track.at(rows.ravel())
    return np.concatenate(more)


def _narrowed(track: Track, places: np.ndarray, patterns: list[Pattern]) -> tuple[np.ndarray, bool]:
    """Return (low, high) pairs whose ends have different patterns, and whether they are all narrow."""
    rows, finest = places[None], max(_FINEST * np.ptp(places), 64 * np.spacing(np.abs(places).max()))
    vague = []
    while True:
        sides = list(pairwise([*patterns, ()]))
        differs, is_vague = (
            np.reshape([test(*pair) for pair in sides], rows.shape)[:, :-1] for test in (ne, _is_vague)
        )
        ends = np.stack([rows[:, :-1], rows[:, 1:]], axis=2)
        brackets = ends[differs & ~is_vague]
        vague.append(ends[is_vague])
        widest = np.diff(brackets).max(initial=0)
        if widest <= finest or len(brackets) > _MOST_CHANGES:
            return np.unique(np.vstack([brackets, *vague]), axis=0), widest <= max(
                finest, APART * np.ptp(places)
            )
        rows = np.linspace(brackets[:, 0], brackets[:, 1], _SECTIONS + 1, axis=1)
        patterns = _patterns(track, rows.ravel())
        progress.advance()


def _is_vague(below: Pattern, above: Pattern) -> bool:
    """Return whether all that changes is that a class can be established, which has no sharp place."""
    one, other = Counter(below) - Counter(above), Counter(above) - Counter(below)
    rest = [sorted(kind._replace(stability="") for kind in side.elements()) for side in (one, other)]
    return rest[0] == rest[1] and any(
        {kind.stability for kind in side} == {UNDETERMINED} for side in (one, other)
    )


def _merged(track: Track, brackets: np.ndarray, usual: RestPoints) -> np.ndarray:
    """Join the brackets of one change, which shows once for each rate. A narrow habitat stays two."""
    if not len(brackets):
        return brackets
    starts, ends = np.append(track.low, brackets[:, 1]), np.append(brackets[:, 0], track.high)
    rates = np.abs(usual.rates[np.isfinite(usual.rates) & (usual.rates != 0)])
    small = _ALL_BUT_ZERO * np.median(rates) if len(rates) else 0

    def zeros(found: RestPoints, places: int) -> np.ndarray:
        return np.bincount(found.place, (np.abs(found.rates) <= small).sum(axis=1), places)

    between = track.at((starts + ends) / 2)
    least = np.where(zeros(between, len(starts)) > zeros(usual, 1).min(), APART, 10 * _FINEST)
    if track.free:
        # A point is lost just before it meets the end of a range, or another point.
        counts, least = np.bincount(between.place, minlength=len(starts)), least.clip(_BLURRED)
        least[1:-1][counts[1:-1] < np.minimum(counts[:-2], counts[2:])] = _LOST
    is_stretch = ends - starts > (track.high - track.low) * least
    lows, highs = np.append(track.low, ends[is_stretch]), np.append(starts[is_stretch], track.high)
    is_inner = (track.low < lows) & (highs < track.high) & bool(track.free)
    margin = is_inner * (track.high - track.low) * _BLURRED / 3
    return np.column_stack([lows - margin, highs + margin])[lows < highs]
