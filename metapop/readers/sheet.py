"""A table with headings, whatever it was read from."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from metapop.readers.cells import Column
from metapop.readers.decimals import Numbers, to_numbers
from metapop.readers.names import find
from metapop.readers.text_files import Unreadable


@dataclass(frozen=True)
class Sheet:
    headings: list[str]
    columns: list[Column]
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
        if lacking := [f'"{name}"' for name, column in columns.items() if column is None]:
            found = ", ".join(filter(None, self.headings))[:200] or "none"
            raise Unreadable(
                f"no column named {' or '.join(lacking)}, among {found}; head one with each name{remedy}"
            )
        return [column for column in columns.values() if column is not None]

    def place(self, row: int | np.integer) -> str:
        return f"{self.unit} {self.lines[row]}"

    def only(self, keep: np.ndarray) -> "Sheet":
        if keep.all():
            return self
        rows = np.flatnonzero(keep)
        return replace(self, columns=[column.take(rows) for column in self.columns], lines=self.lines[rows])

    def numbers(self, columns: Sequence[int], **options: Any) -> Numbers:
        """`options` are those of `to_numbers`."""
        if not len(self):
            raise Unreadable("has no rows; give at least one below the headings")
        found = to_numbers(
            [self.columns[k] for k in columns],
            lambda k, row: f"{self.place(row)}: {self.headings[columns[k]] or f'column {columns[k] + 1}'}",
            self.usual_mark,
            **options,
        )
        if found.thousands:
            self.notes.append(
                f"{found.thousands}, and was read as thousands, since other cells show the decimal mark"
            )
        return found
