"""The report's tables of the advice: its checklist, the ensemble, the models and their weights."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ccda_dask.advice.checklist import checklist
from ccda_dask.advice.decision_table import decision_table
from ccda_dask.advice.priors import prior_rows
from ccda_dask.advice.remarks import settings_of
from ccda_dask.advice.wording import percent
from ccda_dask.analysis.model_probabilities import parameter_counts
from ccda_dask.core.version import __version__
from ccda_dask.report.numbers import fixed, number
from ccda_dask.report.tables import Cell, Table, along, frame_of


def _by_ra(words: str, advice: xr.Dataset) -> list[str]:
    return [f"{words}, ra = {ra:g}" for ra in advice["ra"].values]


def _tenths(value: Any) -> str:
    return f"{round(float(value), 1):g}" if np.isfinite(value) else "-"


def _loss(value: Any, digits: int) -> str:
    """Write a loss, which is in the square of the catch, without filling the page with digits."""
    return f"{float(value):.{digits - 1}e}" if 1e6 <= value < np.inf else number(value, digits)


def of_checklist(cube: xr.Dataset, advice: xr.Dataset) -> Iterator[Table]:
    """Yield the acceptance checklist."""
    tests = checklist(cube, advice)
    rows = [
        (test, Cell(verdict.replace(" ", "\u00a0"), fails=verdict == "fail"), note)
        for test, verdict, note in tests
    ]
    data = pd.DataFrame(tests, columns=["test", "result", "note"])
    title = "What to check before accepting the advice"
    yield Table("checklist", title, data, ["Test", "Result", "Note"], rows, prose=1)


def of_ensemble(advice: xr.Dataset) -> Iterator[Table]:
    """Yield the optimum at each risk aversion."""
    digits = {"optimum": 4, "optimum_se": 2, "median": 4, "risk": 3}
    rows = [
        [f"ra = {float(level['ra']):g}", *(number(level[name], digits[name]) for name in digits)]
        for level in along(advice, "ra")
    ]
    header = ["Risk aversion", "Optimum", "Monte Carlo error", "Median", "Expected loss"]
    title = "The refits as they are, before any model error or cap"
    yield Table("ensemble", title, frame_of(advice[list(digits)]), header, rows)


def of_sensitivity(advice: xr.Dataset) -> Iterator[Table]:
    """Yield the optimum under other rules for the fits and the probabilities."""
    keys = {f"rule_{name}": name for name in ("usable", "optimum", "change")}
    used = advice[["optimum"]].assign(usable=advice["usable"].sum(), change=np.nan * advice["ra"])
    rules = xr.concat([used.expand_dims(rule=["as used"]), advice[list(keys)].rename(keys)], "rule")
    rules["usable"] = rules["usable"] / advice["finished"].sum()
    rows = [
        [
            rule["rule"].item(),
            f"{float(rule['usable']):.0%}",
            *(
                number(value) + f" ({percent(change)})" * bool(change == change)
                for value, change in zip(rule["optimum"].values, rule["change"].values, strict=True)
            ),
        ]
        for rule in along(rules, "rule")
    ]
    header = ["Choice", "Usable replicates", *_by_ra("Optimum", advice)]
    data = frame_of(rules, rule="choice", usable="usable_share", change="relative_change")
    yield Table("sensitivity", "The optimum under other choices", data, header, rows)


def of_models(cube: xr.Dataset, advice: xr.Dataset) -> Iterator[Table]:
    """Yield the base fits, and any priors."""
    quantity, unknown = advice.attrs["quantity"], np.nan * advice["p"]
    counts = parameter_counts(cube)
    models = advice[["p"]].assign(
        base=cube.get(f"base_{quantity}", unknown),
        base_se=cube.get(f"base_{quantity}_se", unknown),
        nll=cube["base_nll"],
        parameters=("pivot", np.where(counts > 0, counts, np.nan)),
        delta_aic=advice["delta_aic"],
        usable=advice["usable"],
        finished=advice["finished"],
        message=cube["base_message"],
    )
    data = frame_of(models, pivot="model", p="probability")
    rows = [
        [
            row.model,
            fixed(row.probability),
            number(row.base),
            number(row.base_se, 2),
            fixed(row.nll),
            *map(_tenths, (row.parameters, row.delta_aic)),
            f"{row.usable} ({row.usable / row.finished:.0%})",
        ]
        for row in data.itertuples()
    ]
    header = ["Model", "Probability", f"Base {'OFL' if quantity == 'ofl' else quantity}"]
    header += ["Its error", "NLL", "Effective parameters", "ΔAIC", "Usable"]
    notes = [
        "The error is a standard error, and NLL is the negative log-likelihood. The last column "
        "counts the usable replicates."
    ]
    notes += [f"{row.model}: {row.message}" for row in data.itertuples() if row.message]
    if quantity == "ofl":
        data = data.rename(columns={"base": "base_ofl", "base_se": "base_ofl_se"})
    yield Table("models", "The fits to the observed data", data, header, rows, notes=notes)
    if priors := prior_rows(cube):
        rows = [[name, number(median, 3), f"{sd:.2g}", users] for name, users, median, sd in priors]
        data = pd.DataFrame(priors, columns=["parameter", "models", "median", "log_sd"])
        header = ["Prior on", "Median", "Log-scale sd", "Models"]
        yield Table("priors", "The lognormal priors", data, header, rows, prose=1)


def of_weights(advice: xr.Dataset) -> Iterator[Table]:
    """Yield the weights. CCMA has some for each pivot, which the page shows only as a figure."""
    data, rows = frame_of(advice[["weight", "weight_se"]], candidate="model"), []
    for model in along(advice, "candidate") if advice.attrs["method"] == "ccda" else ():
        pairs = zip(model["weight"].values, model["weight_se"].values, strict=True)
        cells = (f"{fixed(weight)} ({fixed(error)})" for weight, error in pairs)
        rows.append([model["candidate"].item(), *cells])
    title = "The weights, with their Monte Carlo errors"
    yield Table("weights", title, data, ["Model", *_by_ra("Weight", advice)], rows)


def of_decisions(advice: xr.Dataset) -> Iterator[Table]:
    """Yield the decision table at each risk aversion."""
    for table in along(decision_table(advice), "ra"):
        levels = zip(table["level"].values, table["catch"].values, strict=True)
        header = ["True model", "Target", *(f"{name}: {number(catch)}" for name, catch in levels)]
        rows: list[list[str | Cell]] = []
        for model in along(table, "pivot"):
            pairs = zip(model["loss"].values, model["excess"].values, strict=True)
            cells = (Cell(_loss(loss, 2), f"({percent(excess)})") for loss, excess in pairs)
            rows.append([model["pivot"].item(), number(model["target"]), *cells])
        rows.append(["Expected loss", "", *(_loss(loss, 3) for loss in table["expected_loss"])])
        ra, data = float(table["ra"]), frame_of(table, pivot="true_model")
        title = f"The losses at a risk aversion of {ra:g}"
        yield Table(f"decisions ra {ra:g}", title, data, header, rows, totals=1)


def of_provenance(store: str, cube: xr.Dataset, advice: xr.Dataset) -> Iterator[Table]:
    """Yield what is needed to repeat the run."""
    attrs = cube.attrs

    def listed(name: str, joint: str) -> str:
        return joint.join(f"{key} {value}" for key, value in json.loads(attrs[name]).items())

    redraw = f"; redraw = {attrs['redraw']}" if "redraw" in attrs else ""
    seed = attrs.get("seed", "imported fits")
    rows = [
        ("Store", f"{store}, id {attrs['store_id']}, format {attrs['ccda_format_version']}"),
        ("Seed and replicates", f"{seed}; {advice.attrs['replicates']}{redraw}"),
        ("Analysis", f"{settings_of(advice)}; the probabilities above"),
        ("Data fingerprints", listed("data_fingerprints", "; ")),
        ("Fitted with", listed("versions", ", ")),
        ("Analysed with", f"ccda-dask {__version__}"),
    ]
    data = pd.DataFrame(rows, columns=["item", "value"])
    yield Table("provenance", "How the advice was made", data, ["Item", "Value"], rows, prose=1)
