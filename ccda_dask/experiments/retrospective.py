"""Retrospective analysis: how estimates change as years are peeled away, and hindcast skill."""

from collections.abc import Iterable, Mapping
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client

from ccda_dask.compute.cluster import LazyClient
from ccda_dask.compute.runner import run_tasks
from ccda_dask.compute.shipping import pack_model
from ccda_dask.compute.task_queue import KILLED
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, RunError, warn, whole_number
from ccda_dask.models.built_in import BuiltIn
from ccda_dask.models.contract import Data, Fit, Model, check_data, check_models

_FEWEST_YEARS = 5
_NOT_YEARLY = ("age", "index_names", "covariate_names")


def peeled(
    model: BuiltIn, data: Mapping[str, Array], peel: int
) -> tuple[BuiltIn, dict[str, Array]]:
    """Return the model and the data as they were ``peel`` years before."""
    count = len(data["year"])
    short = {
        name: values[: count - peel]
        if values.shape[:1] == (count,) and name not in _NOT_YEARLY
        else values
        for name, values in data.items()
    }
    return model.for_years(short["year"]), short


def biomass_of(fit: Fit) -> Array:
    """Return the spawning biomass series if the model has one, else the biomass series."""
    return fit.quantities.get("spawning_biomass_series", fit.quantities.get("biomass_series"))  # type: ignore[return-value]


def retrospective_statistics(errors: Array) -> dict[str, Any]:
    """Summarise the peels' relative errors in their last years, which are on the last axis.

    ``mu1`` is Mohn's rho. ``mu2`` and ``omega`` are Martell and Stewart's equations 6 and 7.
    ``mad`` is the mean distance of the absolute errors from ``mu2``.
    """
    mu1, mu2 = errors.mean(axis=-1), np.abs(errors).mean(axis=-1)
    mad = np.abs(np.abs(errors) - np.asarray(mu2)[..., None]).mean(axis=-1)
    return {"mohns_rho": mu1, "mu1": mu1, "mu2": mu2, "omega": np.hypot(mu1, mu2), "mad": mad}


def _fit(packed: bytes, data: dict[str, Array], peel: int, hindcast: bool) -> Array | str:
    """Return a peel's biomass or a hindcast's predicted indices, or why there are none."""
    model, _ = cloudpickle.loads(packed)
    if hindcast:
        # The catches of the years left out are kept, so that the stock is projected through them.
        data = {name: values.copy() for name, values in data.items()}
        for name in set(model.observations) - {"catch"}:
            data[name] = data[name].astype(float)
            data[name][-peel:] = np.nan
    else:
        model, data = peeled(model, data, peel)
    try:
        fit = model.fit(data)
    except InputError as error:
        return str(error)
    if not fit.converged:
        return fit.reason
    return model.predicted_index(fit, data) if hindcast else biomass_of(fit)


def retrospective(
    models: Iterable[Model],
    data: Data,
    peels: int = 4,
    *,
    client: Client | str | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Refit built-in stock models without their last 1, 2, … ``peels`` years.

    Returns
    -------
    xarray.Dataset
        ``biomass`` on (model, peel, year), which is spawning biomass for catch-at-age models;
        the statistics ``mohns_rho``, ``mu1``, ``mu2``, ``omega`` and ``mad``; and ``mase`` on
        (model, index), from ``predictions`` one year ahead. Below 1, it beats the last observed
        value as a prediction of the log index. A statistic that lacks a peel is NaN.
    """
    members, arrays, peels = check_models(models), check_data(data), whole_number("peels", peels, 1)
    for model in members:
        if not isinstance(model, BuiltIn):
            raise InputError(
                f"Model {model.name!r} is not a built-in model of yearly data, so it cannot be "
                f"peeled. Leave it out."
            )
        model.parameters(arrays)
    years = arrays.setdefault("year", np.arange(1, len(arrays["catch"]) + 1))
    if len(years) - peels < _FEWEST_YEARS:
        raise InputError(
            f"{peels} peels would leave fewer than {_FEWEST_YEARS} of the {len(years)} years. "
            f"Use fewer."
        )

    jobs = [
        (at, peel, kind)
        for at in range(len(members))
        for kind in (False, True)
        for peel in range(kind, peels + 1)
    ]
    packed = list(map(pack_model, members))
    tasks = [(packed[at], arrays, peel, kind) for at, peel, kind in jobs]
    with LazyClient(client, workers) as cluster:
        results = run_tasks("Peels", _fit, tasks, cluster, progress)

    observed = arrays["index"].reshape(len(years), -1)
    biomass = np.full((len(members), peels + 1, len(years)), np.nan)
    predicted = np.full((len(members), peels, observed.shape[1]), np.nan)
    for (at, peel, hindcast), result in zip(jobs, results, strict=True):
        if result is KILLED or isinstance(result, str):
            why = "it killed its workers." if result is KILLED else result
            if not peel:
                raise RunError(f"The base fit of model {members[at].name!r} failed: {why}")
            warn(
                "failed_peel",
                f"{'Hindcast' if hindcast else 'Peel'} {peel} of model {members[at].name!r} "
                f"failed: {why}",
            )
        elif hindcast:
            predicted[at, peel - 1] = result[-peel]
        else:
            biomass[at, peel, : len(result)] = result

    back = np.arange(1, peels + 1)
    errors = biomass[:, back, -1 - back] / biomass[:, 0, -1 - back] - 1
    mase, count = hindcast_skill(observed, predicted)
    variables = {
        "biomass": (("model", "peel", "year"), biomass),
        **{name: ("model", each) for name, each in retrospective_statistics(errors).items()},
        "mase": (("model", "index"), mase),
        "predictions": ("index", count),
    }
    indices = arrays.get("index_names", np.arange(1, observed.shape[1] + 1).astype(str))
    coords = {"model": [model.name for model in members], "peel": np.arange(peels + 1)}
    return xr.Dataset(variables, coords | {"year": years, "index": indices})


def hindcast_skill(observed: Array, predicted: Array) -> tuple[Array, Array]:
    """Return the mean absolute scaled error of the log indices, and how many years it covers.

    ``observed`` is on (year, index). ``predicted`` is on (..., peel, index), for the last year
    first. The naive prediction is the latest earlier observation.
    """
    logs = pd.DataFrame(np.log(observed))
    last = slice(None, -predicted.shape[-2] - 1, -1)
    naive = np.abs(logs - logs.ffill().shift()).to_numpy()[last]
    counted = ~np.isnan(naive)
    errors = np.where(counted, np.abs(np.log(predicted / observed[last])), 0).sum(axis=-2)
    with np.errstate(all="ignore"):
        return errors / np.nansum(naive, axis=0), counted.sum(axis=0)
