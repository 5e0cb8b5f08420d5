"""Undoing what xarray's own operations do to the parts of a cube that describe its study."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError
from ccda_dask.cube import schema

_BY_FIT = schema.DIMS[1:]


def is_base(name: object) -> bool:
    """Say whether a variable describes the base fits."""
    return str(name).startswith("base_") or name in {variable.name for variable in schema.BASE}


def restored(cube: xr.Dataset) -> xr.Dataset:
    """Return a cube with its attributes, and with one base fit for each pivot.

    ``xr.merge`` keeps only its first argument's attributes, so ``status`` has a copy of them.
    ``where`` and ``xr.concat`` repeat the base fits' variables for every refit.
    """
    if "ccda_format_version" not in cube.attrs:
        copy = cube["status"].attrs
        lost = {name: copy[name] for name in copy if name not in schema.STATUS.attrs}
        cube = cube.assign_attrs(cube.attrs | lost) if "ccda_format_version" in lost else cube
    repeated = {
        name: _once(cube[name])
        for name, values in cube.data_vars.variables.items()
        if is_base(name) and set(values.dims) & set(_BY_FIT)
    }
    return cube.assign(repeated) if repeated else cube


def _once(values: xr.DataArray) -> xr.DataArray:
    dims = [dim for dim in _BY_FIT if dim in values.dims]
    return xr.apply_ufunc(
        partial(_common_value, str(values.name), len(dims)),
        values.chunk(dict.fromkeys(dims, -1)) if values.chunks else values,
        input_core_dims=[dims],
        dask="parallelized",
        output_dtypes=[values.dtype],
        keep_attrs=True,
    )


def _common_value(name: str, axes: int, values: Array) -> Array:
    """Return the value that is repeated along the last axes, wherever it is not masked."""
    copies = values.reshape(*values.shape[:-axes], -1)
    is_held = pd.notna(copies)
    first = np.take_along_axis(copies, is_held.argmax(axis=-1)[..., None], axis=-1)
    if (is_held & (copies != first)).any():
        raise InputError(
            f"{name!r} differs among the refits of one pivot, so the cube has no single base fit. "
            "Mask fits with cube.where(condition) and no other value, and join only the cubes of "
            "one study."
        )
    return first[..., 0]
