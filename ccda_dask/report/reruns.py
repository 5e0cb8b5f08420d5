"""The tables of a retrospective and of indices left out, for the terminal and the report."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from ccda_dask.advice.wording import percent
from ccda_dask.core.errors import listing
from ccda_dask.report.numbers import number

_RHOS = {"mohns_rho": "SSB", "fbar_rho": "Fbar", "recruitment_rho": "Recruitment"}
_ESTIMATES = {"ofl": "OFL", "b_bmsy": "B/Bmsy", "f_fmsy": "F/Fmsy"}


def rhos_of(retro: xr.Dataset) -> xr.DataArray:
    """Return Mohn's rho on (series, model), with each series named for a reader."""
    names = {name: label for name, label in _RHOS.items() if name in retro}
    return retro[list(names)].rename(names).to_dataarray("series")


def _grouped(reasons: xr.DataArray) -> Iterator[tuple[str, str]]:
    """Yield each reason once, after a list of the models that give it."""
    by_model = reasons.to_series()
    for reason, models in by_model[by_model != ""].groupby(by_model, sort=False):
        yield listing(models.index), str(reason)


def missing_statistics(retro: xr.Dataset) -> Iterator[str]:
    """Say why each statistic of a retrospective that is missing could not be computed."""
    columns = {"Mohn's rho": retro["rho_reason"]}
    for index in retro["index"].values:
        columns[f"MASE of {str(index)!r}"] = retro["mase_reason"].sel(index=index)
    for name, column in columns.items():
        for models, reason in _grouped(column):
            yield f"There is no {name} for {models}. {reason}"


def failed_fits(left_out: xr.Dataset) -> Iterator[str]:
    """Say why each fit that a result of `leave_out` lacks could not be made."""
    for at, name in enumerate(left_out["left_out"].values.tolist()):
        which = f"without {name!r}" if at else "to all the data"
        for models, reason in _grouped(left_out["reason"].isel(left_out=at)):
            yield f"There is no fit {which} for {models}: {reason}"


def mean_left_out(left_out: xr.Dataset, p: Mapping[str, float] | None) -> xr.Dataset:
    """Average the OFL and the status over the models, by their probabilities, and give the changes.

    A mean that lacks a model is NaN, since it would show a change of models as one of data.
    """
    weights = left_out["model"].copy(
        data=[p[name] if p else 1.0 for name in left_out["model"].values.tolist()]
    )
    is_used = ((weights > 0) & (left_out["reason"].isel(left_out=0) == "")).values
    estimates, weights = left_out[list(_ESTIMATES)].isel(model=is_used), weights[is_used]
    mean = estimates.weighted(weights).mean("model", skipna=False)
    changes = mean / mean.isel(left_out=0, drop=True) - 1
    return mean.assign({f"{name}_change": changes[name] for name in _ESTIMATES})


def _with_changes(values: xr.DataArray, digits: int = 4) -> list[str]:
    """Write values on ``left_out``, each with its change from the first."""
    changes = (values / values[0] - 1).values
    return [
        number(value, digits) + (f" ({percent(change)})" if at and np.isfinite(change) else "")
        for at, (value, change) in enumerate(zip(values.values, changes, strict=True))
    ]


def _warning_changes(left_out: xr.Dataset) -> Iterator[str]:
    """Name the warnings, those that come or go without an index, and why any advice is missing."""
    columns = (left_out[name].values for name in ("left_out", "advice_reason", "advice_warnings"))
    (*_, usual), *others = zip(*(column.tolist() for column in columns), strict=True)
    if usual:
        yield f"With all the data, the advice has these warnings. {usual}."
    for name, reason, topics in others:
        if reason:
            yield f"There is no advice without {name!r}. {reason}"
            continue
        changes = [
            f"It {verb} “{topic}”."
            for verb, these, those in (("gains", topics, usual), ("loses", usual, topics))
            for topic in these.split(". ")
            if topic not in those
        ]
        if changes:
            yield f"Without {name!r}, the advice has other warnings. {' '.join(changes)}"


def advice_table(left_out: xr.Dataset) -> tuple[str, list[tuple[str, ...]], list[str]]:
    """Return the title of the advice without each index, its header and rows, and its notes."""
    columns = {"Left out": left_out["left_out"].values.tolist()}
    columns["OFL"] = _with_changes(left_out["advice_ofl"])
    columns["Its error"] = [number(error, 2) for error in left_out["advice_ofl_se"]]
    for ra in (ra for ra in left_out["ra"].values if ra > 0):
        columns[f"ABC, ra = {ra:g}"] = _with_changes(left_out["advice_abc"].sel(ra=ra))
    for name in (name for name in ("b_bmsy", "f_fmsy") if f"advice_{name}" in left_out):
        columns[_ESTIMATES[name]] = [number(v, 3) for v in left_out[f"advice_{name}"]]
    replicates = left_out["advice_replicates"].item()
    title = f"The ensemble's advice without each index, from {replicates} replicates"
    notes = [
        "The ratios are medians. The error is the Monte Carlo error, and a change of less than "
        "three times the larger of two rows' errors may be chance alone.",
        *_warning_changes(left_out),
    ]
    return title, [tuple(columns), *zip(*columns.values(), strict=True)], notes


def left_out_tables(
    left_out: xr.Dataset, p: Mapping[str, float] | None, weights: str = "the advice's probabilities"
) -> dict[str, list[tuple[str, ...]]]:
    """Return tables by their titles. The first row of each is its header."""
    labels, mean = left_out["left_out"].values.tolist(), mean_left_out(left_out, p)
    models = left_out["model"].values.tolist()
    means = {
        label: _with_changes(mean[name], 4 if name == "ofl" else 3)
        for name, label in _ESTIMATES.items()
        if mean[name].notnull().any()
    }
    ofls = {name: _with_changes(left_out["ofl"].sel(model=name)) for name in models}
    tables = {"The base fit without each index": means}
    if len(models) > 1:
        title = f"The base fits without each index, averaged by {weights}"
        tables = {title: means, "The OFL of each model": ofls}
    return {
        title: [("Left out", *columns), *zip(labels, *columns.values(), strict=True)]
        for title, columns in tables.items()
    }
