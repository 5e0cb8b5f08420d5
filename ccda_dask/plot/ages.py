"""Figures of the base fits of models by age, from `open_fits`."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ccda_dask.core.errors import InputError
from ccda_dask.plot import sources, style

_HOLDERS = "models by age"
_MOST_COLUMNS = 3
# The area of a residual of 1, in square points, where the years and ages leave room for it.
_BUBBLE = 40.0


def _of_fleet(fits: xr.Dataset, fleet: str | None) -> xr.Dataset:
    """Select a fleet, over the years and the ages that it has."""
    fits = style.one(sources.FITS(fits, "predicted_at_age", _HOLDERS), "fleet", fleet)
    is_seen = fits["observed_at_age"].notnull()
    if not is_seen.any():
        raise InputError(f"Fleet {fits['fleet'].item()!r} has no observations. Choose another.")
    first, last = np.flatnonzero(is_seen.any("age"))[[0, -1]]
    return fits.isel(year=slice(first, last + 1), age=is_seen.any("year").values)


def _age_names(fits: xr.Dataset) -> list[str]:
    return (
        ["Biomass"]
        if fits.get("observed_is_biomass", False)
        else [f"{a:g}" for a in fits["age"].values]
    )


def panels_of(ages: int) -> tuple[int, int]:
    """Return the rows and the columns in which `age_fit` draws this many ages."""
    columns = 2 if ages == 4 else min(ages, _MOST_COLUMNS)
    return -(-ages // columns), columns


def age_fit(fits: xr.Dataset, ax: Axes | None = None, *, fleet: str | None = None) -> Axes:
    """Draw one fleet's log observations, by default the catch's, and each model's fit, by age."""
    fits = _of_fleet(fits, fleet)
    rows, columns = panels_of(fits.sizes["age"])
    is_biomass = bool(fits.get("observed_is_biomass", False))
    ax = style.axes(ax, fits.sizes["model"] + 1, height=0.9 + 1.2 * rows)
    for at, name in enumerate(_age_names(fits)):
        row, column = divmod(at, columns)
        box = (column + 0.17) / columns, 1 - (row + 0.84) / rows, 0.81 / columns, 0.7 / rows
        panel, age = style.axes(ax.inset_axes(box)), fits.isel(age=at)
        logs = np.log(age["predicted_at_age"].transpose("model", "year"))
        drawn = style.lines(panel, logs.dropna("year", how="all"), linewidth=1)  # type: ignore[attr-defined]
        observed = np.log(age["observed_at_age"])
        dots = panel.plot(age["year"], observed, "o", color="black", mfc="none", ms=2.5, mew=0.5)
        panel.set_xlim(int(fits["year"][0]) - 1, int(fits["year"][-1]) + 1)
        panel.set_title(name if is_biomass else f"Age {name}", loc="left", size="small", pad=2)
        panel.xaxis.set_major_locator(MaxNLocator(12 // columns, integer=True, steps=[1, 2, 5, 10]))
        panel.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        panel.tick_params(labelsize="x-small", length=2, pad=1)
    what = "index" if is_biomass else fits["observed_at_age"].attrs.get("long_name", "number")
    ax.spines[:].set_visible(False)
    ax.set(xticks=[], yticks=[], xlabel="Year", ylabel=f"ln({what})")
    ax.set_title(style.text(fits["fleet"].item()), loc="left", fontsize="medium")
    style.legend(ax, [*dots, *drawn], ["observed", *fits["model"].values])
    return ax


def age_residuals(
    fits: xr.Dataset, ax: Axes | None = None, *, fleet: str | None = None, model: str | None = None
) -> Axes:
    """Draw one model's standardised residuals of one fleet, as bubbles by year and age."""
    fits = style.one(_of_fleet(fits, fleet), "model", model)
    scores = fits["residual_at_age"].transpose("age", "year").values
    if np.isnan(scores).all():
        raise InputError(f"Model {fits['model'].item()!r} has no such residuals. Choose another.")
    ax = style.axes(ax, len(scores) + 1, height=1.8)
    area = _BUBBLE * min(1, (45 / fits.sizes["year"]) ** 2)
    handles = {}
    for label, sign, colour in ("above", 1, style.COLOURS[0]), ("below", -1, style.COLOURS[1]):
        rows, years = np.nonzero(sign * scores > 0)
        # Filled and open bubbles tell the signs apart in grey print too.
        look = {"edgecolor": colour, "facecolor": (colour, 0.55 * (sign > 0)), "linewidth": 0.7}
        sizes = area * abs(scores[rows, years])
        ax.scatter(fits["year"].values[years], rows, sizes, clip_on=False, **look)  # type: ignore[arg-type]
        for size in (3, 1)[::sign]:
            handles[f"{size} sd {label}"] = ax.scatter([], [], area * size, **look)  # type: ignore[arg-type]
    style.legend(ax, list(handles.values()), handles)
    style.whole_ticks(ax)
    ax.set_yticks(range(len(scores)), _age_names(fits), fontsize="small")
    ax.set(xlabel="Year", ylabel="Age", ylim=(-0.7, len(scores) - 0.3))
    title = ", in ".join(style.text(fits[dim].item()) for dim in ("fleet", "model"))
    ax.set_title(title, loc="left", fontsize="medium")
    return ax


def catch_fit(fits: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the reported catch in weight, and the catch that each model estimates."""
    fits = sources.FITS(fits, "observed_catch", "state-space models by age")
    ax = style.axes(ax, fits.sizes["model"] + 1)
    drawn = style.lines(ax, fits["catch"], linewidth=1.3)
    dots = ax.plot(fits["year"], fits["observed_catch"], "o", color="black", mfc="white", ms=4)
    ax.set(xlabel="Year", ylabel=style.in_units("Catch", fits), ylim=(0, None))
    style.legend(ax, [*dots, *drawn], ["reported", *fits["model"].values])
    return ax


def stock_recruitment(
    fits: xr.Dataset, ax: Axes | None = None, *, model: str | None = None
) -> Axes:
    """Draw one model's recruits against the biomass that spawned them, with any curve."""
    fits = style.one(sources.FITS(fits, "recruitment", _HOLDERS), "model", model)
    pairs = fits[["biomass"]].assign(recruits=fits["recruitment"].shift(year=-int(fits["age"][0])))
    if not (pairs := pairs.dropna("year")).sizes["year"]:
        raise InputError(f"Model {fits['model'].item()!r} has no recruits. Choose another model.")
    ax, points = style.axes(ax), (pairs["biomass"], pairs["recruits"])
    ax.plot(*points, color="0.85", linewidth=0.6, zorder=0)
    style.colour_bar(ax, ax.scatter(*points, 18, pairs["year"].values), "Year of spawning")
    title = style.text(fits["model"].item())
    if "curve_biomass" in fits and fits["curve_biomass"].notnull().any():
        ax.plot(fits["curve_biomass"], fits["curve_recruitment"], color="black")
        title += ", with the median of its curve"
    ax.set(xlabel=style.in_units("Spawning biomass", fits), xlim=(0, None), ylim=(0, None))
    ax.set_ylabel(f"Recruits at age {fits['age'].values[0]:g}")
    ax.set_title(title, loc="left", fontsize="medium")
    return ax
