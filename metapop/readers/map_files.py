"""Reading a map from a table, from NetCDF, or from a GeoTIFF or ESRI ASCII grid."""

import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from metapop.errors import suggest
from metapop.readers import netcdf
from metapop.readers.sheet import open_sheet
from metapop.readers.text_files import Unreadable

MAX_MAP_CELLS = 10**8
MAX_MAP_AXES = 4
_COMPASS = (
    frozenset({"x", "lon", "long", "longitude", "east", "easting"}),
    frozenset({"y", "lat", "latitude", "north", "northing"}),
)
_ESRI_HEADER = re.compile(rb"\s*(ncols|nrows)\s+[0-9]", re.IGNORECASE)
_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


class Request(NamedTuple):
    name: str
    axes: tuple[str, ...]
    # The column, variable or band with the values, and the file's name for each axis, if they were given.
    variable: str | int | None
    coordinates: tuple[str, ...] | None


class Map(NamedTuple):
    """As a `Field`, but with points in any order, and NaN where a value is missing."""

    axes: tuple[int, ...]
    points: tuple[np.ndarray, ...]
    values: np.ndarray


def raster_driver(data: bytes) -> str | None:
    if data.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return "GTiff"
    return "AAIGrid" if _ESRI_HEADER.match(data) else None


def read_map(path: Path, data: bytes, request: Request) -> Map:
    driver = raster_driver(data)
    if not driver and not data.startswith(_NETCDF):
        return _from_table(data, request)
    try:
        with warnings.catch_warnings(action="ignore"):
            return _from_raster(path, driver, request) if driver else _from_netcdf(data, request)
    except Unreadable:
        raise
    except Exception as error:  # These libraries raise nearly anything on a damaged file.
        raise Unreadable(f"is damaged ({error}); save it again") from None


def _check_size(shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_MAP_CELLS or len(shape) > MAX_MAP_AXES:
        most = f"{MAX_MAP_CELLS:,} on {MAX_MAP_AXES} axes"
        raise Unreadable(
            f"has {' by '.join(map(str, shape))} points, and may have {most}; crop or coarsen it"
        )


def _names_of_axes(found: Sequence[str], request: Request, all_count: bool) -> dict[int, str]:
    """Which of the file's names is which axis. With `all_count`, each of them must be one."""

    def match(wanted: Sequence[str]) -> dict[int, str]:
        loose = {name.casefold(): name for name in found}
        pairs = {
            k: name if name in found else loose.get(name.casefold()) for k, name in enumerate(wanted) if name
        }
        return {k: name for k, name in pairs.items() if name}

    matched = match(request.coordinates or request.axes)
    eastings, northings = ([name for name in found if name.casefold() in words] for words in _COMPASS)
    has_compass = len(eastings) == len(northings) == 1 and len(request.axes) == 2
    if not request.coordinates and has_compass and (order := _compass_order(request.axes)):
        by_compass = dict(zip(order, eastings + northings, strict=True))
        matched = by_compass if matched.items() <= by_compass.items() else matched
    wanted = len([name for name in request.coordinates if name]) if request.coordinates else 1
    if len(set(matched.values())) < max(len(matched), wanted, len(found) * all_count):
        raise Unreadable(
            f"has {', '.join(found)[:200] or 'no headings'}, which do not match "
            f"{', '.join(request.coordinates or request.axes)}; name them so, or list the file's name "
            'for each axis, as in coordinates = ["lon", "lat"]'
        )
    return dict(sorted(matched.items()))


def _compass_order(axes: Sequence[str]) -> tuple[int, int] | None:
    """Which of the first two axes runs east, and which north. None if their names leave a doubt."""
    east, north = ([name.casefold() in words for name in axes[:2]] for words in _COMPASS)
    if north[0] or east[1]:
        return (1, 0) if north[0] and east[1] else None
    return 0, 1


def _from_table(data: bytes, request: Request) -> Map:
    known = [*(request.coordinates or request.axes), str(request.variable or request.name)]
    sheet = open_sheet(data, [*known, *_COMPASS[0], *_COMPASS[1]] if len(request.axes) == 2 else known)
    names = _names_of_axes([heading for heading in sheet.headings if heading], request, all_count=False)
    columns = sheet.require(list(names.values()))
    others = [name for k, name in enumerate(sheet.headings) if name and k not in columns]
    if request.variable is None and sheet.find(request.name) is None:
        plain = [name for name in others if name.casefold() in ("value", "values")]
        others = plain or others
        if len(others) != 1:
            raise Unreadable(
                f"has {len(others)} other columns ({', '.join(others)[:200]}); head the values with "
                f'"{request.name}", or name their column as variable = "..."'
            )
    else:
        others = [str(request.variable or request.name)]
    *places, given = sheet.numbers(columns + sheet.require(others), [False] * len(columns) + [True])

    points, indices = zip(*(np.unique(place, return_inverse=True) for place in places), strict=True)
    shape = [len(line) for line in points]
    if math.prod(shape) > 100 * len(given):
        raise Unreadable("has points that lie on no grid; give a row for each combination of the coordinates")
    _check_size(shape)
    cells, values = np.asarray(np.ravel_multi_index(indices, shape)), np.full(math.prod(shape), np.nan)
    if (repeated := np.bincount(cells)[cells] > 1).any():
        rows = np.flatnonzero(cells == cells[repeated.argmax()])[:2]
        raise Unreadable(
            f"{' and '.join(map(sheet.place, rows.tolist()))} have the same {' and '.join(names.values())}; "
            "give each point once, with a column for each axis"
        )
    values[cells] = given
    return Map(tuple(names), points, values.reshape(shape))


def _from_netcdf(data: bytes, request: Request) -> Map:
    import netCDF4

    with netcdf.opened(data, decode_times=False, decode_coords="all") as dataset:
        choices = [str(name) for name, array in dataset.data_vars.items() if array.size > 1]
        name = str(request.variable or (choices[0] if len(choices) == 1 else request.name))
        if name not in choices:
            raise Unreadable(f'has no variable "{name}"; {suggest(name, choices)}, as variable = "..."')
        array = dataset[name].squeeze()
        _check_size(array.shape)
        names = _names_of_axes([str(dimension) for dimension in array.dims], request, all_count=True)
        if bare := [dimension for dimension in names.values() if dimension not in array.coords]:
            raise Unreadable(f"its dimension {bare[0]} has no coordinates; add them")
        points = tuple(array[dimension].to_numpy().astype(float) for dimension in names.values())
        values = array.transpose(*names.values()).to_numpy().astype(float)
    # What NetCDF holds where nothing was written.
    values[np.isclose(values, netCDF4.default_fillvals["f8"], rtol=1e-6, atol=0)] = np.nan
    return Map(tuple(names), points, values)


def _from_raster(path: Path, driver: str, request: Request) -> Map:
    try:
        import rasterio
    except ImportError:
        raise Unreadable('needs the extra "maps"; in metapop\'s folder, run: pip install ".[maps]"') from None

    if len(request.axes) < 2:
        raise Unreadable(
            'is a raster, and space has one axis; give two, as in space.axes = ["east", "north"]'
        )
    if request.coordinates:
        order: Any = [
            next((k for k, n in enumerate(request.coordinates) if n.casefold() in words), None)
            for words in _COMPASS
        ]
    else:
        order = _compass_order(request.axes)
    if not order or None in order:
        raise Unreadable(
            'is a raster; say which axis runs east (x) and north (y), as in coordinates = ["x", "y"]'
        )
    # Naming the driver keeps GDAL from formats that refer to other files or to a network.
    with rasterio.Env(AAIGRID_DATATYPE="Float64"), rasterio.open(path.resolve(), driver=driver) as raster:
        band, to_map = request.variable or (1 if raster.count == 1 else None), raster.transform
        if band not in raster.indexes:
            raise Unreadable(f"has bands 1 to {raster.count}; choose one, as in variable = 1")
        if to_map.is_identity or to_map.b or to_map.d:
            raise Unreadable("has no coordinates, or is rotated; warp it to a north-up grid")
        _check_size(raster.shape)
        k = raster.indexes.index(band)
        values = (
            raster.read(band, masked=True).astype(float).filled(np.nan) * raster.scales[k] + raster.offsets[k]
        )
        # A value belongs to its cell's centre, and the transform gives corners.
        east = to_map.c + to_map.a * (np.arange(raster.width) + 0.5)
        north = to_map.f + to_map.e * (np.arange(raster.height) + 0.5)
    return (
        Map(tuple(order), (east, north), values.T)
        if order[0] < order[1]
        else Map(tuple(order[::-1]), (north, east), values)
    )
