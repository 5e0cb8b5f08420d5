"""The advice and its evidence, as text and as JSON."""

from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.advice.checklist import grouped_warnings
from ccda_dask.advice.priors import prior_rows, priors_of
from ccda_dask.advice.remarks import reference_points
from ccda_dask.advice.residual_checks import fit_checks, has_residuals
from ccda_dask.advice.wording import percent
from ccda_dask.analysis.model_probabilities import parameter_counts
from ccda_dask.analysis.selection import is_ofl
from ccda_dask.cli.printing import as_lists, fixed, matrix, number, say, table, with_errors
from ccda_dask.cube.evidence import assumptions_of, part_of
from ccda_dask.cube.interim import interim_of
from ccda_dask.report.numbers import percentile
from ccda_dask.report.summary import (
    buffer_words,
    catch_line,
    caution,
    max_abc_line,
    model_error_line,
    status_lines,
    timeline,
)

_PER_RA = (
    "ra", "optimum", "optimum_se", "median", "p_star", "risk", "weight", "weight_se",
    "pivot_optimum", "abc", "abc_limit", "buffer", "model_error_buffer", "abc_p_star",
    "buffer_p_star",
)  # fmt: skip
_OF_THE_OFL = (
    "ofl", "ofl_limit", "ofl_lower", "ofl_median", "ofl_upper", "p_star_abc", "implied_sigma",
    "sigma_abc", "sigma_abc_place", "delta_aic",
)  # fmt: skip
_IF_KNOWN = ("recent_catch", "ices_advice", "p_below_blim", "interim_short", "p_interim_short")
_STATED = ("basis", "status_basis", "lacks", "early_catches", "model_error", "overfished_below")
_MEANS = ("arithmetic_mean", "geometric_mean", "harmonic_mean")
_STATISTICS = ("median", *_MEANS, "sd", "cv", "skewness")


def _along(dataset: xr.Dataset, dim: str = "ra") -> list[xr.Dataset]:
    return [dataset.isel({dim: at}) for at in range(dataset.sizes[dim])]


def _base(cube: xr.Dataset, name: str) -> Any:
    return cube[name].values if name in cube else np.full(cube.sizes["pivot"], np.nan)


def _status(result: xr.Dataset) -> dict[str, Any]:
    levels = {name: result[name].to_series().to_dict() for name in ("b_bmsy", "f_fmsy")}
    return levels | {name: result[name] for name in ("p_overfished", "p_overfishing")}


def document(
    cube: xr.Dataset, store: str, datasets: dict[str, xr.Dataset], answers: dict[str, Any]
) -> dict[str, Any]:
    """Return the JSON object, with lists in the order of the models."""
    result = datasets["result"]
    fits = part_of(cube, "fits")
    keys = {"rule": "rule"} | {key: f"rule_{key}" for key in ("usable", "optimum", "change")}
    rules = ({key: one[name] for key, name in keys.items()} for one in _along(result, "rule"))
    return {
        "store": store,
        **{name: result.attrs[name] for name in ("quantity", "method", "target", "keep")},
        "models": result["pivot"],
        "p": result["p"],
        "replicates": cube.sizes["replicate"],
        "seed": cube.attrs.get("seed"),
        "fits_run": cube.encoding.get("fits_run", 0),
        "usable": result["usable"],
        "finished": result["finished"],
        "base": _base(cube, f"base_{result.attrs['quantity']}"),
        "base_se": _base(cube, f"base_{result.attrs['quantity']}_se"),
        "redraw": cube.attrs.get("redraw"),
        "assumptions": [words for _, words in assumptions_of(cube)],
        "results": [{name: one[name] for name in _PER_RA} for one in _along(result)],
        **{name: result[name] for name in _OF_THE_OFL},
        "p_star_level": result.attrs["p_star_level"],
        "sensitivity": list(rules),
        "priors": {
            name: {
                model: {key: one[key] for key in ("median", "log_sd")}
                for model, one in each.items()
            }
            for name, each in priors_of(cube).items()
        },
        **({"stock_status": _status(result)} if "b_bmsy" in result else {}),
        "advice_year": result.attrs.get("advice_year"),
        "interim": interim_of(result),
        **{name: result.attrs[name] for name in _STATED},
        "reference_points": reference_points(cube),
        **(
            {"ices_reason": result["ices_advice"].attrs["reason"]}
            if "ices_advice" in result
            else {}
        ),
        **{name: result[name] for name in _IF_KNOWN if name in result},
        **({"fit_checks": as_lists(fit_checks(fits))} if has_residuals(fits) else {}),
        **answers,
        **{name: as_lists(datasets[name]) for name in ("tables", "validation") if name in datasets},
    }


def show(
    cube: xr.Dataset,
    store: str,
    datasets: dict[str, xr.Dataset],
    answers: dict[str, Any],
    options: dict[str, Any],
) -> None:
    """Print the advice, the status and the gist of the warnings, and then the evidence."""
    result = datasets["result"]
    quantity, models = result.attrs["quantity"], result["pivot"].values
    method, replicates = result.attrs["method"].upper(), cube.sizes["replicate"]
    say(f"{method} of {quantity}: {len(models)} models, {replicates:,} replicates, in {store}")
    _lead(cube, result)
    _comparisons(result, answers, options)
    _ensemble(result)
    usable, finished = result["usable"].values, result["finished"].values
    columns = {
        "model": models,
        "p": [f"{each:.3f}" for each in result["p"].values],
        quantity + " ": map(number, _base(cube, f"base_{quantity}")),
        "se": [number(each, 2) for each in _base(cube, f"base_{quantity}_se")],
        "nll": ["-" if np.isnan(each) else f"{each:.2f}" for each in _base(cube, "base_nll")],
        "parameters": [
            f"{round(each, 1):g}" if each > 0 else "-" for each in parameter_counts(cube)
        ],
        "ΔAIC": ["-" if np.isnan(each) else f"{each:.1f}" for each in result["delta_aic"].values],
        "usable": [f"{n:,} ({n / of:.0%})" for n, of in zip(usable, finished, strict=True)],
    }
    title = f"Base fits, and usable replicates ({usable.sum() / finished.sum():.0%} in all)"
    table(title, [name.strip() for name in columns], zip(*columns.values(), strict=True))
    if priors := prior_rows(cube):
        rows = ([name, users, number(median, 3), f"{sd:.2g}"] for name, users, median, sd in priors)
        table("Lognormal priors", ["on", "models", "median", "log-sd"], rows, text=2)
    _weights(result, options)
    if "tables" in datasets:
        _tables(datasets["tables"], everything=options["tables"])
    if "validation" in datasets:
        _validation(datasets["validation"])
    _sensitivity(result)


def _weights(result: xr.Dataset, options: dict[str, Any]) -> None:
    borrowed = [options[key] for key in ("weights_of", "weights_from") if key in options]
    title, cells = f"Weights, taken from {' in '.join(borrowed)}", result["weight"]
    if not borrowed:
        title, cells = "Weights (standard error)", with_errors(cells, result["weight_se"].values)
    write = fixed if borrowed else str
    if "pivot" in cells.dims:
        for ra in cells["ra"].values:
            matrix(f"{title} of each candidate, ra = {ra:g}", cells.sel(ra=ra), write)
    else:
        labelled = cells.assign_coords(ra=[f"ra = {ra:g}" for ra in cells["ra"].values])
        matrix(title, labelled.rename(candidate="model").T, write)


def _tables(tables: xr.Dataset, *, everything: bool) -> None:
    for one in _along(tables):
        at = f"ra = {float(one['ra']):g}"
        if everything:
            matrix(f"Cross-conditional relative risks, {at}", one["relative_cross_risk"], fixed)
            some = one["contribution"].sel(approach=["equal weights", "optimal"])
            matrix(f"Each pivot's contribution to the risk, {at}", some.T)
        rows = zip(
            one["approach"].values,
            map(number, one["approach_risk"].values),
            map(number, one["risk_ratio"].values),
            map(fixed, one["relative_risk"].sel(approach="optimal").values),
            strict=True,
        )
        header = ["approach", "risk", "ratio to optimal", "change by optimal"]
        table(f"Risk of other approaches, {at}", header, rows)
    if everything:
        for pivot in tables["pivot"].values:
            correlations = tables["correlation"].sel(pivot=pivot)
            matrix(f"Correlations under the pivot {pivot}", correlations, fixed)
        matrix("The ensemble, by ra", tables[list(_STATISTICS)].to_dataarray("statistic"))


def _validation(validation: xr.Dataset) -> None:
    splits = ("repeat", "fold")
    varying = validation[["weight", "train_risk", "test_risk"]]
    mean, sd = varying.mean(splits), varying.std(splits, ddof=1)
    for full, centre, spread in zip(*map(_along, (validation, mean, sd)), strict=True):
        weights = np.transpose([full["full_weight"], centre["weight"], spread["weight"]])
        labelled = zip(full["candidate"].values, weights, strict=True)
        rows = [[f"weight of {name}", *map(fixed, row)] for name, row in labelled]
        for label, name in ("training risk", "train_risk"), ("test risk", "test_risk"):
            rows.append([label, *map(number, (full["full_risk"], centre[name], spread[name]))])
        title = f"Cross-validation, {full.sizes['repeat']} repeats of {full.sizes['fold']} folds"
        table(f"{title}, ra = {float(full['ra']):g}", ["", "all data", "mean", "sd"], rows)


def _sensitivity(result: xr.Dataset) -> None:
    total = result["finished"].values.sum()
    kept = f"{result['usable'].values.sum() / total:.0%}"
    rows = [["as used", kept, *map(number, result["optimum"].values)]]
    for one in _along(result, "rule"):
        pairs = zip(one["rule_optimum"].values, one["rule_change"].values, strict=True)
        cells = [
            "none" if np.isnan(value) else f"{number(value)} ({percent(change)})"
            for value, change in pairs
        ]
        rows.append([one["rule"].item(), f"{int(one['rule_usable']) / total:.0%}", *cells])
    header = ["rule", "usable", *(f"ra = {ra:g}" for ra in result["ra"].values)]
    table("Sensitivity to which fits are kept, and to the probabilities", header, rows)


def _ensemble(result: xr.Dataset) -> None:
    header = ["ra", "optimum", "standard error", "median", "share below (p*)", "risk"]
    rows = (
        [
            f"{float(one['ra']):g}",
            number(one["optimum"]),
            number(one["optimum_se"], 2),
            number(one["median"]),
            f"{float(one['p_star']):.3f}",
            number(one["risk"], 3),
        ]
        for one in _along(result)
    )
    before = ", before the model error" * bool(result.attrs["model_error"])
    table(f"The ensemble's {result.attrs['quantity']}{before}", header, rows)


def _lead(cube: xr.Dataset, result: xr.Dataset) -> None:
    say()
    if not is_ofl(result.attrs["quantity"]):
        for one in _along(result):
            name, ra = result.attrs["quantity"], float(one["ra"])
            say(f"  {name}  {number(one['optimum'])}  (ra = {ra:g})")
    else:
        year = f" for {result.attrs['advice_year']}" if "advice_year" in result.attrs else ""
        say(f"Advice{year}, in the units of the catch")
        held = f", held to {result['ofl_limit'].item()}" if result["ofl_limit"].item() else ""
        ends = " to ".join(number(result[name], 3) for name in ("ofl_lower", "ofl_upper"))
        say(f"  OFL  {number(result['ofl'])}  (ra = 0{held}; the ensemble's 90% range is {ends})")
        for one in (one for one in _along(result) if one["ra"] > 0):
            held = f", held to {one['abc_limit'].item()}" if one["abc_limit"].item() else ""
            say(
                f"  ABC  {number(one['abc'])}  (ra = {float(one['ra']):g}{held}; "
                f"{buffer_words(one)}; the ensemble's {percentile(one['abc_p_star'])} percentile)"
            )
    lines = (
        timeline(result.attrs),
        catch_line(result),
        *status_lines(cube, result),
        model_error_line(result),
    )
    notes = result.attrs["early_catches"], result.attrs["lacks"]
    for line in filter(None, (result.attrs["basis"], *lines, *notes)):
        say(f"  {line}")
    if groups := grouped_warnings(result):
        say(f"\nWarnings, gravest first, and in full at the end. {caution(result)}".rstrip())
        for heading in groups:
            say(f"  {heading}.")


def _comparisons(result: xr.Dataset, answers: dict[str, Any], options: dict[str, Any]) -> None:
    if is_ofl(result.attrs["quantity"]) or answers:
        say("\nFor comparison")
    if is_ofl(result.attrs["quantity"]):
        _p_star_rule(result)
    if "ices_advice" in result:
        catch, reason = result["ices_advice"], result["ices_advice"].attrs["reason"]
        say(f"  The ICES rule gives {number(catch)}. {reason}".rstrip())
    if "max_abc" in answers:
        say(f"  {max_abc_line(result)}")
    if "p_star_ra" in answers:
        level = percentile(options["p_star"])
        say(f"  The {level} percentile implies ra = {answers['p_star_ra']:.2f}.")
    if "buffer_ra" in answers:
        say(f"  A buffer of {options['buffer']:.1%} implies ra = {answers['buffer_ra']:.2f}.")
    if "replicates_needed" in answers:
        needed, error = answers["replicates_needed"], 100 * options["precision"]
        say(f"  A standard error of {error:g}% needs about {needed:,} replicates.")


def _p_star_rule(result: xr.Dataset) -> None:
    level, place = result.attrs["p_star_level"], result["sigma_abc_place"]
    say(
        f"  The ensemble's {percentile(level)} percentile is {number(result['p_star_abc'])}, and "
        f"it implies a sigma of {fixed(result['implied_sigma'])}."
    )
    if result["sigma_abc"].isnull():
        return
    sigma, catch = fixed(result.attrs["sigma"]), number(result["sigma_abc"])
    say(f"  The P* rule, with sigma = {sigma} and P* = {level:g}, gives {catch}.")
    if place > 0.5:
        say("  The rule takes the OFL for a median, but it is a mean. So that catch is above the")
        say(f"  ensemble's median, at its {percentile(place)} percentile.")
    for one in (one for one in _along(result) if one["buffer_p_star"].notnull()):
        say(f"  A buffer of {float(one['buffer']):.1%} needs P* = {fixed(one['buffer_p_star'])}.")
