"""A small matrix of numbers or formulas, whose rows and columns may be named, in any order."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from metapop.errors import suggest
from metapop.readers.decimals import as_text, is_number
from metapop.readers.given import Given
from metapop.readers.names import tidy, which
from metapop.readers.sheets import Row, best_of, sheets_of, width_of
from metapop.readers.table import TEXT, UNSTORED, Table
from metapop.readers.tables import is_parquet, open_table
from metapop.readers.text_files import Unreadable

MAX_MATRIX_BYTES, _MOST_LINES = 10**7, 500
# What pandas and R write where a row or column has no name.
_NUMBERED = re.compile(r"(?:V|X|\[,?)?([0-9]{1,3})(?:,?\])?")
_PAIR = re.compile(
    r"[(\[]?([-−]?[0-9.]{1,9}) ?([,/| ]) ?([-−]?(?:0(?:\.[0-9]{1,8})?|[1-9][0-9.]{0,8}))[)\]]?"
)
# Nobody divides by 0, 1 or less.
_FRACTION = re.compile(r"\(?[-−]?[0-9.]+ ?/ ?(?![01]\)?$)[0-9.]+\)?")
# Two in a line that was split at its commas, as in (3,1),(0,0) or in 3,1;0,0.
_TWO_PAIRS = re.compile(r"\({0},{0}\)[,; ]+\({0},{0}\)|{0},{0}; ?{0},{0}".format(r"[-−]?[0-9.]{1,9}"))
_NOT_AS_MEANT = {
    r"[0-9]{1,2}/[0-9]{1,2}/[0-9]{4}|[0-9]{4}-[0-9]{2}-[0-9]{2}(?: 00:00:00)?": (
        "a date, as a spreadsheet makes of 1/2; write decimals"
    ),
    r"\([0-9][0-9., ]*\)": "which may be negative; write it with its sign, and no brackets",
    "=.*": UNSTORED,
}


class Pairs(Unreadable):
    """The cells have both players' payoffs. The caller adds the remedy."""


def read_matrix(
    data: bytes | Given, own: Sequence[str], against: Sequence[str]
) -> tuple[list[list[float | str]], list[str]]:
    """Return a row for each of `own` with an entry for each of `against`, and notes on how they were read."""
    rows, unit, mark = _rows(data, own, against)
    _check_for_cut_pairs(rows, unit)
    try:
        return _matrix(rows, own, against, unit, mark)
    except Unreadable:
        if own != against and any(_named(cells, own) for _, cells in rows):
            fault = f"has {', '.join(own)} as its columns, so it is transposed or the other role's"
            raise Unreadable(f"{fault}; {_wanted(own, against)}") from None
        raise


def _wanted(own: Sequence[str], against: Sequence[str]) -> str:
    columns = f", and a column for each of {', '.join(against)}" * (own != against)
    return f"give {len(own)} rows of {len(against)}, one each for {', '.join(own)}{columns}"


def _matrix(
    rows: list[Row], own: Sequence[str], against: Sequence[str], unit: str, mark: str
) -> tuple[list[list[float | str]], list[str]]:
    headings, labels, body = _parts(rows, own, against, unit)
    columns = [pa.array(cells, TEXT) for cells in zip(*(cells for _, cells in body), strict=True)]
    lines = np.array([number for number, _ in body])
    table = Table([f"entry {k + 1}" for k in range(len(against))], columns, lines, unit, usual_mark=mark)
    by_column, by_row = _order(headings, against, "columns"), _order(labels, own, "rows")
    order = by_column or by_row
    if order != sorted(order) and not (by_column and by_row):
        named, other = ("columns", "rows") if by_column else ("rows", "columns")
        how = "in the same order" if own == against else f"as {', '.join(own if by_column else against)}"
        table.notes.append(f"only its {named} are named, so its {other} were taken {how}")
    if own == against:
        by_column, by_row = order, by_row or order
    _check_one_player(table)
    entries = [_entries(table, k) for k in by_column or range(len(against))]
    return [[column[row] for column in entries] for row in by_row or range(len(own))], table.notes


def _rows(data: bytes | Given, own: Sequence[str], against: Sequence[str]) -> tuple[list[Row], str, str]:
    """Return the rows, what one is called, and the usual decimal mark."""
    names, d = list(dict.fromkeys([*against, *own])), len(own)
    if isinstance(data, Given) or is_parquet(data):
        table = open_table(data, names)
        cells = zip(*(column[:_MOST_LINES].to_pylist() for column in table.columns), strict=True)
        body = [(int(line), list(map(as_text, row))) for line, row in zip(table.lines, cells, strict=False)]
        return [(0, table.headings), *body], "row", "."

    def likeness(rows: list[Row]) -> tuple[bool, int, float]:
        wide = [cells for _, cells in rows if sum(map(bool, cells)) >= len(against)]
        last = [cell for cells in wide[-d:] for cell in cells if cell]
        named = [k for cells in wide[: d + 9] for cell in cells if (k := which(cell, names)) >= 0]
        if not sheets[0].separator:
            # A table of starts has the names on one side too.
            return len(wide) >= d, len(named) >= d + len(against), 0
        return len(wide) >= d, len(set(named)), sum(map(is_number, last)) / max(len(last), 1)

    sheets = sheets_of(data)
    tops = [
        [(number, [cell.strip() for cell in cells[:_MOST_LINES]]) for number, cells in sheet.top(_MOST_LINES)]
        for sheet in sheets
    ]
    best = best_of(list(map(likeness, tops)), sheets, "the matrix")
    return tops[best], sheets[best].unit, sheets[best].usual_mark


def _parts(
    rows: list[Row], own: Sequence[str], against: Sequence[str], unit: str
) -> tuple[list[str], list[str], list[Row]]:
    """Return the names of the columns and of the rows, either of which may be empty, and the entries."""
    top, body = _top_and_body(rows, own, against)
    d, width = len(against), max([len(top), *(len(cells) for _, cells in body)])
    remedy = _wanted(own, against)
    if len(body) != len(own):
        raise Unreadable(f"has {len(body)} rows below any headings; {remedy}")
    grid = np.array([cells + [""] * (width - len(cells)) for _, cells in body], object)
    filled = [k for k in range(width) if any(grid[:, k])]
    columns = _named(top, against) or filled[-d:]
    for (number, cells), row in zip(body, grid, strict=True):
        if sum(map(bool, row[columns])) < d or (top and any(map(is_number, cells[len(top) :]))):
            count = sum(map(bool, cells))
            raise Unreadable(f"{unit} {number} has {count} cells; give {d} entries, after its name if any")
    beside = [list(grid[:, k]) for k in filled if k not in columns]
    labels = max(beside, key=lambda cells: len(_named(cells, own)), default=[])
    headings = [(top + [""] * width)[k] for k in columns if top]
    # Numbers on one side alone may as well be entries. pandas counts the columns from 0.
    one_side = [] if labels and headings else labels or headings * (headings[:1] != ["0"])
    are_entries = any(map(is_number, one_side)) and not _named(one_side, own if labels else against)
    if are_entries or (len(beside) > 1 and not (_named(labels, own) and _named(headings, against))):
        raise Unreadable(f"has {len(own) + bool(top)} rows of {len(filled)} cells; {remedy}")
    entries = [(row[0], list(cells)) for row, cells in zip(body, grid[:, columns], strict=True)]
    return headings, labels, entries


def _top_and_body(
    rows: list[Row], names: Sequence[str], against: Sequence[str]
) -> tuple[list[str], list[Row]]:
    """Leave out titles and remarks, and return the row of headings, if there is one, and the others."""
    d, width, rows = len(names), len(against), [row for row in rows if sum(map(bool, row[1])) > 1]
    start = next((k for k, (_, cells) in enumerate(rows[:-1]) if _named(cells, against)), None)
    if start is None or (len(rows) == d and all(map(is_number, rows[0][1]))):
        while (
            rows[d:]
            and not any(map(is_number, rows[0][1]))
            and width_of(rows[0][1]) not in (width, width + 1)
        ):
            del rows[0]
        if len(rows) != d + 1:
            return [], rows
    (_, top), *body = rows[start or 0 :]
    # R leaves out the corner.
    first, own = ([cell for cell in cells if cell] for cells in (body[0][1], top))
    is_short = len(own) == len(first) - 1 and top.index(own[0]) == body[0][1].index(first[0])
    if is_short and which(first[-1], names) < 0 and (len(own) == width or which(first[1], names) >= 0):
        top = ["", *top]
    # A remark has fewer cells than a further row of entries.
    return top, body[:d] + [row for row in body[d:] if sum(map(bool, row[1])) >= len(first)]


def _named(cells: Sequence[str], names: Sequence[str]) -> list[int]:
    """Return where the names are, if there are as many as there should be."""
    places = [k for k, cell in enumerate(cells) if cell and which(cell, names) >= 0]
    return places if len(places) == len(names) else []


def _order(labels: Sequence[str], names: Sequence[str], of: str) -> list[int]:
    """Return where each name is, or nothing if they have no names."""
    found = [which(label, names) for label in labels]
    if sorted(found) == list(range(len(names))):
        return [found.index(k) for k in range(len(names))]
    shown = [tidy(label).removesuffix(".0") for label in labels]
    counting = [int(match[1]) if (match := _NUMBERED.fullmatch(label)) else -1 for label in shown]
    if not labels or counting in (list(range(len(names))), list(range(1, len(names) + 1))):
        return []
    stranger = next((label for label, k in zip(shown, found, strict=True) if k < 0), "")
    remedy = f"name them {', '.join(names)}, each once"
    raise Unreadable(f"its {of} are named {', '.join(shown)[:200]}; {suggest(stranger, names, remedy)}")


def _check_for_cut_pairs(rows: list[Row], unit: str) -> None:
    """Refuse both players' payoffs where their commas were taken to separate the cells."""
    for line, cells in rows:
        if _TWO_PAIRS.search(",".join(cells)):
            raise Pairs(f"{unit} {line} seems to have the payoffs of both players")


def _check_one_player(table: Table) -> None:
    """Refuse both players' payoffs in a cell, as in textbooks, which can pass for decimals or a fraction."""
    pairs = [[_PAIR.fullmatch(cell) for cell in column.to_pylist()] for column in table.columns]
    if not all(map(all, pairs)):
        return
    firsts, marks, seconds = np.array([[pair.groups() for pair in column if pair] for column in pairs]).T
    cells = [cell for column in table.columns for cell in column.to_pylist()]
    are_numbers = all(is_number(cell) or _FRACTION.fullmatch(cell) for cell in cells)
    are_decimals = (marks == ",").all()
    # Two players' payoffs come from the same few numbers.
    are_alike = 1 < len(set(seconds.flat)) < 2 * len(set(seconds.flat) & set(firsts.flat))
    shown = f'"{table.cell(1, 0)}"'
    if not are_numbers or np.array_equal(firsts, seconds.T) or (are_decimals and are_alike):
        raise Pairs(f"{table.place(0)} has {shown}, and all cells look like the payoffs of both players")
    if are_decimals or (marks == "/").all():
        kind = "decimals" if are_decimals else "fractions"
        table.notes.append(f"{shown} and the like were read as {kind}, and not as the payoffs of two players")


def _entries(table: Table, k: int) -> list[float | str]:
    """Return a column's entries. A cell that is no number stays, as a formula."""
    for pattern, cause in _NOT_AS_MEANT.items():
        if (wrong := table.matches(k, pattern)).any():
            raise table.fault(k, wrong, f", {cause}")
    values = table.numbers_or_nan(k).tolist()
    return [table.cell(k, row) if np.isnan(value) else value for row, value in enumerate(values)]
