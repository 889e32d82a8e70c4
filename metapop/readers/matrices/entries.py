"""The cells of a matrix of payoffs, as numbers or formulas."""

import re
from typing import Any

from metapop.readers.cells import Column
from metapop.readers.decimals import is_number, to_numbers
from metapop.readers.text_files import Unreadable

_PAIR = re.compile(
    r"\(?(?P<first>[-−]?[0-9.]{1,9}) ?(?P<between>[,/ ]) ?(?P<second>[-−]?(?:0|[1-9][0-9.]{0,8}))\)?"
)
_DATE = re.compile(r"[0-9]{1,2}/[0-9]{1,2}/[0-9]{4}|[0-9]{4}-[0-9]{2}-[0-9]{2}(?: 00:00:00)?")


def _check_one_player(body: list[list[Any]], place: str, notes: list[str]) -> None:
    """Textbooks write both players' payoffs in a cell, which can pass for decimals or for a fraction."""
    cells = {
        (i, j): _PAIR.fullmatch(str(cell).strip()) for i, row in enumerate(body) for j, cell in enumerate(row)
    }
    if len(pairs := {at: pair for at, pair in cells.items() if pair}) < len(cells):
        return
    is_mirrored = all(pair["first"] == pairs[j, i]["second"] for (i, j), pair in pairs.items())
    has_commas = all(pair["between"] == "," for pair in pairs.values())
    firsts, seconds = ({pair[part] for pair in pairs.values()} for part in ("first", "second"))
    if is_mirrored or (has_commas and 1 < len(seconds) < 2 * len(seconds & firsts)):
        raise Unreadable(
            f'{place} has "{body[0][1]}", and all cells look like the payoffs of both players; '
            "give the row player's alone, and write any decimals with a point"
        )
    if has_commas:
        notes.append(
            f'"{body[0][1]}" and the like were read as decimals, and not as the payoffs of two players'
        )


def entries_of(
    body: list[list[Any]], places: list[str], mark: str, notes: list[str]
) -> list[list[float | str]]:
    """Cells that are no numbers stay, as formulas."""
    _check_one_player(body, places[0], notes)
    for place, row in zip(places, body, strict=True):
        for text in (str(cell).strip() for cell in row):
            if _DATE.fullmatch(text):
                raise Unreadable(
                    f'{place} has the date "{text}", as a spreadsheet makes of 1/2; write decimals'
                )
            if text.startswith("(") and text.endswith(")") and is_number(text[1:-1]) and "-" not in text:
                raise Unreadable(
                    f'{place} has "{text}", which may be negative; write it with its sign, and no brackets'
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
