"""Figures of the base fits, from `open_fits`."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ccda_dask.advice.residual_checks import log_residuals
from ccda_dask.core.errors import InputError
from ccda_dask.plot import sources, style

# The years shown on each side of an index, so that a short one is not lost in a long history.
_MARGIN = 5


def has_errors(fits: xr.Dataset) -> bool:
    """Say whether the data state a standard error for any value of the indices."""
    return "index_se" in fits and bool((fits["index_se"].where(fits["observed"] > 0) > 0).any())


def _of_index(fits: xr.Dataset, index: str | None) -> xr.Dataset:
    """Select an index, over the years around its values."""
    fits = style.one(
        sources.FITS(fits, "predicted", "models that predict their indices"), "index", index
    )
    if (seen := np.flatnonzero(fits["observed"].notnull())).size:
        fits = fits.isel(year=slice(max(seen[0] - _MARGIN, 0), seen[-1] + _MARGIN + 1))
    return fits


def index_fit(fits: xr.Dataset, ax: Axes | None = None, *, index: str | None = None) -> Axes:
    """Draw one index, by default the first, and each model's fit to it.

    If the data give its standard errors, each value has a bar for its 90% interval.
    """
    fits = _of_index(fits, index)
    ax = style.axes(ax, fits.sizes["model"] + 1)
    # Some models predict an index only in the years when it is observed.
    drawn = style.lines(ax, fits["predicted"].dropna("year", how="all"), linewidth=1.3)
    dots = ax.plot(fits["year"], fits["observed"], "o", color="black", mfc="white", markersize=4)
    if has_bars := has_errors(fits):
        ends = fits["observed"].values * np.exp(np.outer([-1, 1], style.Z_90 * fits["index_se"]))
        ax.vlines(fits["year"], *ends, color="0.45", linewidth=0.8, zorder=1)
    ax.set(xlabel="Year", ylabel="Index of abundance", ylim=(0, None))
    ax.set_title(style.text(fits["index"].item()), loc="left", fontsize="medium")
    style.legend(ax, [*dots, *drawn], ["observed" + ", 90%" * has_bars, *fits["model"].values])
    return ax


def _surface(ax: Axes, values: xr.DataArray, label: str, colours: str, low: float) -> None:
    years, rows = values["year"].values, np.arange(values.shape[0] + 1) - 0.5
    edges, top = np.append(years, years[-1] + 1) - 0.5, np.nanmax(abs(values), initial=1e-9)
    image = ax.pcolormesh(edges, rows, values, cmap=colours, vmin=low * top, vmax=top)
    style.colour_bar(ax, image, label)
    style.whole_ticks(ax)
    ax.set(xlabel="Year", facecolor="0.75")


def residuals(fits: xr.Dataset, ax: Axes | None = None, *, index: str | None = None) -> Axes:
    """Draw one index's log residuals by model and year. Grey marks a year with none."""
    fits = _of_index(fits, index)
    ax = style.axes(ax, fits.sizes["model"], height=2.2)
    errors = log_residuals(fits).transpose("model", "year")
    _surface(ax, errors, "ln(observed / expected)", "PuOr_r", -1)
    style.name_rows(ax, fits["model"].values.tolist())
    return ax


def selectivity(fits: xr.Dataset, ax: Axes | None = None, *, model: str | None = None) -> Axes:
    """Draw one model's selectivity by age and year."""
    fits = style.one(sources.FITS(fits, "selectivity", "models by age"), "model", model)
    if fits["selectivity"].isnull().all():
        raise InputError(f"Model {fits['model'].item()!r} has no ages. Choose another model.")
    ax, ages = style.axes(ax, height=2.8), fits["age"].values
    has_fbar = "fbar" in fits and fits["fbar"].notnull().any()
    label = "F over Fbar" if has_fbar else "Selectivity (mean 1)"
    _surface(ax, fits["selectivity"].T, label, "viridis", 0)
    shown = np.arange(0, ages.size, -(-ages.size // 8))
    ax.set_yticks(shown, ages[shown])
    ax.set_ylabel("Age")
    ax.set_title(style.text(fits["model"].item()), loc="left", fontsize="medium")
    return ax
