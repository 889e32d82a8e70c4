"""NetCDF to and from bytes. The one place that calls its C library.

That library is not safe on several threads, and it has its own ideas of a path: some are URLs to it, and on
Windows it fails in a folder whose name is not ASCII. So it never sees a path of the user's.
"""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from metapop.interrupts import interrupts_deferred

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def _in_library() -> Iterator[None]:
    # Ctrl-C would leave xarray's global locks taken, and its own clean-up would wait for them for ever.
    with interrupts_deferred(), _ONE_AT_A_TIME:
        yield


@contextmanager
def opened(data: bytes, **decoding: Any) -> Iterator["xr.Dataset"]:
    """Open a NetCDF file. Values are read on demand, and only within the block."""
    import netCDF4
    import xarray as xr

    with _in_library(), netCDF4.Dataset("memory", memory=data) as file:
        dataset = xr.open_dataset(xr.backends.NetCDF4DataStore(file), **decoding)
        # Or closing what was loaded from it would call the library again, outside the lock.
        dataset.set_close(None)
        yield dataset


def masked(values: "np.ndarray", stored: "np.dtype", attributes: Mapping[str, Any]) -> "np.ndarray":
    """Return which values netCDF4 masks, if they are stored so. xarray knows only some of the conventions."""
    import netCDF4
    import numpy as np

    with _in_library(), netCDF4.Dataset("memory", "w", memory=1) as file:
        file.createDimension("cell", values.size)
        variable = file.createVariable("values", stored, "cell", fill_value=attributes.get("_FillValue"))
        variable.setncatts({key: value for key, value in attributes.items() if key != "_FillValue"})
        variable[:] = np.ma.masked_invalid(values.ravel())
        return np.ma.getmaskarray(variable[:]).reshape(values.shape)


def as_bytes(dataset: "xr.Dataset", encoding: Mapping[Any, Any] | None = None) -> bytes:
    import netCDF4
    import xarray as xr

    with _in_library():
        # The library reports a full temporary folder as one of these, and the result may fit elsewhere.
        with suppress(RuntimeError, PermissionError), TemporaryDirectory(prefix="metapop-") as folder:
            if folder.isascii():
                dataset.to_netcdf(path := Path(folder, "data.nc"), engine="netcdf4", encoding=encoding)
                return path.read_bytes()
        # Only second best: a file made in memory lists its variables by name, and cannot be appended to.
        file = netCDF4.Dataset("memory", "w", memory=1)
        try:
            dataset.dump_to_store(xr.backends.NetCDF4DataStore(file), encoding=encoding)
        finally:
            data = file.close()
        return bytes(data)
