"""The tables and the sentences of a closed loop, for the terminal and for its page."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.report.numbers import number

HEADER = (
    "rule",
    "catch over MSY",
    "overfishing",
    "overfished",
    "collapse",
    "change of catch",
    "failed",
)
_SHARES = "p_overfishing", "p_overfished", "p_collapse", "catch_change", "failed_assessments"
TERMS = {"near": "The near term", "long": "The long term", "all": "All years"}


def _cell(measures: xr.Dataset, name: str) -> str:
    value, error = float(measures[name]), float(measures[f"{name}_se"])
    if not np.isfinite(value):
        return "-"
    words = f"{value:.1%} ({100 * error:.1f})" if name in _SHARES else f"{value:.3f} ({error:.3f})"
    return words.removesuffix(" (nan)")


def measure_tables(measures: xr.Dataset) -> dict[str, list[list[str]]]:
    """Return the rows of each term by its title, under `HEADER`."""
    tables = {}
    for term, words in TERMS.items():
        of_term = measures.sel(term=term)
        title = f"{words}, {of_term['first_year']:.0f} to {of_term['last_year']:.0f}"
        tables[f"{title} (Monte Carlo error)"] = [
            [rule, *(_cell(of_term.sel(rule=rule), name) for name in ("catch_msy", *_SHARES))]
            for rule in measures["rule"].values.tolist()
        ]
    return tables


def _years(count: Any) -> str:
    return "1 year" if count == 1 else f"{count} years"


def _assessment_lines(measures: xr.Dataset) -> Iterator[str]:
    notes = measures.attrs
    yield (
        f"The data have a lag of {_years(notes['lag'])}, and the surveys that go on are "
        f"{notes['surveys']}."
    )
    cap = f" and a cap at {notes['cap']}" if "cap" in notes else ""
    yield (
        f"The advice is by {notes['method'].upper()} of {notes['models']}, with a model error of "
        f"{notes['model_error']:g}{cap}."
    )
    if every := notes.get("bootstrap_every"):
        share = np.nanmax(measures["failed_bootstraps"].values, initial=0)
        failed = (
            f" Under one rule {share:.1%} of those bootstraps failed, which left the last ones."
        )
        yield (
            f"The weights and buffers are found afresh after each {_years(every)} of new data, "
            f"from {notes['replicates']} replicates.{failed * bool(share)}"
        )
        return
    pairs = zip(measures["rule"].values, 1 - measures["multiplier"].values, strict=True)
    buffers = ", ".join(f"{buffer:.0%} for {rule}" for rule, buffer in pairs if buffer > 0)
    yield "Every assessment keeps the weights and buffers of the store's own bootstrap."
    if buffers:
        yield f"Before any cap, those buffers are {buffers}."


def setting_lines(measures: xr.Dataset) -> Iterator[str]:
    """Say what the trials took for true, and how the stocks were managed."""
    notes, years = measures.attrs, measures["year"].values
    ends = {int(measures["trials"].min()), int(measures["trials"].max())}
    counts = " to ".join(f"{count:,}" for count in sorted(ends))
    yield f"Each rule has {counts} trials, from {years[0]} to {years[-1]}, with the same draws."
    if "true_models" in notes:
        store = " in another store" * notes["other_truth"]
        yield (
            f"Each truth is a refit of one of {notes['true_models']}{store}, with a model error of "
            f"{notes['truth_error']:g}."
        )
    if interim := list(map(number, np.atleast_1d(notes["interim"]))):
        yield f"The catches before {years[0]} are taken to be {', then '.join(interim)}."
    yield f"New advice is given every {_years(notes['assess_every']).removeprefix('1 ')}."
    if "surveys" in notes:
        yield from _assessment_lines(measures)
    if "max_change" in notes:
        yield f"The advice changes by at most {100 * notes['max_change']:g}% at a time."
    if error := notes["implementation_error"]:
        yield f"The catch misses the advice with a log-sd of {error:g}."
    if "max_f" in notes:
        yield f"The fleet can fish at no more than {notes['max_f']:g} times Fmsy."
    if own := notes["own_steps"].split():
        yield f"These steps are the user's own code: {', '.join(own)}."


def meanings(measures: xr.Dataset) -> str:
    """Say what the columns are."""
    overfished, collapsed = (measures.attrs[f"{key}_below"] for key in ("overfished", "collapsed"))
    threshold = "Bmsy" if overfished == 1 else f"{overfished:g} of Bmsy"
    return (
        "“Overfishing” is the share of years with F above the true Fmsy, and “overfished” the "
        f"share that end below {threshold}. “Collapse” is the share of trials that end any year of "
        f"the term below {collapsed:g} of Bmsy. “Change of catch” is the mean change from one year "
        "to the next. “Failed” is the share of assessments that gave no advice, so that the last "
        "stood. The errors are those of the trials alone, and leave out all that the truths do not "
        "span. The rules meet the same truths, so their differences are sharper than these errors."
    )
