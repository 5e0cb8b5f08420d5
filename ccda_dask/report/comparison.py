"""The table and the sentences of a comparison, for the terminal and for its page."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ccda_dask.advice.wording import percent
from ccda_dask.report.numbers import chance, number
from ccda_dask.report.summary import timeline

_PARTS = {
    "expected": "expected",
    "new_data_or_models": "new data or models",
    "new_weights": "new weights",
}
_MEASURES = {
    "ofl": "OFL",
    "abc": "ABC, ra = {ra:g}",
    "b_bmsy": "Median B/Bmsy",
    "f_fmsy": "Median F/Fmsy",
    "p_overfished": "Chance of being overfished",
    "p_overfishing": "Chance of overfishing",
}
EXPLANATION = (
    "“Expected” is the old fits, stepped on under the catches since. “New data or models” is the "
    "new fits under the old probabilities and weights, and “new weights” is the rest. The "
    "percentages multiply to the whole change. A chance changes by points, which add up."
)
DATA_HEADER = ("series", "change", "years", "largest revision")


def change_table(result: xr.Dataset) -> tuple[list[str], list[list[str]]]:
    """Return a header, and a row for each measure that both stores give."""
    rows = []
    for name, label in _MEASURES.items():
        levels, changes = (result[key].sel(measure=name).values for key in ("level", "change"))
        if np.isnan(levels).any():
            continue
        changes, error = np.r_[changes.sum(), changes], result["change_error"].sel(measure=name)
        if name.startswith("p_"):
            ends, words = map(chance, levels[[0, -1]]), [f"{100 * step:+z.1f}" for step in changes]
        else:
            ends, words = map(number, levels[[0, -1]]), list(map(percent, np.expm1(changes)))
        unit = "%" * (not name.startswith("p_"))
        spread = f"{100 * float(error):.1f}{unit}" if error.notnull() else "-"
        rows.append([label.format(**result.attrs), *ends, words[0], spread, *words[1:]])
    parts = map(_PARTS.__getitem__, result["part"].values)
    return ["", "old", "new", "change", "its error", *parts], rows


def data_rows(result: xr.Dataset) -> list[list[str]]:
    """Return a row for each change in the data."""
    columns = (result[f"data_{key}"].values for key in ("series", "change", "years", "largest"))
    return [list(map(str, row)) for row in zip(*columns, strict=True)]


def comparison_lines(result: xr.Dataset) -> Iterator[str]:
    """Say how the OFL changed, how much of that may be chance, and in what the studies differ."""
    change, error = float(result["parts"].sum()), float(result["monte_carlo_error"])
    yield (
        f"The OFL goes from {number(result['old'])} to {number(result['new'])}: a change of "
        f"{percent(np.expm1(change))}"
        + (f", with a Monte Carlo error of {error:.1%}." if error == error else ".")
    )
    if 0 < abs(change) < 2 * error:
        yield "The OFL's change may be chance alone. To tell, run more replicates in both stores."
    for age in ("old", "new"):
        year, interim = (result.attrs.get(f"{age}_{key}") for key in ("year", "interim"))
        if line := timeline({"status_year": year, "advice_year": year, "interim": interim or ()}):
            yield f"{age.capitalize()} {line[0].lower()}{line[1:]}"
    for change_of_models in ("added", "removed"):
        if names := result.attrs[f"models_{change_of_models}"]:
            yield f"Models {change_of_models}: {names}."
    if not result.sizes["row"]:
        yield "The observed data are the same."
