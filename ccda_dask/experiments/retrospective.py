"""Retrospective analysis: how estimates change as years are peeled away, and hindcast skill."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client

from ccda_dask.compute.cluster import LazyClient
from ccda_dask.compute.request import Request
from ccda_dask.compute.resuming import continued
from ccda_dask.compute.runner import keep_retrospective, run_tasks
from ccda_dask.compute.shipping import pack_model
from ccda_dask.compute.task_queue import KILLED
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, RunError, warn, whole_number
from ccda_dask.core.rules import Rules, fitting_under
from ccda_dask.cube.location import Location
from ccda_dask.cube.store import Store
from ccda_dask.models.bases.built_in import BuiltIn
from ccda_dask.models.bases.surveys import BY_INDEX, NEXT, NEXT_ARRAYS
from ccda_dask.models.biomass.stock import FEWEST_OBSERVATIONS
from ccda_dask.models.contract import Data, Fit, Model, check_data, check_models
from ccda_dask.models.engine.padding import PEELED

_FEWEST_YEARS = 5
_NOT_YEARLY = ("age", "index_names", "covariate_names", *(f"next_{n}" for n in BY_INDEX))


def peeled(
    model: BuiltIn, data: Mapping[str, Array], peel: int
) -> tuple[BuiltIn, dict[str, Array]]:
    """Return the model and the data as they were ``peel`` years before."""
    count = len(data["year"])
    yearly = [name for name in data if data[name].shape[:1] == (count,) and name not in _NOT_YEARLY]
    short = dict(data) | {name: data[name][: count - peel] for name in yearly}
    # Each peel has the surveys that were then as far ahead of the catch as these are now.
    for name in (name for name in BY_INDEX if peel and name in data and NEXT in data):
        short[f"next_{name}"] = np.ravel(data[name][count - peel])
    if peel and NEXT in data:
        short[NEXT] = np.where(np.isnan(data[NEXT]), np.nan, short[NEXT])
    return model.for_years(short["year"]), short | {PEELED: np.array(peel)}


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


class _Outcome(NamedTuple):
    """A peel's biomass or a hindcast's predicted indices, or else why there are none."""

    values: Array | None
    reason: str = ""
    thinned: tuple[int, ...] = ()


def _fit(packed: bytes, data: dict[str, Array], peel: int, hindcast: bool) -> _Outcome:
    model, _ = cloudpickle.loads(packed)
    if hindcast:
        # The catches of the years left out are kept, so that the stock is projected through them.
        data = {name: values.copy() for name, values in data.items()}
        for name in set(model.observations) - {"catch"}:
            data[name] = data[name].astype(float)
            data[name][-peel:] = np.nan
        data |= {NEXT: np.nan * data[NEXT]} if NEXT in data else {}
    else:
        model, data = peeled(model, data, peel)
    index = data["index"].reshape(len(data["year"]), -1)
    kept = np.isfinite(index).sum(axis=0) >= FEWEST_OBSERVATIONS
    kept |= not (peel and kept.any())
    try:
        if not kept.all():
            model, data = model.for_indices(kept, data), _only_indices(kept, data)
        with fitting_under(Rules("observations", tries_remedies=not peel)):
            fit = model.fit(data)
    except InputError as error:
        return _Outcome(None, str(error))
    thinned = tuple(np.flatnonzero(~kept).tolist())
    if not fit.converged:
        return _Outcome(None, fit.reason)
    if not hindcast:
        return _Outcome(biomass_of(fit), "", thinned)
    predicted = np.full(index.shape, np.nan)
    predicted[:, kept] = model.predicted_index(fit, data)
    return _Outcome(predicted, "", thinned)


def _index_names(data: Mapping[str, Array]) -> Array:
    count = data["index"].size // len(data["index"])
    return np.ravel(data.get("index_names", np.arange(1, count + 1).astype(str)))


def _only_indices(kept: Array, data: dict[str, Array]) -> dict[str, Array]:
    arrays = (*BY_INDEX, *NEXT_ARRAYS)
    columns = {name: data[name][..., kept] for name in arrays if name in data}
    return data | columns | {"index_names": _index_names(data)[kept]}


def retrospective(
    models: Iterable[Model],
    data: Data,
    peels: int = 4,
    *,
    store: str | os.PathLike[str] | None = None,
    drop_failed: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    client: Client | str | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Refit built-in stock models without their last 1, 2, … ``peels`` years.

    A peel that leaves an index with under three values goes on without that index.

    Parameters
    ----------
    store
        The store of a run of this study, in which to keep the result for its advice and report.
    drop_failed
        Go on without a model whose fit to all the years fails.

    Returns
    -------
    xarray.Dataset
        ``biomass`` on (model, peel, year), which is spawning biomass for catch-at-age models;
        the statistics ``mohns_rho``, ``mu1``, ``mu2``, ``omega`` and ``mad``; and ``mase`` on
        (model, index), from ``predictions`` one year ahead. Below 1, it beats the last observed
        value as a prediction of the log index. Where a statistic is NaN, ``rho_reason`` or
        ``mase_reason`` says why.
    """
    if store is not None:
        location = Location(store, storage_options)
        models = continued(models, location)
    members, arrays, peels = check_models(models), check_data(data), whole_number("peels", peels, 1)
    for model in members:
        if not isinstance(model, BuiltIn):
            raise InputError(
                f"Model {model.name!r} is not a built-in model of yearly data, so it cannot be "
                f"peeled. Leave it out."
            )
        model.parameters(arrays)
    if store is not None:
        request = Request.checked(members, data, 1, None, None, (), None, location)
        request.check_against(Store.open(location))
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

    names = [model.name for model in members]
    killed = _Outcome(None, "it killed its workers.")
    outcomes = dict(zip(jobs, [killed if end is KILLED else end for end in results], strict=True))
    failed = [at for at in range(len(names)) if outcomes[at, 0, False].values is None]
    if failed and (not drop_failed or len(failed) == len(names)):
        reason = outcomes[failed[0], 0, False].reason
        raise RunError(f"The base fit of model {names[failed[0]]!r} failed: {reason}")
    found = _gathered(names, arrays, peels, outcomes)
    if store is not None:
        keep_retrospective(request, found)
    return found


def _gathered(
    names: list[str], data: dict[str, Array], peels: int, outcomes: Mapping[Any, _Outcome]
) -> xr.Dataset:
    years, indices = data["year"], _index_names(data)
    observed = data["index"].reshape(len(years), -1)
    biomass = np.full((len(names), peels + 1, len(years)), np.nan)
    predicted = np.full((len(names), peels, indices.size), np.nan)
    is_thin = np.zeros((peels, indices.size), bool)
    reasons: dict[tuple[int, bool], str] = {}
    for (at, peel, hindcast), (values, why, thinned) in outcomes.items():
        if values is None:
            kind = f"{'Hindcast' if hindcast else 'Peel'} {peel}"
            reasons.setdefault((at, hindcast), f"{kind} failed: {why}")
            warn("failed_peel", f"{kind} of model {names[at]!r} failed: {why}")
        elif hindcast:
            predicted[at, peel - 1] = values[-peel]
        else:
            biomass[at, peel, : len(values)] = values
        is_thin[peel - 1, list(thinned)] = True
    for name, thin in zip(indices.tolist(), is_thin.T, strict=True):
        if thin.any():
            warn(
                "thin_index",
                f"From peel {thin.argmax() + 1} on, {name!r} has under {FEWEST_OBSERVATIONS} "
                "values, so those peels go without it.",
            )
    back = np.arange(1, peels + 1)
    errors = biomass[:, back, -1 - back] / biomass[:, 0, -1 - back] - 1
    statistics = retrospective_statistics(errors)
    mase, count = hindcast_skill(observed, predicted, ~is_thin)

    def why_no_mase(at: int, index: int) -> str:
        if not count[index]:
            return f"None of the last {peels} years has a value, with enough earlier ones to fit."
        if np.isnan(predicted[at, :, index]).all() and (at, True) not in reasons:
            return "The model does not fit this index."
        otherwise = "The index does not change, so nothing can beat repeating it."
        return reasons.get((at, True), otherwise)

    early, failed = "A peel ends before the model's first year.", np.isnan(statistics["mu1"])
    no_rho = [reasons.get((at, False), early) if failed[at] else "" for at in range(len(names))]
    no_mase = np.vectorize(why_no_mase, [object])(*np.indices(mase.shape))
    variables = {
        "biomass": (("model", "peel", "year"), biomass),
        **{name: ("model", values) for name, values in statistics.items()},
        "mase": (("model", "index"), mase),
        "predictions": ("index", count),
        "rho_reason": ("model", no_rho),
        "mase_reason": (("model", "index"), np.where(np.isnan(mase), no_mase, "")),
    }
    coords = {"model": names, "peel": np.arange(peels + 1), "year": years, "index": indices}
    return xr.Dataset(variables, coords)


def hindcast_skill(observed: Array, predicted: Array, made: Any = True) -> tuple[Array, Array]:
    """Return the mean absolute scaled error of the log indices, and how many years it covers.

    ``observed`` is on (year, index). ``predicted`` is on (..., peel, index), for the last year
    first, and ``made`` marks those that count. The naive prediction is the latest earlier
    observation.
    """
    logs = pd.DataFrame(np.log(observed))
    last = slice(None, -predicted.shape[-2] - 1, -1)
    naive = np.where(made, np.abs(logs - logs.ffill().shift()).to_numpy()[last], np.nan)
    counted, scale = ~np.isnan(naive), np.nansum(naive, axis=0)
    errors = np.where(counted, np.abs(np.log(predicted / observed[last])), 0).sum(axis=-2)
    return errors / np.where(scale > 0, scale, np.nan), counted.sum(axis=0)
