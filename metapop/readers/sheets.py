"""A text file or a workbook as rows of cells, with no regard to what they mean."""

import csv
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from metapop.readers.decimals import as_text
from metapop.readers.text_files import MAX_TABLE_BYTES, Unreadable, decode, lines_of, unless_damaged

# The number of a line or row, and its cells.
Row = tuple[int, list[str]]
SEPARATORS = "\t;|, "


class Sheet(NamedTuple):
    """A sheet of a workbook, or a text as one separator splits it. Empty rows are left out."""

    rows: Callable[[], Iterator[Row]]
    title: str = ""
    separator: str = ""
    text: bytes = b""

    @property
    def unit(self) -> str:
        return "line" if self.separator else "row"

    @property
    def usual_mark(self) -> str:
        return "," if self.separator == ";" else "."

    def top(self, count: int) -> list[Row]:
        return list(islice(self.rows(), count))

    def is_quoted(self, line: int) -> bool:
        return next(islice(lines_of(self.text), line - 1, None), "").lstrip().startswith('"')


def sheets_of(data: bytes) -> list[Sheet]:
    """Return the visible sheets of a workbook, or a text as each separator splits it."""
    if data.startswith(b"PK\x03\x04"):
        return _visible_sheets(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise Unreadable("is an old or locked Excel file; save it as xlsx or CSV")
    text = decode(data)[0].encode()
    return [Sheet(partial(_split, text, separator), "", separator, text) for separator in SEPARATORS]


def width_of(cells: Sequence[str]) -> int:
    """Count the cells up to the last that is filled."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1].strip()), 0)


def best_of(scores: list[Any], sheets: list[Sheet], what: str) -> int:
    """Return the sheet with the highest score. Of separators the first will do, and of sheets none."""
    best = [k for k, score in enumerate(scores) if score == max(scores)]
    if len(best) > 1 and not sheets[0].separator:
        titles = " and ".join(sheets[k].title for k in best)[:200]
        raise Unreadable(f"the sheets {titles} could each hold {what}; hide or remove all but one")
    return best[0]


def _split(text: bytes, separator: str) -> Iterator[Row]:
    lines = lines_of(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("# ") + "\n" for line in lines)
    # A cell may hold a polygon's outline.
    csv.field_size_limit(max(csv.field_size_limit(), MAX_TABLE_BYTES))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, cells) for cells in reader if "".join(cells).strip())


def _visible_sheets(data: bytes) -> list[Sheet]:
    import openpyxl

    # The warnings are about styles and extensions, which do not matter here.
    with unless_damaged("is damaged, or not xlsx"), warnings.catch_warnings(action="ignore"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) > MAX_TABLE_BYTES:
            raise Unreadable("is too large once unpacked; save it as CSV or Parquet")
        typed, stored = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only).worksheets
            for only in (False, True)
        )
        # XlsxWriter stores 0 for a formula, and asks whoever opens the file to work it out.
        settings = b"".join(archive.read(name) for name in archive.namelist() if "workbook" in name)
        unstored = (None, 0) if b'fullCalcOnLoad="1"' in settings else (None,)
    pairs = [pair for pair in zip(typed, stored, strict=True) if pair[0].sheet_state == "visible"]
    if not pairs:
        raise Unreadable("has no visible sheet of cells; unhide the one to read")
    return [Sheet(partial(_cells, sheet, values, unstored), sheet.title) for sheet, values in pairs]


def _cells(typed: Any, stored: Any, unstored: tuple[int | None, ...]) -> Iterator[Row]:
    """Yield rows. A formula gives its stored value, or stays, so that it is not taken for an empty cell."""
    typed.reset_dimensions()
    stored.reset_dimensions()
    rows, results = enumerate(typed.iter_rows(), 1), enumerate(stored.iter_rows(), 1)
    while True:
        with unless_damaged("is damaged, or not xlsx"), warnings.catch_warnings(action="ignore"):
            number, row = next(rows, (0, ()))
            values = [cell.value for cell in row]
            if formulas := [k for k, cell in enumerate(row) if cell.data_type == "f"]:
                found = next(cells for other, cells in results if other == number)
                for k in formulas:
                    is_stored = found[k].value not in unstored or found[k].data_type in ("str", "b")
                    values[k] = found[k].value if is_stored else getattr(values[k], "text", values[k])
        if not number:
            return
        if any(cells := list(map(as_text, values))):
            yield number, cells
