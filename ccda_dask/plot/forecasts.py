"""Figures of later years: what other catches would do, and how an assessment has changed."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from ccda_dask.advice.wording import names_of
from ccda_dask.core.errors import check_known
from ccda_dask.plot import sources, style

_AXIS_LABELS = {
    "caught": "Catch",
    "biomass": "Biomass at the end of the year",
    "b_bmsy": "B/Bmsy at the end of the year",
    "f": "Rate of fishing",
    "f_fmsy": "F/Fmsy",
}


def _scenarios(
    options: xr.Dataset, ax: Axes | None
) -> tuple[Axes, list[dict[str, Any]], list[str]]:
    """Return the Axes, and the style and the name of each scenario."""
    names = names_of(options)
    ax, colours = style.axes(ax, len(names), height=3), colormaps["viridis"]
    styles = [
        {"color": colours(share), "marker": style.MARKERS[at % 5], "ms": 4}
        for at, share in enumerate(np.linspace(0, 0.9, len(names)))
    ]
    style.whole_ticks(ax)
    ax.grid(color="0.92")
    return ax, styles, names


def catch_options(options: xr.Dataset, ax: Axes | None = None, *, chance: str = "p_green") -> Axes:
    """Draw one ``chance`` by year for each scenario, from `catch_options`."""
    options = sources.OPTIONS(options, chance)
    ax, styles, names = _scenarios(options, ax)
    rows = zip(options[chance].values, styles, strict=True)
    style.legend(ax, [ax.plot(options["year"], 100 * row, **look)[0] for row, look in rows], names)
    event = chance.removeprefix("p_").replace("green", "neither")
    ax.set(xlabel="Year", ylabel=f"Chance of {event} (%)", ylim=(-2, 102))
    return ax


def forecast(options: xr.Dataset, ax: Axes | None = None, *, value: str = "b_bmsy") -> Axes:
    """Draw each scenario's median by year, with a bar for its 90% interval, from `catch_options`.

    ``value`` is ``"caught"``, ``"biomass"``, ``"b_bmsy"``, ``"f"`` or ``"f_fmsy"``.
    """
    check_known([value], _AXIS_LABELS, "A forecast has no value")
    options = sources.OPTIONS(options, value)
    ax, styles, names = _scenarios(options, ax)
    median, lower, upper = options[value].transpose("statistic", ...).values
    # Bands would hide one another, so each scenario's bars stand a little apart.
    shifts, handles = (np.arange(len(names)) - (len(names) - 1) / 2) * 0.6 / len(names), []
    for at, look in enumerate(styles):
        years = options["year"].values + shifts[at]
        ax.vlines(years, lower[at], upper[at], color=look["color"], alpha=0.45, linewidth=1)
        handles += ax.plot(years, median[at], **look)
    if value.endswith("msy"):
        ax.axhline(1, color="0.3", linewidth=0.8)
    style.legend(ax, handles, names)
    # An interval that is wider than this would flatten the medians.
    top = min(ax.get_ylim()[1], 3 * np.nanmax(median)) or 1
    label = _AXIS_LABELS[value]
    label = style.in_units(label, options) if value in ("caught", "biomass") else label
    ax.set(xlabel="Year", ylabel=label, ylim=(0, top))
    return ax


def comparison(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Overlay the old and the new store's biomass, with any 90% intervals, from `compare`."""
    series = style.checked(result, "parts", "compare")["biomass"]
    ax = style.axes(ax, height=3)
    handles = style.lines(ax, series.sel(statistic="median"))
    for at, ends in enumerate(series.sel(statistic=["lower", "upper"]).values):
        ax.fill_between(series["year"], *ends, color=style.line(at)["color"], alpha=0.12, lw=0)
    style.legend(ax, handles, ["Old store", "New store"])
    ax.set(xlabel="Year", ylabel="Biomass", ylim=(0, None))
    return ax
