"""Opening a store as a lazy Dataset that never mistakes a lost chunk for a result."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import CcdaError
from ccda_dask.core.status import Status
from ccda_dask.cube import schema
from ccda_dask.cube.evidence import evidence_attrs, read_observed
from ccda_dask.cube.location import Location
from ccda_dask.cube.manifest import Block
from ccda_dask.cube.schema import Variable
from ccda_dask.cube.store import Store, check_visible


def open_cube(
    store: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Open a store. Nothing but its base fits is read until a result is computed.

    Parameters
    ----------
    store
        A local path, or an fsspec URL such as ``s3://bucket/cod.zarr``.
    storage_options
        Options for fsspec. They travel to the workers that read the store.

    Returns
    -------
    xarray.Dataset
        The cube, on (pivot, candidate, replicate). Reading a damaged chunk raises `RunError`.
    """
    return lazy_cube(Store.open(Location(store, storage_options)))


def _read(store: Store, variable: Variable, block_id: tuple[int, ...]) -> Array:
    check_visible(store.location, store.manifest.store_id)
    length = store.manifest.replicate_chunk
    start = block_id[2] * length
    block = Block(block_id[0], start, min(start + length, store.manifest.replicates))
    return store.read_block(variable, block)[None]


def _read_values(
    store: Store, variable: Variable, status: Array, block_id: tuple[int, ...]
) -> Array:
    """Read values after their statuses, the reverse of a write, so a run may be in progress."""
    values = _read(store, variable, block_id)
    status = status.reshape(status.shape[:3])
    store.check_estimates(variable.name, values[0], status[0])
    if not status.all():
        values[status == Status.PENDING] = np.nan
    return values


def _explained(store: Store, pivot: str, candidate: str) -> str:
    """Return a sentence on the commonest failure in a pivot's first block, if that can be read."""
    names = store.manifest.names
    try:
        block, row = store.manifest.blocks()[names.index(pivot)], names.index(candidate)
        status, said = (store.read_block(v, block)[row] for v in (schema.STATUS, schema.MESSAGE))
        usual = Status(int(np.bincount(status[status > Status.CONVERGED]).argmax()))
    except (CcdaError, ValueError):
        return ""
    return f"For {candidate!r}, {usual.explained(str(said[status == usual][0])).rstrip('.')}. "


def lazy_cube(store: Store) -> xr.Dataset:
    """Return a store's cube, with one Dask chunk for each block."""
    manifest = store.manifest
    models = len(manifest.models)
    chunks = da.core.normalize_chunks(
        (1, models, manifest.replicate_chunk), (models, models, manifest.replicates)
    )
    # A new name for each opening keeps a cluster from answering with what it read before.
    token = os.urandom(16).hex()
    status = da.map_blocks(
        partial(_read, store, schema.STATUS),
        chunks=chunks,
        meta=np.empty((0, 0, 0), np.int8),
        name=f"read-status-{token}",
    )
    variables: dict[str, Any] = {}
    for variable in (*manifest.estimates, *schema.DIAGNOSTICS):
        each = manifest.series_shape(variable)
        values = da.map_blocks(
            partial(_read_values, store, variable),
            status[..., None] if each else status,
            chunks=chunks + (each,) * len(each),
            meta=np.empty((0,) * len(variable.dims)),
            name=f"read-{variable.name}-{token}",
        )
        variables[variable.name] = variable.dims, values, variable.attrs
    attrs = manifest.attrs() | evidence_attrs(store)
    # Every analysis needs the statuses, so their copy outlives a merge that drops the cube's own.
    variables["status"] = schema.DIMS, status, schema.STATUS.attrs | attrs
    for variable in manifest.base_values:
        values = store.read(variable.name)
        values = values.astype(object) if variable.dtype == "str" else values
        variables[variable.name] = variable.dims, values, variable.attrs

    names = np.array(manifest.names, dtype=object)
    labels = names, names, np.arange(manifest.replicates)
    coordinates: dict[str, Any] = {
        variable.name: (variable.dims, values, variable.attrs)
        for variable, values in zip(schema.COORDINATES, labels, strict=True)
    }
    cube = xr.Dataset(variables, coordinates | manifest.series_axes, attrs)
    cube.encoding["explain"] = partial(_explained, store)
    cube.encoding["observed"] = partial(read_observed, store)
    return cube
