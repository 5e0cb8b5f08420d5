"""Plain tables and JSON on stdout."""

import math
import shutil
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from ccda_dask.core.display import Summary, Table, printable
from ccda_dask.core.status import Status
from ccda_dask.report.advice_tables import matrix_table
from ccda_dask.report.advice_tables import with_errors as with_errors
from ccda_dask.report.document import as_lists as as_lists
from ccda_dask.report.document import json_text
from ccda_dask.report.export import export_all
from ccda_dask.report.numbers import fixed, number


class Section(NamedTuple):
    """A further result of a demo: its name in JSON and CSV, its values, and how to print it."""

    name: str
    values: xr.Dataset
    show: Callable[[], None]


def say(text: str = "") -> None:
    """Print a line. Users' names in it stay text."""
    print(printable(text))


def show(shown: Table | Summary) -> None:
    """Print tables within the width of any terminal. Nothing is ever cut short."""
    print(shown.as_text(shutil.get_terminal_size().columns if sys.stdout.isatty() else math.inf))


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], text: int = 1) -> None:
    """Print a table whose first ``text`` columns are labels."""
    say()
    show(Table(title, header, rows, labels=text))


def matrix(title: str, values: xr.DataArray, write: Callable[[Any], str] = number) -> None:
    """Print an array of two dimensions."""
    say()
    show(matrix_table(title, values, write))


def print_json(document: dict[Any, Any]) -> None:
    """Print one JSON object, with null for what is not finite."""
    print(json_text(document))


def export(results: dict[str, xr.Dataset], folder: Path | None) -> list[Path]:
    """Write results as CSV files, if a folder is given."""
    return export_all(results, folder) if folder else []


def print_projections(mean: xr.Dataset, sigmas: Sequence[xr.Dataset]) -> None:
    """Print the ends of the mean projections, and their sigmas among and within assessments."""
    ends = {"first": mean.isel(projection_year=0), "last": mean.isel(projection_year=-1)}
    columns = {"times F": mean["f_multiplier"]}
    for sigma in sigmas:
        name = sigma.attrs["quantity"]
        columns |= {f"{end} {name}": means[name] for end, means in ends.items()}
        if sigma["within_by_start"].notnull().any():
            columns[f"sigma within, {name}"] = sigma["within_by_start"]
    dims = list(mean["f_multiplier"].dims)
    frame = xr.Dataset({name: column.reset_coords(drop=True) for name, column in columns.items()})
    rows = frame.to_dataframe(dims).dropna(subset="times F").iterrows()
    table(
        f"Means of the first and last of {mean.sizes['projection_year']} projected years",
        [*map(str, dims), *columns],
        ([*labels, *map(number, row)] for labels, row in rows),
        text=3,
    )
    for sigma in (sigma for sigma in sigmas if sigma["sigma"].notnull()):
        by_start = [*sigma["sigma_by_stock_start"].values, sigma["sigma_by_start"].values]
        pooled = [*sigma["sigma_by_stock"].values, sigma["sigma"].values]
        labelled = zip([*sigma["stock"].values, "pooled"], by_start, pooled, strict=True)
        parts = [[label, *map(fixed, (*row, overall))] for label, row, overall in labelled]
        title = f"Sigma among assessments of {sigma.attrs['quantity']}, by start year"
        table(title, ["stock", *map(str, sigma["start_year"].values), "pooled"], parts)


def print_status(state: dict[str, Any]) -> None:
    """Print a store's `summary`."""
    done = state["fits"] - state["pending"]
    say(f"{state['store']}: {len(state['models'])} models, {state['replicates']:,} replicates")
    say(
        f"{done:,} of {state['fits']:,} fits are finished "
        f"({math.floor(100 * done / state['fits'])}%): "
        f"{state['converged']:,} converged, {state['failed']:,} failed, {state['pending']:,} "
        f"pending"
    )
    if state["writer"]:
        say(f"It is being written by {state['writer']}.")
    usable = zip(state["models"], state["usable"], strict=True)
    table("Usable replicates", ["pivot", "usable"], usable)
    failures = state["failures"]
    for status in Status:
        mine = {(f["pivot"], f["candidate"]): f for f in failures if f["reason"] == status.label}
        if not mine:
            continue
        pivots, candidates = (
            [m for m in state["models"] if m in {key[at] for key in mine}] for at in (0, 1)
        )
        rows = (
            [p, *(mine.get((p, c), {"count": "."})["count"] for c in candidates)] for p in pivots
        )
        title = f"Failures by candidate, {status.label}: {status.reason}"
        table(title, ["pivot", *candidates], rows)
        examples = {f["candidate"]: f["example"] for f in mine.values() if f["example"]}
        for candidate, example in examples.items():
            say(f"  {candidate}, for example: {example}")
    if state["damage"]:
        say("\nDamage, whose blocks count as pending above")
        for problem in state["damage"]:
            say(f"  {problem}")
