"""A small square matrix of numbers or formulas, whose headings name its rows and columns in any order."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from metapop.errors import suggest
from metapop.readers.decimals import is_number
from metapop.readers.given import Given
from metapop.readers.headings import Row, is_filled, width_of
from metapop.readers.matrices.entries import entries_of
from metapop.readers.matrices.rows import rows_in
from metapop.readers.names import tidy, which
from metapop.readers.text_files import Unreadable
from metapop.readers.totals import is_total

_MOST_COLUMNS = 500
# What pandas and R write where a row or column has no name.
_NUMBERED = re.compile(r"(?:V|X|\[,?)?([0-9]{1,3})(?:,?\])?")


class _Parts(NamedTuple):
    lines: list[int]
    # Of the rows, and of the columns. Either may be empty.
    labels: list[Any]
    headings: list[Any]
    entries: list[list[Any]]


def read_matrix(data: bytes | Given, names: Sequence[str]) -> tuple[list[list[float | str]], list[str]]:
    """In the order of `names`, with notes on how it was read."""
    notes: list[str] = []
    rows, unit, mark = rows_in(data, names)
    numbers, labels, headings, body = _named_parts(rows, names) or _parts(rows, names, unit)
    by_column, by_row = _order(headings, names, "columns"), _order(labels, names, "rows")
    if (order := by_column or by_row) and not (by_column and by_row) and order != sorted(order):
        named, other = ("columns", "rows") if by_column else ("rows", "columns")
        notes.append(f"only its {named} are named, so its {other} were taken in the same order")
    cells = entries_of(body, [f"{unit} {number}" for number in numbers], mark, notes)
    plain = list(range(len(names)))
    return [[cells[i][j] for j in by_column or by_row or plain] for i in by_row or by_column or plain], notes


def _named_parts(rows: list[Row], names: Sequence[str]) -> _Parts | None:
    """If a row and a column each have all names. Then remarks and totals may stand beside and below."""
    d = len(names)

    def places(cells: Sequence[Any]) -> list[int]:
        found = {
            k: which(_name(cell), names) for k, cell in enumerate(cells[:_MOST_COLUMNS]) if is_filled(cell)
        }
        return (
            [k for k, name in found.items() if name >= 0]
            if sorted(n for n in found.values() if n >= 0) == list(range(d))
            else []
        )

    start = next((k for k, (_, cells) in enumerate(rows) if places(cells)), len(rows))
    if len(below := rows[start + 1 :]) < d:
        return None
    top = rows[start][1]
    # R leaves out the corner.
    top = ["", *top] if len(below[0][1]) > len(top) and is_filled(top[0]) else top
    body, columns = [[*cells, *[None] * len(top)][: len(top)] for _, cells in below[: d + 1]], places(top)
    side = next(
        (k for k in range(len(top)) if k not in columns and places([cells[k] for cells in body[:d]])), None
    )
    if side is None or any(width_of(cells) > len(top) for _, cells in below[:d]):
        return None
    entries = [[cells[k] for k in columns] for cells in body]
    following = _name(body[d][side]) if len(body) > d else ""
    is_another = following and (all(map(is_number, entries[d])) or following in map(_name, top))
    has_more = is_another and not is_total(following)
    if has_more or not all(is_filled(cell) for cells in entries[:d] for cell in cells):
        return None
    return _Parts(
        [number for number, _ in below[:d]],
        [cells[side] for cells in body[:d]],
        [top[k] for k in columns],
        entries[:d],
    )


def _parts(rows: list[Row], names: Sequence[str], unit: str) -> _Parts:
    """With names on one side or none, nothing but a title may stand beside it."""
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
    return _Parts([number for number, _ in body], labels, headings[-d:], [cells[-d:] for _, cells in body])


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
