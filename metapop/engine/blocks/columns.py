"""Listing some columns of a table, and copying them out and back."""

import numpy as np

from metapop.engine.blocks.job import SPARE_COLUMNS
from metapop.vector.compiler import inlined, unsigned_range
from metapop.vector.primitives import bits_set, mark_below, trailing_zeros


@inlined
def list_below(row: np.ndarray, limit: float, count: int, words: np.ndarray, columns: np.ndarray) -> int:
    """List which of the first `count` entries are below the limit, and return how many.

    `words` are scratch.
    """
    mark_below(count, row, limit, words)
    return list_marked(words, count, columns)


@inlined
def list_marked(words: np.ndarray, count: int, columns: np.ndarray) -> int:
    """List the columns whose bits are set, and return how many."""
    found = 0
    for index in unsigned_range(0, (count + 63) // 64):
        first = 64 * np.int64(index)
        word = words[index] if count - first >= 64 else words[index] & ~(-1 << (count - first))
        place, found = found, found + bits_set(word)
        # A few at a time, needed or not, since a loop of random length stalls the processor.
        while True:
            for _ in range(SPARE_COLUMNS):
                columns[np.uint64(place)] = first + trailing_zeros(word)
                word, place = word & (word - 1), place + 1
            if not word:
                break
    return found


@inlined
def gather(target: np.ndarray, source: np.ndarray, columns: np.ndarray, count: int) -> None:
    for k in unsigned_range(0, count):
        target[k] = source[columns[k]]


@inlined
def scatter(target: np.ndarray, source: np.ndarray, columns: np.ndarray, count: int) -> None:
    for k in unsigned_range(0, count):
        target[columns[k]] = source[k]


@inlined
def copy_column(target: np.ndarray, into: int, source: np.ndarray, out_of: int, first: int, end: int) -> None:
    for row in unsigned_range(first, end):
        target[row, np.uint64(into)] = source[row, np.uint64(out_of)]
