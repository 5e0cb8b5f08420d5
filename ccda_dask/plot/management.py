"""Figures of a closed loop: what each rule gives up for its safety, and how its stocks fare."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ccda_dask.core.errors import check_known, whole_number
from ccda_dask.forecast.management_measures import management_measures, yearly_values
from ccda_dask.plot import style

_RISKS = {
    "p_overfishing": "Chance of overfishing in a year (%)",
    "p_overfished": "Chance of being overfished in a year (%)",
    "p_collapse": "Chance of a collapse at some time (%)",
}
_VALUES = {
    "b_bmsy": "B/Bmsy",
    "f_fmsy": "F/Fmsy",
    "yearly_catch_msy": "Catch over MSY",
}


def trade_off(
    measures: xr.Dataset, ax: Axes | None = None, *, risk: str = "p_overfishing", term: str = "all"
) -> Axes:
    """Draw each rule's yield against a ``risk``, with 95% Monte Carlo intervals.

    It takes the trials of `simulate_management`, or their `management_measures`. A line joins the
    rules of each risk aversion.
    """
    check_known([risk], _RISKS, "A rule has no risk")
    if isinstance(measures, xr.Dataset) and "trial" in measures.dims:
        measures = management_measures(measures)
    measures = style.checked(measures, "catch_msy", "simulate_management")
    measures, rules = style.one(measures, "term", term), measures["rule"].values.tolist()
    ax, handles = style.axes(ax, len(rules)), []
    risks, yields = 100 * measures[risk].values, measures["catch_msy"].values
    by_ra = np.argsort(measures["ra"].values)[: int(measures["ra"].count())]
    ax.plot(risks[by_ra], yields[by_ra], color="0.7", linewidth=1)
    across, up = (1.96 * measures[f"{name}_se"].values for name in (risk, "catch_msy"))
    ends = np.clip([risks - 100 * across, risks + 100 * across], 0, 100)
    for at in range(len(rules)):
        look: dict[str, Any] = {"color": style.line(at)["color"], "linewidth": 0.7}
        ax.hlines(yields[at], *ends[:, at], **look)
        ax.vlines(risks[at], yields[at] - up[at], yields[at] + up[at], **look)
        handles += ax.plot(risks[at], yields[at], style.MARKERS[at % 5], **look)
    style.legend(ax, handles, rules)
    ax.set(xlabel=_RISKS[risk], ylabel="Mean catch over MSY")
    ax.grid(color="0.92")
    return ax


def trajectories(
    trials: xr.Dataset,
    ax: Axes | None = None,
    *,
    rule: str | None = None,
    value: str = "b_bmsy",
    shown: int = 4,
    top: float | None = None,
) -> Axes:
    """Draw one rule's median and 90% interval by year, and its first few trials.

    It takes the trials of `simulate_management`. ``value`` is ``"b_bmsy"``, ``"f_fmsy"`` or
    ``"yearly_catch_msy"``, and ``top`` ends its axis. A colour is the same truth under every rule.
    """
    check_known([value], _VALUES, "A closed loop has no value")
    chosen = style.one(trials, "rule", rule) if isinstance(trials, xr.Dataset) else None
    trials = style.checked(chosen, "estimated_ofl", "simulate_management")
    values = yearly_values(trials)[value]
    ax, years = style.axes(ax, height=2.6), values["year"].values
    lower, median, upper = values.quantile([0.05, 0.5, 0.95], "trial").values
    band = ax.fill_between(years, lower, upper, color="0.88", linewidth=0)
    ax.axhline(1, color="0.4", linewidth=0.8)
    singles = style.lines(ax, values[: whole_number("shown", shown, 0)], linewidth=0.9)
    labels = [f"Trial {trial}" for trial in values["trial"].values[: len(singles)]]
    handles = [*ax.plot(years, median, color="black", linewidth=2.2), band, *singles]
    style.legend(
        ax, handles, ["Median", "90% of trials", *labels], style.text(trials["rule"].item())
    )
    top = top or min(1.2 * np.nanmax(upper, initial=1), 4 * np.nanmax(median, initial=1))
    ax.set(xlabel="Year", ylabel=_VALUES[value], ylim=(0, top))
    return ax
