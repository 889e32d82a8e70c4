"""A map from a table: a row per point, or a matrix with coordinates in its first row and column."""

import re
from dataclasses import replace

import numpy as np

from metapop.readers.cells import Column, groups
from metapop.readers.decimals import is_number
from metapop.readers.given import Given
from metapop.readers.maps.request import (
    COMPASS,
    Map,
    Request,
    check_size,
    compass_order,
    longitudes_among,
    names_of_axes,
    raster_axes,
    raster_map,
)
from metapop.readers.names import bare, loose, names_rows, names_sites, which
from metapop.readers.sheet import Sheet
from metapop.readers.tables import open_sheet
from metapop.readers.text_files import Unreadable
from metapop.readers.totals import is_total


def from_table(data: bytes | Given, request: Request) -> Map:
    known = [*(request.coordinates or request.axes), str(request.variable or request.name)]
    sheet = open_sheet(data, [*known, *COMPASS[0], *COMPASS[1]] if len(request.axes) == 2 else known)
    words = [word for word in request.missing or () if isinstance(word, str)]
    first = next((k for k, heading in enumerate(sheet.headings) if is_number(heading)), len(sheet.headings))
    is_matrix = (
        request.variable is None
        and len(sheet.headings) - first > 1
        and all(map(is_number, sheet.headings[first:]))
    )
    found = _matrix(sheet, first, request, words) if is_matrix else _points(sheet, request, words)
    return found._replace(notes=tuple(sheet.notes))


def _points(sheet: Sheet, request: Request, words: list[str]) -> Map:
    names = names_of_axes(
        [name for name in sheet.headings if name and name != request.variable], request, all_count=False
    )
    columns = sheet.require(list(names.values()))
    others = [k for k, name in enumerate(sheet.headings) if name and k not in columns]
    columns += [_column_of_values(sheet, others, request)]
    unread = [sheet.headings[k] for k in others if k not in columns and sheet.columns[k].is_numeric]
    if len(names) < len(request.axes) and unread and not request.coordinates:
        sheet.notes.append(
            f"was read as a map along {' and '.join(names.values())} alone, "
            f"without {', '.join(unread)[:200]}; "
            'if one of those is an axis, list the columns of all axes as coordinates = ["lon", "lat"]'
        )
    last = [column.shown(len(sheet) - 1) for column in sheet.columns] if len(sheet) else []
    if any(map(is_total, last[:3])) and not all(is_number(last[k]) for k in columns[:-1]):
        sheet = sheet.only(np.arange(len(sheet)) < len(sheet) - 1)
    found = sheet.numbers(columns, optional=[len(names)], missing_words=words)
    *places, values = found.values
    codes, firsts = groups(places)
    if len(firsts) < len(values):
        row = (firsts[codes] != np.arange(len(values))).argmax()
        raise Unreadable(
            f"{sheet.place(firsts[codes[row]])} and {sheet.place(row)} have the same "
            f"{' and '.join(names.values())}; "
            "give each point once, with a column for each axis"
        )
    return Map(tuple(names), tuple(places), values, longitudes_among(names))


def _column_of_values(sheet: Sheet, others: list[int], request: Request) -> int:
    if request.variable is not None or loose(request.name) in map(loose, sheet.headings):
        return sheet.require([str(request.variable or request.name)])[0]
    plain = [k for k in others if loose(sheet.headings[k]) in ("value", "values")]
    found = plain or [k for k in others if bare(sheet.headings[k]) == bare(request.name)] or others
    if len(found) > 1:
        labels = [k for k in found if names_rows(sheet.headings[k]) or names_sites(sheet.headings[k])]
        numeric = [k for k in found if sheet.columns[k].is_numeric and k not in labels]
        sheet.notes.extend(f'its values were taken from "{sheet.headings[k]}"' for k in numeric)
        found = numeric if len(numeric) == 1 else found
    if len(found) != 1:
        raise Unreadable(
            f"has {len(found)} other columns ({', '.join(sheet.headings[k] for k in found)[:200]}); "
            "head one of "
            f'numbers with "{request.name}", or name it as variable = "..."'
        )
    return found[0]


def _matrix(sheet: Sheet, first: int, request: Request, words: list[str]) -> Map:
    if not first:
        raise Unreadable(
            "starts with a row of numbers; head its columns with the axes' names, or, for a matrix, give the "
            "coordinates in its first row and column and leave the corner empty"
        )
    if any(
        column.is_filled.any() and name
        for name, column in zip(sheet.headings[: first - 1], sheet.columns, strict=False)
    ):
        return _points(sheet, request, words)
    corner = sheet.headings[first - 1]
    axes, names = _axes_of_matrix(corner, request)
    check_size([len(sheet), len(sheet.headings) - first])
    # The headings are numbers like the others, with the same decimal mark.
    top = ["0", *sheet.headings[first:]]
    columns = [
        Column.joined([Column.of([cell]), below])
        for cell, below in zip(top, sheet.columns[first - 1 :], strict=True)
    ]
    whole = replace(
        sheet, headings=[""] * len(top), columns=columns, lines=np.insert(sheet.lines, 0, sheet.heading_line)
    )
    cells = whole.numbers(range(len(top)), optional=range(1, len(top)), missing_words=words).values.T
    found = raster_map(axes, cells[0, 1:], cells[1:, 0], cells[1:, 1:])
    if not names and not request.coordinates:
        across, down = (request.axes[k] for k in axes)
        sheet.notes.append(
            f"was read as a matrix with {across} in its first row and {down} in its first column; "
            f'"{down}\\{across}" in the corner confirms this, and "{across}\\{down}" turns it'
        )
    return found._replace(longitudes=found.longitudes | longitudes_among(names))


def _axes_of_matrix(corner: str, request: Request) -> tuple[tuple[int, int], dict[int, str]]:
    """The axes along a row and down a column, and any names that the corner gives them, as in lat/lon."""
    parts = [part.strip() for part in re.split(r"[\\/]", corner)]
    down, across = (_axis_named(part, request) for part in (parts[0], parts[1] if len(parts) == 2 else ""))
    if len(request.axes) == 2 and (down is None) != (across is None):
        down, across = (1 - across, across) if across is not None else (down, 1 - (down or 0))
    if down is None or across is None or down == across:
        return raster_axes(request, "matrix", 'is which, as in coordinates = ["columns", "rows"]'), {}
    return (across, down), dict(zip((down, across), parts, strict=False))


def _axis_named(name: str, request: Request) -> int | None:
    if (found := which(name, request.coordinates or request.axes)) >= 0 and name:
        return found
    order = compass_order(request.axes) if len(request.axes) == 2 and not request.coordinates else None
    return next((k for k, words in zip(order or (), COMPASS, strict=False) if bare(name) in words), None)
