"""A small square matrix of numbers or formulas, whose headings name its rows and columns in any order."""

import re
from collections.abc import Sequence
from itertools import islice
from typing import Any

from metapop.errors import suggest
from metapop.readers.cells import Column
from metapop.readers.decimals import is_number, to_numbers
from metapop.readers.given import Given
from metapop.readers.headings import Row, is_filled, width_of
from metapop.readers.names import tidy, which
from metapop.readers.tables import PARQUET, XLSX, open_sheet, pages_of, rows_of, text_of
from metapop.readers.text_files import Unreadable
from metapop.readers.text_tables import SEPARATORS, top_rows, usual_mark

_MOST_ROWS = 500
# What pandas and R write where a row or column has no name.
_NUMBERED = re.compile(r"(?:V|X|\[,?)?([0-9]{1,3})(?:,?\])?")


def read_matrix(data: bytes | Given, names: Sequence[str]) -> tuple[list[list[float | str]], list[str]]:
    """In the order of `names`, with notes on how it was read."""
    notes = []
    rows, unit, mark = _rows(data, names)
    numbers, labels, headings, body = _parts(rows, names, unit)
    by_column, by_row = _order(headings, names, "columns"), _order(labels, names, "rows")
    if (order := by_column or by_row) and not (by_column and by_row) and order != sorted(order):
        named, other = ("columns", "rows") if by_column else ("rows", "columns")
        notes.append(f"only its {named} are named, so its {other} were taken in the same order")
    cells = _with_numbers(body, [f"{unit} {number}" for number in numbers], mark)
    plain = list(range(len(names)))
    return [[cells[i][j] for j in by_column or by_row or plain] for i in by_row or by_column or plain], notes


def _rows(data: bytes | Given, names: Sequence[str]) -> tuple[list[Row], str, str]:
    """With what a row is called, and the usual decimal mark."""

    def named(rows: list[Row]) -> int:
        return len(
            {which(cell, names) for _, cells in rows for cell in cells[:100] if is_filled(cell)} - {-1}
        )

    if isinstance(data, Given) or data.startswith(PARQUET):
        sheet = open_sheet(data, names)
        columns = sorted(
            range(len(sheet.columns)),
            key=lambda k: bool(sheet.headings[k]) and not _is_label(sheet.columns[k], names),
        )
        # The index, if a column has the names.
        columns = [
            k
            for k in columns
            if sheet.headings[k] or not any(_is_label(sheet.columns[j], names) for j in columns if j != k)
        ]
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


def _is_label(column: Column, names: Sequence[str]) -> bool:
    return len(column.text) == len(names) and all(which(text, names) >= 0 for text in column.text.to_pylist())


def _cell(column: Column, row: int) -> Any:
    return column.text[row].as_py() or (float(column.numbers[row]) if column.shown(row) else None)


def _parts(
    rows: list[Row], names: Sequence[str], unit: str
) -> tuple[list[int], list[Any], list[Any], list[list[Any]]]:
    """The rows' numbers and labels, the columns' headings, and the entries."""
    d = len(names)
    trimmed = [(number, list(cells[: width_of(cells)])) for number, cells in rows]
    # A title or a remark is one cell.
    trimmed = [(number, cells) for number, cells in trimmed if sum(map(is_filled, cells)) > 1]
    start = next(
        (
            k
            for k, (_, cells) in enumerate(trimmed)
            if {which(_name(c), names) for c in cells[-d:]} == set(range(d))
        ),
        None,
    )
    if start is None or (len(trimmed) == d and all(map(is_number, trimmed[0][1]))):
        while (
            trimmed
            and sum(map(is_filled, trimmed[0][1])) not in (d, d + 1)
            and not _has_entries(trimmed[0][1], names)
        ):
            del trimmed[0]
        start = 0 if len(trimmed) == d + 1 else None
    headings, body = ([], trimmed) if start is None else (trimmed[start][1], trimmed[start + 1 :])
    if len(body) != d:
        raise Unreadable(
            f"has {len(body)} rows below any headings; give {d} rows of {d}, one each for {', '.join(names)}"
        )
    end = max(len(cells) for _, cells in body)
    margin = min(next(k for k, cell in enumerate(cells) if is_filled(cell)) for _, cells in body)
    for number, cells in body:
        if (
            len(cells) != end
            or end < d
            or not all(map(is_filled, cells[-d:]))
            or _has_numbers(cells[margin : max(margin, end - d - 1)])
        ):
            raise Unreadable(
                f"{unit} {number} has {sum(map(is_filled, cells))} cells; give {d} entries, "
                "after the strategy's name if any"
            )
    labels = [cells[-d - 1] for _, cells in body] if end - margin > d else []
    # Numbers on one side alone may as well be entries. pandas counts from 0.
    one_side = list(map(_name, labels or headings)) if not (labels and headings) else []
    if (
        one_side
        and all(map(is_number, one_side))
        and (labels or one_side[0] != "0")
        and set(one_side) != set(names)
    ):
        raise Unreadable(
            f"has {len(trimmed)} rows of {end - margin} numbers; give {d} rows of {d}, "
            f"one each for {', '.join(names)}"
        )
    return [number for number, _ in body], labels, headings[-d:], [cells[-d:] for _, cells in body]


def _has_numbers(cells: Sequence[Any]) -> bool:
    return any(map(is_number, cells))


def _has_entries(cells: Sequence[Any], names: Sequence[str]) -> bool:
    return all(is_number(cell) or which(cell, names) >= 0 for cell in cells if is_filled(cell))


def _name(cell: Any) -> str:
    return f"{cell:g}" if isinstance(cell, float) else tidy(cell)


def _order(labels: Sequence[Any], names: Sequence[str], of: str) -> list[int]:
    """Where each name is. Empty if they have no names."""
    shown = list(map(_name, labels))
    found = [which(label, names) for label in shown]
    if sorted(found) == list(range(len(names))):
        return [found.index(k) for k in range(len(names))]
    counting = [int(match.group(1)) if (match := _NUMBERED.fullmatch(label)) else -1 for label in shown]
    if not labels or counting in (list(range(len(names))), list(range(1, len(names) + 1))):
        return []
    stranger = next((label for label, k in zip(shown, found, strict=True) if k < 0), "")
    remedy = f"name them {', '.join(names)}, each once"
    raise Unreadable(
        f"its {of} are named {', '.join(shown)[:200]}; "
        f"{suggest(stranger, names, remedy) if stranger else remedy}"
    )


def _with_numbers(body: list[list[Any]], places: list[str], mark: str) -> list[list[float | str]]:
    """Cells that are no numbers stay, as formulas."""
    pairs = [
        [re.fullmatch(r"\(?\s*([^,()]+?)\s*,\s*([^,()]+?)\s*\)?", str(cell).strip()[:100]) for cell in row]
        for row in body
    ]
    mirrored = zip(sum(pairs, []), sum(map(list, zip(*pairs, strict=True)), []), strict=True)  # noqa: RUF017
    if all(own and other and own.group(1) == other.group(2) for own, other in mirrored):
        raise Unreadable(
            f'{places[0]} has "{body[0][1]}", and all cells look like the payoffs of both players; '
            "give the row player's alone, and write any decimals with a point"
        )
    columns = [
        Column.of([cell if is_number(cell) else None for cell in cells]) for cells in zip(*body, strict=True)
    ]
    values = to_numbers(
        columns, lambda k, row: f"{places[row]}: entry {k + 1}", mark, optional=range(len(body))
    ).values.T
    return [
        [
            float(value) if is_number(cell) else str(cell).strip()
            for cell, value in zip(row, numbers, strict=True)
        ]
        for row, numbers in zip(body, values, strict=True)
    ]
