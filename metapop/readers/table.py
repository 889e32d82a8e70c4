"""A table with headings, whatever it was read from."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from metapop.readers.decimals import MARKS, PERCENT_SIGN, is_number, marks_shown, readings
from metapop.readers.names import find
from metapop.readers.text_files import Unreadable

TEXT = pa.large_string()
UNSTORED = "a formula with no stored value; open the workbook in a spreadsheet program, and save it"


@dataclass(frozen=True)
class Table:
    """Methods take a column by its position, which `find` and `require` give."""

    headings: list[str]
    # Each is text or float64. A null stands where a line stopped short, or where a number is missing.
    columns: list[pa.Array]
    # The number of each line or row, as `unit` says, and that of the headings.
    lines: np.ndarray
    unit: str = "row"
    heading_line: int = 0
    usual_mark: str = "."
    # How it was read, where that may be unexpected.
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, name: str, others: Collection[str] = ()) -> int | None:
        return find(self.headings, name, others)

    def require(self, names: Sequence[str], others: Collection[str] = (), remedy: str = "") -> list[int]:
        columns = {name: self.find(name, [*names, *others]) for name in names}
        if lacking := [name for name, column in columns.items() if column is None]:
            raise self.lacks(lacking, remedy)
        return [column for column in columns.values() if column is not None]

    def lacks(self, names: Sequence[str], other_remedy: str = "") -> Unreadable:
        wanted, found = " or ".join(f'"{name}"' for name in names), ", ".join(filter(None, self.headings))
        remedy = f"head one with each name{other_remedy}"
        return Unreadable(f"no column named {wanted}, among {found[:200] or 'none'}; {remedy}")

    def only(self, keep: np.ndarray) -> "Table":
        if keep.all():
            return self
        return replace(self, columns=[cells.filter(keep) for cells in self.columns], lines=self.lines[keep])

    def place(self, row: int | np.integer) -> str:
        return f"{self.unit} {self.lines[row]}"

    def text(self, k: int) -> pa.Array:
        return self.columns[k].cast(TEXT).fill_null("")

    def cell(self, k: int, row: int | np.integer) -> str:
        return self.columns[k].slice(int(row), 1).cast(TEXT)[0].as_py() or ""

    def fault(self, k: int, wrong: np.ndarray, remedy: str) -> Unreadable:
        """Return the error for the first cell that is `wrong`."""
        return Unreadable(f"{self._described(k, int(wrong.argmax()))}{remedy}")

    def matches(self, k: int, pattern: str) -> np.ndarray:
        """Return which cells are this text and no more, in any letter case."""
        found = pc.match_substring_regex(self.text(k), f"^(?:{pattern})$", ignore_case=True)
        return found.to_numpy(zero_copy_only=False)

    def ends_with(self, k: int, sign: str) -> np.ndarray:
        if self.columns[k].type != TEXT:
            return np.zeros(len(self), bool)
        return pc.ends_with(self.text(k), sign).to_numpy(zero_copy_only=False)

    def labels(self, k: int) -> np.ndarray:
        """Return a code for each cell, counting from 0. Letter case and spacing make no difference."""
        found = self.text(k).dictionary_encode()
        words = pc.replace_substring_regex(pc.utf8_normalize(found.dictionary, "NFKC"), r"\s+", " ")
        return pc.utf8_lower(words).dictionary_encode().indices.to_numpy()[found.indices.to_numpy()]

    def is_numeric(self, k: int) -> bool:
        """Return whether most of its first filled cells are numbers."""
        cells = [cell for cell in self.columns[k][:1000].cast(TEXT).to_pylist() if cell]
        return 2 * sum(map(is_number, cells)) > len(cells)

    def numbers(self, k: int, missing: Collection[str] = (), percent: bool = False) -> np.ndarray:
        """Return a column of numbers, with NaN for the `missing` words. `percent` allows that sign."""
        if not len(self):
            raise Unreadable("has no rows; give at least one below the headings")
        wrong = np.isnan(values := self.numbers_or_nan(k, percent))
        if wrong.any() and missing:
            cells = self.columns[k] if self.columns[k].type == TEXT else self.text(k)
            words = pa.array([word.lower() for word in missing], TEXT)
            wrong &= ~pc.is_in(pc.utf8_lower(cells), words).to_numpy(zero_copy_only=False)
        if not wrong.any():
            return values
        if (cell := self.cell(k, wrong.argmax())).startswith("="):
            raise self.fault(k, wrong, f", {UNSTORED}")
        raise self.fault(k, wrong, "; write a plain number, with no unit" if cell else "; write a number")

    def numbers_or_nan(self, k: int, percent: bool = False) -> np.ndarray:
        found = self._readings(k, percent)
        values = np.where(np.isnan(found["."]), found[","], found["."])
        if not (two_ways := np.abs(found["."] - found[","]) > 0).any():
            return values
        # A cell such as 1,250 takes the decimal mark that its column shows, or else the table.
        shown = (own := marks_shown(found)) or self._marks_shown
        mark, other = (".", ",") if (min(shown) if len(shown) == 1 else self.usual_mark) == "." else ",."
        grouped = two_ways & (np.abs(found[mark]) > np.abs(found[other]))
        # Coordinates with points are too often pasted beside shares with commas, so those settle nothing.
        is_settled = (
            own == {mark} or shown == {self.usual_mark} == {"."} or (shown == {mark} and self._is_grouped)
        )
        if grouped.any() and not is_settled:
            remedy = f"write decimals with a {MARKS[mark]}, and no grouping"
            raise self.fault(k, grouped, f", whose {MARKS[other]} may mark decimals or thousands; {remedy}")
        if grouped.any():
            first = self._described(k, int(grouped.argmax()))
            self.notes.append(f"{first}, and was read as thousands, since other cells show the decimal mark")
        return np.where(two_ways, found[mark], values)

    def check_no_thousands(self, k: int) -> None:
        """Refuse a count such as 1.200 that was read as decimals, unless its column shows that mark."""
        found = self._readings(k)
        as_decimals = self.numbers_or_nan(k) < np.maximum(found["."], found[","])
        if as_decimals.any() and not marks_shown(found):
            remedy = "write it with no grouping, or with four decimals"
            raise self.fault(k, as_decimals, f", which may be thousands; {remedy}")

    @cached_property
    def _marks_shown(self) -> set[str]:
        texts = (k for k, cells in enumerate(self.columns) if cells.type == TEXT and self.is_numeric(k))
        return {mark for k in texts for mark in marks_shown(self._readings(k, percent=True))}

    @cached_property
    def _is_grouped(self) -> bool:
        """Return whether some number is like 1.250,5."""
        return any(
            self.matches(k, r"-?[0-9]{1,3}[.,][0-9]{3}[.,][0-9.,]+").any() for k in range(len(self.columns))
        )

    def _readings(self, k: int, percent: bool = False) -> dict[str, np.ndarray]:
        if (cells := self.columns[k]).type != TEXT:
            values = cells.to_numpy(zero_copy_only=False)
            return dict.fromkeys(MARKS, np.where(np.isfinite(values), values, np.nan))
        has_sign = percent and self.ends_with(k, "%").any()
        return readings(pc.replace_substring_regex(cells, PERCENT_SIGN, "") if has_sign else cells)

    def _described(self, k: int, row: int) -> str:
        shown = f'"{cell[:40]}"' if (cell := self.cell(k, row)) else "empty"
        return f"{self.place(row)}: {self.headings[k] or f'column {k + 1}'} is {shown}"


def groups(keys: Sequence[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a code for each of `count` rows, equal where all keys are, and the first row of each code."""
    import pandas as pd

    codes = np.zeros(count, int)
    for key in keys:
        own, found = pd.factorize(key, use_na_sentinel=False)
        codes = pd.factorize(codes * len(found) + own)[0]
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def first_repeat(keys: Sequence[np.ndarray], count: int) -> list[int]:
    """Return the first row that agrees with an earlier one in all keys, after that one; or none."""
    codes, firsts = groups(keys, count)
    return [
        int(k)
        for row in np.flatnonzero(firsts[codes] != np.arange(count))[:1]
        for k in (firsts[codes[row]], row)
    ]
