"""Which reader a map's file needs."""

import warnings
from pathlib import Path

from metapop.readers.given import Given
from metapop.readers.maps.arrays import from_data_array, from_netcdf
from metapop.readers.maps.esri import from_esri, is_esri
from metapop.readers.maps.geotiff import from_geotiff, is_geotiff
from metapop.readers.maps.request import Map, Request
from metapop.readers.maps.tables import from_table
from metapop.readers.text_files import Unreadable, unless_damaged

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def read_map(source: Path | Given, data: bytes | Given, request: Request) -> Map:
    if isinstance(data, Given):
        if data.kind == "array":
            raise Unreadable("has no coordinates; give an xarray DataArray that has them")
        return (
            from_data_array(data.content, request) if data.kind == "DataArray" else from_table(data, request)
        )
    if is_geotiff(data) or data.startswith(_NETCDF):
        assert isinstance(source, Path)
        with unless_damaged(), warnings.catch_warnings(action="ignore"):
            return from_geotiff(source, request) if is_geotiff(data) else from_netcdf(data, request)
    return from_esri(data, request) if is_esri(data) else from_table(data, request)
