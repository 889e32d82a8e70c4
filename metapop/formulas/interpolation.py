"""A map of the environment: linear between its points, and constant past its edge.

As in `arithmetic`, the same code runs on NumPy arrays and as compiled lanes.
"""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np

from metapop.formulas.classes import Blocks, Legend
from metapop.formulas.clock import Clock
from metapop.formulas.expression import NEAREST, ZERO, Node
from metapop.formulas.ridges import ridge_heights

# The entries with which a table starts.
_FIRST_VALUE, _LEAST, _MOST, _AXES = range(4)


class AxisNumbers(NamedTuple):
    low: Any
    high: Any
    per_gap: Any
    last_gap: Any
    stride: Any
    first_point: Any
    least_slope: Any
    most_slope: Any


_NUMBERS_PER_AXIS = len(AxisNumbers._fields)


@dataclasses.dataclass(frozen=True, eq=False)
class Field:
    # Per dimension of `values`: which axis it is, and its ascending points. With a clock there is one more
    # dimension, the last, which is no axis.
    axes: tuple[int, ...]
    points: tuple[np.ndarray, ...]
    values: np.ndarray
    # Whether a place has the value of its nearest point, as for classes of land.
    nearest: bool = False
    clock: Clock | None = None
    # All of it as one array: a header, some numbers per axis, the points, and the values.
    table: np.ndarray = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        # Now and only once, since kernels hold its address.
        header, start = [], _AXES + _NUMBERS_PER_AXIS * len(self.points)
        for k, points in enumerate(self.points):
            low, high, gaps = points[0], points[-1], len(points) - 1
            header += [low, high, gaps / (high - low), gaps - 1, np.prod(self.values.shape[k + 1 :]), start]
            slopes = np.diff(np.moveaxis(self.values, k, -1)) / np.diff(points)
            header += [slopes.min(initial=0), slopes.max(initial=0)]
            start += len(points)
        header = [start, self.values.min(), self.values.max(), *header]
        object.__setattr__(self, "table", np.concatenate([header, *self.points, self.values.ravel()]))

    @classmethod
    def over_time(
        cls, axes: tuple[int, ...], points: tuple[np.ndarray, ...], values: np.ndarray, clock: Clock
    ) -> "Field":
        """Take `values` with the time last. Its last row is doubled, so that it is read without rounding."""
        values = np.concatenate([values, values[..., -1:]], axis=-1)
        rows = np.arange(values.shape[-1], dtype=float)
        return cls(axes, (*points, rows), values, bool(axes) and clock.interpolation == "nearest", clock)

    @cached_property
    def digest(self) -> str:
        digest = f"{self.axes} {sha256(self.table.data).hexdigest()}" + " nearest" * self.nearest
        return f"{digest} {self.clock.digest}" if self.clock else digest

    @property
    def places(self) -> tuple[np.ndarray, ...]:
        """Return the points on each of its axes."""
        return self.points[: len(self.axes)]

    @property
    def extents(self) -> list[tuple[float, float]]:
        """Return its range on each axis. A value stands for a cell, which reaches half a gap further."""
        return [(p[0] - (p[1] - p[0]) / 2, p[-1] + (p[-1] - p[-2]) / 2) for p in self.places]

    @cached_property
    def halvings(self) -> tuple[int, ...]:
        """Return the steps of a binary search along each dimension, or 0 where it is evenly spaced."""

        def is_even(points: np.ndarray) -> bool:
            even, gap = np.linspace(points[0], points[-1], len(points), retstep=True)
            return np.abs(points - even).max() <= 1e-10 * gap + 2 * np.spacing(np.abs(points).max())

        return tuple(0 if is_even(points) else len(points).bit_length() for points in self.points)

    @cached_property
    def ridges(self) -> "Field":
        """Return the heights of its ridges, at any time, with one more dimension for the size of a box."""
        return Field((*self.axes, -1), *ridge_heights(self.places, self.values))

    @property
    def tables(self) -> tuple[np.ndarray, ...]:
        """Return the tables whose addresses compiled code takes, after the position."""
        return (self.ridges.table, self.table) if self.axes else (self.table,)

    @property
    def kind(self) -> tuple[int, ...]:
        """Return all that compiled code depends on."""
        return self.halvings + (self.ridges.halvings if self.axes else ())

    @cached_property
    def legend(self) -> Legend:
        """Return its distinct values, as classes."""
        return Legend(self, np.unique(self.values))

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.values, self.legend.values)

    @cached_property
    def borders(self) -> tuple[np.ndarray, ...]:
        """Return the places half way between the points of each axis."""
        return tuple((points[:-1] + points[1:]) / 2 for points in self.places)

    def __reduce__(self) -> tuple[Any, ...]:
        return Field, (self.axes, self.points, self.values, self.nearest, self.clock)


def field_node(field: Field) -> Node:
    op, source = (NEAREST, field.legend) if field.nearest else ("field", field)
    row = [field.clock.node] if field.clock else []
    return Node(op, *(Node("y", index=axis) for axis in field.axes), *row, name=field.digest, field=source)


def slope_node(of: Node, axis: int) -> Node:
    if axis not in of.field.axes:
        return ZERO
    return Node("slope", *of.args, index=of.field.axes.index(axis), name=of.name, field=of.field)


def locate(ops: Any, table: Any, dimension: int, halvings: int, position: Any) -> tuple[Any, Any, Any, Any]:
    """Return the position within the map, its gap, its share of the way across, and 1 over the width."""
    low, high, per_gap, last, _, start, *_ = numbers_of(ops, table, dimension)
    # NaN becomes the low end, so that no index can leave the table.
    place = ops.lesser(ops.greater(position, low), high)
    if halvings:
        gap = 0.0 * place
        for bit in reversed(range(halvings)):
            probe = ops.lesser(gap + 2.0**bit, last)
            gap = ops.where(ops.look_up(table, start + probe) <= place, probe, gap)
        left = ops.look_up(table, start + gap)
        per_gap = 1.0 / (ops.look_up(table, start + gap + 1.0) - left)
        share = (place - left) * per_gap
    else:
        gaps = (place - low) * per_gap
        gap = ops.lesser(ops.floor(gaps), last)
        share = gaps - gap
    return place, gap, share, per_gap


def interpolate(ops: Any, node: Node, args: Sequence[Any]) -> Any:
    """`args` are the position on each dimension. In compiled code, the table's address comes last."""
    table = ops.table_of(node.field, args[-1])
    corner, steps = ops.entry(table, _FIRST_VALUE), []
    for k, halvings in enumerate(node.field.halvings):
        place, gap, share, per_gap = locate(ops, table, k, halvings, args[k])
        stride = numbers_of(ops, table, k).stride
        corner = ops.fma(gap, stride, corner)
        if node.op == "slope" and node.index == k:
            steps.append((stride, ops.where(place == args[k], per_gap, 0.0), True))
        else:
            steps.append((stride, ops.lesser(share, 1.0), False))

    def blend(index: Any, k: int) -> Any:
        if k == len(steps):
            return ops.look_up(table, index)
        stride, weight, is_slope = steps[k]
        near, far = blend(index, k + 1), blend(index + stride, k + 1)
        return weight * (far - near) if is_slope else ops.fma(weight, far - near, near)

    return blend(corner, 0)


def enclose(ops: Any, node: Node, args: Sequence[Any]) -> tuple[Any, Any]:
    """Bound a map on a box, by the value at the centre and the steepest slopes. `args` are intervals."""
    table, centre, reach = ops.table_of(node.field, args[-1].low), [], 0.0
    if node.op == "slope":
        return numbers_of(ops, table, node.index)[-2:]
    for k in range(len(node.field.points)):
        low, high, *_, least_slope, most_slope = numbers_of(ops, table, k)
        near, far = (ops.lesser(ops.greater(end, low), high) for end in args[k])
        centre.append(0.5 * (near + far))
        reach = ops.fma(0.5 * (far - near), ops.greater(most_slope, -least_slope), reach)
    middle = interpolate(ops, node, [*centre, args[-1].low])
    return ops.greater(middle - reach, ops.entry(table, _LEAST)), ops.lesser(
        middle + reach, ops.entry(table, _MOST)
    )


def with_ridges(ops: Any, node: Node, args: Sequence[Any], low: Any, high: Any) -> tuple[Any, Any]:
    """Widen the range of a box's corners by what may lie between them.

    `args` are intervals, and end in the addresses of the ridges' table and of the map's.
    """
    table, spans = ops.table_of(node.field, args[-1].low), args[: len(node.field.axes)]
    size = 1e-300
    for k, span in enumerate(spans):
        first, last, *_ = numbers_of(ops, table, k)
        size = ops.greater((span.high - span.low) / (last - first), size)
    centre = [0.5 * (span.low + span.high) for span in spans]
    height = interpolate(ops, Node("field", field=node.field.ridges), [*centre, ops.log(size), args[-2].low])
    return ops.greater(low - height, ops.entry(table, _LEAST)), ops.lesser(
        high + height, ops.entry(table, _MOST)
    )


def numbers_of(ops: Any, table: Any, dimension: int) -> AxisNumbers:
    return AxisNumbers(
        *(ops.entry(table, _AXES + _NUMBERS_PER_AXIS * dimension + k) for k in range(_NUMBERS_PER_AXIS))
    )
