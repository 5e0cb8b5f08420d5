"""Cubes of fits that were made elsewhere."""

import hashlib
import operator
import os
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.core.errors import InputError, listing
from ccda_dask.core.probabilities import checked_probabilities
from ccda_dask.core.status import Status
from ccda_dask.core.version import __version__
from ccda_dask.cube import schema
from ccda_dask.cube.blocks import BlockWriter, Cells
from ccda_dask.cube.layout import write_layout
from ccda_dask.cube.location import Location
from ccda_dask.cube.lock import locked
from ccda_dask.cube.manifest import Manifest, ModelRecord, read_manifest, replicate_chunk
from ccda_dask.cube.store import Store

_BASE_EXTRAS = {
    "nll": "base_nll",
    "n_parameters": "n_parameters",
    "n_observations": "n_observations",
}


def _labelled(name: str, values: Any, given: Sequence[str] | None) -> xr.DataArray:
    if not isinstance(values, xr.DataArray) and np.ndim(values) == len(schema.DIMS):
        values = xr.DataArray(values, dims=schema.DIMS)
    if set(getattr(values, "dims", ())) != set(schema.DIMS) or values.dtype.kind not in "fiu":
        raise InputError(
            f"{name!r} must be an array of numbers on the dimensions {listing(schema.DIMS)}."
        )
    values = values.transpose(*schema.DIMS).reset_coords(drop=True).astype(float, copy=False)
    labelled = [dim for dim in schema.DIMS[:2] if dim in values.coords]
    models = labelled or ["pivot"]
    for dim in schema.DIMS[:2]:
        labels: Any = values[dim if dim in values.coords else models[0]].values
        if given is not None and not labelled:
            labels = given
        names = np.array([str(label) for label in labels], dtype=object)
        if not values.size or len(names) != values.sizes[dim] or len(set(names)) < len(names):
            raise InputError(f"{name!r} must have each model once as a pivot and as a candidate.")
        values = values.assign_coords({dim: names})
    pivots, candidates = (values[dim].values.tolist() for dim in schema.DIMS[:2])
    if sorted(pivots) != sorted(candidates):
        raise InputError(
            f"{name!r} has the pivots {listing(pivots)} but the candidates {listing(candidates)}. "
            "Each model must be both."
        )
    return values if pivots == candidates else values.sel(candidate=pivots)


def _by_model(name: str, values: Any, names: list[str]) -> Any:
    if isinstance(values, xr.DataArray) and values.ndim == 1 and values.dims[0] in values.coords:
        values = values.to_series()
    if hasattr(values, "keys"):
        given = {str(model): value for model, value in values.items()}
        values = [given[model] for model in names] if given.keys() == set(names) else []
    if np.shape(values) != (len(names),):
        raise InputError(f"The base values of {name!r} must be one for each of {listing(names)}.")
    return np.asarray(values, dtype=float)


def from_estimates(
    estimates: Mapping[str, Any],
    *,
    names: Sequence[str] | None = None,
    base: Mapping[str, Any] | None = None,
    p: Any = None,
) -> xr.Dataset:
    """Make a cube from estimates. It is lazy if they are.

    Parameters
    ----------
    estimates
        For each quantity, a DataArray on (pivot, candidate, replicate). A fit has failed if any
        of its quantities is NaN.
    names
        The models' names, for arrays that have no labels.
    base
        For each quantity, the models' estimates from the observed data, in order or by name.
        With ``"nll"`` and ``"n_parameters"`` AIC is available, and with ``"n_observations"`` BIC.
    p
        The models' probabilities.
    """
    if not isinstance(estimates, Mapping) or not estimates:
        raise InputError("The estimates must map each quantity to its array, as in {'ofl': array}.")
    schema.check_quantity_names(estimates)
    arrays = {name: _labelled(name, values, names) for name, values in estimates.items()}
    try:
        aligned = xr.align(*arrays.values(), join="exact", copy=False)
        cube = xr.Dataset(dict(zip(arrays, aligned, strict=True)))
    except ValueError as error:
        raise InputError(
            f"{listing(arrays)} must have the same models and replicates, in order."
        ) from error
    models = cube["pivot"].values.tolist()
    finite = reduce(operator.and_, (abs(values) < np.inf for values in cube.data_vars.values()))
    status = xr.where(finite, np.int8(Status.CONVERGED), np.int8(Status.NOT_FINITE))
    cube["status"] = status.assign_attrs(schema.STATUS.attrs)
    for name, values in (base or {}).items():
        if name not in arrays and name not in _BASE_EXTRAS:
            raise InputError(
                f"base has {name!r}, which is none of {listing([*arrays, *_BASE_EXTRAS])}."
            )
        cube[_BASE_EXTRAS.get(name, f"base_{name}")] = "pivot", _by_model(name, values, models)
    if p is not None:
        cube["p"] = "pivot", checked_probabilities(p, models)
    if "replicate" not in cube.coords:
        cube["replicate"] = np.arange(cube.sizes["replicate"])
    return cube


def write_imported(cube: xr.Dataset, store: str | os.PathLike[str]) -> None:
    """Write a cube that is in memory to a new store. Writing the same one again repairs it."""
    location = Location(store)
    by_fit = [name for name in cube.data_vars if cube[name].dims == schema.DIMS]
    arrays = {str(name): cube[name].values for name in by_fit}
    digest = hashlib.sha256(repr(cube["pivot"].values.tolist()).encode())
    for name, values in cube.data_vars.items():
        digest.update(str(name).encode() + values.values.tobytes())
    data = {"estimates": digest.hexdigest()[:16]}

    def record(model: xr.Dataset) -> ModelRecord:
        known: dict[str, Any] = {
            variable.name: model[variable.name].item()
            for variable in schema.BASE
            if variable.name in model and model[variable.name].notnull()
        }
        quantities = [name for name in arrays if name not in schema.RESERVED]
        base: dict[str, Any] = {
            name: float(model.get(f"base_{name}", np.nan)) for name in quantities
        }
        return ModelRecord(name=model["pivot"].item(), quantities=base, **known)

    models, replicates = cube.sizes["pivot"], cube.sizes["replicate"]
    manifest = Manifest(
        seed=None,
        data=data,
        versions={"ccda-dask": __version__},
        models=[record(cube.isel(pivot=pivot)) for pivot in range(models)],
        replicates=replicates,
        candidate_chunk=models,
        replicate_chunk=replicate_chunk(replicates),
    )

    def same_or_none() -> Manifest | None:
        stored = read_manifest(location)
        if stored is not None and stored.data != data:
            raise InputError(
                f"{location} holds other fits, and is left as it is. Choose another store."
            )
        return stored

    same_or_none()
    with locked(location):
        stored = same_or_none()
        target = Store(location, stored or manifest)
        write_layout(location, target.manifest, {}, stored, target.manifest.blocks())
        for block in target.manifest.blocks():
            candidate, column = np.indices((models, block.stop - block.start)).reshape(2, -1)
            cells = {
                name: array[block.pivot, :, block.start : block.stop].ravel()
                for name, array in arrays.items()
            }
            BlockWriter(target, block).add([Cells(candidate, block.start + column, cells)])
