"""Leaving out one index or survey at a time, to see how much the advice rests on each."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client

from ccda_dask.compute.cluster import LazyClient
from ccda_dask.core.errors import InputError, warn
from ccda_dask.experiments.reruns import Cut, Reruns, indices_of
from ccda_dask.models.contract import Data, Model

_NOTHING = "(none)"


def leave_out(
    models: Iterable[Model],
    data: Data,
    *,
    store: str | os.PathLike[str] | None = None,
    drop_failed: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    client: Client | str | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Refit built-in stock models without each of their indices or surveys in turn.

    These are base fits. No bootstrap is run, so they show how the OFL moves, but not the ABC.

    Parameters
    ----------
    store
        The store of a run of this study, in which to keep the result for its report.
    drop_failed
        Go on without a model whose fit to all the data fails.

    Returns
    -------
    xarray.Dataset
        On (model, left_out), where the first label is ``"(none)"``: ``ofl``, ``b_bmsy`` and
        ``f_fmsy``; the relative change of each, as in ``ofl_change``; and the ``reason`` of any
        fit that failed. By year too, ``biomass``, and any ``fbar`` and ``recruitment``.
    """
    study = Reruns.checked(models, data, store, storage_options)
    indices = indices_of(study.models[0], study.data)[0].tolist()
    if len(indices) < 2:
        raise InputError(
            "The data have only one index or survey, and without it nothing would tell the stock's "
            "trend. To see how much the last years matter, use ccda retro."
        )
    cuts, cluster = [Cut(left_out=at) for at in range(len(indices))], LazyClient(client, workers)
    outcomes = study.outcomes("Indices left out", cuts, cluster, drop_failed, progress)

    dims, labels = ("model", "left_out"), [_NOTHING, *indices]
    result = xr.Dataset(
        {name: ((*dims, "year"), values) for name, values in study.series(outcomes).items()},
        {"model": study.names, "left_out": labels, "year": study.data["year"]},
    )
    for name in ("ofl", "b_bmsy", "f_fmsy"):
        values = np.array([[end.estimates.get(name, np.nan) for end in row] for row in outcomes])
        result[name], result[f"{name}_change"] = (dims, values), (dims, values / values[:, :1] - 1)
    result["reason"] = dims, [[end.reason for end in row] for row in outcomes]
    for model, row in zip(study.names, outcomes, strict=True):
        for at, end in enumerate(row):
            if end.reason:
                which = f"without {labels[at]!r}" if at else "to all the data"
                warn("failed_rerun", f"The fit of model {model!r} {which} failed: {end.reason}")
    return study.kept("left_out", result)
