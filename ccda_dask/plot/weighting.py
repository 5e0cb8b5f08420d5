"""Figures of the weights, and of the risks and failures behind them."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ccda_dask.analysis.tables import with_ra
from ccda_dask.plot import sources, style


def _dots(ax: Axes, values: xr.DataArray, errors: xr.DataArray) -> None:
    """Draw values on (ra, candidate) as rows of dots, with 1.96 of each error on either side."""
    count, handles = values.sizes["ra"], list[Any]()
    for at, (row, error) in enumerate(zip(values.values, 1.96 * errors.values, strict=True)):
        y = np.arange(row.size) + 0.6 * (at - (count - 1) / 2) / count
        reach = np.minimum(error, [row, 1 - row]).clip(0)
        look = {"color": style.line(at)["color"], "marker": style.MARKERS[at % 5], "markersize": 5}
        handles.append(ax.errorbar(row, y, xerr=reach, linestyle="", clip_on=False, **look))
    style.name_rows(ax, values["candidate"].values.tolist())
    ax.set_xlim(left=0)
    ax.grid(axis="y", color="0.92")
    style.legend(ax, handles, [f"ra = {ra:g}" for ra in values["ra"].values])


def weights(result: xr.Dataset, ax: Axes | None = None, *, ra: float | None = None) -> Axes:
    """Draw CCDA's weights with their 95% intervals, or CCMA's at one ``ra`` as a map."""
    result = sources.WEIGHTS(result, "weight_se")
    if "pivot" in result["weight"].dims:
        chosen = style.one(result, "ra", ra)
        return style.heat_map(chosen["weight"], f"Weight (%), ra = {float(chosen['ra']):g}", ax)
    result = with_ra(result if ra is None else style.one(result, "ra", ra))
    ax = style.axes(ax, int(1.4 * result.sizes["candidate"]), height=2.2)
    _dots(ax, result["weight"], result["weight_se"])
    ax.set_xlabel("Weight, with its 95% Monte Carlo interval")
    return ax


def cross_validation(validation: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the weights' spread over the folds of `cross_validate`, and the test risk."""
    validation = with_ra(sources.VALIDATION(validation, "test_risk"))
    ax = style.axes(ax, int(1.4 * validation.sizes["candidate"]), height=2.4)
    folds = ("repeat", "fold")
    _dots(ax, validation["weight"].mean(folds), validation["weight"].std(folds, ddof=1))
    rise = validation["test_risk"].mean(folds) / validation["train_risk"].mean(folds) - 1
    rises = ", ".join(f"{each:+.1%}" for each in rise.values)
    ax.set_title(f"Test risk over training risk: {rises}", loc="left", fontsize="small")
    ax.set_xlabel("Weight over the folds: mean ± 1.96 standard deviations")
    return ax


def risks(tables: xr.Dataset, ax: Axes | None = None, *, ra: float | None = None) -> Axes:
    """Map the risk of each candidate alone under each pivot, from `risk_tables`."""
    tables = style.one(sources.RISKS(tables, "relative_cross_risk"), "ra", ra)
    label = f"Share of all risk (%), ra = {float(tables['ra']):g}"
    return style.heat_map(tables["relative_cross_risk"], label, ax)


def failures(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Map the share of fits that were not kept."""
    result = sources.WEIGHTS(result, "failed")
    return style.heat_map(result["failed"] / result["finished"], "Fits not kept (%)", ax)


def advice_by_ra(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the optimum against risk aversion, for a result with several values of ``ra``.

    A result of `advise` adds its ABC.
    """
    result = with_ra(sources.WEIGHTS(result, "optimum")).sortby("ra")
    ax, ra, optimum = style.axes(ax, height=3), result["ra"], result["optimum"]
    reach = 1.96 * result["optimum_se"]
    handles = [
        *ax.plot(ra, optimum, marker="o", **style.line(0)),
        ax.fill_between(ra, optimum - reach, optimum + reach, color=style.COLOURS[0], alpha=0.25),
        *ax.plot(ra, result["median"], marker="s", color=style.COLOURS[1], linestyle="--"),
    ]
    ax.set(xlabel="Risk aversion, ra", ylabel=style.title_of(result))
    labels = ["Optimum", "95% Monte Carlo interval", "Median"]
    if "abc" in result:
        handles += ax.plot(ra, result["abc"], marker="^", color=style.COLOURS[2])
        labels.append("ABC")
    style.legend(ax, handles, labels)
    return ax


def weights_by_order(sweep: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the weight that CCMA gives each pivot's own model, from `quantity_sweep`.

    Quantities named like ``order_-2`` are placed by their order.
    """
    sweep = style.checked(sweep, "relative_emse", "quantity_sweep")
    own = sweep["weight"].sel(candidate=sweep["pivot"]).transpose("pivot", ...)
    names = [str(each).removeprefix("order_") for each in own[own.dims[1]].values]
    ax, is_order = style.axes(ax, len(own)), all(each.lstrip("-")[:1].isdigit() for each in names)
    placed = own.assign_coords({own.dims[1]: np.arange(len(names))})
    style.legend(ax, style.lines(ax, placed, marker="o", clip_on=False), own["pivot"].values)
    style.name_columns(ax, names)
    ax.set(xlabel="Order of the mean" if is_order else "Quantity", ylim=(0, 1))
    ax.set_ylabel("Weight on the pivot's own model")
    return ax
