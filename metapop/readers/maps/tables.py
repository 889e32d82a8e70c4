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
from metapop.readers.names import bare, which
from metapop.readers.sheet import Sheet
from metapop.readers.tables import open_sheet
from metapop.readers.text_files import Unreadable
from metapop.readers.totals import without_labelled_totals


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
    names = names_of_axes(list(filter(None, sheet.headings)), request, all_count=False)
    columns = sheet.require(list(names.values()))
    others = [name for k, name in enumerate(sheet.headings) if name and k not in columns]
    if request.variable is None and sheet.find(request.name) is None:
        plain = [name for name in others if name.casefold() in ("value", "values")]
        others = plain or [name for name in others if len(others) == 1 or not _is_labels(sheet, name)]
        if len(others) != 1:
            raise Unreadable(
                f"has {len(others)} other columns of numbers ({', '.join(others)[:200]}); "
                "head the values with "
                f'"{request.name}", or name their column as variable = "..."'
            )
    else:
        others = [str(request.variable or request.name)]
    sheet = without_labelled_totals(sheet, ())
    found = sheet.numbers(columns + sheet.require(others), optional=[len(columns)], missing_words=words)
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


def _is_labels(sheet: Sheet, name: str) -> bool:
    column = sheet.columns[sheet.headings.index(name)]
    return not any(is_number(column.shown(row)) for row in np.flatnonzero(column.is_filled)[:1000])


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
