"""How well each harvest rule did in a closed loop, as lazy reductions over its trials."""

import numpy as np
import xarray as xr

from ccda_dask.analysis.mixture import LEVELS
from ccda_dask.core.errors import InputError, listing, warn, whole_number
from ccda_dask.core.probabilities import checked_threshold
from ccda_dask.cube.trials import DIMS, YEARLY
from ccda_dask.forecast.projection import ABOVE_FMSY

MEASURES = {
    "catch_msy": "the mean catch over the true MSY",
    "p_overfishing": "the chance that a year's fishing is above the true Fmsy",
    "p_overfished": "the chance that a year ends with the biomass below its threshold",
    "p_collapse": "the chance that any year of the term ends with the stock collapsed",
    "catch_change": "the mean change of catch from one year to the next, as a share of the catch",
    "failed_assessments": "the share of the assessments that failed",
}
CHANCES = ("p_overfishing", "p_overfished", "p_collapse", "failed_assessments")
_NEAR_YEARS = 5
_COLLAPSED = 0.2


def check_terms(
    years: int,
    near: int | None = None,
    long: int | None = None,
    collapsed_below: float = _COLLAPSED,
) -> None:
    """Refuse options of `management_measures` that trials of so many years cannot have."""
    for name, length in {"near": near, "long": long}.items():
        if length is not None and whole_number(name, length, 1) > years:
            raise InputError(f"The trials have {years} years, so {name} cannot be {length}.")
    if not 0 < collapsed_below < 1:
        raise InputError(f"collapsed_below must lie between 0 and 1, not {collapsed_below!r}.")


def _terms(years: xr.DataArray, near: int | None, long: int | None) -> xr.DataArray:
    """Mark the years of each term, on (term, year)."""
    half, number = -(-years.size // 2), np.arange(years.size)
    marks = [number >= 0, number < (near or min(_NEAR_YEARS, half)), number[::-1] < (long or half)]
    return xr.DataArray(marks, {"term": ["all", "near", "long"], "year": years})


def yearly_values(trials: xr.Dataset) -> xr.Dataset:
    """Return what is shown of each trial by year, in units that all truths share."""
    catch = (trials["catch"] / trials["msy"]).assign_attrs(long_name="the catch over the true MSY")
    return trials[["b_bmsy", "f_fmsy"]].assign(yearly_catch_msy=catch)


def _ratio(tops: xr.DataArray, bottoms: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the ratio of two sums over the trials, and its standard error by the delta method."""
    total, count = bottoms.sum("trial"), bottoms.count("trial")
    ratio = tops.sum("trial") / total.where(total > 0)
    squares = ((tops - ratio * bottoms) ** 2).sum("trial")
    return ratio, (squares * count / (count - 1).where(count > 1)) ** 0.5 / total.where(total > 0)


def management_measures(
    trials: xr.Dataset,
    *,
    near: int | None = None,
    long: int | None = None,
    overfished_below: float | None = None,
    collapsed_below: float = _COLLAPSED,
) -> xr.Dataset:
    """Give each rule's yield and risks, from `simulate_management` or `open_simulation`.

    Parameters
    ----------
    near, long
        The near term is the first ``near`` years, by default 5. The long term is the last ``long``,
        by default half of them.
    overfished_below, collapsed_below
        Shares of the true Bmsy. The first is by default that of the advice which was tested.

    Returns
    -------
    xarray.Dataset
        On (rule, term), for the terms ``all``, ``near`` and ``long``: ``catch_msy``,
        ``p_overfishing``, ``p_overfished``, ``p_collapse``, ``catch_change`` and
        ``failed_assessments``, each with its Monte Carlo error, as in ``catch_msy_se``. On (rule,
        year, statistic): the median and 90% interval of ``b_bmsy``, ``f_fmsy`` and
        ``yearly_catch_msy``. It is lazy when the trials are.
    """
    is_whole = isinstance(trials, xr.Dataset) and {*YEARLY, "done"} <= set(trials.data_vars)
    if not (is_whole and set(DIMS) <= set(trials.dims)):
        raise InputError(
            "Give the trials of simulate_management or open_simulation, with all their dimensions. "
            "Select some with a list, as in trials.sel(rule=['ra=2'])."
        )
    stated = trials.attrs.get("overfished_below", 1.0)
    overfished = checked_threshold(stated if overfished_below is None else overfished_below)
    check_terms(trials.sizes["year"], near, long, collapsed_below)
    terms, done = _terms(trials["year"], near, long), trials["done"].compute()
    counts = done.sum("trial")
    if (unfinished := counts["rule"].values[counts.values < done.sizes["trial"]]).size:
        warn(
            "pending",
            f"Some trials of {listing(unfinished)} have not been run, so the rules have not all "
            "met the same truths. Simulate into the store again, with those rules, to finish them.",
        )

    def total(values: xr.DataArray | float) -> xr.DataArray:
        return (terms * values).sum("year", skipna=False).where(done)

    yearly = yearly_values(trials)
    catch, biomass = yearly["yearly_catch_msy"], yearly["b_bmsy"]
    # Rolling is safe for a single year, where a lazy shift is not.
    is_later, years = trials["year"] > trials["year"][0], total(1.0)
    earlier = catch.roll(year=1).where(is_later)
    sums = {
        "catch_msy": (total(catch), years),
        "p_overfishing": (total(~(trials["f_fmsy"] <= ABOVE_FMSY)), years),
        "p_overfished": (total(~(biomass >= overfished)), years),
        "p_collapse": (total(~(biomass >= collapsed_below)).clip(max=1), years / years),
        "catch_change": (total(abs(catch - earlier).fillna(0)), total(earlier.fillna(0))),
        "failed_assessments": (total(trials["failed"] == 1), total(trials["failed"].notnull())),
    }
    result = xr.Dataset({"trials": counts.assign_attrs(long_name="the trials that are done")})
    for name, meaning in MEASURES.items():
        value, error = _ratio(*sums[name])
        if name in CHANCES:
            # No number of trials shows that something never happens, or always does.
            error = error.where((value != 0) & (value != 1), 1 / counts)
        if name == "catch_change":
            is_steady = (sums[name][0].sum("trial") == 0) & (total(is_later).sum("trial") > 0)
            value, error = value.where(~is_steady, 0), error.where(~is_steady, 0)
        for key, values, words in (name, value, meaning), (f"{name}_se", error, "its error"):
            result[key] = (
                values.transpose("rule", "term").drop_attrs().assign_attrs(long_name=words)
            )
    shares = trials["failed_bootstrap"].mean(["trial", "year"])
    result["failed_bootstraps"] = shares.assign_attrs(
        long_name="the share of any new bootstraps that failed"
    )

    for variable, values in yearly.data_vars.items():
        whole = values.chunk(trial=-1, year="auto") if values.chunks else values
        levels = whole.quantile(list(LEVELS.values()), "trial", keep_attrs=True)
        levels = levels.rename(quantile="statistic").assign_coords(statistic=list(LEVELS))
        result[variable] = levels.transpose("rule", "year", ...)
    ends = terms["year"].where(terms)
    result = result.assign_coords(first_year=ends.min("year"), last_year=ends.max("year"))
    thresholds = {"overfished_below": overfished, "collapsed_below": collapsed_below}
    return result.assign_attrs(trials.attrs | thresholds)
