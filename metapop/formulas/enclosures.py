"""Bounds on the parts of formulas over boxes of states, which show what may lie between two points."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import islice

import numpy as np

from metapop.formulas import array_ops
from metapop.formulas.arithmetic import Value
from metapop.formulas.expression import Node
from metapop.formulas.interpolation import Field, interpolate
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.formulas.logits import expit


class Enclosure(IntervalEvaluator):
    """It bounds a map by its slopes within the box, since one cliff would else loosen all bounds."""

    @classmethod
    def over(cls, spans: Sequence[range], box: Sequence[Interval]) -> "Enclosure":
        """Take a `box` with a range for each logit of these simplices, each coordinate, and the time."""
        x, sides = [], iter(box[:-1])
        for own in spans:
            rest = Interval(1.0, 1.0)
            for low, high in islice(sides, len(own) - 1):
                x.append(Interval(rest.low * expit(low), rest.high * expit(high)))
                rest = Interval(rest.low * expit(-high), rest.high * expit(-low))
            x.append(rest)
        return cls(x=x, y=list(sides), t=box[-1])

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
    """Return by (p, gap) the least and the greatest slope in the 2^p gaps from that one on."""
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
