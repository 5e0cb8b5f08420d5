"""B/Bmsy and F/Fmsy by year: in each base fit, and in the ensemble where the store allows."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ccda_dask.advice.reference_points import values_of
from ccda_dask.advice.stock_status import (
    BIOMASS_SERIES,
    status_of,
    without_status,
    yearly_quantiles,
)
from ccda_dask.analysis.mixture import LEVELS, Mixture
from ccda_dask.analysis.model_error import SHARE_ON_BIOMASS
from ccda_dask.analysis.selection import gives
from ccda_dask.cube.evidence import catches_of, part_of

RATIOS = {"b_bmsy": "B/Bmsy", "f_fmsy": "F/Fmsy"}


def _forms(cube: xr.Dataset, ratio: str, prefix: str) -> Iterator[xr.DataArray]:
    """Yield each way in which the series that are kept for every refit might give a ratio."""
    names = BIOMASS_SERIES if ratio == "b_bmsy" else ("fbar_series", "f_series", "biomass_series")
    point = values_of(cube, ratio[2:], prefix)
    for name in (name for name in names if gives(cube, name).all()):
        series = cube[prefix + name]
        if ratio == "f_fmsy" and name == "biomass_series":
            series = catches_of(cube).get("catch_series", np.nan) / series
        yield series / point


def _of_refits(cube: xr.Dataset, ratio: str, stored: xr.DataArray) -> xr.DataArray | None:
    """Return every refit's ratio, by a way that gives each base fit's own, if there is one."""
    if stored.sizes["model"] < cube.sizes["pivot"]:
        return None
    for base, refits in zip(_forms(cube, ratio, "base_"), _forms(cube, ratio, ""), strict=True):
        own, base = xr.align(stored.rename(model="pivot"), base, join="left")
        if (own.isnull() | (abs(base - own) <= 1e-6 * own)).all():
            return refits
    return None


def status_by_year(cube: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """Give B/Bmsy and F/Fmsy by year, for a result of `advise`, `decide` or `average`.

    It computes at once.

    Returns
    -------
    xarray.Dataset
        ``base_b_bmsy`` and ``base_f_fmsy`` on (model, year), of the base fits. ``b_bmsy`` and
        ``f_fmsy`` on (statistic, year), of the ensemble, with any model error. Each ends with the
        value of `stock_status`, and has earlier years if the store keeps that series for every
        refit. The Dataset is empty if the models give no status by year.
    """
    mixture = Mixture.behind(cube, result.compute())
    cube, model_error = mixture.cube, mixture.options.model_error
    if not set(RATIOS) <= set(fits := part_of(cube, "fits")):
        return xr.Dataset()
    if "fbar" in fits:
        # After the last catch, the F of a model by age only repeats the year before.
        fits["f_fmsy"] = fits["f_fmsy"].where(fits["fbar"].notnull().any("model"))
    status = None if without_status(cube) else status_of(mixture).compute()
    after, years = cube.attrs.get("next_year"), fits["year"].values
    if status is not None and after:
        years = np.union1d(years, np.arange(years[-1], after + 1))
    course = xr.Dataset(coords={"statistic": list(LEVELS), "year": years})
    for ratio, share, lag in ("b_bmsy", SHARE_ON_BIOMASS, 0), ("f_fmsy", 1, 1):
        course[f"base_{ratio}"] = fits[ratio]
        course[ratio] = ("statistic", "year"), np.full((len(LEVELS), years.size), np.nan)
        if (refits := _of_refits(cube, ratio, fits[ratio])) is not None:
            quantiles = yearly_quantiles(mixture, refits, share * model_error).compute()
            course[ratio] = quantiles.where(fits[ratio].notnull().all("model"))
        if status is not None and after:
            course[ratio].loc[:, after - lag] = status[ratio]
    return course.dropna("year", how="all")
