"""The pages of catch options and of a comparison, each one HTML file that needs no network."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

import ccda_dask.plot as plot
from ccda_dask.advice.checklist import grouped_warnings
from ccda_dask.plot import style
from ccda_dask.report import comparison, forecasts, summary
from ccda_dask.report.figures import picture
from ccda_dask.report.rendering import check_replaceable, write_page

_FORECASTS = {"b_bmsy": "biomass over Bmsy", "caught": "catch", "f_fmsy": "fishing over Fmsy"}


def options_section(options: xr.Dataset, values: Sequence[str]) -> dict[str, Any]:
    """Return what ``options.html`` shows, with a figure of each of these ``values``."""
    height = style.tall(options["label"].size, 2.8)
    caption = "The chance of being neither overfished nor overfishing, in each scenario."
    pictures = [picture(plot.catch_options, options, height, caption)]
    for name in values:
        caption = f"The median {_FORECASTS[name]} in each scenario, with its 90% interval."
        pictures.append(picture(plot.forecast, options, height, caption, value=name))
    return {
        "years": options["year"].values,
        "tables": forecasts.chance_tables(options),
        "rebuilt": forecasts.rebuilt_rows(options),
        "notes": list(forecasts.option_notes(options)),
        "pictures": pictures,
    }


def write_options(name: str, advice: xr.Dataset, options: xr.Dataset, path: Path) -> Path:
    """Write the page of a result of `catch_options`, with the warnings of the advice behind it."""
    check_replaceable(path)
    section = options_section(options, list(_FORECASTS))
    section["tables"] |= forecasts.value_tables(options)
    lines = summary.option_lines(advice)
    values = {"lines": lines, "warnings": grouped_warnings(advice), "options": section}
    return write_page(path, "forecast.html", {"title": f"Catch options from {name}", **values})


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
    values = {
        "title": title,
        "lines": list(comparison.comparison_lines(result)),
        "changes": comparison.change_table(result),
        "explanation": comparison.EXPLANATION,
        "data": (comparison.DATA_HEADER, comparison.data_rows(result)),
        "pictures": [picture(plot.comparison, result, 3, caption)] if result.sizes["year"] else [],
    }
    return write_page(Path(path), "comparison.html", values)
