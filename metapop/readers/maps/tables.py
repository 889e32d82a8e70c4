"""A map from a table: a row per point, or a matrix with coordinates in its first row and column."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyarrow as pa

from metapop.readers.decimals import is_number
from metapop.readers.given import Given
from metapop.readers.maps.lattice import on_grid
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
from metapop.readers.maps.timing import is_like_time, time_among
from metapop.readers.names import bare, names_rows, which
from metapop.readers.samples.roles import HEADINGS, ISO_DATE
from metapop.readers.samples.totals import without_odd_totals, without_untimed_totals
from metapop.readers.table import TEXT, Table, first_repeat, groups
from metapop.readers.tables import open_table
from metapop.readers.text_files import MISSING_WORDS, Unreadable
from metapop.readers.times import read_times

# Whole numbers between these are dates, as in 20201214.
_PACKED_DATES = 1800_01_01, 2200_01_01


def from_table(data: bytes | Given, request: Request) -> Map:
    known = [
        *(request.coordinates or request.axes),
        str(request.variable or request.name),
        request.time or "time",
    ]
    table = open_table(data, [*known, *COMPASS[0], *COMPASS[1]] if len(request.axes) == 2 else known)
    missing = [*MISSING_WORDS, *(word for word in request.missing or () if isinstance(word, str))]
    corner = next((k for k, heading in enumerate(table.headings) if is_number(heading)), 0) - 1
    top = table.headings[corner + 1 :]
    is_matrix = request.variable is None and len(top) > 1 and all(map(is_number, top))
    if is_matrix and not any(table.headings[: max(corner, 0)]):
        return _matrix(table, corner, request, missing)._replace(notes=tuple(table.notes))
    return _points(table, request, missing)._replace(notes=tuple(table.notes))


def _points(table: Table, request: Request, missing: list[str]) -> Map:
    names, when = _coordinates(table, request)
    columns = table.require(list(names.values()))
    others = [k for k, name in enumerate(table.headings) if name and k not in (*columns, when)]
    of_values = _column_of_values(table, others, request)
    unread = [table.headings[k] for k in others if k != of_values and table.is_numeric(k)]
    is_stated = request.coordinates or (request.time and not names)
    if len(names) < len(request.axes) and unread and not is_stated:
        along = " and ".join([*names.values(), *["time"] * (when is not None)])
        table.notes.append(
            f"was read as a map along {along} alone, without {', '.join(unread)[:200]}; "
            'if one of those is an axis, list the columns of all axes as coordinates = ["lon", "lat"]'
            + f', and if not, set time = "{table.headings[when or 0]}"'
            * (not names)
        )
    if names:
        table = without_odd_totals(table, of_values, np.isnan(table.numbers_or_nan(columns[0])))
    table = without_untimed_totals(table, [] if when is None else [when])
    found = Map(tuple(names), tuple(map(table.numbers, columns)), table.numbers(of_values, missing))
    if when is not None:
        times, date = _times(table, when)
        found = found._replace(times=times, date=date)
    keys = found.points if found.times is None else (*found.points, found.times)
    if names and (rows := first_repeat(keys, len(table))):
        same = " and ".join([*names.values(), *["time"] * (when is not None)])
        raise Unreadable(
            f"{' and '.join(map(table.place, rows))} have the same {same}; "
            "give each point once, with a column for each axis"
        )
    found = found._replace(longitudes=longitudes_among(names))
    return _by_place_and_time(found) if names and when is not None else found


def _coordinates(table: Table, request: Request) -> tuple[dict[int, str], int | None]:
    """Return the heading of each axis, and the column of the time if the map changes in it."""
    when = table.require([request.time])[0] if request.time else None
    headings = [
        name for k, name in enumerate(table.headings) if name and name != request.variable and k != when
    ]
    try:
        names = names_of_axes(headings, request, all_count=False)
    except Unreadable:
        if request.coordinates or (when is None and (when := _time_column(table, request, ())) is None):
            raise
        return {}, when
    if when is not None:
        return names, when
    # With no space, "t, y" is y over time, and not t along y.
    if not request.has_space and len(headings) == 2 and not request.coordinates:
        when = _time_column(table, request, names.values())
        if when is not None and is_like_time(table.headings[when]):
            return {}, when
    # Where each place has one row, a time only says when it was surveyed.
    places = np.array([table.numbers_or_nan(k) for k in table.require(list(names.values()))])
    places = places[:, np.isfinite(places).all(axis=0)]
    repeats = first_repeat(list(places), places.shape[1])
    return names, _time_column(table, request, names.values()) if repeats else None


def _time_column(table: Table, request: Request, taken: Collection[str]) -> int | None:
    of_values = table.find(str(request.variable or request.name), ["t"])
    free = [k for k, name in enumerate(table.headings) if name not in taken and k != of_values]
    if name := time_among([table.headings[k] for k in free]):
        return table.headings.index(name)
    # The index of a DataFrame may have dates and no name.
    return next((k for k in free if len(table) and ISO_DATE.match(table.cell(k, 0))), None)


def _times(table: Table, k: int) -> tuple[np.ndarray, np.datetime64 | None]:
    if table.is_numeric(k) or not len(table):
        times = table.numbers(k)
        if (times % 1).any() or not _PACKED_DATES[0] <= times.min() <= times.max() < _PACKED_DATES[1]:
            return times, None
    times, first = read_times(table, k, None)
    return times, None if isinstance(first, float) else first.to_datetime64()


def _by_place_and_time(rows: Map) -> Map:
    """Arrange rows, each with its place and its time, as a grid."""
    assert rows.times is not None
    site_of, firsts = groups(rows.points, len(rows.values))
    times, time_of = np.unique(rows.times, return_inverse=True)
    sites = rows._replace(points=tuple(line[firsts] for line in rows.points), values=np.arange(len(firsts)))
    if not (grid := sites if len(rows.axes) == 1 else on_grid(sites, False, True)):
        raise Unreadable("changes in time, and its places are scattered; interpolate them to a grid first")
    check_size([*grid.values.shape, len(times)])
    # The last row is for the cells with no site.
    values = np.full((len(firsts) + 1, len(times)), np.nan)
    values[site_of, time_of] = rows.values
    return grid._replace(values=values[np.nan_to_num(grid.values, nan=-1).astype(int)], times=times)


def _column_of_values(table: Table, others: list[int], request: Request) -> int:
    if request.variable is not None:
        return table.require([str(request.variable)])[0]
    named = [k for k in others if which(table.headings[k], [request.name]) == 0]
    for words in (("value", "values"), (bare(request.name),)):
        named = named or [k for k in others if bare(table.headings[k]) in words]
    if len(found := named or others) > 1:
        labels = [
            k
            for k in found
            if names_rows(table.headings[k]) or re.fullmatch(HEADINGS["site"], bare(table.headings[k]))
        ]
        numeric = [k for k in found if table.is_numeric(k) and k not in labels]
        table.notes.extend(f'its values were taken from "{table.headings[k]}"' for k in numeric)
        found = numeric if len(numeric) == 1 else found
    if len(found) != 1:
        raise Unreadable(
            f"has {len(found)} other columns ({', '.join(table.headings[k] for k in found)[:200]}); "
            f'head one of numbers with "{request.name}", or name it as variable = "..."'
        )
    return found[0]


def _matrix(table: Table, corner: int, request: Request, missing: list[str]) -> Map:
    if corner < 0:
        raise Unreadable(
            "starts with a row of numbers; head its columns with the axes' names, or, for a matrix, give the "
            "coordinates in its first row and column and leave the corner empty"
        )
    axes, names = _axes_of_matrix(table.headings[corner], request)
    top = table.headings[corner + 1 :]
    check_size([len(table), len(top)])
    # The headings are numbers like the others, with the same decimal mark.
    lines = np.full(len(top), table.heading_line)
    first_row = replace(table, headings=["a coordinate"], columns=[pa.array(top, TEXT)], lines=lines)
    columns = replace(table, headings=[""] * len(table.headings))
    values = np.transpose([columns.numbers(k, missing) for k in range(corner + 1, len(table.headings))])
    found = raster_map(axes, first_row.numbers(0), columns.numbers(corner), values)
    if not names and not request.coordinates:
        across, down = (request.axes[k] for k in axes)
        table.notes.append(
            f"was read as a matrix with {across} in its first row and {down} in its first column; "
            f'"{down}\\{across}" in the corner confirms this, and "{across}\\{down}" turns it'
        )
    return found._replace(longitudes=found.longitudes | longitudes_among(names))


def _axes_of_matrix(corner: str, request: Request) -> tuple[tuple[int, int], dict[int, str]]:
    """Return the axes along a row and down a column, and any names for them in the corner, as in lat/lon."""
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
