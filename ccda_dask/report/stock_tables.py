"""The report's tables of the stock: its reference points and its status."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ccda_dask.advice.checklist import TOPICS, grouped_warnings
from ccda_dask.advice.reference_points import POINTS
from ccda_dask.advice.status_by_year import RATIOS
from ccda_dask.advice.wording import chance
from ccda_dask.cube.interim import interim_of
from ccda_dask.plot.status import KOBE
from ccda_dask.report.numbers import number
from ccda_dask.report.summary import threshold, units_of
from ccda_dask.report.tables import Cell, Table, along, frame_of

_POOLED = {"by_probability": "All, by probability", "ensemble": "The ensemble"}


def _estimate(statistics: Any, base: Any = np.nan) -> Cell:
    """Write a base fit's estimate, or else the median, above the interval."""
    median, lower, upper = statistics.values
    middle = base if np.isfinite(base) else median
    if np.isnan(lower):
        return Cell(number(middle, 3))
    interval = f"({number(lower, 3)} to {number(upper, 3)})" if lower < upper else "(no spread)"
    return Cell(number(middle, 3), interval)


def of_reference_points(points: xr.Dataset, advice: xr.Dataset) -> Iterator[Table]:
    """Yield a result of `reference_points`, unless it has none."""
    if not points.sizes["point"]:
        return
    rows = [
        [model["model"].item(), *map(_estimate, model["refits"], model["base"].values)]
        for model in along(points, "model")
    ]
    rows += [[label, *map(_estimate, points[name])] for name, label in _POOLED.items()]
    shown = [POINTS[name] for name in points["point"].values]
    header = [
        "Model",
        *(point.label + units_of(advice, " ({})") * point.is_weight for point in shown),
    ]
    middle = "its fit to the observed data" if points["base"].notnull().any() else "the median"
    basis = (
        f"A model's row has {middle}, and the 5th to 95th percentile of its refits to its own "
        "simulations. The last two rows pool the models, and have medians. The first mixes the "
        "rows above by the models' probabilities. The ensemble has the weights of the advice. "
        "Those suit the OFL, and can pass over a probable model, so trust the wider interval."
    )
    notes = [basis, advice.attrs["status_basis"], " ".join(points.attrs["notes"].splitlines())]
    if TOPICS["spread"].heading in grouped_warnings(advice):
        notes.append("The warning that the ensemble may be too certain holds for these intervals.")
    levels, parts = points["statistic"].values, []
    for source, names in (("model", ["base", "refits"]), *((name, [name]) for name in _POOLED)):
        columns = {f"{names[-1]}_{level}": level for level in levels}
        parts.append(frame_of(points[names], **columns).assign(source=source))
    data = pd.concat(parts)[["source", "model", "point", "base", *levels]]
    title = "Reference points, with 90% intervals"
    notes = list(filter(None, notes))
    yield Table("reference_points", title, data, header, rows, notes=notes, totals=2)


def of_quadrants(advice: xr.Dataset) -> Iterator[Table]:
    """Yield the chance of each quadrant of the Kobe plot, if the ensemble has a status."""
    if "kobe_share" not in advice:
        return
    data, level = frame_of(advice[["kobe_share"]], kobe_share="probability"), threshold(advice)
    data.insert(1, "colour", [KOBE[quadrant][2] for quadrant in data["quadrant"]])
    rows = []
    for quadrant, colour, share in data.itertuples(index=False):
        is_high, is_overfishing = KOBE[quadrant][:2]
        state = f"B {'above' if is_high else 'below'} {level}, and "
        state += f"F {'above' if is_overfishing else 'below'} Fmsy"
        rows.append([colour.capitalize(), chance(share), state])
    title = "The chance of each quadrant of the Kobe plot"
    yield Table("kobe_quadrants", title, data, ["Quadrant", "Chance", "Meaning"], rows, prose=1)


def _span(values: xr.DataArray) -> str:
    ends = (f"{end(values.values):.2f}" for end in (np.nanmin, np.nanmax) if values.notnull().any())
    return " to ".join(dict.fromkeys(ends)) or "-"


def _interval(statistics: xr.DataArray) -> str:
    return (
        "-" if statistics.isnull().any() else "{:.2f} ({:.2f} to {:.2f})".format(*statistics.values)
    )


def of_course(course: xr.Dataset, advice: xr.Dataset) -> Iterator[Table]:
    """Yield a result of `status_by_year`: in brief, and then that of each base fit."""
    if not course:
        return
    pooled = [ratio for ratio in RATIOS if course[ratio].sel(statistic="median").count() > 1]
    shown = course[[*(f"base_{ratio}" for ratio in RATIOS), *pooled]].dropna("year", how="all")
    header, columns = ["Year"], [[f"{year:g}" for year in shown["year"].values]]
    for ratio, label in RATIOS.items():
        header.append(f"{label}, base fits")
        columns.append(list(map(_span, shown[f"base_{ratio}"].T)))
        if ratio in pooled:
            header.append(f"{label}, ensemble")
            columns.append(list(map(_interval, shown[ratio].T)))
    notes = ["The base fits give the range of the models' best estimates, which is no interval."]
    if pooled:
        error = ", with the model error" * bool(advice.attrs["model_error"])
        notes.append(f"The ensemble gives its median and 90% interval{error}.")
    if pooled and interim_of(advice):
        notes.append("Its last values come after the assumed catches.")
    if others := [label for ratio, label in RATIOS.items() if ratio not in pooled]:
        notes.append(
            f"The ensemble has no {' or '.join(others)} for past years, since the store does not "
            "keep the series behind that for every refit."
        )
    bases = {f"base_{ratio}": ratio for ratio in RATIOS}
    data = frame_of(course[list(RATIOS)])
    for name, ratio in bases.items():
        data[f"{ratio}_base_least"] = course[name].min("model").values
        data[f"{ratio}_base_most"] = course[name].max("model").values
    rows, title = list(zip(*columns, strict=True)), "B/Bmsy and F/Fmsy by year"
    yield Table("status_by_year", title, data, header, rows, notes=[" ".join(notes)])
    title = "B/Bmsy and F/Fmsy by year, in each base fit"
    yield Table("status_by_model", title, frame_of(course[list(bases)].rename(bases)))
