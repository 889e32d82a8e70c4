"""A map from NetCDF or from a DataArray, with the CF conventions for missing values."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from metapop.errors import suggest
from metapop.readers import netcdf
from metapop.readers.maps.missing import mark_missing
from metapop.readers.maps.request import Map, Request, check_size, longitudes_among, names_of_axes
from metapop.readers.maps.timing import time_among
from metapop.readers.text_files import Unreadable

_DEGREES_EAST = ("degrees_east", "degree_east", "degree_e", "degrees_e", "degreee", "degreese")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset", "_FillValue", "_Unsigned")
_PER_DAY = {"day": 1, "hour": 24, "minute": 1440, "second": 86400, "millisecond": 864e5}
_PER_DAY |= {"microsecond": 864e8, "nanosecond": 864e11}


def from_netcdf(data: bytes, request: Request) -> Map:
    with netcdf.opened(data, decode_times=False, decode_coords="all") as dataset:
        choices = [str(name) for name, array in dataset.data_vars.items() if array.size > 1]
        name = str(request.variable or (choices[0] if len(choices) == 1 else request.name))
        if name not in choices:
            raise Unreadable(f'has no variable "{name}"; {suggest(name, choices)}, as variable = "..."')
        array = dataset[name]
        check_size(array.squeeze().shape)
        # Stations often have their places as plain variables.
        beside = {
            other: dataset[other] for other in choices if other != name and dataset[other].dims == array.dims
        }
        return _from_array(array.load().assign_coords(beside if array.ndim == 1 else {}), request)


def from_data_array(array: Any, request: Request) -> Map:
    import xarray as xr

    if array.dtype.kind not in "biuf":
        raise Unreadable(f"holds {array.dtype}; give real numbers")
    check_size(array.squeeze().shape)
    zoned = {name: index for name, index in array.indexes.items() if getattr(index, "tz", None)}
    # Decoding takes no zones. On the clock of the first date, as in a table.
    array = array.assign_coords(
        {name: index[0].tz_localize(None) + (index - index[0]) for name, index in zoned.items()}
    )
    decoded = xr.decode_cf(array.to_dataset(name="the values"), decode_times=False, decode_coords=False)
    found = decoded["the values"]
    found.encoding["dtype"] = array.encoding.get("dtype")
    return _from_array(found, request)


def _masked(array: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the values, with NaN for those that the conventions call missing, and any note."""
    values, (scale, offset) = array.to_numpy().astype(float), _packing(array.encoding)
    # Arithmetic drops the encoding, and keeps attributes that no longer fit the values.
    if (stored := array.encoding.get("dtype")) is None or np.dtype(stored).kind not in "iuf":
        return values, ()
    stored = np.dtype(stored)
    limits = {key: np.asarray(value) for key, value in array.attrs.items() if key in _LIMITS}
    for key, limit in limits.items():
        # Packed integers with a range of floats have it in unpacked units, as in NCEP's older files.
        if limit.dtype.kind == "f" and stored.kind in "iu":
            limits[key] = np.rint((limit - offset) / scale).clip(np.iinfo(stored).min, np.iinfo(stored).max)
    packing = {key: value for key, value in array.encoding.items() if key in _PACKING}
    with warnings.catch_warnings(action="ignore"):
        is_masked = netcdf.masked(values, stored, limits | packing) & ~np.isnan(values)
    note = (
        f"{is_masked.sum():,} of its {values.size:,} values were read as missing, by its "
        f"{' and '.join(limits)}; if that is wrong, remove the attribute"
    )
    return np.where(is_masked, np.nan, values), (note,) * bool(limits and is_masked.any())


def _packing(encoding: Mapping[str, Any]) -> tuple[float, float]:
    return float(encoding.get("scale_factor", 1)) or 1.0, float(encoding.get("add_offset", 0))


def _from_array(array: Any, request: Request) -> Map:
    import netCDF4

    values, notes = _masked(array)
    array = array.copy(data=values).squeeze()
    for dimension in array.dims if array.ndim > 1 else ():
        along = [name for name, line in array.coords.items() if line.dims == (dimension,)]
        if len(along) == 1 and dimension not in along:
            array = array.swap_dims({dimension: along[0]})
    when = request.time
    try:
        names, lines = _lines_of(array, request, when)
    except Unreadable as fault:
        if when:
            raise
        try:
            names, lines = _places_of_sites(array, request, fault)
        except Unreadable:
            if not (when := _time_dimension(array)):
                raise
            names, lines = _lines_of(array, request, when)
    if set(names.values()) <= set(array.dims):
        array = array.transpose(*names.values(), ...)
    if wrong := [line.name for line in lines if line.dtype.kind not in "biuf"]:
        raise Unreadable(f"its coordinates {wrong[0]} are not numbers; give numbers, or select one of them")
    points, values = (
        tuple(line.to_numpy().astype(float).ravel() for line in lines),
        array.to_numpy().astype(float),
    )
    # What NetCDF holds where nothing was written, which a copy of a file may no longer declare.
    mark_missing(values, [netCDF4.default_fillvals["f8"]])
    in_degrees = {
        k
        for k, line in zip(names, lines, strict=True)
        if str(line.attrs.get("units")).lower() in _DEGREES_EAST
    }
    values = values.ravel() if lines and lines[0].shape == values.shape else values
    longitudes = longitudes_among(names) | in_degrees
    times, date = _times(array[when]) if when else (None, None)
    return Map(tuple(names), points, values, longitudes, _packing(array.encoding), notes, times, date)


def _lines_of(array: Any, request: Request, when: str | None) -> tuple[dict[int, str], list[Any]]:
    """Return the name and the coordinates of each axis. All dimensions but the time `when` must be axes."""
    dimensions = [str(dimension) for dimension in array.dims]
    if when and when not in dimensions:
        raise Unreadable(f'has no dimension "{when}" with two or more values; {suggest(when, dimensions)}')
    spatial = [dimension for dimension in dimensions if dimension != when]
    names = names_of_axes(spatial, request, all_count=True) if spatial or not when else {}
    if bare := [dimension for dimension in dimensions if dimension not in array.coords]:
        raise Unreadable(f"its dimension {bare[0]} has no coordinates; add them")
    return names, [array[name] for name in names.values()]


def _time_dimension(array: Any) -> str | None:
    lines = (array[dimension] for dimension in array.dims)
    dated = [line for line in lines if line.dtype.kind in "Mm" or " since " in str(line.attrs.get("units"))]
    return str(dated[0].name) if len(dated) == 1 else time_among([str(dimension) for dimension in array.dims])


def _times(line: Any) -> tuple[np.ndarray, np.datetime64 | None]:
    """Return the times, in days from the first if they are dates, and that date if its calendar is ours."""
    import netCDF4

    times, units = line.to_numpy(), str(line.attrs.get("units"))
    if hasattr(times[0], "calendar"):
        times = (times - times.min()).astype("timedelta64[us]")
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "D"), None
    if times.dtype.kind == "M":
        return (times - times.min()) / np.timedelta64(1, "D"), times.min()
    if times.dtype.kind not in "iuf":
        raise Unreadable(f"its coordinates {line.name} are neither numbers nor dates; give either")
    if not (unit := re.match(f"({'|'.join(_PER_DAY)})s? since ", units.lower())):
        return times.astype(float), None
    days = (times - times.min()).astype(float) / _PER_DAY[unit[1]]
    calendar = line.attrs.get("calendar", "standard")
    try:
        first = netCDF4.num2date(times.min(), units, calendar, False, True)
    except (ValueError, OverflowError):
        return days, None
    return days, np.datetime64(str(first))


def _places_of_sites(array: Any, request: Request, fault: Unreadable) -> tuple[dict[int, str], list[Any]]:
    """Find each value's own place, for stations or a grid that is not along the axes."""
    whole = [
        str(name) for name, line in array.coords.items() if array.ndim and set(line.dims) == set(array.dims)
    ]
    try:
        names = names_of_axes(whole, request, all_count=False)
    except Unreadable:
        raise fault from None
    if len(names) < array.ndim:
        raise fault
    return names, [array[name].transpose(*array.dims) for name in names.values()]
