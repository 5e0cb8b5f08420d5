"""Retrospective analysis: how estimates change as years are peeled away, and hindcast skill."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client

from ccda_dask.compute.cluster import LazyClient
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, warn, whole_number
from ccda_dask.experiments.reruns import Cut, Outcome, Reruns, indices_of
from ccda_dask.models.biomass.stock import FEWEST_OBSERVATIONS
from ccda_dask.models.contract import Data, Model

_FEWEST_YEARS = 5


def retrospective_statistics(errors: Array) -> dict[str, Any]:
    """Summarise the peels' relative errors in their last years, which are on the last axis.

    ``mu1`` is Mohn's rho. ``mu2`` and ``omega`` are Martell and Stewart's equations 6 and 7.
    ``mad`` is the mean distance of the absolute errors from ``mu2``.
    """
    mu1, mu2 = errors.mean(axis=-1), np.abs(errors).mean(axis=-1)
    mad = np.abs(np.abs(errors) - np.asarray(mu2)[..., None]).mean(axis=-1)
    return {"mohns_rho": mu1, "mu1": mu1, "mu2": mu2, "omega": np.hypot(mu1, mu2), "mad": mad}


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
        ``biomass`` on (model, peel, year), which is spawning biomass for models by age; its
        statistics ``mohns_rho``, ``mu1``, ``mu2``, ``omega`` and ``mad``; and ``mase`` on
        (model, index), from ``predictions`` one year ahead. Below 1, it beats the last observed
        value as a prediction of the log index. Where a statistic is NaN, ``rho_reason`` or
        ``mase_reason`` says why. Models that have them add ``fbar`` and ``recruitment``, with
        ``fbar_rho`` and ``recruitment_rho``. Fbar ends with the last catch.
    """
    peels = whole_number("peels", peels, 1)
    study = Reruns.checked(models, data, store, storage_options)
    if (years := len(study.data["year"])) - peels < _FEWEST_YEARS:
        raise InputError(
            f"{peels} peels would leave fewer than {_FEWEST_YEARS} of the {years} years. Use fewer."
        )
    back = range(1, peels + 1)
    cuts = [*(Cut(peel=years) for years in back), *(Cut(hindcast=years) for years in back)]
    outcomes = study.outcomes("Peels", cuts, LazyClient(client, workers), drop_failed, progress)
    result = _bias(study, [row[: peels + 1] for row in outcomes])
    result = result.merge(_skill(study, [row[peels + 1 :] for row in outcomes]))
    thin_from: dict[int, int] = {}
    for cut, ends in zip(cuts, list(zip(*outcomes, strict=True))[1:], strict=True):
        for index in (index for end in ends for index in end.thinned):
            thin_from[index] = min(thin_from.get(index, peels), cut.peel or cut.hindcast)
    for index, peel in sorted(thin_from.items()):
        warn(
            "thin_index",
            f"From peel {peel} on, {result['index'].values[index].item()!r} has under "
            f"{FEWEST_OBSERVATIONS} values, so those peels go without it.",
        )
    return study.kept("retrospective", result)


def _first_failure(model: str, kind: str, ends: Sequence[Outcome], first: int) -> str:
    """Warn of each of a model's fits that failed, and word the first."""
    failed = {peel: end.reason for peel, end in enumerate(ends, first) if not end.estimates}
    for peel, reason in failed.items():
        warn("failed_peel", f"{kind} {peel} of model {model!r} failed: {reason}")
    return next((f"{kind} {peel} failed: {reason}" for peel, reason in failed.items()), "")


def _bias(study: Reruns, outcomes: Sequence[Sequence[Outcome]]) -> xr.Dataset:
    """Compare the last value of each peel's series with that year's in the fit to all the years."""
    peels, years = np.arange(len(outcomes[0])), study.data["year"]
    result = xr.Dataset(coords={"model": study.names, "peel": peels, "year": years})
    for name, values in study.series(outcomes).items():
        result[name] = ("model", "peel", "year"), values
        ends = np.flatnonzero(np.isfinite(values[:, 0]).any(axis=0))[-1] - peels[1:]
        statistics = retrospective_statistics(values[:, peels[1:], ends] / values[:, 0, ends] - 1)
        if name != "biomass":
            statistics = {f"{name}_rho": statistics["mohns_rho"]}
        result = result.assign({key: ("model", value) for key, value in statistics.items()})
    early = np.where(result["mohns_rho"].isnull(), "A peel ends before the model's first year.", "")
    rows = zip(study.names, outcomes, early.tolist(), strict=True)
    reasons = [_first_failure(name, "Peel", row, 0) or otherwise for name, row, otherwise in rows]
    return result.assign(rho_reason=("model", reasons))


def _skill(study: Reruns, outcomes: Sequence[Sequence[Outcome]]) -> xr.Dataset:
    """Compare each hindcast's first predictions with the indices."""
    (indices, observed), peels = indices_of(study.models[0], study.data), len(outcomes[0])
    predicted = np.full((len(outcomes), peels, *observed.shape[1:]), np.nan)
    is_made = np.ones((peels, indices.size), bool)
    for model, peel in np.ndindex(predicted.shape[:2]):
        if (end := outcomes[model][peel]).estimates:
            predicted[model, peel] = end.estimates["predicted"][-1 - peel]
        is_made[peel, list(end.thinned)] = False
    mase, count = hindcast_skill(observed, predicted, is_made)
    rows = zip(study.names, outcomes, strict=True)
    failures = [_first_failure(name, "Hindcast", row, 1) for name, row in rows]

    def why_none(model: int, index: int) -> str:
        if not count[index]:
            return f"None of the last {peels} years has a value, with enough earlier ones to fit."
        if np.isnan(predicted[model, :, index]).all() and not failures[model]:
            return "The model does not fit this index."
        return failures[model] or "The index does not change, so nothing can beat repeating it."

    reasons = np.vectorize(why_none, [object])(*np.indices(mase.shape))
    variables = {
        "mase": (("model", "index"), mase),
        "predictions": ("index", count),
        "mase_reason": (("model", "index"), np.where(np.isnan(mase), reasons, "")),
    }
    return xr.Dataset(variables, {"index": indices})


def hindcast_skill(observed: Array, predicted: Array, made: Any = True) -> tuple[Array, Array]:
    """Return the mean absolute scaled error of the log indices, and how many years it covers.

    ``observed`` is on (year, index), or on (year, index, age), whose ages are pooled. ``predicted``
    is the same for each peel, the last year first, after any other axes. ``made`` marks the peels
    of each index that count. The naive prediction is the latest earlier observation.
    """
    if observed.ndim == 2:
        observed, predicted = observed[..., None], predicted[..., None]
    logs = pd.DataFrame(np.log(observed).reshape(len(observed), -1))
    last = slice(None, -predicted.shape[-3] - 1, -1)
    changes = np.abs(logs - logs.ffill().shift()).to_numpy().reshape(observed.shape)
    naive = np.where(np.expand_dims(made, -1), changes[last], np.nan)
    counted, scale = ~np.isnan(naive), np.nansum(naive, axis=(0, 2))
    errors = np.where(counted, np.abs(np.log(predicted / observed[last])), 0).sum(axis=(-3, -1))
    return errors / np.where(scale > 0, scale, np.nan), counted.any(axis=2).sum(axis=0)
