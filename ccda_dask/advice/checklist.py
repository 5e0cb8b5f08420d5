"""The acceptance checklist, the warnings in groups, and what an old store cannot show."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ccda_dask.advice.priors import priors_of
from ccda_dask.advice.remarks import remarks_of
from ccda_dask.advice.residual_checks import FEWEST, fit_checks
from ccda_dask.advice.stock_status import without_status
from ccda_dask.advice.warnings import RHO_LIMITS
from ccda_dask.analysis.model_probabilities import keeps_penalties
from ccda_dask.core.errors import listing
from ccda_dask.cube.evidence import part_of

# The Monte Carlo error of the advice may be this share of the buffer.
_SMALL_ERROR = 0.25


class Topic(NamedTuple):
    """A line of the checklist, its heading when it fails, and the warnings that fail it."""

    test: str
    heading: str
    codes: tuple[str, ...]


TOPICS = {
    "pending": Topic("Every fit has been run", "The run is not finished", ("pending",)),
    "basis": Topic(
        "The OFL is taken at a limit on fishing", "The OFL may not be a limit", ("ofl_basis",)
    ),
    "fit": Topic("The base fits follow their indices", "The models miss the data", ("misfit",)),
    "base": Topic(
        "No base fit failed or left a doubt",
        "A base fit is in doubt",
        ("base_fit", "dropped", "unchecked"),
    ),
    "retro": Topic(
        f"Mohn's rho is from {RHO_LIMITS[0]:g} to {RHO_LIMITS[1]:g}",
        "Past estimates were biased",
        ("retrospective",),
    ),
    "catch": Topic(
        "The OFL is not far above the catches",
        "The OFL is far above the catch",
        ("far_above_catch",),
    ),
    "priors": Topic(
        "The data, not the priors, decide the advice", "The priors decide", ("prior_driven",)
    ),
    "kept": Topic(
        "Enough refits are usable, and which are kept matters little",
        "Failed or extreme refits matter",
        ("few_usable", "kept_fits", "extreme_estimates"),
    ),
    "probabilities": Topic(
        "The data do not reject the models' probabilities",
        "The probabilities are in doubt",
        ("probabilities", "aic"),
    ),
    "spread": Topic(
        "The refits spread as widely as the standard errors say",
        "The ensemble may be too certain",
        ("narrow", "old_rules", "fixed_priors", "estimated_index"),
    ),
    "buffer": Topic(
        "The ABC has a buffer that is larger than the refits' bias",
        "The buffer is too small to rely on",
        ("abc_above_ofl", "bias"),
    ),
}


def grouped_warnings(advice: xr.Dataset) -> dict[str, list[str]]:
    """Return the advice's warnings under the heading of their topic, gravest first."""
    lines = (advice.attrs[name].splitlines() for name in ("warning_codes", "warnings"))
    pairs = list(zip(*lines, strict=True))
    groups = {
        topic.heading: [words for code, words in pairs if code in topic.codes]
        for topic in TOPICS.values()
    }
    return {heading: messages for heading, messages in groups.items() if messages}


def lacks(cube: xr.Dataset) -> str:
    """Say what a store of format 1 cannot show, or nothing for another."""
    if cube.attrs.get("ccda_format_version") != 1 or "seed" not in cube.attrs:
        return ""
    missing = ["standard errors", "intervals on the base fits' biomass"]
    missing += ["a record of its priors"] * keeps_penalties(cube)
    missing += ["each refit's status"] * bool(without_status(cube))
    return (
        f"This store is of format 1, and lacks {', '.join(missing[:-1])} and {missing[-1]}. Run "
        "the study into a new store to get them."
    )


def _not_checked(cube: xr.Dataset, advice: xr.Dataset) -> dict[str, str]:
    """Give the reason for each topic that the store cannot wholly answer."""
    models, quantity = cube["pivot"].values, advice.attrs["quantity"]

    def without(values: xr.DataArray | None, what: str) -> str:
        known = [] if values is None else values[values.dims[0]].values[values.notnull().values]
        others = models[~np.isin(models, known)]
        whom = "these models" if others.size == models.size else listing(others)
        return f"The store has no {what} for {whom}" if others.size else ""

    fits, retro = part_of(cube, "fits"), part_of(cube, "retrospective")
    tested = fit_checks(fits)["p_value"].min(("index", "check")) if "predicted" in fits else None
    rho = without(retro.get("mohns_rho"), "Mohn's rho")
    is_built_in = "biomass" in fits and not remarks_of(cube)
    has_no_priors = is_built_in and not keeps_penalties(cube)
    return {
        "basis": "" if is_built_in else advice.attrs["basis"] or "The models define it",
        "fit": without(tested, f"predicted index of {FEWEST} or more values"),
        "base": "" if "seed" in cube.attrs else "The fits were imported",
        "retro": rho and rho + ". Keep one with ccda retro --store" * is_built_in,
        "catch": "" if "recent_catch" in advice else "The store has no catches",
        "priors": "" if priors_of(cube) or has_no_priors else "The store has no record of priors",
        "probabilities": without(advice["delta_aic"], "comparable AIC"),
        "spread": without(cube.get(f"base_{quantity}_se"), "standard error"),
        "buffer": without(cube.get(f"base_{quantity}"), "base estimate")
        if advice["buffer"].notnull().any()
        else "No ABC was asked for",
    }


def checklist(cube: xr.Dataset, advice: xr.Dataset) -> list[tuple[str, str, str]]:
    """Return each test, whether it is a pass, a fail or not checked, and a note."""
    failed, unknown, rows = grouped_warnings(advice), _not_checked(cube, advice), []
    for key, topic in TOPICS.items():
        if topic.heading in failed:
            rows.append((topic.test, "fail", topic.heading))
        else:
            reason = unknown.get(key, "")
            rows.append((topic.test, "not checked" if reason else "pass", reason))
    test = "The Monte Carlo error is under a quarter of the buffer"
    if (buffers := advice["buffer"].dropna("ra")).size:
        error = float(abs(advice["optimum_se"] / advice["optimum"]).max())
        verdict = "pass" if error < _SMALL_ERROR * buffers.min() else "fail"
        rows.append((test, verdict, f"{error:.1%} against {float(buffers.min()):.1%}"))
    return [
        *rows,
        ("The columns and years are the ones meant", "not checked", "Only you can tell"),
        ("A simulation test shows no bias", "not checked", "Run ccda evaluate"),
    ]
