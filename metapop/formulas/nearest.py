"""Reading a map on which a place has the value of its nearest point, on NumPy arrays or compiled lanes."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

from metapop.formulas.classes import Legend
from metapop.formulas.interpolation import locate, numbers_of

# As a share of a gap. A place on a border belongs to the higher cell, however it was rounded.
ON_A_BORDER = 1e-11


def class_value(ops: Any, legend: Legend, args: Sequence[Any]) -> Any:
    """`args` are the position on each of the map's axes. In compiled code, `legend.tables` come last."""
    ends, blocks, table = _tables(ops, legend, args)
    index = ops.entry(blocks, 0)
    for k, halvings in enumerate(legend.map.halvings):
        index = ops.fma(cell_at(ops, table, k, halvings, args[k]), numbers_of(ops, table, k).stride, index)
    return ops.look_up(ends, 2.0 * ops.look_up(blocks, index))


def class_range(ops: Any, legend: Legend, args: Sequence[Any]) -> tuple[Any, Any]:
    """Bound a map on a box, exactly up to two cells a side. A larger one counts up to four times as wide."""
    ends, blocks, table = _tables(ops, legend, [arg.low for arg in args])
    cells = [[cell_at(ops, table, k, n, end) for end in args[k]] for k, n in enumerate(legend.map.halvings)]
    width = reduce(ops.greater, [ops.abs(last - first) for first, last in cells])
    start, per_cell = ops.look_up(blocks, 2.0 * width), ops.look_up(blocks, 2.0 * width + 1.0)
    counts = [
        ops.floor((numbers_of(ops, table, k).last_gap + 1.0) * per_cell) + 1.0 for k in range(len(cells))
    ]
    least, most = math.inf, -math.inf
    for corner in itertools.product(*([ops.floor(cell * per_cell) for cell in pair] for pair in cells)):
        index = corner[0]
        for block, count in zip(corner[1:], counts[1:], strict=True):
            index = ops.fma(index, count, block)
        row = 2.0 * ops.look_up(blocks, start + index)
        least = ops.lesser(ops.look_up(ends, row), least)
        most = ops.greater(ops.look_up(ends, row + 1.0), most)
    is_defined = least <= most
    return ops.where(is_defined, least, math.nan), ops.where(is_defined, most, math.nan)


def cell_at(ops: Any, table: Any, dimension: int, halvings: int, position: Any) -> Any:
    _, gap, share, _ = locate(ops, table, dimension, halvings, position)
    return gap + ops.where(share >= 0.5 - ON_A_BORDER, 1.0, 0.0)


def _tables(ops: Any, legend: Legend, args: Sequence[Any]) -> list[Any]:
    owners = legend, legend.map.blocks, legend.map
    # NumPy needs no addresses, and may be given none.
    addresses = args[len(legend.map.points) :] or [None] * len(owners)
    return [ops.table_of(owner, address) for owner, address in zip(owners, addresses, strict=True)]
