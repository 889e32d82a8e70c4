"""Opening a table as people have it: text, xlsx, Parquet or a DataFrame."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from metapop.readers.decimals import as_text, is_number
from metapop.readers.given import Given, is_instance
from metapop.readers.headings import find_headings
from metapop.readers.names import tidy, which
from metapop.readers.sheets import Row, Sheet, sheets_of, width_of
from metapop.readers.table import TEXT, Table
from metapop.readers.text_files import Unreadable, check_cells, check_rows, unless_damaged

_MOST_FOOTNOTES = 100


def open_table(data: bytes | Given, names: Sequence[str], longest_label: int = 0) -> Table:
    """Read a table in any format. `names`, which the caller looks for, show where the headings are.

    Up to `longest_label` words alone in a last row are data, and not a footnote.
    """
    if isinstance(data, Given):
        return _from_frame(data.table())
    if is_parquet(data):
        frame = _frame_in(data)
        del data  # Nothing else holds it, and it may be large.
        return _from_frame(frame)
    sheet, top, has_rivals = find_headings(sheets_of(data), names)
    if not top:
        return Table([], [], np.arange(0))
    # At once, before any row is read. Titles, footnotes and empty lines do not count.
    check_rows(sheet.text.count(b"\n") - sheet.text.count(b"\n\n") - 2 * _MOST_FOOTNOTES)
    (line, headings), notes = top[0], [f"it was read from the sheet {sheet.title}"] * has_rivals
    if _has_row_names(sheet, headings, top[1:4], names):
        headings = ["", *headings]
        if not sheet.is_quoted(top[1][0]) and is_number(top[1][1][0]) and not is_number(headings[-1]):
            notes.append("rows have one cell more than the headings, so the first was read as R's row name")
    lines, rows = _as_arrays(row for row in sheet.rows() if row[0] > line)
    end = len(rows)
    while end > max(1, len(rows) - _MOST_FOOTNOTES) and _is_footnote(rows[end - 1].as_py(), longest_label):
        end -= 1
    if end < len(rows):
        notes.append(f"from {sheet.unit} {lines[end]} on it has only text, which was left out as a footnote")
    columns = _columns(sheet, headings, lines[:end], rows[:end])
    return Table(
        list(map(tidy, headings[: len(columns)])),
        columns,
        lines[:end],
        sheet.unit,
        line,
        sheet.usual_mark,
        notes,
    )


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1") and data.endswith(b"PAR1")


def _has_row_names(sheet: Sheet, headings: list[str], below: list[Row], names: Sequence[str]) -> bool:
    """Detect R's row names, which have no heading. A decimal comma or an unheaded last column looks alike."""
    if not sheet.separator or not below or width_of(first := below[0][1]) != len(headings) + 1:
        return False
    if sheet.is_quoted(below[0][0]) or all(map(is_number, headings)):
        return True
    if not is_number(first[0]):
        return which(headings[0], names) >= 0 or first[0] in headings or not is_number(first[1])
    counted = [int(cells[0]) for _, cells in below if re.fullmatch("[0-9]{1,18}", cells[0])]
    from_one, are_several = counted == list(range(1, len(below) + 1)), len(counted) > 2
    if sheet.separator == ",":
        return from_one and are_several
    return from_one or (are_several and all(a < b for a, b in pairwise(counted)))


def _is_footnote(row: list[str], longest_label: int) -> bool:
    """Detect words alone in a row, or after a sign or a colon. Numbers with another separator are data."""
    cells = [cell.strip() for cell in row if cell.strip()]
    if any(map(is_number, cells)) and len(cells) < 2:
        return False
    if re.match(r"[#*`]|[^\W\d][^,;\t|]*:(?: |$)", cells[0]):
        return 2 * sum(map(is_number, cells)) < len(cells) and not is_number(cells[1] if cells[1:] else "")
    is_alone = len(cells) == 1 and len(cells[0].split()) > longest_label
    return is_alone and not re.search(r"^=|[,;\t|][-+]?[0-9]|[0-9],? +[0-9]", cells[0])


def _as_arrays(rows: Iterator[Row]) -> tuple[np.ndarray, pa.LargeListArray]:
    """Convert them in small batches, since Python's strings take ten times the room."""
    kind = pa.large_list(TEXT)
    lines, parts = [np.arange(0)], [pa.array([], kind)]
    while batch := list(islice(rows, 250)):
        numbers, cells = zip(*batch, strict=True)
        lines.append(np.array(numbers))
        parts.append(pa.array(cells, kind))
    return np.concatenate(lines), pa.concat_arrays(parts)


def _columns(sheet: Sheet, headings: list[str], lines: np.ndarray, rows: pa.LargeListArray) -> list[pa.Array]:
    check_rows(len(rows))
    cells, ends, width = pc.utf8_trim_whitespace(rows.values), rows.offsets.to_numpy(), width_of(headings)
    starts, lengths = ends[:-1], np.diff(ends)
    check_cells(width * len(rows) - len(cells))
    if sheet.separator:
        _check_lines(sheet, headings, lines, cells[: ends[-1]], ends)
    columns = [cells.take(pa.array(starts + k, mask=lengths <= k)) for k in range(width)]
    return columns if sheet.separator else [column.fill_null("") for column in columns]


def _check_lines(
    sheet: Sheet, headings: list[str], lines: np.ndarray, cells: pa.Array, ends: np.ndarray
) -> None:
    def rows_with(found: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        places = pc.indices_nonzero(found).to_numpy().astype(int)
        return places, np.searchsorted(ends, places, "right") - 1

    lengths, width = np.diff(ends), width_of(headings)
    has_many = pc.greater_equal(pc.count_substring(cells, sheet.separator), width - 1)
    has_many = pc.and_(has_many, pc.match_substring(cells, "\n"))
    for place, row in zip(*rows_with(has_many), strict=True):
        if not re.search(f"[{sheet.separator}][-0-9]", cells[place].as_py()):
            continue
        line = lines[row] - sum(cell.count("\n") for cell in cells[ends[row] : ends[row + 1]].to_pylist())
        raise Unreadable(f"near line {line} a quote opens, and swallows the rows below it; close it")
    # Between spaces, a line that is short does not show which cell it lacks.
    misfits = np.flatnonzero(lengths < width * (sheet.separator == " "))
    if (lengths > len(headings)).any():
        places, rows = rows_with(pc.not_equal(cells, ""))
        misfits = np.union1d(misfits, rows[places - ends[rows] >= len(headings)])
    for row in misfits[:1]:
        raise Unreadable(
            f"line {lines[row]} has {lengths[row]} cells under {width} headings; "
            "give each column a heading and each line a cell for it, and write decimals with a point"
        )


def _from_frame(frame: Any) -> Table:
    check_rows(len(frame))
    index = (frame.index.get_level_values(k) for k in range(frame.index.nlevels))
    # An index that repeats a column adds nothing.
    named = [(cells.name, cells) for cells in index if cells.name is None or cells.name not in frame.columns]
    headings, columns = zip(*named, *frame.items(), strict=True)
    lines = 1 + np.arange(len(frame))
    table = Table([tidy(as_text(name)) for name in headings], list(map(_column, columns)), lines)
    # An empty row counts if its index says whose it is.
    is_numbered = is_instance(frame.index, "pandas", "RangeIndex")
    return table.only(frame.notna().any(axis=1).to_numpy()) if is_numbered else table


def _column(cells: Any) -> pa.Array:
    if is_instance(cells, "pandas", "RangeIndex"):
        return pa.array(np.arange(cells.start, cells.stop, cells.step, dtype=float))
    cells = cells.to_series() if is_instance(cells, "pandas", "Index") else cells
    if cells.dtype.kind in "iuf":
        values = cells.to_numpy(float, na_value=np.nan)
        # As floats, two long ID numbers could become one.
        if cells.dtype.kind == "f" or not ((values >= 2**53) | (values <= -(2**53))).any():
            return pa.array(values, from_pandas=True)
    if is_instance(cells.dtype, "pandas", "StringDtype"):
        text = pa.table([cells], ["text"])[0].cast(TEXT)
        is_padded = pc.any(pc.match_substring_regex(text, r"^[\s\pZ]|[\s\pZ]$")).as_py()
        text = (pc.utf8_trim_whitespace(text) if is_padded else text).fill_null("")
        return text.chunk(0) if text.num_chunks == 1 else text.combine_chunks()
    if cells.dtype != object:
        # Dates and categories repeat, and are slow to write.
        codes, found = cells.factorize()
        return pa.array([*map(as_text, found.astype(object)), ""], TEXT).take(codes % (len(found) + 1))
    return pa.array(map(as_text, cells.where(cells.notna(), None)), TEXT)


def _frame_in(parquet: bytes) -> Any:
    import pyarrow.parquet

    with unless_damaged():
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(parquet))
        check_rows(file.metadata.num_rows)
        # Each thread's heap, and a copy into one block, would add as much again.
        frame = file.read(use_threads=False).to_pandas(use_threads=False, split_blocks=True)
    pa.default_memory_pool().release_unused()
    return frame
