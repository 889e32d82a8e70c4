"""A table as text, with any common separator."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from metapop.readers.cells import TEXT, Column
from metapop.readers.decimals import is_number
from metapop.readers.headings import MOST_ROWS_ABOVE, ROWS_BELOW, Row, candidates, is_footnote, width_of
from metapop.readers.names import tidy
from metapop.readers.sheet import Sheet
from metapop.readers.text_files import Unreadable, check_rows, lines_of

SEPARATORS = ",;\t| "
_CELLS_A_BATCH = 200_000


def usual_mark(separator: str) -> str:
    return "," if separator == ";" else "."


def top_rows(text: str, separator: str, count: int) -> list[Row]:
    """The first lines that are not empty, each read alone, so that a stray quote spoils no other."""
    rows: list[Row] = []
    budget = 4_000_000
    for number, line in enumerate(islice(lines_of(text), count), 1):
        if (budget := budget - len(line)) < 0:
            break
        with suppress(csv.Error):
            cells: list[str] = next(_reader([line.lstrip("# ")], separator), [])
            if width_of(cells):
                rows.append((number, cells))
    return rows


def read_text(text: str, names: Sequence[str]) -> Sheet:
    tops = {separator: top_rows(text, separator, MOST_ROWS_ABOVE + ROWS_BELOW) for separator in SEPARATORS}
    found = [
        (candidate, separator)
        for separator, top in tops.items()
        for candidate in candidates(top, names, separator)
    ]
    if not found:
        return Sheet([], [], np.arange(0))
    # A tie goes to the commoner separator.
    best, separator = max(found, key=lambda entry: entry[0])
    cells, *below = (cells for number, cells in tops[separator] if number >= best.number)
    body, notes = text[sum(map(len, islice(lines_of(text), best.number))) :], []
    if (
        below
        and width_of(below[0]) == len(cells) + 1
        and _starts_with_row_names(cells, below, body, separator)
    ):
        if is_number(below[0][0]) and not body.lstrip().startswith('"') and not is_number(cells[-1]):
            notes.append(
                "rows have one cell more than the headings, so the first was read as a row name, "
                "as R writes it"
            )
        cells = ["", *cells]
    headings = list(map(tidy, cells))
    columns, lines = _at_once(body, separator, headings, best.number) or _one_by_one(
        body, separator, headings, best.number
    )
    return Sheet(headings[: len(columns)], columns, lines, "line", best.number, usual_mark(separator), notes)


def _starts_with_row_names(
    headings: Sequence[str], rows: Sequence[Sequence[str]], body: str, separator: str
) -> bool:
    """A decimal comma, or a last column with no heading, makes a row one cell too long as well."""
    names = [row[0] for row in rows]
    if body.lstrip().startswith('"') or not is_number(names[0]) or all(map(is_number, headings)):
        return True
    if not all(re.fullmatch("[0-9]{1,18}", name) for name in names):
        return False
    steps = np.diff([0, *map(int, names)])
    counts_from_one, has_several = (steps == 1).all(), len(names) > 2
    if separator == ",":
        return bool(counts_from_one and has_several)
    return bool(counts_from_one or (has_several and (steps > 0).all()))


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=False)


def _at_once(
    body: str, separator: str, headings: list[str], above: int
) -> tuple[list[Column], np.ndarray] | None:
    """If it is plain enough for a quick reader. Whatever is amiss, the slow one says what and where."""
    irregular = (
        ("  ", "\t", "\n ", " \n") if separator == " " else (f'{separator} "', f"{separator}  ", '\n "')
    )
    if not (width := width_of(headings)) or body.count('"') % 2 or any(part in body for part in irregular):
        return None
    count, names = body.count("\n") + (not body.endswith("\n")), [str(k) for k in range(len(headings))]
    try:
        table = pyarrow.csv.read_csv(
            io.BytesIO(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names, block_size=max(2**20, 4096 * len(names))),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT)),
        )
    except pa.ArrowException:
        return None
    if table.num_rows != count or body.startswith(" "):
        return None
    return [Column.of_array(column) for column in table.columns[:width]], above + 1 + np.arange(count)


def _one_by_one(
    body: str, separator: str, headings: list[str], above: int
) -> tuple[list[Column], np.ndarray]:
    width, rows = width_of(headings), _checked_rows(body, separator, headings, above)
    parts, lines = [[Column.of([])] for _ in range(width)], [np.arange(0)]
    while batch := list(islice(rows, max(100, _CELLS_A_BATCH // (width + 1)))):
        lines.append(np.array([number for number, _ in batch]))
        check_rows(sum(map(len, lines)))
        for k, part in enumerate(parts):
            part.append(Column.of_array(pa.array([cells[k] for _, cells in batch], TEXT)))
    return list(map(Column.joined, parts)), np.concatenate(lines)


def _checked_rows(body: str, separator: str, headings: list[str], above: int) -> Iterator[Row]:
    reader, width = _reader(lines_of(body), separator), width_of(headings)
    try:
        for cells in reader:
            if not (whole := "".join(cells)).strip():
                continue
            line = above + reader.line_num
            cells += [""] * (width - 1) * (len(cells) == 1 and is_footnote(whole))
            if len(cells) < width or width_of(cells[len(headings) :]):
                remedy = "give one cell to each, and write decimals with a point"
                raise Unreadable(f"line {line} has {len(cells)} cells under {width} headings; {remedy}")
            if "\n" in whole and any(separator in cell.partition("\n")[2] for cell in cells):
                raise Unreadable(f"line {line} ends a quoted cell that swallows rows; close its quote")
            yield line, cells
    except csv.Error as error:
        raise Unreadable(f"line {above + reader.line_num}: {error}; close its quote") from None
