"""Figures of the stock: its catches, its biomass, its fishing and its recruits."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ccda_dask.advice.harvest import advise
from ccda_dask.advice.stock_status import stock_status, without_status
from ccda_dask.advice.wording import amount
from ccda_dask.analysis.selection import ensemble
from ccda_dask.cube.interim import interim_of
from ccda_dask.plot import sources, style

# The reference points of a series: its ratio to each, the point's name, and its line.
_POINTS: dict[str, Any] = {
    "biomass": (("b_bmsy", "Bmsy", "--"), ("b_blim", "Blim", ":")),
    "fbar": (("f_fmsy", "Fmsy", "--"),),
}
# A point that is further above every estimate would flatten the lines, and is only listed.
_FARTHEST_POINT = 2.5


def catch_history(advice: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the catches, with the OFL and each ABC in their own year, from `advise`."""
    advice = sources.ADVICE(advice, "catch_series", "models that were given catches")
    ax, years = style.axes(ax, height=2.8), advice["year"].values
    marks = {"OFL": advice["ofl"]}
    marks |= {f"ABC, ra = {float(each.ra):g}": each for each in advice["abc"].dropna("ra")}
    handles: list[Any] = [ax.bar(years, advice["catch_series"], color="0.7")]
    names, interim = ["Catch"], interim_of(advice)
    if interim:
        later = years[-1] + 1 + np.arange(len(interim))
        handles.append(ax.bar(later, interim, color="white", edgecolor="0.5", hatch="////"))
        names.append("Assumed catch")
    year = advice.attrs.get("advice_year", years[-1] + 1 + len(interim))
    for at, value in enumerate(marks.values()):
        colour = style.line(at)["color"]
        ax.axhline(float(value), color=colour, linewidth=0.7, linestyle=":")
        handles += ax.plot(year, value, style.MARKERS[at % 5], color=colour, markersize=7 - at % 5)
    style.legend(ax, handles, [*names, *(f"{n}: {amount(v)}" for n, v in marks.items())])
    style.whole_ticks(ax)
    ax.set(xlabel="Year", ylabel=style.in_units("Catch", advice))
    return ax


def _reference_points(ax: Axes, fits: xr.Dataset, name: str) -> dict[str, Line2D]:
    """Draw those of each state-space model by age, and return their entries in the legend."""
    entries, highest = {}, _FARTHEST_POINT * fits[name].max()
    for ratio, label, dashes in (point for point in _POINTS.get(name, ()) if point[0] in fits):
        points = (fits[name] / fits[ratio]).where(fits["fbar"].notnull()).max("year")
        for at in np.flatnonzero(points <= highest).tolist():
            ax.axhline(float(points[at]), color=style.line(at)["color"], ls=dashes, linewidth=0.9)
        if points.notnull().any():
            ends = (amount(float(f"{end:.3g}")) for end in (points.min(), points.max()))
            label += f" {' to '.join(dict.fromkeys(ends))}"
            entries[label] = Line2D([], [], color="0.3", linestyle=dashes, linewidth=0.9)
    return entries


def _series(ax: Axes | None, fits: xr.Dataset, name: str, band: xr.DataArray | None = None) -> Axes:
    """Draw each model's series with its 90% interval."""
    ax, levels = style.axes(ax, fits.sizes["model"] + 3), fits[name].values
    drawn, others = style.lines(ax, fits[name]), dict[str, Any]()
    if band is not None:
        ends = band.sel(statistic=["lower", "upper"]).values
        others["Ensemble, 90%"] = ax.fill_between(band["year"], *ends, color="0.85")
    if f"{name}_log_sd" in fits and (band is None or "fbar" in fits):
        for at, sd in enumerate(fits[f"{name}_log_sd"].values):
            ends = levels[at] * np.exp(np.outer([-style.Z_90, style.Z_90], sd.clip(max=10)))
            ax.fill_between(fits["year"], *ends, color=style.line(at)["color"], alpha=0.12, lw=0)
    if "fbar" in fits:
        others |= _reference_points(ax, fits, name)
    style.legend(ax, [*drawn, *others.values()], [*fits["model"].values, *others])
    # A band that is wider than this would flatten the lines.
    ax.set(xlabel="Year", ylim=(0, min(ax.get_ylim()[1], 3 * np.nanmax(levels))))
    return ax


def biomass(fits: xr.Dataset, ax: Axes | None = None, *, status: xr.Dataset | None = None) -> Axes:
    """Draw each model's biomass, which is spawning biomass for models by age.

    The 90% intervals are the ensemble's, if a result of `stock_status` has them, and else those of
    each base fit. State-space models by age show both, with their Bmsy and any Blim. A cube gives
    its own status.
    """
    given, fits = fits, sources.FITS(fits, "biomass", "built-in stock models")
    if status is None and sources.is_cube(given) and not without_status(ensemble(given)):
        status = stock_status(given, advise(given)).compute()
    ax = _series(ax, fits, "biomass", None if status is None else status.get("biomass"))
    label = "Spawning biomass" if fits.attrs.get("spawning") else "Biomass"
    ax.set_ylabel(style.in_units(label, fits))
    return ax


def fbar(fits: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw each model's Fbar up to the last catch, with its 90% interval and its Fmsy."""
    ax = _series(ax, sources.FITS(fits, "fbar", "state-space models by age"), "fbar")
    ax.set_ylabel("Fbar")
    return ax


def recruitment(fits: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw each model's recruitment, with its 90% interval."""
    fits = sources.FITS(fits, "recruitment", "models by age")
    ax = _series(ax, fits, "recruitment")
    ax.set_ylabel(f"Recruits at age {fits['age'].values[0]:g}")
    return ax
