"""Opening a table as people have it: text, Parquet, xlsx or a DataFrame."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa

from metapop.readers.cells import Column
from metapop.readers.given import Given
from metapop.readers.headings import MOST_ROWS_ABOVE, ROWS_BELOW, Row, candidates, is_footnote, width_of
from metapop.readers.names import tidy
from metapop.readers.sheet import Sheet
from metapop.readers.text_files import (
    MAX_TABLE_BYTES,
    Unreadable,
    check_cells,
    check_rows,
    decode,
    unless_damaged,
)
from metapop.readers.text_tables import read_text

PARQUET, XLSX = b"PAR1", b"PK\x03\x04"


def open_sheet(data: bytes | Given, names: Sequence[str]) -> Sheet:
    """`names` help to find the headings. What stands above those is a title. Empty rows are left out."""
    if isinstance(data, Given) or data.startswith(PARQUET):
        sheet = _from_frame(data.table()) if isinstance(data, Given) else _from_parquet(data)
    else:
        sheet = _from_workbook(data, names) if data.startswith(XLSX) else read_text(text_of(data), names)
    filled = reduce(np.logical_or, (column.is_filled for column in sheet.columns), np.zeros(len(sheet), bool))
    check_rows(int(filled.sum()))
    return _without_footnotes(sheet.only(filled))


def _without_footnotes(sheet: Sheet) -> Sheet:
    end = len(sheet)
    while end > max(1, len(sheet) - MOST_ROWS_ABOVE):
        cells = [cell for column in sheet.columns if (cell := column.shown(end - 1))]
        if len(cells) > 1 or not is_footnote(cells[0]):
            break
        end -= 1
    if end < len(sheet):
        sheet.notes.append(f"from {sheet.place(end)} on it has only text, which was left out as a footnote")
    return sheet.only(np.arange(len(sheet)) < end)


def text_of(data: bytes) -> str:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise Unreadable("is an old or locked Excel file; save it as xlsx or CSV")
    return decode(data)[0]


def _from_frame(frame: Any) -> Sheet:
    def column(cells: Any) -> Column:
        try:
            return Column.of_array(pa.array(cells, from_pandas=True))
        except (pa.ArrowException, OverflowError):  # Cells of several types.
            return Column.of(cells.astype(object).where(cells.notna(), None).tolist())

    check_rows(len(frame))
    index = [frame.index.get_level_values(k).to_series() for k in range(frame.index.nlevels)]
    # An index that repeats a column adds nothing.
    named = [(cells.name, cells) for cells in index if cells.name is None or cells.name not in frame.columns]
    named += frame.items()
    return Sheet(
        [tidy(name) for name, _ in named], [column(cells) for _, cells in named], 1 + np.arange(len(frame))
    )


def _from_parquet(data: bytes) -> Sheet:
    import pyarrow.parquet

    with unless_damaged():
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        check_rows(file.metadata.num_rows)
        table = file.read()
        # What pandas calls an index with no name.
        headings = ["" if name.startswith("__index_level_") else tidy(name) for name in table.column_names]
        return Sheet(headings, list(map(Column.of_array, table.columns)), 1 + np.arange(table.num_rows))


@contextmanager
def pages_of(data: bytes) -> Iterator[list[Any]]:
    import openpyxl

    # The warnings are about styles and extensions, which do not matter here.
    with unless_damaged("is damaged, or not xlsx"), warnings.catch_warnings(action="ignore"):
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_TABLE_BYTES:
            raise Unreadable("is too large once unpacked; save it as CSV or Parquet")
        pages = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        for page in pages:
            page.reset_dimensions()
        yield pages


def rows_of(page: Any, last: int | None = None) -> Iterator[Row]:
    """Those that are not empty."""
    return (row for row in enumerate(page.iter_rows(max_row=last, values_only=True), 1) if width_of(row[1]))


def _from_workbook(data: bytes, names: Sequence[str]) -> Sheet:
    with pages_of(data) as pages:
        tops = ((list(rows_of(page, MOST_ROWS_ABOVE + ROWS_BELOW)), page) for page in pages)
        found = [(best, page) for top, page in tops if (best := max(candidates(top, names), default=None))]
        if not found:
            return Sheet([], [], np.arange(0))
        best, page = max(found, key=lambda entry: entry[0][:3])
        rivals = [other.title for candidate, other in found if candidate[:3] == best[:3]]
        if len(rivals) > 1 and best.names > 1:
            raise Unreadable(f"the sheets {' and '.join(rivals)} each have these columns; keep one")
        rows = (row for row in rows_of(page) if row[0] >= best.number)
        headings = list(map(tidy, next(rows)[1]))
        width = width_of(headings)
        body = [(number, cells[:width]) for number, cells in rows]
    check_cells(len(body) * width)
    columns = [Column.of([cells[k] if k < len(cells) else None for _, cells in body]) for k in range(width)]
    notes = [f"of the sheets {' and '.join(rivals)}, the first was read"] * (len(rivals) > 1)
    lines = np.array([number for number, _ in body], int)
    return Sheet(headings[:width], columns, lines, heading_line=best.number, notes=notes)
