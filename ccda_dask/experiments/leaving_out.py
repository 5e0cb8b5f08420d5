"""Leaving out one index or survey at a time, to see how much the advice rests on each."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client

from ccda_dask.advice.harvest import advise
from ccda_dask.compute.cluster import LazyClient
from ccda_dask.compute.request import checked_replicates
from ccda_dask.core.errors import InputError, warn
from ccda_dask.core.rules import Redraw
from ccda_dask.cube.evidence import from_tables
from ccda_dask.cube.store import Store
from ccda_dask.experiments.advice_without import PREFIX, Adviser, advice_without_each
from ccda_dask.experiments.reruns import Cut, Reruns, indices_of
from ccda_dask.models.contract import Data, Model

_NOTHING = "(none)"


def leave_out(
    models: Iterable[Model],
    data: Data,
    *,
    store: str | os.PathLike[str] | None = None,
    replicates: int | None = None,
    advice: Adviser = advise,
    seed: int | None = None,
    redraw: Redraw | None = None,
    drop_failed: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    client: Client | str | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Refit built-in stock models without each of their indices or surveys in turn.

    The base fits show how each model's estimates move. The ensemble's advice needs ``replicates``.

    Parameters
    ----------
    store
        The store of a run of this study, in which to keep the result for its report.
    replicates
        Also run the whole bootstrap, with all the data and without each index, and advise from
        each. That takes as long as so many runs, whose fits are not kept.
    advice
        What takes each run's cube to a result of `advise`. By default the study's ``[analysis]``
        holds.
    seed, redraw
        As in `run`. Those of the ``store`` hold, if there is one.
    drop_failed
        Go on without a model whose fit to all the data fails.

    Returns
    -------
    xarray.Dataset
        On (model, left_out), where the first label is ``"(none)"``: ``ofl``, ``b_bmsy`` and
        ``f_fmsy``; the relative change of each, as in ``ofl_change``; and the ``reason`` of any
        fit that failed. By year too, ``biomass``, and any ``fbar`` and ``recruitment``. With
        ``replicates``, on ``left_out``: ``advice_ofl`` and its Monte Carlo error ``advice_ofl_se``;
        ``advice_abc`` by ``ra``; the medians ``advice_b_bmsy`` and ``advice_f_fmsy``;
        ``advice_p_overfished`` and ``advice_p_overfishing``; the topics of its
        ``advice_warnings``; and the ``advice_reason`` why there is none.
    """
    study = Reruns.checked(models, data, store, storage_options)
    indices = indices_of(study.models[0], study.data)[0].tolist()
    if len(indices) < 2:
        raise InputError(
            "The data have only one index or survey, and without it nothing would tell the stock's "
            "trend. To see how much the last years matter, use ccda retro."
        )
    if replicates is not None:
        checked_replicates(replicates, len(study.models))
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
    # The base fits are kept first, so that a bootstrap which fails does not lose them.
    study.kept("left_out", result.assign(_earlier_advice(study)))
    if replicates is None:
        return result
    if study.request is not None:
        seed, redraw = study.request.seed, study.request.rules.redraw
    options = {"replicates": replicates, "seed": seed, "redraw": redraw, "drop_failed": drop_failed}
    with LazyClient(client, workers) as cluster:
        result = result.assign(
            advice_without_each(study, indices, advice, cluster, progress, options)
        )
    for label, reason in zip(labels, result["advice_reason"].values.tolist(), strict=True):
        if reason:
            warn("failed_rerun", f"There is no advice without {label!r}. {reason}")
    return study.kept("left_out", result)


def _earlier_advice(study: Reruns) -> xr.Dataset:
    """Return any advice that the store keeps for these models, since it was costly to make."""
    if study.request is not None:
        earlier = from_tables(Store.open(study.request.location).manifest.left_out)
        if earlier and earlier["model"].values.tolist() == study.names:
            return earlier[[name for name in earlier if str(name).startswith(PREFIX)]]
    return xr.Dataset()
