"""Sentences that the terminal and the report share."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.advice.remarks import status_basis
from ccda_dask.advice.warnings import NEGLIGIBLE
from ccda_dask.cube.evidence import RECENT_YEARS, part_of
from ccda_dask.report.numbers import chance, number

_GRAVE = {
    "pending",
    "ofl_basis",
    "odd_catch",
    "misfit",
    "stale_index",
    "implausible",
    "above_max_abc",
    "retrospective",
    "far_above_catch",
    "prior_driven",
    "few_usable",
}


def units_of(advice: xr.Dataset, form: str = "{}") -> str:
    """Return the units of the catch in some form, such as ``" ({})"``, or nothing if not known."""
    units = advice.attrs.get("stock_units", "")
    return form.format(units) if units else ""


def title(advice: xr.Dataset, subject: str, store: str) -> str:
    """Head a page with the stock's name, or failing that the store's."""
    name = advice.attrs.get("stock_name")
    return f"{subject} for {name}" if name else f"{subject} from {store}"


def caution(advice: xr.Dataset) -> str:
    """Say that the advice should not be taken as it stands, if a grave warning says so."""
    is_grave = bool(_GRAVE & set(advice.attrs["warning_codes"].split()))
    is_grave |= bool(advice.get("p_interim_short", 0) >= NEGLIGIBLE)
    return "Do not use these figures before you have weighed the warnings." * is_grave


def catch_line(advice: xr.Dataset) -> str:
    """Set the recent catch beside the OFL, if the store has catches."""
    if "recent_catch" not in advice:
        return ""
    last, recent = advice["catch_series"].dropna("year")[-1], float(advice["recent_catch"])
    when = f" in {last['year'].item():g}" if "status_year" in advice.attrs else ""
    ratio = f" The OFL is {float(advice['ofl']) / recent:.2f} times that mean." if recent else ""
    units = units_of(advice, " {}")
    return (
        f"The last catch was {number(last)}{units}{when}, and the mean of the last {RECENT_YEARS} "
        f"was {number(recent)}{units}.{ratio}"
    )


def timeline(advice: Mapping[Any, Any]) -> str:
    """Say when the data end, what is assumed after them, and when the advice is for.

    ``advice`` is the attributes of a result of `advise`.
    """
    catches = [number(catch) for catch in np.atleast_1d(advice.get("interim", ()))]
    if not (advice.get("status_year") and advice.get("advice_year")):
        assumed = ", then ".join(catches)
        return f"Timeline: the data; an assumed catch of {assumed}; the advice." * bool(catches)
    first = advice["status_year"] - len(catches)
    interim = (f"{catch} assumed caught in {year}" for year, catch in enumerate(catches, first))
    steps = f"data to {first - 1}", *interim, f"advice for {advice['advice_year']}"
    return f"Timeline: {'; '.join(steps)}."


def buffer_words(advice: xr.Dataset) -> str:
    """Word the buffer at one ``ra``, with the part of it that comes from the model error."""
    words = f"a buffer of {float(advice['buffer']):.1%}"
    if advice.attrs["model_error"]:
        words += (
            f", {100 * float(advice['model_error_buffer']):.1f} points of it from the model error"
        )
    return words


def model_error_line(advice: xr.Dataset) -> str:
    """Say what error the figures allow for besides the models' own, if any."""
    log_sd = advice.attrs["model_error"]
    return bool(log_sd) * (
        f"The ranges, the chances and the ABC include a model error of {log_sd:g}: the log-sd of "
        "an error that all the models share."
    )


def option_lines(advice: xr.Dataset) -> list[str]:
    """Say what catch options rest on: the timeline, the reference points and the model error."""
    lines = timeline(advice.attrs), advice.attrs["status_basis"], model_error_line(advice)
    return list(filter(None, lines))


def max_abc_line(advice: xr.Dataset) -> str:
    """Give maxABC by each approach that the models allow."""
    if "max_abc" not in advice:
        return ""
    ours, *others = map(number, advice["max_abc"].values)
    averaged = " Averaged inputs give {} by the Plan Team's steps, and {} by the SSC's."
    return f"maxABC is {ours} from the ensemble." + (averaged.format(*others) if others else "")


def threshold(result: xr.Dataset) -> str:
    """Name the biomass below which the stock is overfished."""
    share = result.attrs.get("overfished_below", 1)
    return "Bmsy" if share == 1 else f"{share:g} of Bmsy"


def status_lines(cube: xr.Dataset, advice: xr.Dataset) -> Iterator[str]:
    """Give the ensemble's status, or failing that the base fits', or nothing."""
    year = advice.attrs.get("status_year")
    if "b_bmsy" in advice:
        overfished = f"being overfished (below {threshold(advice)})"
        for name, label, when, share, state in (
            ("b_bmsy", "B/Bmsy", year, "p_overfished", overfished),
            ("f_fmsy", "F/Fmsy", year and year - 1, "p_overfishing", "overfishing (above Fmsy)"),
        ):
            median, lower, upper = (f"{each:.2f}" for each in advice[name].values)
            yield (
                f"{label}{f' in {when}' if when else ''} is {median} (90%: {lower} to {upper}). "
                f"The chance of {state} is {chance(advice[share])}."
            )
        if "p_below_blim" in advice:
            yield f"The chance of being below Blim is {chance(advice['p_below_blim'])}."
    elif "b_bmsy" in (fits := part_of(cube, "fits")):
        last = fits[["b_bmsy", "f_fmsy"]].dropna("year", how="all").isel(year=-1).dropna("model")
        spans = (f"{each.min():.2f} to {each.max():.2f}" for each in last.data_vars.values())
        if count := last.sizes["model"]:
            biomass, fishing = spans
            yield (
                f"In the last year of data, the base fits of {count} of the {cube.sizes['pivot']} "
                f"models put B/Bmsy at {biomass} and F/Fmsy at {fishing}. Those ranges leave out "
                "each model's own uncertainty."
            )
    yield from status_basis(cube)
