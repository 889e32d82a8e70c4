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
    # Any title splits at its spaces, and a sheet with names on both sides holds payoffs. These come last.
    is_likely: bool
    names: int
    # Failing names, as in a matrix.
    numbers_below: int
    width: int


def find_headings(sheets: list[Sheet], names: Sequence[str]) -> tuple[Sheet, list[Row], bool]:
    """Find the row above numbers that has the most `names`.

    Return its sheet, the first rows from it on, and whether another sheet of a workbook has names too.
    """
    tops, wanted = [sheet.top(_MOST_ROWS_ABOVE + 3) for sheet in sheets], set(map(plain, names))
    found = [
        max(_candidates(top, wanted, sheet.separator), default=(_Score(False, False, 0, 0, 0), 0))
        for sheet, top in zip(sheets, tops, strict=True)
    ]
    is_text = bool(sheets[0].separator)
    # Sheets that have the names alike are rivals, whatever else they hold.
    scores = [score if is_text else (*score[:3], score.numbers_below > 0) for score, _ in found]
    best = best_of(scores, sheets, "the table")
    return sheets[best], tops[best][-found[best][1] :], not is_text and sum(s.is_likely for s, _ in found) > 1


def _candidates(rows: list[Row], wanted: set[str], separator: str) -> Iterator[tuple[_Score, int]]:
    """Yield each candidate with minus its position, so that a tie goes to the first."""
    cells = [row[:_MOST_CELLS_SEEN] for _, row in rows] + [[]]
    named = [{k for k, cell in enumerate(row) if wanted & {plain(cell), bare(cell)}} for row in cells]
    numbers = [sum(is_number(cell) or cell.startswith("=") or cell == "NA" for cell in row) for row in cells]
    width_of_data = 0
    for k, (row, below) in enumerate(pairwise(cells[: _MOST_ROWS_ABOVE + 1])):
        # In the long form, names stand above each other in rows of data.
        if (numbers[k] or (named[k] and named[k] == named[k + 1])) and width_of(row) <= width_of_data:
            continue
        # R leaves out the heading of the row names.
        fits = not separator or (
            len(row) * (separator == " ") <= len(below) and width_of(below) <= len(row) + 1
        )
        is_alone = sum(map(bool, row)) < 2 <= width_of(below) and not named[k]
        count = numbers[k + 1] * (fits and not is_alone)
        width_of_data = max(width_of(row), width_of(below)) if count else 0
        lacks_its_amount = named[k] == named[k + 1] and not numbers[k]
        heads_names = bool(count and (named[k] or named[k + 1]) and not lacks_its_amount)
        is_likely = separator != " " if separator else not (len(named[k]) > 1 and named[k + 1])
        yield _Score(heads_names, heads_names and is_likely, len(named[k]), count, width_of(row)), -k
