"""The tables of evidence that follow the advice, in a terminal or a notebook."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.advice.priors import prior_rows
from ccda_dask.advice.wording import percent
from ccda_dask.analysis.model_probabilities import parameter_counts
from ccda_dask.core.display import Table
from ccda_dask.report.document import base_of
from ccda_dask.report.numbers import fixed, number
from ccda_dask.report.tables import along

_MEANS = ("arithmetic_mean", "geometric_mean", "harmonic_mean")
_STATISTICS = ("median", *_MEANS, "sd", "cv", "skewness")


def matrix_table(title: str, values: xr.DataArray, write: Callable[[Any], str] = number) -> Table:
    """Lay out an array of two dimensions."""
    down, across = (
        [f"{label:g}" if isinstance(label, float) else label for label in values[dim].values]
        for dim in values.dims
    )
    rows = ([label, *map(write, row)] for label, row in zip(down, values.values, strict=True))
    return Table(title, [str(values.dims[0]), *across], rows)


def with_errors(values: xr.DataArray, errors: Any) -> xr.DataArray:
    """Write each value with its standard error in brackets."""
    write = np.frompyfunc(lambda value, error: f"{fixed(value)} ({fixed(error)})", 2, 1)
    return values.copy(data=write(values.values, errors))


def ensemble_table(advice: xr.Dataset) -> Table:
    """Give the optimum at each risk aversion, with its Monte Carlo error."""
    header = ["ra", "optimum", "standard error", "median", "share below (p*)", "risk"]
    rows = (
        [
            f"{float(at_ra['ra']):g}",
            number(at_ra["optimum"]),
            number(at_ra["optimum_se"], 2),
            number(at_ra["median"]),
            f"{float(at_ra['p_star']):.3f}",
            number(at_ra["risk"], 3),
        ]
        for at_ra in along(advice, "ra")
    )
    before = ", before the model error" * bool(advice.attrs["model_error"])
    return Table(f"The ensemble's {advice.attrs['quantity']}{before}", header, rows)


def model_tables(cube: xr.Dataset, advice: xr.Dataset) -> Iterator[Table]:
    """Give each model's base fit, and any priors."""
    quantity = advice.attrs["quantity"]
    usable, finished = advice["usable"].values, advice["finished"].values
    columns = (
        advice["pivot"].values,
        [f"{probability:.3f}" for probability in advice["p"].values],
        map(number, base_of(cube, f"base_{quantity}")),
        [number(error, 2) for error in base_of(cube, f"base_{quantity}_se")],
        ["-" if np.isnan(nll) else f"{nll:.2f}" for nll in base_of(cube, "base_nll")],
        [f"{round(count, 1):g}" if count > 0 else "-" for count in parameter_counts(cube)],
        ["-" if np.isnan(delta) else f"{delta:.1f}" for delta in advice["delta_aic"].values],
        [f"{kept:,} ({kept / total:.0%})" for kept, total in zip(usable, finished, strict=True)],
    )
    header = ["model", "p", quantity, "se", "nll", "parameters", "ΔAIC", "usable"]
    title = f"Base fits, and usable replicates ({usable.sum() / finished.sum():.0%} in all)"
    yield Table(title, header, zip(*columns, strict=True))
    if priors := prior_rows(cube):
        rows = ([name, users, number(median, 3), f"{sd:.2g}"] for name, users, median, sd in priors)
        yield Table("Lognormal priors", ["on", "models", "median", "log-sd"], rows, labels=2)


def weight_tables(advice: xr.Dataset, lender: str) -> Iterator[Table]:
    """Give the weights. ``lender`` says where they came from, if they were borrowed."""
    if advice.attrs["weights"] == "optimal":
        title = "Weights (standard error)"
        words = with_errors(advice["weight"], advice["weight_se"].values)
    else:
        title = f"Weights, taken from {lender}" if lender else "Weights, as supplied"
        words = np.frompyfunc(fixed, 1, 1)(advice["weight"])
    if "pivot" in words.dims:
        for ra in words["ra"].values:
            yield matrix_table(f"{title} of each candidate, ra = {ra:g}", words.sel(ra=ra), str)
    else:
        labelled = words.assign_coords(ra=[f"ra = {ra:g}" for ra in words["ra"].values])
        yield matrix_table(title, labelled.rename(candidate="model").T, str)


def approach_tables(risks: xr.Dataset, *, everything: bool) -> Iterator[Table]:
    """Lay out a result of `risk_tables`: the risk of each approach, or all that it holds."""
    for at_ra in along(risks, "ra"):
        label = f"ra = {float(at_ra['ra']):g}"
        if everything:
            relative = at_ra["relative_cross_risk"]
            yield matrix_table(f"Cross-conditional relative risks, {label}", relative, fixed)
            parts = at_ra["contribution"].sel(approach=["equal weights", "optimal"])
            yield matrix_table(f"Each pivot's contribution to the risk, {label}", parts.T)
        rows = zip(
            at_ra["approach"].values,
            map(number, at_ra["approach_risk"].values),
            map(number, at_ra["risk_ratio"].values),
            map(fixed, at_ra["relative_risk"].sel(approach="optimal").values),
            strict=True,
        )
        header = ["approach", "risk", "ratio to optimal", "change by optimal"]
        yield Table(f"Risk of other approaches, {label}", header, rows)
    if everything:
        for pivot in risks["pivot"].values:
            correlations = risks["correlation"].sel(pivot=pivot)
            yield matrix_table(f"Correlations under the pivot {pivot}", correlations, fixed)
        statistics = risks[list(_STATISTICS)].to_dataarray("statistic")
        yield matrix_table("The ensemble, by ra", statistics)


def validation_tables(validation: xr.Dataset) -> Iterator[Table]:
    """Lay out a result of `cross_validate`."""
    splits = ("repeat", "fold")
    varying = validation[["weight", "train_risk", "test_risk"]]
    mean, sd = varying.mean(splits), varying.std(splits, ddof=1)
    by_ra = (along(result, "ra") for result in (validation, mean, sd))
    for full, centre, spread in zip(*by_ra, strict=True):
        weights = np.transpose([full["full_weight"], centre["weight"], spread["weight"]])
        labelled = zip(full["candidate"].values, weights, strict=True)
        rows = [[f"weight of {name}", *map(fixed, row)] for name, row in labelled]
        for label, name in ("training risk", "train_risk"), ("test risk", "test_risk"):
            rows.append([label, *map(number, (full["full_risk"], centre[name], spread[name]))])
        title = f"Cross-validation, {full.sizes['repeat']} repeats of {full.sizes['fold']} folds"
        yield Table(f"{title}, ra = {float(full['ra']):g}", ["", "all data", "mean", "sd"], rows)


def sensitivity_table(advice: xr.Dataset) -> Table:
    """Give the optima under the other rules for keeping fits, and under AIC probabilities."""
    total = advice["finished"].values.sum()
    kept = f"{advice['usable'].values.sum() / total:.0%}"
    rows = [["as used", kept, *map(number, advice["optimum"].values)]]
    for rule in along(advice, "rule"):
        pairs = zip(rule["rule_optimum"].values, rule["rule_change"].values, strict=True)
        cells = [
            "none" if np.isnan(value) else f"{number(value)} ({percent(change)})"
            for value, change in pairs
        ]
        rows.append([rule["rule"].item(), f"{int(rule['rule_usable']) / total:.0%}", *cells])
    header = ["rule", "usable", *(f"ra = {ra:g}" for ra in advice["ra"].values)]
    return Table("Sensitivity to which fits are kept, and to the probabilities", header, rows)
