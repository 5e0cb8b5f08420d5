"""Figures of priors, of sigma, and of the simulation test."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ccda_dask.advice.priors import priors_of
from ccda_dask.analysis.selection import ensemble
from ccda_dask.core.errors import InputError
from ccda_dask.core.status import Status
from ccda_dask.plot import style

_PRIOR_REPLICATES = 2000


def priors(cube: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw each lognormal prior on a quantity, against each model's refits to its own data."""
    cube = ensemble(cube)
    shown = {name: records for name, records in priors_of(cube).items() if name in cube}
    if not shown:
        raise InputError("This figure needs a cube of models that have a prior on some quantity.")
    part = cube[[*shown, "status"]].isel(replicate=slice(_PRIOR_REPLICATES)).compute()
    ax, models = style.axes(ax, 2 * len(shown), height=2.4), cube["pivot"].values.tolist()
    edges, grid, handles = np.linspace(-4, 4, 33), np.linspace(-4, 4, 81), dict[str, Any]()
    for row, (name, records) in enumerate(shown.items()):
        densities = {}
        for model, prior in records.items():
            own = part.sel(pivot=model, candidate=model)
            values = own[name].values[own["status"].values == Status.CONVERGED]
            scores = (np.log(values / prior["median"]) / prior["log_sd"]).clip(-4, 4)
            densities[model] = np.histogram(scores, edges)[0] / max(values.size, 1) / np.diff(edges)
        scale, floor = 0.85 / np.max([*densities.values()], initial=0.4), row + 0.45
        normal = floor - scale * np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
        handles["The prior"] = ax.fill_between(grid, floor, normal, color="0.82", linewidth=0)
        for model, density in densities.items():
            look = style.line(models.index(model))
            (handles[model],) = ax.plot(edges[1:] - 0.125, floor - scale * density, lw=1, **look)
    style.name_rows(ax, list(shown))
    style.legend(ax, list(handles.values()), handles)
    ax.set_xlabel("Distance from the prior's median, in its log-scale standard deviations")
    return ax


def sigma_by_year(sigmas: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw sigma among assessments against the projection year, from `projection_sigma`."""
    sigmas = style.checked(sigmas, "sigma_by_projection", "projection_sigma")
    stocks = sigmas["sigma_by_stock_projection"].dropna("stock", how="all").transpose("stock", ...)
    ax = style.axes(ax, len(stocks) + 1)
    pooled = ax.plot(sigmas["projection_year"], sigmas["sigma_by_projection"], "0.6", linewidth=5)
    style.legend(ax, [*pooled, *style.lines(ax, stocks)], ["pooled", *stocks["stock"].values])
    ax.set(xlabel="Projection year", ylabel=f"Sigma of {style.title_of(sigmas)}", ylim=(0, None))
    return ax


def evaluation(
    scores: xr.Dataset, ax: Axes | None = None, *, measure: str = "loss", ra: float | None = None
) -> Axes:
    """Draw one measure of `evaluate` for each method, with its 95% Monte Carlo interval.

    If there are several risk aversions, it is at ``ra``, or else at the first.
    """
    scores = style.one(style.checked(scores, f"{measure}_se", "evaluate"), "ra", ra)
    ax, values = style.axes(ax, height=2.4), scores[measure]
    reach = 1.96 * scores[f"{measure}_se"].values
    ax.errorbar(values, np.arange(values.size), xerr=reach, fmt="o", color=style.COLOURS[0])
    ax.axvline(0.9 if measure == "coverage" else 0, color="0.5", linewidth=0.8)
    style.name_rows(ax, scores["approach"].values.tolist())
    meaning = values.attrs.get("long_name", measure)
    ax.set_xlabel(meaning[0].upper() + meaning[1:])
    return ax
