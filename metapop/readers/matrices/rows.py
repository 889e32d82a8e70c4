"""All rows of a small table, with no regard to headings."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

from metapop.readers.cells import Column
from metapop.readers.decimals import is_number
from metapop.readers.given import Given
from metapop.readers.headings import Row, is_filled, width_of
from metapop.readers.names import which
from metapop.readers.tables import PARQUET, XLSX, open_sheet, pages_of, rows_of, text_of
from metapop.readers.text_files import Unreadable
from metapop.readers.text_tables import SEPARATORS, top_rows, usual_mark

_MOST_ROWS = 500


def rows_in(data: bytes | Given, names: Sequence[str]) -> tuple[list[Row], str, str]:
    """With what a row is called, and the usual decimal mark."""

    def named(rows: list[Row]) -> int:
        return len(
            {which(cell, names) for _, cells in rows for cell in cells[:100] if is_filled(cell)} - {-1}
        )

    if isinstance(data, Given) or data.startswith(PARQUET):
        sheet = open_sheet(data, names)
        columns = range(len(sheet.columns))
        body = [
            (int(line), [_cell(sheet.columns[k], row) for k in columns])
            for row, line in enumerate(sheet.lines[:_MOST_ROWS])
        ]
        return [(0, [sheet.headings[k] for k in columns]), *body], "row", "."
    if data.startswith(XLSX):
        with pages_of(data) as pages:
            found = [
                (rows, page.title) for page in pages if (rows := list(islice(rows_of(page), _MOST_ROWS)))
            ]
        most = max((named(rows) for rows, _ in found), default=0)
        if len(best := [entry for entry in found if named(entry[0]) == most]) > 1:
            raise Unreadable(
                f"the sheets {' and '.join(title for _, title in best)} could each hold it; keep one"
            )
        return best[0][0] if best else [], "row", "."

    def likeness(rows: list[Row]) -> tuple[bool, int, float]:
        wide = [
            [cell for cell in cells if is_filled(cell)] for _, cells in rows if width_of(cells) >= len(names)
        ]
        cells = [cell for row in wide[-len(names) :] for cell in row[:100]]
        return len(wide) >= len(names), named(rows), sum(map(is_number, cells)) / max(len(cells), 1)

    text = text_of(data)
    rows, separator = max(
        ((top_rows(text, s, _MOST_ROWS), s) for s in SEPARATORS), key=lambda entry: likeness(entry[0])
    )
    return rows, "line", usual_mark(separator)


def _cell(column: Column, row: int) -> Any:
    return column.text[row].as_py() or (float(column.numbers[row]) if column.shown(row) else None)
