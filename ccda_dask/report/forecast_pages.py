"""The pages of catch options and of a comparison, each one HTML file that needs no network."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

import ccda_dask.plot as plot
from ccda_dask.advice.checklist import grouped_warnings
from ccda_dask.advice.wording import names_of
from ccda_dask.plot import style
from ccda_dask.report import comparison, forecasts, summary
from ccda_dask.report.figures import Picture, picture
from ccda_dask.report.rendering import check_replaceable, write_page
from ccda_dask.report.tables import Cell, Table, frame_of

_FORECASTS = {"b_bmsy": "biomass over Bmsy", "caught": "catch", "f_fmsy": "fishing over Fmsy"}


def _by_year(
    options: xr.Dataset, names: Iterable[str], tables: forecasts.Tables
) -> Iterator[Table]:
    """Yield the tables of these variables. Only the last of them may be missing."""
    header = ["Catch or rule", *map(str, options["year"].values)]
    for name, (title, rows) in zip(names, tables.items(), strict=False):
        parts = [[cell.partition(" (") for cell in row[1:]] for row in rows]
        cells: list[list[str | Cell]] = [
            [row[0], *(Cell(median, interval and f"({interval}") for median, _, interval in split)]
            for row, split in zip(rows, parts, strict=True)
        ]
        yield Table(f"options {name}", title, _frame(options, name), header, cells)


def _frame(options: xr.Dataset, name: str) -> pd.DataFrame:
    """Return one variable, with the name of each scenario and its catch, if that is constant."""
    named = options[[name]].swap_dims({options["label"].dims[0]: "option"}).reset_coords()
    named = named[[name, "catch"]].assign_coords(option=names_of(options))
    return frame_of(named, option="scenario", catch="constant_catch")


def options_section(
    options: xr.Dataset, advice: xr.Dataset, values: Sequence[str]
) -> tuple[list[str], list[Table | Picture]]:
    """Return the notes of catch options, and its tables and figures, with these ``values``."""
    options = options.assign_attrs(stock_units=summary.units_of(advice))
    height = style.tall(options["label"].size, 2.8)
    caption = "The chance of being neither overfished nor overfishing, in each scenario."
    items: list[Table | Picture] = [picture(plot.catch_options, options, height, caption)]
    for name in values:
        caption = f"The median {_FORECASTS[name]} in each scenario, with its 90% interval."
        items.append(picture(plot.forecast, options, height, caption, value=name))
    items += _by_year(options, forecasts.CHANCES, forecasts.chance_tables(options))
    title = "First year that ends with the chance of being overfished at 50% or less"
    data, rows = _frame(options, "rebuilt_year"), forecasts.rebuilt_rows(options)
    items.append(Table("options rebuilt_year", title, data, ["Catch or rule", "Year"], rows))
    for table in _by_year(options, forecasts.VALUES, forecasts.value_tables(options)):
        # The report has room for one forecast, and only exports the numbers of them all.
        items.append(table if len(values) > 1 else table._replace(rows=()))
    units = summary.units_of(advice, "Catches and biomass are in {}.")
    return [*forecasts.option_notes(options), *filter(None, [units])], items


def write_options(name: str, advice: xr.Dataset, options: xr.Dataset, path: Path) -> Path:
    """Write the page of a result of `catch_options`, with the warnings of the advice behind it."""
    check_replaceable(path)
    notes, items = options_section(options, advice, list(_FORECASTS))
    values = {"lines": summary.option_lines(advice), "warnings": grouped_warnings(advice)}
    title = summary.title(advice, "Catch options", name)
    return write_page(
        path, "forecast.html", {"title": title, "notes": notes, "items": items} | values
    )


def write_comparison(
    result: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    title: str = "Why the advice changed",
) -> Path:
    """Write the page of a result of `compare`. It replaces an earlier page, but no other file."""
    result = style.checked(result, "parts", "compare")
    check_replaceable(Path(path))
    caption = (
        "The biomass in each store: the ensemble's median and 90% interval if the store keeps "
    )
    caption += "that series, and otherwise the mean of the base fits."
    header, rows = comparison.change_table(result)
    header, notes = [words.capitalize() for words in header], [comparison.EXPLANATION]
    items: list[Table | Picture] = [
        Table("change", "The change, and its parts", None, header, rows, notes=notes)
    ]
    if result.sizes["year"]:
        items.append(picture(plot.comparison, result, 3, caption))
    header, rows = (
        [words.capitalize() for words in comparison.DATA_HEADER],
        comparison.data_rows(result),
    )
    items.append(Table("data", "Changes in the data", None, header, rows, prose=3))
    values = {"title": title, "lines": list(comparison.comparison_lines(result)), "items": items}
    return write_page(Path(path), "comparison.html", values)
