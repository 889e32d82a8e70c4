"""A map from NetCDF or from a DataArray, with the CF conventions for missing values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from metapop.errors import suggest
from metapop.readers import netcdf
from metapop.readers.maps.missing import mark_missing
from metapop.readers.maps.request import Map, Request, check_size, longitudes_among, names_of_axes
from metapop.readers.text_files import Unreadable

_DEGREES_EAST = ("degrees_east", "degree_east", "degree_e", "degrees_e", "degreee", "degreese")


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
        array = array.copy(data=np.where(netcdf.masked(data, name), np.nan, array.to_numpy()))
        return _from_array(array.assign_coords(beside if array.ndim == 1 else {}), request)


def from_data_array(array: Any, request: Request) -> Map:
    import xarray as xr

    if array.dtype.kind not in "biuf":
        raise Unreadable(f"holds {array.dtype}; give real numbers")
    check_size(array.squeeze().shape)
    # Arithmetic drops the encoding, and keeps attributes that no longer fit the values.
    stored = array.encoding.get("dtype")
    array = xr.decode_cf(array.to_dataset(name="the values"), decode_times=False, decode_coords=False)[
        "the values"
    ]
    values = array.to_numpy().astype(float)
    if stored is not None:
        values[_invalid(values, array.attrs, array.encoding, np.dtype(stored))] = np.nan
    return _from_array(array.copy(data=values), request)


def _invalid(
    values: np.ndarray, attributes: Mapping[str, Any], encoding: Mapping[str, Any], stored: np.dtype
) -> np.ndarray:
    """What netCDF4 masks and xarray does not."""
    import netCDF4

    scale, offset = _packing(encoding)
    raw = (values - offset) / scale
    raw = np.rint(raw) if stored.kind in "iu" else raw
    low, high = attributes.get(
        "valid_range", (attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf))
    )
    # Limits with fractions, for whole stored numbers, are in other units.
    in_stored_units = stored.kind == "f" or all(np.isinf(end) or end % 1 == 0 for end in (low, high))
    is_unwritten = raw == netCDF4.default_fillvals.get(stored.str[1:], np.nan)
    has_default_fill = "_FillValue" not in encoding and stored.itemsize > 1
    return (in_stored_units & ((raw < low) | (raw > high))) | (has_default_fill & is_unwritten)


def _packing(encoding: Mapping[str, Any]) -> tuple[float, float]:
    return float(encoding.get("scale_factor", 1)) or 1.0, float(encoding.get("add_offset", 0))


def _from_array(array: Any, request: Request) -> Map:
    import netCDF4

    array = array.squeeze()
    try:
        names = names_of_axes([str(dimension) for dimension in array.dims], request, all_count=True)
        if bare := [dimension for dimension in names.values() if dimension not in array.coords]:
            raise Unreadable(f"its dimension {bare[0]} has no coordinates; add them")
        lines, array = [array[name] for name in names.values()], array.transpose(*names.values())
    except Unreadable as fault:
        names, lines = _places_of_sites(array, request, fault)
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
    values = values.ravel() if lines[0].shape == values.shape else values
    return Map(tuple(names), points, values, longitudes_among(names) | in_degrees, _packing(array.encoding))


def _places_of_sites(array: Any, request: Request, fault: Unreadable) -> tuple[dict[int, str], list[Any]]:
    """For stations, or a grid that is not along the axes: each value has its own place."""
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
