"""Writing a result that is no cube, such as projections, to a plain Zarr store."""

import os
import warnings

import xarray as xr

from ccda_dask.core.errors import InputError
from ccda_dask.cube.location import Location


def write_result(result: xr.Dataset, store: str | os.PathLike[str]) -> xr.Dataset:
    """Write a new store, and return the result as read from it, so that it is computed once.

    This process writes, since the workers of a cluster may not see the store.
    """
    location = Location(store)
    with location.reaching(), warnings.catch_warnings():
        if location.entries():
            raise InputError(f"{location} exists, and is left as it is. Choose another store.")
        warnings.filterwarnings("ignore", "Consolidated metadata")
        options = {"mode": "w", "zarr_format": 3, "compute": False}
        writing = location.patiently(result.to_zarr, location.zarr_store(), **options)
        location.patiently(writing.compute, scheduler="threads")
        stored = location.patiently(xr.open_zarr, location.zarr_store())
    return result.assign({name: stored[name].variable for name in result if result[name].chunks})
