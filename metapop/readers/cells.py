"""A column of a table's cells, as text or as stored numbers."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

TEXT = pa.large_string()


class Column(NamedTuple):
    # Each cell is in one of the two, and is NaN or "" in the other.
    numbers: np.ndarray
    text: pa.Array

    @classmethod
    def of(cls, cells: Sequence[Any]) -> "Column":
        numbers = [cell if _is_stored_number(cell) else math.nan for cell in cells]
        text = ["" if cell is None or _is_stored_number(cell) else str(cell).strip() for cell in cells]
        return cls(np.array(numbers, float), pa.array(text, TEXT))

    @classmethod
    def of_numbers(cls, numbers: np.ndarray) -> "Column":
        return cls(numbers.astype(float, copy=False), pa.repeat(pa.scalar("", TEXT), len(numbers)))

    @classmethod
    def of_array(cls, cells: pa.Array | pa.ChunkedArray) -> "Column":
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            return cls.of_numbers(cells.to_numpy(zero_copy_only=False))
        if pa.types.is_dictionary(cells.type):
            return cls.of_array(cells.cast(cells.type.value_type))
        try:
            text = pc.utf8_trim_whitespace(cells.cast(TEXT)).fill_null("")
        except pa.ArrowException:  # A geometry or a list, which nothing here reads.
            text = pa.repeat(pa.scalar("...", TEXT), len(cells))
        whole = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
        return cls(np.broadcast_to(math.nan, len(cells)), whole)

    @classmethod
    def joined(cls, parts: Iterable["Column"]) -> "Column":
        numbers, text = zip(*parts, strict=True)
        return cls(np.concatenate(numbers), pa.concat_arrays(text))

    @property
    def is_filled(self) -> np.ndarray:
        return ~np.isnan(self.numbers) | as_mask(pc.not_equal(self.text, ""))

    @property
    def is_numeric(self) -> bool:
        """By its first cells."""
        first = self.take(np.flatnonzero(self.is_filled)[:1000])
        return bool((~np.isnan(first.numbers) | first.matches("[-+−]?[.,]?[0-9][-+0-9.,eE%' ]*")).any())

    def matches(self, pattern: str) -> np.ndarray:
        """Which cells are this text and no more, in any letter case."""
        return as_mask(pc.match_substring_regex(self.text, f"^(?:{pattern})$", ignore_case=True))

    def shown(self, row: int | np.integer) -> str:
        return self.text[int(row)].as_py() or (
            "" if np.isnan(self.numbers[row]) else f"{self.numbers[row]:.15g}"
        )

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """A code per cell, equal where cells are; and the first row of each code."""
        return groups([self.numbers, self.text.dictionary_encode().indices.to_numpy()])

    def take(self, rows: np.ndarray) -> "Column":
        return Column(self.numbers[rows], self.text.take(rows))


def as_mask(found: pa.Array | pa.ChunkedArray) -> np.ndarray:
    return found.to_numpy(zero_copy_only=False)


def groups(keys: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A code per row, equal where all keys are, in order of appearance; and the first row of each code."""
    import pandas as pd

    codes = np.zeros(len(keys[0]), int)
    for key in keys:
        own, found = pd.factorize(key, use_na_sentinel=False)
        codes = pd.factorize(codes * len(found) + own)[0]
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def _is_stored_number(cell: Any) -> bool:
    return isinstance(cell, float) or (type(cell) is int and abs(cell) < 1e300)
