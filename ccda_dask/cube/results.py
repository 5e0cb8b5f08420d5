"""Writing a result that is no cube, such as projections, to a plain Zarr store."""

import os
import warnings

import xarray as xr

from ccda_dask.cube.location import Location
from ccda_dask.errors import InputError


def write_result(result: xr.Dataset, store: str | os.PathLike[str]) -> None:
    """Write a new store, from this process: the workers of a cluster may not see it."""
    location = Location(store)
    with location.reaching(), warnings.catch_warnings():
        if location.entries():
            raise InputError(f"{location} exists, and is left as it is. Choose another store.")
        warnings.filterwarnings("ignore", "Consolidated metadata")
        writing = result.to_zarr(location.zarr_store(), mode="w-", zarr_format=3, compute=False)
        writing.compute(scheduler="threads")
