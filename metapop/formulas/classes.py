"""A map as classes: which of them lie in each block of its cells, and what a formula makes of each."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from metapop.formulas.interpolation import Field


class Blocks:
    """At level L, blocks of 2^L cells a side. Each has a number for the set of classes in it.

    A class is its own number, and every further number is the union of two lower ones.
    """

    def __init__(self, values: np.ndarray, classes: np.ndarray) -> None:
        self.cells = np.searchsorted(classes, values).astype(np.min_scalar_type(len(classes)))
        # Batches of pairs, in the order of their unions' numbers.
        self.unions: list[np.ndarray] = []
        self.sets = len(classes)
        # A box whose last cell is at most 2^L from its first meets no more than two blocks a side.
        level_by_width = np.ceil(np.log2(np.arange(max(values.shape)).clip(min=1))).astype(int)
        levels = [self.cells]
        while len(levels) <= level_by_width[-1]:
            blocks = levels[-1]
            for dimension in range(values.ndim):
                blocks = self._halved(blocks, dimension)
            levels.append(blocks)
        starts = np.cumsum([2 * len(level_by_width), *(blocks.size for blocks in levels)])
        by_width = np.column_stack([starts[level_by_width], 0.5**level_by_width])
        # By width, where its level starts and the blocks per cell there. Then the levels.
        self.table = np.concatenate([by_width.ravel(), *(blocks.ravel() for blocks in levels)])

    def _halved(self, blocks: np.ndarray, dimension: int) -> np.ndarray:
        count = blocks.shape[dimension]
        even = np.arange(0, count, 2)
        first, second = blocks.take(even, dimension), blocks.take((even + 1).clip(max=count - 1), dimension)
        joined, mixed = np.minimum(first, second, dtype=np.int64), first != second
        pairs = joined[mixed] * self.sets + np.maximum(first, second)[mixed].astype(np.int64)
        pairs, places = np.unique(pairs, return_inverse=True)
        joined[mixed] = self.sets + places
        self.unions.append(np.array(np.divmod(pairs, self.sets), np.min_scalar_type(self.sets)))
        self.sets += len(pairs)
        return joined


@dataclass(frozen=True, eq=False)
class Legend:
    """A value for each class of a map: the class itself, or a formula of it."""

    map: "Field"
    values: np.ndarray

    @cached_property
    def table(self) -> np.ndarray:
        """Return for each set of classes the least and the greatest of the values that are defined."""
        ends, done = np.empty((self.map.blocks.sets, 2)), len(self.values)
        ends[:done] = self.values[:, None]
        for pairs in self.map.blocks.unions:
            for column, extreme in enumerate((np.fmin, np.fmax)):
                ends[done : done + pairs.shape[1], column] = extreme(*ends[pairs, column])
            done += pairs.shape[1]
        return ends.ravel()

    @property
    def tables(self) -> tuple[np.ndarray, ...]:
        return self.table, self.map.blocks.table, self.map.table

    @property
    def kind(self) -> tuple[int, ...]:
        return self.map.halvings

    def __reduce__(self) -> tuple[Any, ...]:
        return Legend, (self.map, self.values)
