"""Figures of the fits to part of the data: retrospectives, and indices left out."""

import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from ccda_dask.core.errors import InputError, check_known
from ccda_dask.plot import sources, style

SERIES = {"biomass": "Biomass", "fbar": "Fbar", "recruitment": "Recruitment"}


def name_of(result: xr.Dataset, series: str) -> str:
    """Name one model's series. The biomass of a model with recruits is that of its spawners."""
    has_recruits = "recruitment" in result and result["recruitment"].notnull().any()
    return "SSB" if series == "biomass" and has_recruits else SERIES[series]


def _series(result: xr.Dataset, series: str) -> tuple[xr.DataArray, str]:
    """Return one model's series, with years last, and its name for an axis."""
    check_known([series], [name for name in SERIES if name in result], "The result has no series")
    if result[series].isnull().all():
        raise InputError(f"Model {result['model'].item()!r} has no {series}. Choose another model.")
    return result[series].transpose(..., "year"), name_of(result, series)


def _with_units(label: str, series: str, result: xr.Dataset) -> str:
    return style.in_units(label, result) if series == "biomass" else label


def _peels(ax: Axes, retro: xr.Dataset, values: xr.DataArray, series: str) -> None:
    years, count = retro["year"].values, retro.sizes["peel"]
    handles = []
    for peel, row in enumerate(values):
        colour = colormaps["viridis"](0.85 * peel / count) if peel else "black"
        last = row.notnull().values.nonzero()[0][-1:].tolist()
        handles += ax.plot(years, row, color=colour, marker="o", markevery=last)
    style.legend(ax, handles, [f"Data to {years[-1 - peel]}" for peel in range(count)])
    style.whole_ticks(ax)
    rho = retro["mohns_rho" if series == "biomass" else f"{series}_rho"].item()
    title = f"{style.text(retro['model'].item())}: Mohn's rho is {rho:.3f}"
    ax.set_title(title, loc="left", fontsize="medium")
    ax.set_xlabel("Year")


def spaghetti(
    retro: xr.Dataset, ax: Axes | None = None, *, model: str | None = None, series: str = "biomass"
) -> Axes:
    """Draw one model's biomass, ``"fbar"`` or ``"recruitment"`` in each peel of `retrospective`."""
    retro = style.one(sources.RETROSPECTIVE(retro, "mohns_rho"), "model", model)
    (values, label), ax = _series(retro, series), style.axes(ax, retro.sizes["peel"])
    _peels(ax, retro, values, series)
    ax.set(ylabel=_with_units(label, series, retro), ylim=(0, None))
    return ax


def squid(
    retro: xr.Dataset, ax: Axes | None = None, *, model: str | None = None, series: str = "biomass"
) -> Axes:
    """Draw each peel's series relative to that of the fit to all the years."""
    retro = style.one(sources.RETROSPECTIVE(retro, "mohns_rho"), "model", model)
    (values, label), ax = _series(retro, series), style.axes(ax, retro.sizes["peel"])
    _peels(ax, retro, 100 * (values / values.isel(peel=0, drop=True) - 1), series)
    ax.set_ylabel(f"{label}, difference (%)")
    return ax


def left_out(
    result: xr.Dataset, ax: Axes | None = None, *, model: str | None = None, series: str = "biomass"
) -> Axes:
    """Draw one model's series with all the data, and without each index, from `leave_out`."""
    result = style.one(sources.LEFT_OUT(result, "ofl_change"), "model", model)
    (values, label), ax = _series(result, series), style.axes(ax, result.sizes["left_out"] + 1)
    whole = ax.plot(result["year"], values[0], color="0.75", linewidth=4)
    others = style.lines(ax, values[1:], linewidth=1.1)
    style.legend(ax, [*whole, *others], values["left_out"].values, "Left out")
    ax.set(xlabel="Year", ylabel=_with_units(label, series, result), ylim=(0, None))
    ax.set_title(style.text(result["model"].item()), loc="left", fontsize="medium")
    return ax
