"""Where formulas bend sharply or jump along one coordinate, however narrow the place is.

Each part of a formula is judged against its own range, so that no scale matters. A stretch is cut up
further if the part bends on it, or if interval arithmetic allows it values that the samples lack.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from metapop.formulas.arithmetic import JUMPING, Evaluator
from metapop.formulas.bisection import split
from metapop.formulas.borders import crossings
from metapop.formulas.classes import Legend
from metapop.formulas.enclosures import MAPS, Enclosure, Space, coordinates_of
from metapop.formulas.expression import NEAREST, Formula, Node, walk
from metapop.formulas.interpolation import Field, field_node
from metapop.formulas.intervals import CUT, Interval, IntervalEvaluator
from metapop.formulas.logits import frequencies_at
from metapop.formulas.nearest import ON_A_BORDER
from metapop.formulas.tabulation import tabulated

# The share of its range by which a part may leave the chord across a gap of the coarsest mesh.
_BEND = 0.08
_SAMPLES = np.array([0, CUT, 1 - CUT, 1])[:, None]
_FIRST_STRETCHES, _PIECES, _DEPTH, _MOST_STRETCHES = 60, 4, 20, 2**15
_GAPS_BETWEEN_JUMPS = 4
# A border on a map counts as a jump if it is longer than all others within this share of the axis.
_NEAR_A_BORDER = 1 / 16
_PROBES, _MOST_ALONG_A_RIDGE = 5, 2**14
# Equality holds for no stretch of time, and logic jumps only where its arguments do.
_SWITCHING = JUMPING - {"==", "!=", "and", "or", "not"}
# Beyond this many, the steps themselves must resolve them.
_MOST_SWITCHES = 100_000
_ROUNDING = 1e-14
# Log odds at which a strategy is as good as alone.
ALONE = 30.0


def _none() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True)
class Features:
    # Places, and the widest gap that follows the formulas at each.
    places: np.ndarray = field(default_factory=_none)
    gaps: np.ndarray = field(default_factory=_none)
    jumps: np.ndarray = field(default_factory=_none)


@dataclass(frozen=True)
class _Found:
    """The bends of one part, which of them are peaks or troughs, and its jumps with their precision."""

    places: np.ndarray
    gaps: np.ndarray
    is_peak: np.ndarray
    jumps: np.ndarray
    blurs: np.ndarray


def features_along(
    space: Space,
    parts: Sequence[Node],
    coordinate: int,
    box: Sequence[Interval],
    edges: np.ndarray | None = None,
) -> Features:
    """Search one coordinate while the others are anywhere in the `box`.

    The search starts from the stretches between `edges`, which by default divide that side of the box evenly.
    """
    if edges is None:
        edges = np.linspace(box[coordinate].low, box[coordinate].high, _FIRST_STRETCHES + 1)
    found = [
        one
        for part in map(tabulated, parts)
        if coordinate in coordinates_of(space, [part])
        for one in _of_part(space, part, coordinate, edges, box)
    ]
    if not found:
        return Features()
    jumps, room = _apart(
        *(np.concatenate(rows) for rows in zip(*((f.jumps, f.blurs) for f in found), strict=True))
    )
    places = np.concatenate([*(one.places for one in found), jumps])
    return Features(places, np.concatenate([*(one.gaps for one in found), room / _GAPS_BETWEEN_JUMPS]), jumps)


def box_of(space: Space, extents: Iterable[Iterable[float]], duration: float) -> list[Interval]:
    """Return the box of all frequencies, these extents of the axes, and the whole run."""
    frequencies = [Interval(-ALONE, ALONE)] * (len(space.strategies) - 1)
    return [*frequencies, *(Interval(*ends) for ends in extents), Interval(0.0, duration)]


def switch_times(formulas: Iterable[Formula], duration: float) -> np.ndarray:
    """Return the times at which a part that depends on t alone jumps, as in where(t < 10, ...).

    Unlike `features_along`, this finds a jump of any size, and places it to the last digit.
    """
    nodes = walk(formula.node for formula in formulas)
    clocked = [n for n in nodes if n.op in _SWITCHING and "t" in n.uses and n.uses.isdisjoint({"x", "y"})]
    times = np.sort(np.concatenate([[], *(_switches_of(node, duration) for node in clocked)]))
    return times[np.diff(times, prepend=-np.inf) > 2 * _ROUNDING * duration]


def _switches_of(node: Node, duration: float) -> np.ndarray:
    low, high = np.array([0.0]), np.array([duration])
    for _ in range(56):
        low, high = split(low, high)
        least, most = IntervalEvaluator(t=Interval(low, high))(node)
        # Between two neighbouring floats, one half is empty.
        varies = (least != most) & (low < high)
        low, high = low[varies], high[varies]
        if len(low) > _MOST_SWITCHES:
            return _none()
    # Intervals round otherwise than numbers, so the jump may lie a few floats to either side.
    slack = _ROUNDING * duration
    before, after = np.maximum(low - slack, 0), np.minimum(high + slack, duration)
    return high[Evaluator(t=before)(node) != Evaluator(t=after)(node)]


def _apart(jumps: np.ndarray, blurs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct jumps, and the distance from each to the nearest other."""
    order = np.argsort(jumps)
    jumps = jumps[order][np.diff(jumps[order], prepend=-np.inf) > 64 * blurs[order]]
    return jumps, np.minimum(np.diff(jumps, prepend=-np.inf), np.diff(jumps, append=np.inf))


def _of_part(
    space: Space, part: Node, k: int, edges: np.ndarray, box: Sequence[Interval]
) -> Iterator[_Found]:
    if part.op == NEAREST:
        yield _borders(space, part.field, k, edges, box)
        return
    if part.op in MAPS and len(part.field.axes) > 1:
        # A map's outlines show all that it has along this axis.
        dimension = part.field.axes.index(axis := k - len(space.strategies) + 1)
        values = np.moveaxis(part.field.values, dimension, 0).reshape(len(part.field.points[dimension]), -1)
        for outline in (values.min(axis=1), values.max(axis=1)):
            node = field_node(Field((axis,), (part.field.points[dimension],), outline))
            yield _Search(space, node, k, box).between(edges)
        return
    search = _Search(space, part, k, box)
    yield search.between(edges)
    if search.is_envelope:
        yield from _ridge(space, part, k, edges, search)


def _borders(space: Space, legend: Legend, k: int, edges: np.ndarray, box: Sequence[Interval]) -> _Found:
    """Each asks for gaps that fit the narrowest class beside it. Stairs on a slant are not jumps."""
    free, (low, high) = len(space.strategies) - 1, edges[[0, -1]]
    window = [Interval(low, high) if j == k else side for j, side in enumerate(box)][free:]
    lines, at = crossings(legend, k - free, window)
    inside = np.minimum(at - low, high - at) > 1e-9 * (high - low)
    lines, at = lines[inside], at[inside]
    widths = np.where(np.diff(lines) == 0, np.diff(at), np.inf)
    places, which, lengths = np.unique(at, return_inverse=True, return_counts=True)
    room = np.full(len(places), np.inf)
    for side in (which[:-1], which[1:]):
        np.minimum.at(room, side, widths)
    if (axis := space.axes[k - free]).boundary != "open":
        room = np.minimum(room, np.minimum(places - axis.low, axis.high - places))
    reach, total = np.minimum(room / 2, _NEAR_A_BORDER * (high - low)), np.append(0, np.cumsum(lengths))
    nearby = (
        total[np.searchsorted(places, places + reach, "right")]
        - total[np.searchsorted(places, places - reach)]
    )
    jumps = places[2 * lengths > nearby]
    blurs = ON_A_BORDER * np.diff(legend.map.points[legend.map.axes.index(k - free)]).min() + np.spacing(
        np.abs(jumps)
    )
    gaps = np.minimum(room, high - low) / _GAPS_BETWEEN_JUMPS
    return _Found(places, gaps, np.ones(len(places), bool), jumps, blurs)


def _ridge(space: Space, part: Node, k: int, edges: np.ndarray, envelope: "_Search") -> Iterator[_Found]:
    """Something narrow whose place depends on other coordinates needs small gaps wherever it can be."""
    width = np.inf
    for probe in range(1, _PROBES + 1):
        shares = probe * np.sqrt(np.arange(len(envelope.box)) + 2.3) % 1
        points = [low + share * (high - low) for share, (low, high) in zip(shares, envelope.box, strict=True)]
        found = _Search(space, part, k, [Interval(point, point) for point in points]).between(edges)
        room = _apart(found.jumps, found.blurs)[1] / _GAPS_BETWEEN_JUMPS
        width = min(width, found.gaps[found.is_peak].min(initial=np.inf), room.min(initial=np.inf))
    if width < np.inf:
        places = np.linspace(
            edges[0], edges[-1], int(min((edges[-1] - edges[0]) / width, _MOST_ALONG_A_RIDGE))
        )
        least, most = envelope.values(places)
        places = places[most - least > _BEND * np.max(most - least, initial=0)]
        yield _Found(places, np.full(len(places), width), np.ones(len(places), bool), _none(), _none())


class _Search:
    def __init__(self, space: Space, part: Node, k: int, box: Sequence[Interval]) -> None:
        self._space, self._part, self._k, self.box = space, part, k, box
        self.is_envelope = any(box[j].low < box[j].high for j in coordinates_of(space, [part]) - {k})

    def _bounds(self, low: np.ndarray, high: np.ndarray) -> Interval:
        box = [Interval(low, high) if j == self._k else side for j, side in enumerate(self.box)]
        return Enclosure.over(self._space, box)(self._part)

    def values(self, places: np.ndarray) -> np.ndarray:
        """One curve; or two, the least and the greatest over the other coordinates."""
        if self.is_envelope:
            curves = list(self._bounds(places, places))
        else:
            free = len(self._space.strategies) - 1
            point = [places if j == self._k else side.low for j, side in enumerate(self.box)]
            curves = [Evaluator(x=frequencies_at(point[:free]), y=point[free:-1], t=point[-1])(self._part)]
        values = np.array([np.broadcast_to(curve, places.shape) for curve in curves])
        return np.where(np.isfinite(values), values, np.nan)

    def between(self, edges: np.ndarray) -> _Found:
        low, high, least, most, rows = edges[:-1], edges[1:], np.inf, -np.inf, []
        with np.errstate(all="ignore"):
            for depth in range(_DEPTH):
                values = self.values(low + _SAMPLES * (high - low))
                first, last = values[:, :1], values[:, -1:]
                bottom, top = np.fmin.reduce(values, (0, 1)), np.fmax.reduce(values, (0, 1))
                least, most = np.fmin.reduce(bottom, initial=least), np.fmax.reduce(top, initial=most)
                allowed = _BEND * (most - least) + 1e-9 * max(abs(least), abs(most))
                bend = np.fmax.reduce(np.abs(values - first - _SAMPLES * (last - first)), (0, 1))
                peak = np.fmax.reduce(np.abs(values - (first + last) / 2) - np.abs(last - first) / 2, (0, 1))
                is_last = (depth == _DEPTH - 1) | (high - low < 64 * np.spacing(np.abs(low)))
                rows.append(np.array([low, high, bend, peak, is_last])[:, bend > allowed])

                floor, ceiling = self._bounds(low, high)
                urgency = np.fmax(bend, np.fmax(ceiling - top, bottom - floor))
                chosen = np.flatnonzero((urgency > allowed) & ~is_last)
                if not len(chosen):
                    break
                chosen = chosen[np.argsort(-urgency[chosen])[: _MOST_STRETCHES // _PIECES]]
                low, high = split(low[chosen], high[chosen], _PIECES)
        return _sorted_out(np.hstack(rows), allowed)


def _sorted_out(stretches: np.ndarray, allowed: float) -> _Found:
    """A bend that no cutting removes is a jump, and the stretches around it ask for no small gaps."""
    low, high, bend, peak, is_last = stretches[:, stretches[2] > allowed]
    middle, width, is_jump = (low + high) / 2, high - low, is_last > 0
    jumps = np.sort(middle[is_jump])
    smooth = np.searchsorted(jumps, low - width) == np.searchsorted(jumps, high + width)
    gaps = width * np.maximum(1 / _PIECES, np.sqrt(allowed / bend))
    return _Found(middle[smooth], gaps[smooth], peak[smooth] > allowed, middle[is_jump], width[is_jump])
