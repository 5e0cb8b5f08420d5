"""A Stock Synthesis model's catches, indices and status, in the form of the built-in models'."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.models.external.ss3_data import CATCH, INDEX, DataFile
from ccda_dask.models.external.ss3_files import Summary

YEARLY = ("year", "catch", "index", "index_se", "index_names")
SERIES = "spawning_biomass_series"


def indices(file: DataFile, ignored: Iterable[int] = ()) -> dict[str, Array]:
    """Return each lognormal index's values and errors by year. Seasons get columns of their own."""
    columns: dict[str, Array] = {}
    lognormal = {row[0] for row in file["index errors"] if row[2] >= 0} - set(ignored)
    for fleet, rows in file.used(INDEX).items():
        is_seasonal = len({row[0] for row in rows}) < len(rows)
        for year, month, _, value, error in rows if fleet in lognormal else ():
            if year in file.years:
                name = file.fleets[fleet] + f", month {abs(month):g}" * is_seasonal
                column = columns.setdefault(name, np.full((2, len(file.years)), np.nan))
                column[:, int(year) - file.years[0]] = value, error
    return columns


def observed(files: Iterable[DataFile]) -> Arrays:
    """Return the years, every model's indices, and the catch if all of it is by weight."""
    first, *others = files
    arrays = {"year": np.array(first.years)}
    rows = [row for row in first[CATCH] if row[0] in first.years and row[3]]
    fleets = {at: setup for at, setup in enumerate(first["fleets"], 1) if setup[0] == 1}
    rows = [row for row in rows if row[2] in fleets]
    if rows and all(fleets[row[2]][3:5] == (1, 0) for row in rows):
        years, _, _, weights, _ = np.transpose(rows)
        arrays["catch"] = np.bincount(years.astype(int) - first.years[0], weights, len(first.years))
    if columns := {name: pair for file in (first, *others) for name, pair in indices(file).items()}:
        arrays["index"], arrays["index_se"] = np.stack(list(columns.values()), axis=-1)
        arrays["index_names"] = np.array(list(columns))
    return arrays


def unweighted_indices(control: str) -> list[int]:
    """Return the fleets whose index has a last lambda of zero, from a control.ss_new."""
    lambdas = re.findall(r"(\S+) +#_CPUE/survey:_(\d+)", control)
    return [int(fleet) for weight, fleet in lambdas if weight == "0"]


@np.errstate(all="ignore")
def course(summary: Summary, years: range) -> Arrays:
    """Return the spawning stock and its status, in the years and the one after; NaN if unknown."""

    def series(values: Mapping[str, float], stem: str) -> Array:
        return np.array([values.get(f"{stem}_{year}", np.nan) for year in (*years, years.stop)])

    def positive(label: str) -> float:
        return value if (value := summary.values.get(label, 0)) > 0 else np.nan

    # The starter file chooses what F is divided by. A logarithm or a running mean is no use.
    units: dict[str, Any] = {
        "_abs_F": 1,
        r"\(F\)/\(Fmsy\)": positive("annF_MSY"),
        r"\(F\)/\(F[\d. ]+%SPR\)": positive("annF_SPR"),
        r"\(F\)/\(F_at_B[\d. ]+%\)": positive("annF_Btgt"),
    }
    ending = ";_with_F=[^;]*(;_for.*)?"
    known = (unit for basis, unit in units.items() if re.fullmatch(basis + ending, summary.f_basis))
    unit = np.nan if re.search(";log|;multi", summary.f_basis) else next(known, np.nan)
    biomass = series(summary.values, "SSB")
    return {
        "biomass": biomass,
        "biomass_log_sd": series(summary.errors, "SSB") / biomass,
        "b_bmsy": biomass / positive("SSB_MSY"),
        "f_fmsy": series(summary.values, "F") * unit / positive("annF_MSY"),
    }
