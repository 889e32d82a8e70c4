"""A table with headings, as people save it: text with any common separator, Parquet or xlsx."""

import csv
import io
import unicodedata
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from metapop.readers.decimals import to_numbers
from metapop.readers.text_files import Unreadable, decode

MAX_TABLE_BYTES = 10**9
MAX_ROWS = 30_000_000
_SEPARATORS = ",;\t| "
_MOST_LINES_ABOVE_HEADINGS = 100
_SAMPLE_ROWS = 2000

# A line's or a row's number, and its cells.
Row = tuple[int, Sequence[Any]]


def _tidy(heading: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", str("" if heading is None else heading)).lstrip("#").split())


def _loose(heading: Any) -> str:
    return _tidy(heading).casefold()


def _is_filled(cells: Sequence[Any]) -> bool:
    return any(cell is not None and str(cell).strip() for cell in cells)


def _matches(cells: Iterable[Any], names: Sequence[str]) -> int:
    return len(set(map(_loose, cells)) & set(map(_loose, names)))


class Sheet(ABC):
    headings: list[str]
    _unit = "row"
    _usual_mark = "."

    @abstractmethod
    def _rows(self) -> Iterator[Row]:
        """Those below the headings that are not empty."""

    def _at_once(self, columns: Sequence[int], mark: str) -> list[np.ndarray] | None:
        """The columns of a large table, if it is plain enough for a quick reader."""
        return None

    def find(self, name: str, others: Sequence[str] = ()) -> int | None:
        """The column of this name. Letter case counts only where it tells columns, or `others`, apart."""
        found = [k for k, heading in enumerate(self.headings) if heading == _tidy(name)]
        if not found and not any(other != name and _loose(other) == _loose(name) for other in others):
            found = [k for k, heading in enumerate(self.headings) if _loose(heading) == _loose(name)]
        if len(found) > 1:
            raise Unreadable(f'two columns named "{name}"; rename or remove one')
        return found[0] if found else None

    def require(self, names: Sequence[str]) -> list[int]:
        columns = {name: self.find(name, names) for name in names}
        if lacking := [f'"{name}"' for name, column in columns.items() if column is None]:
            found = ", ".join(self.headings)[:200] or "none"
            raise Unreadable(
                f"no column named {' or '.join(lacking)}, among {found}; head one with each name"
            )
        return [column for column in columns.values() if column is not None]

    def place(self, row: int | np.integer) -> str:
        return f"{self._unit} {next(islice(self._rows(), int(row), None))[0]}"

    def numbers(self, columns: Sequence[int], may_be_missing: Sequence[bool]) -> np.ndarray:
        """By (column, row), with NaN for a missing value."""

        def one_by_one(most: int) -> tuple[np.ndarray, str]:
            rows = (
                (f"{self._unit} {n}", [cells[k] for k in columns]) for n, cells in islice(self._rows(), most)
            )
            return to_numbers(rows, [self.headings[k] for k in columns], may_be_missing, self._usual_mark)

        values = None
        # Whatever is amiss, the slow reader says what and where.
        with suppress(Unreadable, ValueError, NotImplementedError):
            sample, mark = one_by_one(_SAMPLE_ROWS)
            if sample.shape[1] == _SAMPLE_ROWS and (found := self._at_once(columns, mark)):
                quick = np.array(found, float)
                is_sound = np.isfinite(quick) | (np.isnan(quick) & np.array(may_be_missing)[:, None])
                values = quick if is_sound.all() else None
        values = one_by_one(MAX_ROWS + 1)[0] if values is None else values
        if not 0 < values.shape[1] <= MAX_ROWS:
            raise Unreadable(f"has {'too many' if values.size else 'no'} rows; give 1 to {MAX_ROWS:,}")
        return values


def open_sheet(data: bytes, names: Sequence[str]) -> Sheet:
    """The headings are the row that has most of `names`. What stands above it is a title."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise Unreadable("is an old or locked Excel file; save it as xlsx or CSV")
    if not data.startswith((b"PAR1", b"PK\x03\x04")):
        return _Text(decode(data)[0], names)
    try:
        return _Parquet(data) if data.startswith(b"PAR1") else _Workbook(data, names)
    except Unreadable:
        raise
    except Exception as error:  # These libraries raise nearly anything on a damaged file.
        raise Unreadable(f"is damaged, or neither Parquet nor xlsx ({error}); save it again") from None


class _Text(Sheet):
    _unit = "line"

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self._text, top = text, text[:1_000_000].split("\n")[:_MOST_LINES_ABOVE_HEADINGS]
        candidates = []
        cells: list[str]
        for separator in _SEPARATORS:
            for number, line in enumerate(top, 1):
                with suppress(csv.Error):
                    cells = next(self._reader([line.lstrip("# ")], separator), [])
                    candidates.append((_matches(cells, names), _is_filled(cells), number, separator, cells))
        # A title may name the columns too, so a tie goes to the lower line, then to the commoner separator.
        *_, self._heading_line, self._separator, cells = max(
            candidates, key=lambda c: (*c[:2], c[2] if c[0] else -c[2]), default=(0, 1, ",", [])
        )
        self.headings = list(map(_tidy, cells))
        self._usual_mark = "," if self._separator == ";" else "."

    @staticmethod
    def _reader(lines: Iterable[str], separator: str) -> Any:
        if separator == " ":
            lines = (line.strip().replace("\t", " ") for line in lines)
        return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=False)

    def _lines(self) -> Iterator[str]:
        start = 0
        while start < len(self._text):
            end = self._text.find("\n", start) + 1 or len(self._text)
            yield self._text[start:end]
            start = end

    def _rows(self) -> Iterator[Row]:
        reader = self._reader(islice(self._lines(), self._heading_line, None), self._separator)
        width = max((k for k, heading in enumerate(self.headings, 1) if heading), default=0)
        try:
            for cells in filter(_is_filled, reader):
                line = self._heading_line + reader.line_num
                if len(cells) < width or _is_filled(cells[len(self.headings) :]):
                    remedy = "give one cell to each, and write decimals with a point"
                    raise Unreadable(f"line {line} has {len(cells)} cells under {width} headings; {remedy}")
                if any(cell.count("\n") and self._separator in cell.partition("\n")[2] for cell in cells):
                    raise Unreadable(f"line {line} ends a quoted cell that swallows rows; close its quote")
                yield line, cells
        except csv.Error as error:
            raise Unreadable(
                f"line {self._heading_line + reader.line_num}: {error}; close its quote"
            ) from None

    def _at_once(self, columns: Sequence[int], mark: str) -> list[np.ndarray] | None:
        import pyarrow
        import pyarrow.csv

        if self._text.count('"') % 2:
            return None
        names = [str(k) for k in range(len(self.headings))]
        wanted = [names[k] for k in columns]
        table = pyarrow.csv.read_csv(
            io.BytesIO(self._text.encode()),
            pyarrow.csv.ReadOptions(skip_rows=self._heading_line, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=self._separator),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pyarrow.float64()),
                include_columns=wanted,
                decimal_point=mark,
            ),
        )
        return [column.to_numpy() for column in table.columns]


class _Parquet(Sheet):
    def __init__(self, data: bytes) -> None:
        import pyarrow.parquet

        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        if file.metadata.num_rows > MAX_ROWS:
            raise Unreadable(f"has too many rows; give 1 to {MAX_ROWS:,}")
        self._table = file.read()
        self.headings = list(map(_tidy, self._table.column_names))

    def _rows(self) -> Iterator[Row]:
        batches = self._table.to_batches(_SAMPLE_ROWS)
        rows = (row for batch in batches for row in zip(*(c.to_pylist() for c in batch.columns), strict=True))
        return (row for row in enumerate(rows, 1) if _is_filled(row[1]))

    def _at_once(self, columns: Sequence[int], mark: str) -> list[np.ndarray] | None:
        found = [self._table.column(k).to_numpy() for k in columns]
        return found if all(column.dtype.kind in "iuf" for column in found) else None


class _Workbook(Sheet):
    def __init__(self, data: bytes, names: Sequence[str]) -> None:
        import zipfile

        import openpyxl

        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_TABLE_BYTES:
            raise Unreadable("is too large once unpacked; save it as CSV or Parquet")
        # About styles and extensions, which do not matter here.
        with warnings.catch_warnings(action="ignore"):
            found = []
            for page in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                page.reset_dimensions()
                top = list(page.iter_rows(max_row=_MOST_LINES_ABOVE_HEADINGS, values_only=True)) or [()]
                found.append((*max((_matches(row, names), n) for n, row in enumerate(top, 1)), page))
            matches, number, page = max(found, key=lambda entry: entry[0])
            if matches > 1 and len(rivals := [entry[2].title for entry in found if entry[0] == matches]) > 1:
                raise Unreadable(f"the sheets {' and '.join(rivals)} each have these columns; keep one")
            headings, *self._body = list(
                page.iter_rows(min_row=number if matches else 1, values_only=True)
            ) or [()]
        self.headings, self._first_row = list(map(_tidy, headings)), number + 1

    def _rows(self) -> Iterator[Row]:
        padding = [None] * len(self.headings)
        return (
            (n, [*cells, *padding])
            for n, cells in enumerate(self._body, self._first_row)
            if _is_filled(cells)
        )
