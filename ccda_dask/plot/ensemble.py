"""Figures of the ensemble's distribution."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ccda_dask.advice.wording import amount
from ccda_dask.analysis.selection import ensemble, is_ofl
from ccda_dask.core.errors import InputError, suggestion
from ccda_dask.core.status import Status
from ccda_dask.plot import sources, style

_SHOWN_BINS = 40
_HISTOGRAM_REPLICATES = 5000


def _coarse(binned: xr.Dataset, variable: str) -> xr.DataArray:
    """Return densities on at most about 40 bins, without the last 0.2% of each tail."""
    values = binned["value"].values
    below = binned["cumulative"].values.reshape(-1, values.size)
    first, last = (below < 0.002).sum(axis=1).min(), (below < 0.998).sum(axis=1).max()
    step = max(-((first - last) // _SHOWN_BINS), 1)
    part = binned[variable].isel(value=slice(max(first - step, 0), last + 2 * step))
    return part.coarsen(value=step, boundary="trim").mean() / (values[1] - values[0])  # type: ignore[attr-defined]


def _with_advice(ax: Axes, binned: xr.Dataset, drawn: list[Any]) -> None:
    labels, pairs = [], zip(binned["ra"].values, binned["advice"].values, strict=True)
    for at, (ra, value) in enumerate(pairs):
        drawn.append(ax.axvline(value, color=style.line(at)["color"], linestyle="--"))
        limit = "ABC" if ra else "OFL"
        name = limit if is_ofl(binned.attrs["quantity"]) and ra >= 0 else "Optimum"
        labels.append(f"{name} {amount(value)} (ra = {ra:g})")
    ax.set_xlabel(style.title_of(binned))
    style.legend(ax, drawn, [*(f"Ensemble, ra = {ra:g}" for ra in binned["ra"].values), *labels])


def mass(binned: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the ensemble at each ``ra``, with the OFL and ABC marked, from `mass_function`."""
    binned, ax = sources.MASS(binned, "mass"), style.axes(ax)
    _with_advice(ax, binned, style.lines(ax, _coarse(binned, "mass")))
    ax.set(ylabel="Probability density", ylim=(0, None))
    return ax


def cumulative(binned: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the cumulative probability, with the OFL and ABC marked, from `mass_function`."""
    binned, ax = sources.MASS(binned, "cumulative"), style.axes(ax)
    values, shown = binned["value"].values, _coarse(binned, "mass")["value"].values
    marks = np.outer(binned["advice"], [0.95, 1.05]).ravel()
    at_edges = binned["cumulative"].assign_coords(value=values + (values[1] - values[0]) / 2)
    _with_advice(ax, binned, style.lines(ax, at_edges))
    span = min(shown[0], *marks), max(shown[-1], *marks)
    ax.set(ylabel="Cumulative probability", ylim=(0, 1), xlim=span)
    ax.grid(color="0.9")
    return ax


def contributions(binned: xr.Dataset, ax: Axes | None = None, *, ra: float | None = None) -> Axes:
    """Draw each pivot's part of the ensemble, from `mass_function`."""
    binned = style.one(sources.MASS(binned, "pivot_mass"), "ra", ra)
    ax, parts = style.axes(ax, binned.sizes["pivot"]), _coarse(binned, "pivot_mass") * binned["p"]
    style.legend(ax, style.lines(ax, parts, linewidth=1.2), binned["pivot"].values)
    ax.set(xlabel=f"{style.title_of(binned)}, at the weights of ra = {float(binned['ra']):g}")
    ax.set(ylabel="Density times probability", ylim=(0, None))
    return ax


def histograms(cube: xr.Dataset, ax: Axes | None = None, *, quantity: str = "ofl") -> Axes:
    """Draw the converged estimates of each candidate under each pivot, all on one scale.

    It reads at most the first 5,000 replicates. A line marks the pivot's base fit.
    """
    if quantity not in (cube := ensemble(cube)):
        known = [name for name, array in cube.items() if "replicate" in array.dims]
        raise InputError(f"The cube has no {quantity!r}. {suggestion(quantity, known)}")
    part = cube[[quantity, "status"]].isel(replicate=slice(_HISTOGRAM_REPLICATES)).compute()
    kept = part[quantity].where(part["status"] == Status.CONVERGED)
    values = kept.transpose("pivot", "candidate", "replicate").values
    low, high = np.nanquantile(values, [0.005, 0.995]) if kept.notnull().any() else (0, 0)
    high = high if high > low else low + (abs(low) or 1)
    ax, across = style.axes(ax, 2 * len(values) + 4), np.linspace(-0.46, 0.46, 25)
    names = cube["pivot"].values.tolist(), cube["candidate"].values.tolist()
    base = cube.get(f"base_{quantity}", xr.full_like(cube["pivot"], np.nan, float)).values
    for row, column in np.ndindex(values.shape[:2]):
        counts = np.histogram(values[row, column], across.size - 1, (low, high))[0]
        colour = style.COLOURS[names[0][row] == names[1][column]]
        heights = row + 0.45 - 0.85 * counts / max(counts.max(), 1)
        ax.stairs(heights, column + across, baseline=row + 0.45, fill=True, color=colour)
    marks = np.interp(base, (low, high), across[[0, -1]], np.nan, np.nan)[:, None]
    rows, columns = np.indices(values.shape[:2])
    ax.vlines((columns + marks).ravel(), rows.ravel() - 0.45, rows.ravel() + 0.45, "black", lw=0.6)
    style.name_rows(ax, names[0])
    style.name_columns(ax, names[1])
    ax.set(xlim=(-0.5, len(names[1]) - 0.5), xlabel="Candidate (fitted)", ylabel="Pivot (true)")
    ax.set_title(f"Each panel spans {amount(low)} to {amount(high)}", loc="left", fontsize="small")
    return ax
