"""Figures of the base fits, from `open_fits`."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ccda_dask.core.errors import InputError
from ccda_dask.plot import style

_MAKER = "open_fits, for a store of built-in stock models"


def index_fit(fits: xr.Dataset, ax: Axes | None = None, *, index: str | None = None) -> Axes:
    """Draw one index, by default the first, and each model's fit to it."""
    fits = style.one(style.checked(fits, "predicted", _MAKER), "index", index)
    ax = style.axes(ax, fits.sizes["model"] + 1)
    drawn = style.lines(ax, fits["predicted"], linewidth=1.3)
    dots = ax.plot(fits["year"], fits["observed"], "o", color="black", mfc="white", markersize=4)
    ax.set(xlabel="Year", ylabel=f"Index of abundance: {style.text(fits['index'].item())}")
    ax.set_ylim(bottom=0)
    style.legend(ax, [*dots, *drawn], ["observed", *fits["model"].values])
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
    fits = style.one(style.checked(fits, "predicted", _MAKER), "index", index)
    ax = style.axes(ax, fits.sizes["model"], height=2.2)
    ratio = (fits["observed"] / fits["predicted"]).transpose("model", "year")
    _surface(ax, ratio.copy(data=np.log(ratio)), "ln(observed / fitted)", "PuOr_r", -1)
    style.name_rows(ax, fits["model"].values.tolist())
    return ax


def biomass(fits: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw each model's biomass, which is spawning biomass for catch-at-age models."""
    fits = style.checked(fits, "biomass", _MAKER)
    ax = style.axes(ax, fits.sizes["model"])
    style.legend(ax, style.lines(ax, fits["biomass"]), fits["model"].values)
    ax.set(xlabel="Year", ylim=(0, None))
    ax.set_ylabel("Spawning biomass" if "selectivity" in fits else "Biomass")
    return ax


def kobe(fits: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw each model's biomass and fishing relative to MSY, with a dot at the last year."""
    fits = style.checked(fits, "b_bmsy", _MAKER)
    ax = style.axes(ax, fits.sizes["model"], height=4)
    handles = []
    for at, (x, y) in enumerate(zip(fits["b_bmsy"].values, fits["f_fmsy"].values, strict=True)):
        ax.plot(x, y, **style.line(at), linewidth=0.8, alpha=0.6)
        marker = style.MARKERS[at // len(style.COLOURS) % len(style.MARKERS)]
        handles += ax.plot(
            x[-1], y[-1], marker=marker, mec="white", ms=8, zorder=3, **style.line(at)
        )
    right, top = max(ax.get_xlim()[1], 2), max(1.08 * ax.get_ylim()[1], 2)
    ax.fill_between([0, 1], 1, top, color="0.9", zorder=0)
    ax.axhline(1, color="0.3", linewidth=0.8)
    ax.axvline(1, color="0.3", linewidth=0.8)
    ax.set(xlim=(0, right), ylim=(0, top), xlabel="Biomass / BMSY", ylabel="Fishing / FMSY")
    ax.set_title("Shaded: too few fish, and too much fishing", loc="left", fontsize="small")
    style.legend(ax, handles, fits["model"].values)
    return ax


def selectivity(fits: xr.Dataset, ax: Axes | None = None, *, model: str | None = None) -> Axes:
    """Draw one model's selectivity by age and year."""
    maker = "open_fits, for a store of catch-at-age models"
    fits = style.one(style.checked(fits, "selectivity", maker), "model", model)
    if fits["selectivity"].isnull().all():
        raise InputError(f"Model {fits['model'].item()!r} has no ages. Choose another model.")
    ax, ages = style.axes(ax, height=2.8), fits["age"].values
    _surface(ax, fits["selectivity"].T, "Selectivity (mean 1)", "viridis", 0)
    shown = np.arange(0, ages.size, -(-ages.size // 8))
    ax.set_yticks(shown, ages[shown])
    ax.set_ylabel("Age")
    ax.set_title(style.text(fits["model"].item()), loc="left", fontsize="medium")
    return ax
