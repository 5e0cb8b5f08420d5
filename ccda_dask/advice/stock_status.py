"""The state of the stock, from the same ensemble as the OFL."""

from functools import partial

import numpy as np
import xarray as xr

from ccda_dask.analysis.mixture import LEVELS, Mixture
from ccda_dask.analysis.model_error import (
    SHARE_ON_BIOMASS,
    Error,
    Widened,
    even_draws,
    logarithms,
    status_chances,
)
from ccda_dask.analysis.selection import gives, quantities
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing
from ccda_dask.cube.schema import DIMS

QUADRANTS = ("neither", "overfished only", "overfishing only", "both")
_SOURCES = {"b_bmsy": ("b_bmsy",), "f_fmsy": ("f_fmsy", "u_umsy")}
BIOMASS_SERIES = ("biomass_series", "spawning_biomass_series", "ssb_series")
_CLOUD_REPLICATES = 2000


def without_status(cube: xr.Dataset) -> list[str]:
    """Name the models that do not give both B/Bmsy and F/Fmsy."""
    single = quantities(cube)
    both = [
        np.any([gives(cube, name) & (name in single) for name in names], axis=0)
        for names in _SOURCES.values()
    ]
    return cube["pivot"].values[~np.all(both, axis=0)].tolist()


def _ratios(cube: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    if lacking := without_status(cube):
        raise InputError(
            "The status needs every fit's b_bmsy, and its f_fmsy or u_umsy, which "
            f"{listing(lacking)} did not give. Add those quantities and run into a new store, or "
            "leave those models out."
        )
    rates = [cube[name] for name in _SOURCES["f_fmsy"] if name in quantities(cube)]
    return cube["b_bmsy"], rates[0].fillna(rates[-1])


def stock_status(cube: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """Give the stock's status in the ensemble of a result of `advise`, `decide` or `average`.

    A stock has one status. The result gives the probabilities, the method and the fits that are
    kept, and the weights are those of the OFL, whatever the result's quantity and ``ra``. Weights
    that you supplied are kept, at the ``ra`` nearest to zero. The model error and the threshold
    for overfished are those of a result of `advise`, and otherwise the study's.

    Returns
    -------
    xarray.Dataset
        ``b_bmsy`` and ``f_fmsy`` on ``statistic``: a median and a 90% interval. ``p_overfished``,
        ``p_overfishing``, and ``kobe_share`` on ``quadrant``. If the cube keeps every fit's
        biomass series, ``biomass`` on (statistic, year). It is lazy when either argument is.
    """
    mixture = Mixture.behind(cube, result)
    status, series = status_of(mixture), biomass_of(mixture)
    return status if series is None else status.assign(biomass=series)


def biomass_of(mixture: Mixture) -> xr.DataArray | None:
    """Return the ensemble's biomass on (statistic, year), if the cube keeps every fit's."""
    cube = mixture.cube
    kept = (name for name in BIOMASS_SERIES[::-1] if gives(cube, name).all())
    if not (name := next(kept, "")):
        return None
    meaning = "biomass" if name == BIOMASS_SERIES[0] else "spawning biomass"
    quantiles = yearly_quantiles(mixture, cube[name], mixture.options.model_error)
    return quantiles.assign_attrs(long_name=meaning)


def yearly_quantiles(mixture: Mixture, series: xr.DataArray, log_sd: float) -> xr.DataArray:
    """Return the ensemble on (statistic, year), of every refit's series times an error."""
    series, masses = series.transpose(*DIMS, "year"), mixture.masses
    if series.chunks or masses.chunks:
        series = series.chunk(dict.fromkeys(DIMS, -1) | {"year": "auto"})
        masses = masses.chunk(-1)
    quantiles: xr.DataArray = xr.apply_ufunc(
        partial(_quantiles, log_sd),
        series,
        masses,
        input_core_dims=[DIMS, DIMS],
        output_core_dims=[["statistic"]],
        dask="parallelized",
        vectorize=True,
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"statistic": len(LEVELS)}},
    )
    return quantiles.T.assign_coords(statistic=list(LEVELS))


def _quantiles(log_sd: float, values: Array, masses: Array) -> Array:
    values, masses, levels = values[masses > 0], masses[masses > 0], list(LEVELS.values())
    if log_sd:
        return Widened(logarithms(values), masses, log_sd).quantiles(levels)
    return np.quantile(values, levels, weights=masses, method="inverted_cdf")


@np.errstate(all="ignore")
def _quadrant_chances(model_error: float, depletion: Array, f_fmsy: Array) -> Array:
    low, high, both = status_chances(depletion, f_fmsy, model_error)
    return np.stack([1 - low - high + both, low - both, high - both, both], axis=-1).clip(0)


def status_of(mixture: Mixture) -> xr.Dataset:
    """Return the single numbers of `stock_status`."""
    biomass, fishing = _ratios(mixture.cube)
    model_error, threshold = mixture.options.model_error, mixture.options.overfished_below
    chances = xr.apply_ufunc(
        partial(_quadrant_chances, model_error),
        biomass / threshold,
        fishing,
        output_core_dims=[["quadrant"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"quadrant": len(QUADRANTS)}},
    )
    shares = mixture.chance(chances.assign_coords(quadrant=list(QUADRANTS)))
    variables = {
        "b_bmsy": (
            mixture.quantiles(biomass, LEVELS, Error(0, SHARE_ON_BIOMASS * model_error)),
            "biomass over its level at MSY",
        ),
        "f_fmsy": (
            mixture.quantiles(fishing, LEVELS, Error(0, model_error)),
            "the last year's fishing over its level at MSY",
        ),
        "p_overfished": (
            shares[1::2].sum().clip(max=1),
            f"the share of b_bmsy below {threshold:g}",
        ),
        "p_overfishing": (shares[2:].sum().clip(max=1), "the share of f_fmsy above 1"),
        "kobe_share": (shares, "the share of the ensemble in each quadrant"),
    }
    return xr.Dataset(
        {
            name: values.drop_attrs().assign_attrs(long_name=words)
            for name, (values, words) in variables.items()
        },
        attrs={"model_error": model_error, "overfished_below": threshold},
    )


def cloud_of(cube: xr.Dataset, result: xr.Dataset, points: int = 600) -> Array:
    """Return B/Bmsy and F/Fmsy of fits that are spaced evenly through the ensemble's mass."""
    mixture = Mixture.behind(cube, result).first(_CLOUD_REPLICATES)
    total = np.nancumsum(mixture.masses.values)
    chosen = np.searchsorted(total, (np.arange(points) + 0.5) / points * total[-1])
    fits = [ratio.transpose(*DIMS).values.ravel()[chosen] for ratio in _ratios(mixture.cube)]
    in_biomass, in_msy = even_draws(np.arange(points), np.full(2, 0.5), mixture.options.model_error)
    return np.exp([in_biomass, -in_biomass - in_msy]) * fits
