"""Which row of a table holds its headings."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from metapop.readers.decimals import is_number
from metapop.readers.names import bare, loose, plain
from metapop.readers.text_files import MISSING_WORDS

MOST_ROWS_ABOVE = 100
# So many rows below a heading show what it heads.
ROWS_BELOW = 3
_MOST_CELLS_SEEN = 300

# A line's or a row's number, and its cells.
Row = tuple[int, Sequence[Any]]


def is_filled(cell: Any) -> bool:
    return cell is not None and bool(str(cell).strip())


def is_footnote(cell: str) -> bool:
    """If it stands alone in its row."""
    return cell.startswith(("#", "*", "`")) or ": " in cell or cell.count(" ") > 2


def width_of(cells: Sequence[Any]) -> int:
    """Up to the last that is filled."""
    return next((k for k in range(len(cells), 0, -1) if is_filled(cells[k - 1])), 0)


class Candidate(NamedTuple):
    """The greatest is the row of headings."""

    # The names that have numbers below them, and those that it has, if that sets it apart from a title.
    heads: int
    names: int
    # Failing that, the first row that is as wide as the numbers below it; failing that, any with a name.
    fits: bool
    # A title may name the columns too, so among rows with names a tie goes to the lower.
    tie_break: tuple[float, ...]
    number: int


def candidates(
    rows: Sequence[Row], names: Sequence[str], separator: str | None = None
) -> Iterator[Candidate]:
    """`rows` are the first that are filled. A spreadsheet has no separator, and its rows may stop short."""
    is_ragged = separator is None
    wanted = {form(name) for name in names for form in (loose, plain)}
    for k, (number, cells) in enumerate(rows):
        if number > MOST_ROWS_ABOVE:
            return
        width = width_of(cells)
        named = {
            place: name
            for place, cell in enumerate(cells)
            if isinstance(cell, str | int)
            for name in (loose(cell), bare(cell))
            if name in wanted
        }
        count, below = len(set(named.values())), [row for _, row in rows[k + 1 : k + 1 + ROWS_BELOW]]
        first = below[0] if below else ()
        fits = is_ragged or (width <= len(first) and width_of(first) <= len(cells) + 1)
        # R leaves out the heading of the row names.
        under = first[1:] if not is_ragged and width_of(first) > len(cells) else first
        numbers = sum(map(is_number, first[:_MOST_CELLS_SEEN]))
        heads = {
            name for place, name in named.items() if fits and numbers and _is_value(under[place : place + 1])
        }
        # In the long form, a strategy's name stands in rows of data.
        others = (cell for place, cell in enumerate(cells[:_MOST_CELLS_SEEN]) if place not in named)
        follows_a_row = k > 0 and rows[k - 1][0] == number - 1 and sum(map(is_filled, rows[k - 1][1])) > 1
        is_data = follows_a_row and len(heads) < 2 and any(map(is_number, others))
        is_prose = separator == " " and 2 * count <= width
        if not is_data and (heads or (count > 1 and not is_prose)):
            yield Candidate(len(heads), count, True, (number,), number)
        elif fits and numbers and sum(map(is_filled, cells)) > 1:
            yield Candidate(0, 0, True, (-number, numbers / len(first[:_MOST_CELLS_SEEN]), numbers), number)
        else:
            yield Candidate(0, 0, False, (count, number if count else -number), number)


def _is_value(cell_if_any: Sequence[Any]) -> bool:
    return all(is_number(cell) or loose(cell) in MISSING_WORDS for cell in cell_if_any)
