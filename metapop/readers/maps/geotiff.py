"""A map from a GeoTIFF."""

from pathlib import Path

import numpy as np

from metapop.readers.maps.request import Map, Request, check_size, raster_axes, raster_map
from metapop.readers.text_files import Unreadable


def is_geotiff(data: bytes) -> bool:
    return data.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def from_geotiff(path: Path, request: Request) -> Map:
    try:
        import rasterio
    except ImportError:
        raise Unreadable('needs the extra "maps"; in metapop\'s folder, run: pip install ".[maps]"') from None

    axes = raster_axes(request)
    # Naming the driver keeps GDAL from formats that refer to other files or to a network.
    with rasterio.open(path.resolve(), driver="GTiff") as raster:
        band, to_map = request.variable or (1 if raster.count == 1 else None), raster.transform
        if band not in raster.indexes:
            raise Unreadable(f"has bands 1 to {raster.count}; choose one, as in variable = 1")
        if to_map.is_identity or to_map.b or to_map.d:
            raise Unreadable("has no coordinates, or is rotated; warp it to a north-up grid")
        check_size(raster.shape)
        scale, offset = (of[raster.indexes.index(band)] for of in (raster.scales, raster.offsets))
        values = raster.read(band, masked=True).astype(float).filled(np.nan) * scale + offset
        # A value belongs to its cell's centre, and the transform gives corners.
        east = to_map.c + to_map.a * (np.arange(raster.width) + 0.5)
        north = to_map.f + to_map.e * (np.arange(raster.height) + 0.5)
        found = raster_map(axes, east, north, values)._replace(packing=(scale, offset))
        return (
            found._replace(longitudes=frozenset(axes[:1] * raster.crs.is_geographic)) if raster.crs else found
        )
