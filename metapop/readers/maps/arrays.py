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
        values, stored = array.to_numpy().astype(float), np.dtype(array.encoding["dtype"])
        is_missing = netcdf.masked(data, name)
        if is_missing.mean() > 0.5 and _has_unpacked_limits(array, stored):
            is_missing = _invalid(values, array, stored)
        array = array.copy(data=np.where(is_missing, np.nan, values))
        found = _from_array(array.assign_coords(beside if array.ndim == 1 else {}), request)
    return _with_note_of_limits(found, array, is_missing & ~np.isnan(values), 0.5)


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
    is_missing = np.zeros(values.shape, bool) if stored is None else _invalid(values, array, np.dtype(stored))
    found = _from_array(array.copy(data=np.where(is_missing, np.nan, values)), request)
    # A change in place keeps the encoding as well.
    return _with_note_of_limits(found, array, is_missing, 0)


def _limits(array: Any) -> np.ndarray:
    """Infinite where there is none, or it is no number."""
    ends = array.attrs.get(
        "valid_range", [array.attrs.get("valid_min", -np.inf), array.attrs.get("valid_max", np.inf)]
    )
    is_sound = np.shape(ends) == (2,) and np.asarray(ends).dtype.kind in "iuf" and ends[0] <= ends[1]
    return np.array(ends if is_sound else [-np.inf, np.inf], float)


def _has_unpacked_limits(array: Any, stored: np.dtype) -> bool:
    """Against the conventions, as in NCEP's older files. Their type shows it."""
    kinds = {np.asarray(value).dtype.kind for key, value in array.attrs.items() if key.startswith("valid_")}
    return stored.kind in "iu" and kinds == {"f"} and _packing(array.encoding) != (1, 0)


def _invalid(values: np.ndarray, array: Any, stored: np.dtype) -> np.ndarray:
    """What netCDF4 masks and xarray does not."""
    import netCDF4

    (scale, offset), limits = _packing(array.encoding), _limits(array)
    raw = (values - offset) / scale
    raw, (low, high) = (np.rint(raw), limits) if stored.kind in "iu" else (raw, limits.astype(stored))
    has_default_fill = "_FillValue" not in array.encoding and stored.itemsize > 1
    is_unwritten = has_default_fill & (raw == netCDF4.default_fillvals.get(stored.str[1:], np.nan))
    outside = (raw < low) | (raw > high)
    if outside.mean() > 0.5 and _has_unpacked_limits(array, stored):
        outside = (values < low) | (values > high)
    return is_unwritten | outside


def _with_note_of_limits(found: Map, array: Any, is_missing: np.ndarray, most: float) -> Map:
    low, high = _limits(array)
    if is_missing.mean() <= most or np.isinf([low, high]).all():
        return found
    note = (
        f"{is_missing.sum():,} of its {is_missing.size:,} values were read as missing, "
        f"by its valid range of {low:g} to "
        f"{high:g}; if that is wrong, remove the attribute"
    )
    return found._replace(notes=(*found.notes, note))


def _packing(encoding: Mapping[str, Any]) -> tuple[float, float]:
    return float(encoding.get("scale_factor", 1)) or 1.0, float(encoding.get("add_offset", 0))


def _from_array(array: Any, request: Request) -> Map:
    import netCDF4

    array = array.squeeze()
    for dimension in array.dims if array.ndim > 1 else ():
        along = [name for name, line in array.coords.items() if line.dims == (dimension,)]
        if len(along) == 1 and dimension not in along:
            array = array.swap_dims({dimension: along[0]})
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
