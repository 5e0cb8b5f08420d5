"""Figures of the stock: its catches, its biomass and its status."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ccda_dask.advice.wording import amount
from ccda_dask.core.arrays import Array
from ccda_dask.cube.interim import interim_of
from ccda_dask.plot import style

_FITS = "open_fits, for a store of built-in stock models"
_Z_90 = 1.645
# The reference points of a series: its ratio to each, the point's name, and its line.
_POINTS: dict[str, Any] = {
    "biomass": (("b_bmsy", "Bmsy", "--"), ("b_blim", "Blim", ":")),
    "fbar": (("f_fmsy", "Fmsy", "--"),),
}
# A point that is further above every estimate would flatten the lines, and is only listed.
_FARTHEST_POINT = 2.5
_CORNERS = {
    "neither": (1, 0),
    "overfished only": (0, 0),
    "overfishing only": (1, 1),
    "both": (0, 1),
}


def catch_history(advice: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the catches, with the OFL and each ABC in their own year, from `advise`."""
    advice = style.checked(advice, "catch_series", "advise, for a store that has catches")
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
    ax.set(xlabel="Year", ylabel="Catch")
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


def _series(
    ax: Axes | None, fits: xr.Dataset, name: str, ensemble: xr.DataArray | None = None
) -> Axes:
    """Draw each model's series with its 90% interval."""
    ax, levels = style.axes(ax, fits.sizes["model"] + 3), fits[name].values
    drawn, others = style.lines(ax, fits[name]), dict[str, Any]()
    if ensemble is not None:
        ends = ensemble.sel(statistic=["lower", "upper"]).values
        others["Ensemble, 90%"] = ax.fill_between(ensemble["year"], *ends, color="0.85")
    if f"{name}_log_sd" in fits and (ensemble is None or "fbar" in fits):
        for at, sd in enumerate(fits[f"{name}_log_sd"].values):
            ends = levels[at] * np.exp(np.outer([-_Z_90, _Z_90], sd.clip(max=10)))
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
    each base fit. State-space models by age show both, with their Bmsy and any Blim.
    """
    fits = style.checked(fits, "biomass", _FITS)
    ax = _series(ax, fits, "biomass", None if status is None else status.get("biomass"))
    ax.set_ylabel("Spawning biomass" if fits.attrs.get("spawning") else "Biomass")
    return ax


def fbar(fits: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw each model's Fbar up to the last catch, with its 90% interval and its Fmsy."""
    ax = _series(
        ax, style.checked(fits, "fbar", "open_fits, for state-space models by age"), "fbar"
    )
    ax.set_ylabel("Fbar")
    return ax


def recruitment(fits: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw each model's recruitment, with its 90% interval."""
    fits = style.checked(fits, "recruitment", "open_fits, for a store of models by age")
    ax = _series(ax, fits, "recruitment")
    ax.set_ylabel(f"Recruits at age {fits['age'].values[0]:g}")
    return ax


def kobe(
    fits: xr.Dataset,
    ax: Axes | None = None,
    *,
    status: xr.Dataset | None = None,
    cloud: Array | None = None,
) -> Axes:
    """Draw each model's biomass and fishing relative to MSY, with a dot at the last year.

    A result of `stock_status` adds each quadrant's share, and ``cloud`` is a row each of B/Bmsy and
    F/Fmsy to scatter.
    """
    paths: Any = ()
    if status is None or "b_bmsy" in fits:
        fits = style.checked(fits, "b_bmsy", _FITS).dropna("year", how="all", subset=["b_bmsy"])
        paths = zip(fits["model"].values, fits["b_bmsy"].values, fits["f_fmsy"].values, strict=True)
    ax, handles = style.axes(ax, fits.sizes.get("model", 0), height=4), {}
    for at, (name, x, y) in enumerate(paths):
        ax.plot(x, y, **style.line(at), linewidth=0.8, alpha=0.6)
        marker = style.MARKERS[at // len(style.COLOURS) % len(style.MARKERS)]
        dot: dict[str, Any] = style.line(at) | {
            "marker": marker,
            "mec": "white",
            "ms": 8,
            "zorder": 3,
        }
        (handles[name],) = ax.plot(x[-1], y[-1], **dot)
    right, top = max(ax.get_xlim()[1], 2), max(1.08 * ax.get_ylim()[1], 2)
    if cloud is not None:
        right, top = np.maximum([right, top], 1.1 * np.nanquantile(cloud, 0.98, axis=1))
        (handles["The ensemble"],) = ax.plot(*cloud, ".", color="0.2", ms=3, mew=0, alpha=0.4)
    for quadrant, (x, y) in _CORNERS.items() if status is not None else ():
        assert status is not None
        words = f"{float(status['kobe_share'].sel(quadrant=quadrant)):.0%}"
        place: dict[str, Any] = {"ha": ("left", "right")[x], "va": ("bottom", "top")[y]}
        corner = 0.01 + 0.98 * x, 0.01 + 0.98 * y
        ax.text(*corner, words, transform=ax.transAxes, weight="bold", **place)
    threshold = 1.0 if status is None else status.attrs.get("overfished_below", 1.0)
    ax.fill_between([0, threshold], 1, top, color="0.9", zorder=0)
    ax.axhline(1, color="0.3", linewidth=0.8)
    ax.axvline(threshold, color="0.3", linewidth=0.8)
    ax.set(xlim=(0, right), ylim=(0, top), xlabel="Biomass / BMSY", ylabel="Fishing / FMSY")
    ax.set_title("Shaded: too few fish, and too much fishing", loc="left", fontsize="small")
    style.legend(ax, list(handles.values()), handles)
    return ax
