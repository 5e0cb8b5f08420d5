"""The tables and the sentences of catch options, for the terminal and for pages."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from ccda_dask.advice.wording import names_of
from ccda_dask.core.arrays import Array
from ccda_dask.report.numbers import chance, number
from ccda_dask.report.summary import threshold

CHANCES = {
    "p_overfishing": "Chance of overfishing in each year (F above Fmsy)",
    "p_overfished": "Chance of being overfished at the end of each year (B below {})",
    "p_short": "Chance that the year's catch cannot be taken in full",
}
VALUES = {
    "caught": "Catch",
    "biomass": "Biomass at the end of each year",
    "b_bmsy": "B/Bmsy at the end of each year",
    "f_fmsy": "F/Fmsy",
}

Tables = dict[str, list[list[str]]]
"""Rows by title. A row is a scenario's name, and a cell for each year."""


def _is_of(options: xr.Dataset, *kinds: str) -> Array:
    """Mark the scenarios of these kinds."""
    return np.isin(np.broadcast_to(options.get("kind", "catch"), options["label"].shape), kinds)


def chance_tables(options: xr.Dataset) -> Tables:
    """Return the Kobe strategy matrices, and the chance of a shortfall if there is any."""
    tables, is_none = {}, options["catch"].values == 0
    is_exact = {
        "p_overfishing": is_none | _is_of(options, "fmsy"),
        "p_overfished": np.zeros_like(is_none),
        "p_short": is_none | _is_of(options, "fmsy", "last_f"),
    }
    for name, title in CHANCES.items():
        rows = zip(names_of(options), options[name].values, is_exact[name], strict=True)
        if name != "p_short" or options[name].any():
            tables[title.format(threshold(options))] = [
                [scenario, *(chance(share, is_certain) for share in row)]
                for scenario, row, is_certain in rows
            ]
    return tables


def _interval(statistics: Array, decimals: int) -> str:
    median, lower, upper = (f"{value:,.{decimals}f}" for value in statistics)
    return median if lower == upper else f"{median} ({lower} to {upper})"


def value_tables(options: xr.Dataset) -> Tables:
    """Return the medians of the catch, the biomass and the fishing, with their 90% intervals."""
    tables = {}
    for name, title in VALUES.items():
        largest = float(options[name].sel(statistic="median").max())
        is_ratio = name.endswith("msy") or not 0 < largest < np.inf
        decimals = 2 if is_ratio else max(2 - math.floor(math.log10(largest)), 0)
        tables[f"{title}: median (90% interval)"] = [
            [scenario, *(_interval(statistics, decimals) for statistics in row)]
            for scenario, row in zip(names_of(options), options[name].values, strict=True)
        ]
    return tables


def rebuilt_rows(options: xr.Dataset) -> list[list[str]]:
    """Return each scenario with the first year that ends more likely above its threshold."""
    never = f"not by {options['year'].values[-1]}"
    pairs = zip(names_of(options), options["rebuilt_year"].values, strict=True)
    return [[scenario, never if np.isnan(year) else f"{year:.0f}"] for scenario, year in pairs]


def option_notes(options: xr.Dataset) -> Iterator[str]:
    """Give any largest catch, and say what the scenarios take for granted."""
    if "largest_catch" in options:
        catch, (first, last) = options["largest_catch"], options["year"].values[[0, -1]]
        years = f"each year from {first} to {last}" if last > first else first
        yield (
            f"The largest constant catch with a chance of overfishing of at most "
            f"{100 * catch.attrs['risk']:g}% in {years} is {number(catch)}."
        )
    if _is_of(options, "fmsy").any():
        yield (
            "A multiple of Fmsy is met exactly in every refit. A catch that is set to aim at it "
            "would miss, so for the risk of that catch, give it as a scenario."
        )
    if _is_of(options, "abc_rule").any():
        yield (
            "The ABC rule starts at the ABC. Later catches follow each refit's stock, as if every "
            "assessment saw it change, but stayed as wrong about it as this one."
        )
