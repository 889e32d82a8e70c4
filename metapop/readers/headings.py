"""Which row of a sheet holds its headings."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from metapop.readers.decimals import is_number
from metapop.readers.names import bare, plain
from metapop.readers.sheets import Row, Sheet, best_of, width_of

_MOST_ROWS_ABOVE = 100
_MOST_CELLS_SEEN = 300


class _Score(NamedTuple):
    # Whether it stands above numbers and has one of the names, or has one below it as in the long form.
    heads_names: bool
    # Any title splits at its spaces, so they come last.
    has_separator: bool
    names: int
    # Failing names, as in a matrix.
    numbers_below: int
    width: int


def find_headings(sheets: list[Sheet], names: Sequence[str]) -> tuple[Sheet, list[Row]]:
    """Return the sheet and its first rows from the headings on: the row above numbers with most `names`."""
    tops, wanted = [sheet.top(_MOST_ROWS_ABOVE + 3) for sheet in sheets], set(map(plain, names))
    found = [
        max(_candidates(top, wanted, sheet.separator), default=((), 0))
        for sheet, top in zip(sheets, tops, strict=True)
    ]
    # Sheets that have the names alike are rivals, whatever else they hold.
    scores = [score if sheets[0].separator else (*score[:3], any(score[3:4])) for score, _ in found]
    best = best_of(scores, sheets, "the table")
    return sheets[best], tops[best][-found[best][1] :]


def _candidates(rows: list[Row], wanted: set[str], separator: str) -> Iterator[tuple[_Score, int]]:
    """Yield each with minus its position, so that a tie goes to the first."""
    cells = [row[:_MOST_CELLS_SEEN] for _, row in rows] + [[]]
    named = [wanted.intersection([*map(plain, row), *map(bare, row)]) for row in cells]
    numbers = [sum(is_number(cell) or cell.startswith("=") for cell in row) for row in cells]
    width_of_data = 0
    for k, (row, below) in enumerate(pairwise(cells[: _MOST_ROWS_ABOVE + 1])):
        if numbers[k] and width_of(row) <= width_of_data:
            continue
        # R leaves out the heading of the row names.
        fits = width_of(below) <= len(row) + 1 or not separator
        is_alone = sum(map(bool, row)) < 2 <= width_of(below) and not named[k]
        count = numbers[k + 1] * (fits and not is_alone)
        width_of_data = max(width_of(row), width_of(below)) if count else 0
        heads_names = bool(count and (named[k] or named[k + 1]))
        yield _Score(heads_names, heads_names and separator != " ", len(named[k]), count, width_of(row)), -k
