"""Bounds on the parts of formulas over boxes of states, which show what may lie between two points."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from metapop.formulas import arithmetic, array_ops
from metapop.formulas.arithmetic import Value, small_whole_exponent
from metapop.formulas.expression import Node, walk
from metapop.formulas.interpolation import Field, interpolate
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.formulas.logits import expit

JUMPING = arithmetic.JUMPING | {"where"}
MAPS = frozenset({"field", "slope"})
# These only put together what their arguments do.
_COMBINING = frozenset({"+", "-", "*", "negate", "where", "and", "or", "not"})


class Space(Protocol):
    """What a subpopulation's state is made of, as a scenario has it."""

    @property
    def strategies(self) -> Sequence[str]: ...
    @property
    def axes(self) -> Sequence[Any]: ...


def shaping_parts(nodes: Iterable[Node]) -> list[Node]:
    """The parts that can make something narrow or steep, which a polynomial cannot."""
    return [
        part
        for part in walk(nodes)
        if part.args
        and not part.is_constant
        and part.op not in _COMBINING
        and not (part.op == "^" and small_whole_exponent(part))
        and not (part.op == "/" and part.args[1].is_constant)
    ]


def may_jump(node: Node) -> bool:
    return any(part.op in JUMPING for part in walk([node]))


def coordinates_of(space: Space, nodes: Iterable[Node]) -> set[int]:
    """Those that are used: of the simplex first, then the axes, and last of all time."""
    free, used = len(space.strategies) - 1, set()
    for leaf in walk(nodes):
        if leaf.op == "x":
            used |= set(range(min(leaf.index + 1, free)))
        elif leaf.op in ("y", "t"):
            used.add(free + (leaf.index if leaf.op == "y" else len(space.axes)))
    return used


class Enclosure(IntervalEvaluator):
    """It bounds a map by its slopes within the box, since one cliff would else loosen all bounds."""

    @classmethod
    def over(cls, space: Space, box: Sequence[Interval]) -> "Enclosure":
        """`box` has a range for each coordinate."""
        free, x, rest = len(space.strategies) - 1, [], Interval(1.0, 1.0)
        for low, high in box[:free]:
            x.append(Interval(rest.low * expit(low), rest.high * expit(high)))
            rest = Interval(rest.low * expit(-high), rest.high * expit(-low))
        return cls(x=[*x, rest], y=box[free:-1], t=box[-1])

    def _apply(self, node: Node, args: Sequence[Interval]) -> Interval:
        overall = super()._apply(node, args)
        if node.op == "slope":
            return _slopes_within(node.field, node.index, args[node.index])
        if node.op != "field":
            return overall
        centre, reach = [], 0.0
        for k, (points, side) in enumerate(zip(node.field.points, args, strict=True)):
            low, high = (np.clip(end, points[0], points[-1]) for end in side)
            least, most = _slopes_within(node.field, k, side)
            centre.append((low + high) / 2)
            reach = reach + (high - low) / 2 * np.maximum(most, -least)
        middle = interpolate(array_ops, node, centre)
        return Interval(np.maximum(overall.low, middle - reach), np.minimum(overall.high, middle + reach))


def _slopes_within(field: Field, dimension: int, side: Interval) -> Interval:
    first, last = (np.searchsorted(field.points[dimension], end, side="right") for end in side)
    # Two runs of a power of 2 cover the gaps from the first to the last.
    power: Value = np.log2(np.maximum(last - first, 0) + 1).astype(int)
    second, (least, most) = last + 1 - 2**power, _slope_runs(field, dimension)
    return Interval(
        np.minimum(least[power, first], least[power, second]),
        np.maximum(most[power, first], most[power, second]),
    )


@lru_cache(maxsize=16)
def _slope_runs(field: Field, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """By (p, gap): the least and the greatest slope in the 2^p gaps from that one on."""
    points = field.points[dimension]
    slopes = (np.diff(np.moveaxis(field.values, dimension, -1)) / np.diff(points)).reshape(
        -1, len(points) - 1
    )
    tables = []
    for extreme in (np.minimum, np.maximum):
        # A map is flat past its edges.
        runs = [np.pad(extreme.reduce(slopes), 1)]
        for power in range(len(runs[0]).bit_length() - 1):
            runs.append(extreme(runs[-1], np.roll(runs[-1], -(2**power))))
        tables.append(np.array(runs))
    return tables[0], tables[1]
