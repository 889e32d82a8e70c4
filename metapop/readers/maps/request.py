"""What is asked of a map's file, what comes back, and which of its names is which axis."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from metapop.readers.names import bare, find
from metapop.readers.text_files import MAX_MAP_CELLS, Unreadable

MAX_MAP_AXES = 4
LONGITUDES = frozenset({"lon", "long", "longitude", "lng"})
COMPASS = (LONGITUDES | {"x", "east", "easting"}, frozenset({"y", "lat", "latitude", "north", "northing"}))
Layout = Literal["grid", "scattered"]
_FOR_TIME = 'name its times "t", or give their name as time = "..."'


class Request(NamedTuple):
    name: str
    axes: tuple[str, ...]
    # The column, variable or band with the values, and the file's name for each axis, if they were given.
    variable: str | int | None = None
    coordinates: tuple[str, ...] | None = None
    # The numbers and words that mark a missing value. None, unlike an empty list, leaves that open.
    missing: tuple[float | str, ...] | None = None
    layout: Layout | None = None
    nearest: bool = False
    fill: float | None = None
    # The file's name for the time, if it was given.
    time: str | None = None
    # Whether anything but the maps speaks of space.
    has_space: bool = True


class Map(NamedTuple):
    """As a `Field`, but with points in any order, and NaN where a value is missing.

    If `values` has one dimension and `points` more, these are sites, which may or may not form a grid.
    """

    axes: tuple[int, ...]
    points: tuple[np.ndarray, ...]
    values: np.ndarray
    # The axes that the file says are longitudes in degrees.
    longitudes: frozenset[int] = frozenset()
    # The scale and offset that made `values` of the stored numbers.
    packing: tuple[float, float] = (1.0, 0.0)
    notes: tuple[str, ...] = ()
    # If it changes in time, that is the last dimension of `values`. Dates count in days from the first.
    times: np.ndarray | None = None
    date: np.datetime64 | None = None


def date_after(date: np.datetime64, days: float) -> str:
    later = date.astype("datetime64[s]") + np.timedelta64(round(86400 * days), "s")
    return str(later).removesuffix("T00:00:00").replace("T", " ")


def check_size(shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_MAP_CELLS or len(shape) > MAX_MAP_AXES:
        most = f"{MAX_MAP_CELLS:,} on {MAX_MAP_AXES} axes"
        raise Unreadable(
            f"has {' by '.join(map(str, shape))} points, and may have {most}; crop or coarsen it"
        )


def names_of_axes(found: Sequence[str], request: Request, all_count: bool) -> dict[int, str]:
    """Return which of the file's names is which axis. With `all_count`, each of them must be one."""

    def match(wanted: Sequence[str]) -> dict[int, str]:
        places = {k: find(found, name, wanted) for k, name in enumerate(wanted) if name}
        return {k: found[place] for k, place in places.items() if place is not None}

    matched = match(request.coordinates or request.axes)
    eastings, northings = ([name for name in found if bare(name) in words] for words in COMPASS)
    has_compass = len(eastings) == len(northings) == 1 and len(request.axes) == 2
    if not request.coordinates and has_compass and (order := compass_order(request.axes)):
        by_compass = dict(zip(order, eastings + northings, strict=True))
        matched = by_compass if matched.items() <= by_compass.items() else matched
    wanted = len([name for name in request.coordinates if name]) if request.coordinates else 1
    if len(set(matched.values())) < max(len(matched), wanted, len(found) * all_count):
        raise Unreadable(
            f"has {', '.join(found)[:200] or 'no headings'}, which do not match "
            f"{', '.join(request.coordinates or request.axes) or 'any axis'}; "
            "name them so, or list the file's name "
            'for each axis, as in coordinates = ["lon", "lat"]'
            f". If it changes in time, {_FOR_TIME}" + ". Select one value of any other dimension" * all_count
        )
    return dict(sorted(matched.items()))


def longitudes_among(names: dict[int, str]) -> frozenset[int]:
    return frozenset(k for k, name in names.items() if bare(name) in LONGITUDES)


def compass_order(axes: Sequence[str]) -> tuple[int, int] | None:
    """Return which of the first two axes runs east and which north, or None if their names leave a doubt."""
    east, north = ([name.casefold() in words for name in axes[:2]] for words in COMPASS)
    if north[0] or east[1]:
        return (1, 0) if north[0] and east[1] else None
    return 0, 1


def raster_axes(
    request: Request,
    kind: str = "raster",
    hint: str = 'runs east (x) and north (y), as in coordinates = ["x", "y"]',
) -> tuple[int, int]:
    """Return the axis along a row, and the one down a column."""
    if len(request.axes) < 2:
        raise Unreadable(
            f'is a {kind}, and space has one axis; give two, as in space.axes = ["east", "north"]'
        )
    if not request.coordinates and (order := compass_order(request.axes)):
        return order
    east, north = (
        next(
            (k for k, name in enumerate(request.coordinates or ()) if name.casefold() in {*words, word}), None
        )
        for words, word in zip(COMPASS, ("columns", "rows"), strict=True)
    )
    if east is None or north is None:
        raise Unreadable(f"is a {kind}; say which axis {hint}")
    return east, north


def raster_map(axes: tuple[int, int], east: np.ndarray, north: np.ndarray, values: np.ndarray) -> Map:
    """Make a map of a raster, whose `values` are by (row, column)."""
    found = (
        Map(axes, (east, north), values.T) if axes[0] < axes[1] else Map(axes[::-1], (north, east), values)
    )
    # These files seldom name their units, but a globe shows in its extent.
    is_globe = (
        len(east) > 1
        and np.isclose(np.ptp(east) * len(east) / (len(east) - 1), 360, rtol=1e-4)
        and -90 <= north.min() < 0 < north.max() <= 90
    )
    return found._replace(longitudes=frozenset(axes[:1] * bool(is_globe)))
