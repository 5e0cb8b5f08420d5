"""The tables and the sentences of catch options, for the terminal and for pages."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.advice.wording import names_of
from ccda_dask.report.numbers import chance, number
from ccda_dask.report.summary import threshold

_CHANCES = {
    "p_overfishing": "Chance of overfishing in each year (F above Fmsy)",
    "p_overfished": "Chance of being overfished at the end of each year (B below {})",
    "p_short": "Chance that the year's catch cannot be taken in full",
}
_VALUES = {
    "caught": "Catch",
    "biomass": "Biomass at the end of each year",
    "b_bmsy": "B/Bmsy at the end of each year",
    "f_fmsy": "F/Fmsy",
}

Tables = dict[str, list[list[str]]]
"""Rows by title. A row is a scenario's name, and a cell for each year."""


def _sets_f(options: xr.Dataset) -> Any:
    return np.broadcast_to(options.get("kind", "catch") != "catch", options["label"].shape)


def chance_tables(options: xr.Dataset) -> Tables:
    """Return the Kobe strategy matrices, and the chance of a shortfall if there is any."""
    tables, is_none = {}, options["catch"].values == 0
    is_stated = np.asarray(options.get("kind", "") == "fmsy")
    is_exact = {"p_overfishing": is_none | is_stated, "p_short": is_none | _sets_f(options)}
    for name, title in _CHANCES.items():
        exact = is_exact.get(name, np.zeros_like(is_none))
        rows = zip(names_of(options), options[name].values, exact, strict=True)
        if name != "p_short" or options[name].any():
            tables[title.format(threshold(options))] = [
                [scenario, *(chance(share, is_certain) for share in row)]
                for scenario, row, is_certain in rows
            ]
    return tables


def _interval(median: float, lower: float, upper: float) -> str:
    words = [
        number(value, 3) if abs(value) >= 0.1 else f"{value:.2g}"
        for value in (median, lower, upper)
    ]
    return words[0] if words[1] == words[2] else "{} ({} to {})".format(*words)


def value_tables(options: xr.Dataset) -> Tables:
    """Return the medians of the catch, the biomass and the fishing, with their 90% intervals."""
    return {
        f"{title}: median (90% interval)": [
            [scenario, *(_interval(*statistics) for statistics in row)]
            for scenario, row in zip(names_of(options), options[name].values, strict=True)
        ]
        for name, title in _VALUES.items()
    }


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
    if _sets_f(options).any():
        yield (
            "A scenario of F takes that F exactly in every refit. The one catch that is set to aim "
            "at it would miss, so for its risk, ask for that catch."
        )
