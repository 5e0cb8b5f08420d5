"""Sigma, the log-scale standard deviation among assessments (Privitera-Johnson 2019, chapter 2)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtri

from ccda_dask.core.errors import InputError, listing, suggestion, warn, whole_number
from ccda_dask.pstar.matching_units import comparable_sets

_NEEDED = ["stock", "assessment", "year", "value"]
_PROJECTED = ("stock", "assessment", "start_year", "projection_year", "replicate")


def _checked(series: pd.DataFrame) -> pd.DataFrame:
    if lacking := [name for name in _NEEDED if name not in series]:
        raise InputError(f"The series lack the columns {listing(lacking)}. Add them.")
    rows = series.dropna(subset="value").reset_index(drop=True)
    if rows[_NEEDED].isna().any(axis=None):
        raise InputError("A value lacks its stock, assessment or year. Give them in every row.")
    for name in ("stock", "assessment", "description", "units", "type"):
        rows[name] = rows[name].fillna("").astype(str) if name in rows else ""
    is_positive = (rows["value"] > 0) & np.isfinite(rows["value"])
    is_repeated = rows.duplicated(_NEEDED[:3])
    problems = {
        "is not above zero, so it has no logarithm. Correct it, or leave it blank": ~is_positive,
        "is one of several for that year. Keep one quantity and one season": is_repeated,
    }
    for problem, is_bad in problems.items():
        if row := next(rows[is_bad].itertuples(), None):
            raise InputError(
                f"{getattr(row, 'place', '')}The value {row.value:g} for {row.stock!r}, assessment "
                f"{row.assessment!r}, year {row.year}, {problem}."
            )
    return rows


def _without_forecasts(rows: pd.DataFrame) -> pd.DataFrame:
    named = rows["assessment"].str.extract(r"(?<!\d)((?:19|20)\d\d)(?!\d)")[0].astype(float)
    made = rows.get("assessment_year", named)
    if undated := rows["assessment"][made.isna()].tolist():
        raise InputError(
            f"To leave out forecasts, the year of assessment {undated[0]!r} is needed. Put it in "
            "the name, or in a column `assessment_year`."
        )
    return rows[rows["year"] <= made]


def _sums(stock: str, rows: pd.DataFrame, window: int | None) -> dict[str, float]:
    """Return the two sums of equation 2.8."""
    sets = [logs[logs.count(axis=1) > 1] for logs in comparable_sets(stock, rows)]
    last = max((logs.index.max() for logs in sets if len(logs)), default=0)
    sums = dict.fromkeys(("squares", "df", "assessments", "copies"), 0.0)
    for logs in sets:
        recent = logs[logs.index > last - (window or np.inf)].dropna(axis=1, how="all")
        sums["squares"] += np.nansum(recent.sub(recent.mean(axis=1), axis=0) ** 2)
        sums["df"] += (recent.count(axis=1) - 1).sum()
        sums["assessments"] += recent.shape[1]
        sums["copies"] += recent.T.duplicated().sum()
    return sums


def pooled(sums: Any) -> dict[str, Any]:
    """Return sigma with its 95% chi-squared interval, from ``squares`` and their ``df``."""
    squares, df = sums["squares"], sums["df"]
    divisors = {"sigma": df, "lower": chdtri(df, 0.025), "upper": chdtri(df, 0.975)}
    return {name: np.sqrt(squares / divisor) for name, divisor in divisors.items()} | {"df": df}


def historical_sigma(
    series: pd.DataFrame,
    *,
    window: int | None = None,
    updates: bool = True,
    forecasts: bool = True,
    groups: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Estimate sigma from how much a stock's biomass differs among its past assessments.

    This is equation 2.8 of Privitera-Johnson's thesis (2019).

    Parameters
    ----------
    series
        The columns ``stock``, ``assessment``, ``year`` and ``value``, as `read_series` gives them;
        and any of ``description``, ``units``, ``type``, ``assessment_year`` and ``group``.
    window
        Use only this many years of each stock, up to the last that two assessments share.
    updates, forecasts
        Whether to keep assessments whose ``type`` says "update", and years after an assessment's.
    groups
        Each stock's group, if there is no such column.

    Returns
    -------
    xarray.Dataset
        The pooled ``sigma``, ``lower``, ``upper``, ``df`` and ``assessments``; the same as
        ``stock_sigma`` and so on, on ``stock``; and as ``group_sigma`` and so on, on ``group``.
    """
    rows = _checked(series)
    window = None if window is None else whole_number("window", window, 1)
    stocks = rows["stock"].unique()
    if not updates:
        if not rows["type"].any():
            raise InputError("To leave out updates, add a column `type` in which they say so.")
        rows = rows[~rows["type"].str.contains("update", case=False)]
    rows = rows if forecasts else _without_forecasts(rows)
    sums = pd.DataFrame.from_dict(
        {stock: _sums(stock, part, window) for stock, part in rows.groupby("stock", sort=False)},
        "index",
        columns=["squares", "df", "assessments", "copies"],
    ).astype({"df": int, "assessments": int})
    sums = sums[sums["df"] > 0]
    if lone := [stock for stock in stocks if stock not in sums.index]:
        problem = f"Sigma needs two comparable assessments that share a year, and {listing(lone)}"
        problem += f" {'has' if len(lone) == 1 else 'each have'} only one."
        if sums.empty:
            raise InputError(f"{problem} Add another.")
        warn("one_assessment", f"{problem} Such stocks are left out.")
    if sums.empty:
        raise InputError("The series hold no values. Give two assessments of a stock.")
    if copies := int(sums["copies"].sum()):
        warn(
            "repeated_series",
            f"{copies} of the series exactly repeat another, which makes sigma too small.",
        )

    member = rows.groupby("stock")["group"].first().to_dict() if "group" in rows else {}
    if unknown := [stock for stock in groups or {} if stock not in set(stocks)]:
        stock = unknown[0]
        raise InputError(f"There is no stock {stock!r} to group. {suggestion(stock, stocks)}")
    by_group = sums.groupby({**member, **(groups or {})}).sum().drop("", errors="ignore")
    sigmas = xr.Dataset(coords={"stock": list(sums.index), "group": list(by_group.index)})
    for level, part in ("stock", sums), ("group", by_group), ("", sums.sum()):
        for name, values in (pooled(part) | {"assessments": part["assessments"]}).items():
            kind = int if name in ("df", "assessments") else float
            sigmas[f"{level}_{name}".lstrip("_")] = level or (), np.asarray(values, kind)
    return sigmas


def projection_sigma(projections: xr.Dataset, quantity: str = "ofl") -> xr.Dataset:
    """Estimate sigma from a result of `project`, as in Privitera-Johnson's Tables 2.1 to 2.3.

    ``sigma`` pools everything. Each other name lists the dimensions that it keeps, as in
    ``sigma_by_stock_start`` and ``within_by_start_projection``; those within an assessment also
    keep the stock and the assessment. Among assessments, a stock that has only one is NaN. The
    result is lazy when the projections are.
    """
    if quantity not in projections or "replicate" not in projections[quantity].dims:
        known = [name for name, array in projections.items() if "replicate" in array.dims]
        raise InputError(f"{quantity!r} was not projected. {suggestion(quantity, known)}")
    if lost := [dim for dim in _PROJECTED if dim not in projections.dims]:
        raise InputError(
            f"Sigma needs the dimension {lost[0]}. Select with a list: {lost[0]}=[...]."
        )
    logs, present = np.log(projections[quantity]), projections["present"].compute()
    replicates, count = projections.sizes["replicate"], present.sum("assessment")
    means = logs.mean("replicate", skipna=False)  # type: ignore[call-overload]
    within = ((logs - means) ** 2).sum("replicate", skipna=False)
    centre = means.sum("assessment") / count
    squares = (within + replicates * (means - centre) ** 2).sum("assessment")
    df = (replicates * count - 1).where(count > 1) * xr.ones_like(projections["projection_year"])
    if (count == 1).any():
        warn(
            "one_assessment",
            "Sigma among assessments needs two of a stock, so it leaves out "
            f"{listing(count['stock'].values[count.values == 1])}.",
        )

    sigmas = xr.Dataset(attrs={"quantity": quantity})
    kept = {"stock": "stock", "projection": "projection_year"}
    for names in ([], ["stock"], ["projection"], ["stock", "projection"]):
        over = [dim for name, dim in kept.items() if name not in names]
        variance = squares.where(count > 1).sum(over) / df.sum(over, min_count=1)
        sigmas["_".join(["sigma_by", *names, "start"])] = variance**0.5
        name = "_".join(["sigma_by", *names]) if names else "sigma"
        sigmas[name] = variance.mean("start_year", skipna=False) ** 0.5
    variance = within / (replicates - 1 or np.nan)
    sigmas["within_by_start"] = variance.mean("projection_year", skipna=False) ** 0.5
    sigmas["within_by_start_projection"] = variance**0.5
    return sigmas
