"""Figures of the stock's status: its course by year, and the Kobe plot."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ccda_dask.advice.harvest import advise
from ccda_dask.advice.status_by_year import RATIOS
from ccda_dask.advice.stock_status import cloud_of, stock_status, without_status
from ccda_dask.advice.wording import chance
from ccda_dask.analysis.selection import ensemble
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import check_known
from ccda_dask.cube.evidence import part_of
from ccda_dask.plot import sources, style

# The corner of each quadrant, and the tuna commissions' colour for it, pale enough to draw on.
KOBE = {
    "neither": (1, 0, "green", "#b5e0b0"),
    "overfished only": (0, 0, "yellow", "#fff3a6"),
    "overfishing only": (1, 1, "orange", "#ffd199"),
    "both": (0, 1, "red", "#f5a9a4"),
}


def status_by_year(course: xr.Dataset, ax: Axes | None = None, *, ratio: str = "b_bmsy") -> Axes:
    """Draw ``"b_bmsy"`` or ``"f_fmsy"`` in each base fit, and in the ensemble where it is known."""
    check_known([ratio], RATIOS, "The status has no ratio")
    course = sources.COURSE(course, f"base_{ratio}", "built-in stock models")
    ax, bases = style.axes(ax, course.sizes["model"] + 2, height=2.8), course[f"base_{ratio}"]
    handles, names = style.lines(ax, bases, linewidth=1.2), list(course["model"].values)
    years, (median, lower, upper) = course["year"].values, course[ratio].values
    if (known := np.flatnonzero(np.isfinite(median))).size > 1:
        handles.append(ax.fill_between(years, lower, upper, color="0.87", linewidth=0))
        names.append("Ensemble, 90%")
    if known.size:
        last = known[-1]
        reach = [[median[last] - lower[last]], [upper[last] - median[last]]]
        handles.append(ax.errorbar(years[last], median[last], reach, fmt="o", color="black", ms=4))
        names.append(f"Ensemble in {years[last]:g}, 90%")
    ax.axhline(1, color="0.3", linewidth=0.8, linestyle="--")
    style.legend(ax, handles, names)
    # A band that is wider than this would flatten the lines.
    top = min(ax.get_ylim()[1], 3 * np.nanmax(bases.values, initial=1))
    ax.set(xlabel="Year", ylabel=RATIOS[ratio], ylim=(0, top))
    return ax


def _quadrants(ax: Axes, right: float, top: float, status: xr.Dataset | None) -> None:
    """Colour the quadrants, and write the chance of each in its corner."""
    threshold = 1.0 if status is None else status.attrs.get("overfished_below", 1.0)
    across, up = (0, threshold, right), (0, 1, top)
    for quadrant, (x, y, _, colour) in KOBE.items():
        ax.fill_between(across[x : x + 2], up[y], up[y + 1], color=colour, linewidth=0, zorder=0)
        if status is not None:
            words = chance(status["kobe_share"].sel(quadrant=quadrant))
            place: dict[str, Any] = {"ha": ("left", "right")[x], "va": ("bottom", "top")[y]}
            corner = 0.01 + 0.98 * x, 0.01 + 0.98 * y
            place["bbox"] = {"color": colour, "pad": 1}
            ax.text(*corner, words, transform=ax.transAxes, weight="bold", zorder=4, **place)
    ax.axhline(1, color="0.3", linewidth=0.8)
    ax.axvline(threshold, color="0.3", linewidth=0.8)


def kobe(
    fits: xr.Dataset,
    ax: Axes | None = None,
    *,
    status: xr.Dataset | None = None,
    cloud: Array | None = None,
) -> Axes:
    """Draw each model's biomass and fishing relative to MSY, with a dot at the last year.

    A result of `stock_status` adds the chance of each quadrant, and ``cloud`` is a row each of
    B/Bmsy and F/Fmsy to scatter. A cube gives both, from its own advice.
    """
    if sources.is_cube(fits) and not without_status(cube := ensemble(fits)):
        if status is None:
            advice = advise(cube)
            status = stock_status(cube, advice)
            cloud = cloud_of(cube, advice) if cloud is None else cloud
        fits = part_of(cube, "fits")
    if status is not None:
        status = style.checked(status, "kobe_share", "stock_status")
    paths: Any = ()
    if status is None or not isinstance(fits, xr.Dataset) or "b_bmsy" in fits:
        fits = sources.FITS(fits, "b_bmsy", "built-in stock models")
        fits = fits.dropna("year", how="all", subset=["b_bmsy"])
        paths = zip(fits["model"].values, fits["b_bmsy"].values, fits["f_fmsy"].values, strict=True)
    ax, handles = style.axes(ax, fits.sizes.get("model", 0), height=4), {}
    for at, (name, x, y) in enumerate(paths):
        ax.plot(x, y, **style.line(at), linewidth=0.9)
        marker = style.MARKERS[at // len(style.COLOURS) % len(style.MARKERS)]
        dot: dict[str, Any] = {"marker": marker, "mec": "white", "ms": 8, "zorder": 3}
        (handles[name],) = ax.plot(x[-1], y[-1], **style.line(at), **dot)
    right, top = max(ax.get_xlim()[1], 2), max(1.08 * ax.get_ylim()[1], 2)
    if cloud is not None:
        right, top = np.maximum([right, top], 1.1 * np.nanquantile(cloud, 0.98, axis=1))
        (handles["The ensemble"],) = ax.plot(*cloud, ".", color="0.2", ms=3, mew=0, alpha=0.4)
    _quadrants(ax, right, top, status)
    ax.set(xlim=(0, right), ylim=(0, top), xlabel="B/Bmsy", ylabel="F/Fmsy")
    style.legend(ax, list(handles.values()), handles)
    return ax
