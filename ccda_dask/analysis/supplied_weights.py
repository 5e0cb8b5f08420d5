"""Weights that the user supplies: another quantity's, last year's, or their own."""

from collections.abc import Mapping
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from ccda_dask.analysis.sample import Sample
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing
from ccda_dask.core.probabilities import ROUNDING, by_name


def supplied_weights(weights: Any, ras: list[float], sample: Sample, method: str) -> Any:
    """Return a user's weights on (ra, problem, candidate), matched by label where they have any."""
    if isinstance(weights, xr.Dataset) and "weight" in weights:
        weights = weights["weight"]
    if isinstance(weights, pd.DataFrame):
        weights = xr.DataArray(weights, dims=("pivot", "candidate"))
    elif isinstance(weights, pd.Series):
        weights = by_name(weights)
    if isinstance(weights, Mapping):
        weights = xr.DataArray(list(weights.values()), {"candidate": list(weights)})
    elif not isinstance(weights, xr.DataArray):
        values = np.asarray(weights, dtype=float)
        weights = xr.DataArray(values, dims=("pivot", "candidate")[-values.ndim :][: values.ndim])
    wanted: dict[str, list[Any]] = {
        "ra": ras,
        "pivot": sample.pivots,
        "candidate": sample.candidates,
    }
    if "candidate" not in weights.dims or not set(weights.dims) <= wanted.keys():
        raise InputError("weights must be on the dimension candidate, and perhaps ra and pivot.")
    if method == "ccda" and "pivot" in weights.dims:
        raise InputError("Those weights differ by pivot. Apply them with average, not decide.")
    for dim, labels in wanted.items():
        if dim not in weights.dims:
            weights = weights.drop_vars(dim, errors="ignore").expand_dims({dim: labels})
            continue
        if dim in weights.coords and dim != "ra":
            weights = weights.assign_coords({dim: [str(name) for name in weights[dim].values]})
        held = weights[dim].values.tolist() if dim in weights.coords else labels
        matches = set(labels) <= set(held) if dim == "ra" else sorted(labels) == sorted(held)
        if not matches or weights.sizes[dim] != len(held):
            raise InputError(
                f"The weights are for {weights.sizes[dim]} of {dim} "
                f"({listing(weights[dim].values)}), "
                f"but the analysis is of {listing(labels)}. Weights carry over only between "
                "ensembles of the same models, at the same ra."
            )
        weights = weights.assign_coords({dim: held}).sel({dim: labels})
    data = weights.transpose(*wanted).data[:, : None if method == "ccma" else 1]
    return data if dask.is_dask_collection(data) else on_simplex(data)


def on_simplex(weights: Array) -> Array:
    """Return weights that sum exactly to 1, or refuse those that are not close to it."""
    total = weights.sum(axis=-1, keepdims=True)
    if not ((weights >= 0).all() and np.allclose(total, 1, atol=ROUNDING)):
        raise InputError("The weights must be zero or more, and sum to 1 over the candidates.")
    return weights / total
