"""Where formulas bend sharply or jump along one coordinate, however narrow the place is.

Each part of a formula is judged against its own range, so that no scale matters. A stretch is cut up
further if the part bends on it, or if interval arithmetic allows it values that the samples lack.
Coordinates are numbered as a box lists them: the logits of the simplices, then y, and last of all the time.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from metapop.formulas.arithmetic import JUMPING, Evaluator, small_whole_exponent
from metapop.formulas.bisection import narrow_down, split
from metapop.formulas.borders import crossings
from metapop.formulas.classes import Legend
from metapop.formulas.clock import ROW, breaks_of, clocks_in
from metapop.formulas.enclosures import Enclosure
from metapop.formulas.expression import NEAREST, Formula, Node, walk
from metapop.formulas.interpolation import Field, field_node
from metapop.formulas.intervals import CUT, Interval
from metapop.formulas.logits import frequencies_at
from metapop.formulas.nearest import ON_A_BORDER
from metapop.formulas.tabulation import tabulated

if TYPE_CHECKING:
    from metapop.scenario.base.state_space import StateSpace

DISCONTINUOUS = JUMPING | {"where"}
MAPS = frozenset({"field", "slope"})
# These only put together what their arguments do.
_COMBINING = frozenset({"+", "-", "*", "negate", "where", "and", "or", "not"})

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


class Features(NamedTuple):
    # Places, and the widest gap that follows the formulas at each.
    places: np.ndarray
    gaps: np.ndarray
    jumps: np.ndarray


class _Found(NamedTuple):
    """The bends of one part, which of them are peaks or troughs, and its jumps with their precision."""

    places: np.ndarray = np.zeros(0)
    gaps: np.ndarray = np.zeros(0)
    is_peak: np.ndarray = np.zeros(0, bool)
    jumps: np.ndarray = np.zeros(0)
    blurs: np.ndarray = np.zeros(0)


def nonpolynomial_parts(nodes: Iterable[Node]) -> list[Node]:
    """Return the parts that can make something narrow or steep, which a polynomial cannot."""
    return [
        part
        for part in walk(nodes)
        if part.args
        and not part.is_constant
        and part.op not in _COMBINING
        and part.op != ROW
        and not (part.op == "^" and small_whole_exponent(part))
        and not (part.op == "/" and part.args[1].is_constant)
    ]


def may_jump(node: Node) -> bool:
    return any(part.op in DISCONTINUOUS for part in walk([node]))


def coordinates_of(space: "StateSpace", nodes: Iterable[Node]) -> set[int]:
    """Return the numbers of the coordinates that the nodes depend on."""
    free, used = space.logits, set()
    for leaf in walk(nodes):
        if leaf.op == "x":
            used |= {k for k, rest in enumerate(space.rests) if leaf.index in rest}
        elif leaf.op in ("y", "t"):
            used.add(free + (leaf.index if leaf.op == "y" else len(space.coordinates)))
    return used


def features_along(
    space: "StateSpace",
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
    places, gaps, _, jumps, blurs = map(np.concatenate, zip(_Found(), *found, strict=True))
    jumps, room = _apart(jumps, blurs)
    return Features(np.append(places, jumps), np.append(gaps, room / _GAPS_BETWEEN_JUMPS), jumps)


def box_of(space: "StateSpace", extents: Iterable[Iterable[float]], duration: float) -> list[Interval]:
    """Return the box of all frequencies, these extents of the axes, and the whole run."""
    frequencies = [Interval(-ALONE, ALONE)] * space.logits
    return [*frequencies, *(Interval(*ends) for ends in extents), Interval(0.0, duration)]


def switch_times(formulas: Iterable[Formula], duration: float) -> np.ndarray:
    """Return the times of the maps' rows, and those at which a part of t alone jumps, as t < 10 does.

    Unlike `features_along`, this finds a jump of any size, and places it to the last digit.
    """
    roots = [formula.node for formula in formulas]
    clocked = [
        n for n in walk(roots) if n.op in _SWITCHING and "t" in n.uses and n.uses.isdisjoint({"x", "y"})
    ]
    breaks = breaks_of(clocks_in(roots), duration)
    times = np.sort(np.concatenate([breaks, *(_switches_of(node, duration) for node in clocked)]))
    return times[np.diff(times, prepend=-np.inf) > 2 * _ROUNDING * duration]


def _switches_of(node: Node, duration: float) -> np.ndarray:
    def varies(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        least, most = Enclosure(t=Interval(low, high))(node)
        # Between two neighbouring floats, one half is empty.
        kept = (least != most) & (low < high)
        return kept & (kept.sum() <= _MOST_SWITCHES)

    low, high = narrow_down(varies, np.array([0.0]), np.array([duration]), rounds=56)
    # Intervals round otherwise than numbers, so the jump may lie a few floats to either side.
    slack = _ROUNDING * duration
    before, after = np.maximum(low - slack, 0), np.minimum(high + slack, duration)
    return high[Evaluator(t=before)(node) != Evaluator(t=after)(node)]


def _apart(jumps: np.ndarray, blurs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct jumps, and the distance from each to the nearest other."""
    order = np.argsort(jumps)
    jumps = jumps[order][np.diff(jumps[order], prepend=-np.inf) > 64 * blurs[order]]
    return jumps, np.minimum(np.diff(jumps, prepend=-np.inf), np.diff(jumps, append=np.inf))


def _of_part(
    space: "StateSpace", part: Node, k: int, edges: np.ndarray, box: Sequence[Interval]
) -> Iterator[_Found]:
    if part.field and k == len(box) - 1:
        yield _rows(part, edges)
        return
    if part.op == NEAREST:
        yield _borders(space, part.field, k, edges, box)
        return
    if part.op in MAPS and len(part.field.points) > 1:
        # A map's outlines show all that it has along this axis.
        dimension = part.field.axes.index(axis := k - space.logits)
        values = np.moveaxis(part.field.values, dimension, 0).reshape(len(part.field.points[dimension]), -1)
        for outline in (values.min(axis=1), values.max(axis=1)):
            node = field_node(Field((axis,), (part.field.points[dimension],), outline))
            yield _Search(space, node, k, box).between(edges)
        return
    search = _Search(space, part, k, box)
    yield search.between(edges)
    if search.is_envelope:
        yield from _ridge(space, part, k, edges, search)


def _rows(reading: Node, edges: np.ndarray) -> _Found:
    """A map has all its features in time at its rows."""
    times = np.unique(reading.args[-1].field.breaks)
    times, room = _apart(times, np.zeros(len(times)))
    inside = (edges[0] <= times) & (times <= edges[-1])
    return _Found(times[inside], room[inside] / _GAPS_BETWEEN_JUMPS, np.ones(inside.sum(), bool))


def _borders(
    space: "StateSpace", legend: Legend, k: int, edges: np.ndarray, box: Sequence[Interval]
) -> _Found:
    """Ask at each border for gaps that fit the narrowest class beside it. A slant's stairs are not jumps."""
    free, (low, high) = space.logits, edges[[0, -1]]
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
    least_gap = np.diff(legend.map.points[legend.map.axes.index(k - free)]).min()
    blurs = ON_A_BORDER * least_gap + np.spacing(np.abs(jumps))
    gaps = np.minimum(room, high - low) / _GAPS_BETWEEN_JUMPS
    return _Found(places, gaps, np.ones(len(places), bool), jumps, blurs)


def _ridge(
    space: "StateSpace", part: Node, k: int, edges: np.ndarray, envelope: "_Search"
) -> Iterator[_Found]:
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
        yield _Found(places, np.full(len(places), width), np.ones(len(places), bool))


class _Search:
    def __init__(self, space: "StateSpace", part: Node, k: int, box: Sequence[Interval]) -> None:
        self._space, self._part, self._k, self.box = space, part, k, box
        self.is_envelope = any(box[j].low < box[j].high for j in coordinates_of(space, [part]) - {k})

    def _bounds(self, low: np.ndarray, high: np.ndarray) -> Interval:
        box = [Interval(low, high) if j == self._k else side for j, side in enumerate(self.box)]
        return Enclosure.over(self._space.spans, box)(self._part)

    def values(self, places: np.ndarray) -> np.ndarray:
        """Return one curve, or two: the least and the greatest over the other coordinates."""
        if self.is_envelope:
            curves = list(self._bounds(places, places))
        else:
            point = [places if j == self._k else side.low for j, side in enumerate(self.box)]
            x, y = frequencies_at(point, self._space.spans), point[self._space.logits : -1]
            curves = [Evaluator(x=x, y=y, t=point[-1])(self._part)]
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
