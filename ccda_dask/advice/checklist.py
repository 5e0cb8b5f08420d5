"""The acceptance checklist, the warnings in groups, and what an old store cannot show."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ccda_dask.advice.data_checks import STALE_YEARS
from ccda_dask.advice.priors import priors_of
from ccda_dask.advice.remarks import outside_remarks
from ccda_dask.advice.residual_checks import FEWEST, fit_checks, has_residuals
from ccda_dask.advice.stock_status import without_status
from ccda_dask.advice.warnings import NEGLIGIBLE, RHO_LIMITS, loses_replicates, rejected_models
from ccda_dask.analysis.model_probabilities import keeps_penalties
from ccda_dask.core.errors import listing
from ccda_dask.cube.evidence import catches_of, part_of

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
    "catches": Topic(
        "No catch stands out from its neighbours", "A catch may be wrong", ("odd_catch",)
    ),
    "interim": Topic(
        "Every refit can supply the interim catches",
        "An interim catch cannot be taken",
        ("interim_short",),
    ),
    "reading": Topic(
        "The tables were read without assumptions",
        "Reading the tables took assumptions",
        ("columns", "rows", "years", "missing_values", "units", "timing", "encoding"),
    ),
    "fit": Topic("The base fits follow their indices", "The models miss the data", ("misfit",)),
    "index": Topic(
        f"An index reaches the last {STALE_YEARS} years",
        "The index is out of date",
        ("stale_index",),
    ),
    "bmsy": Topic(
        "Bmsy is not far above every biomass", "The reference points are in doubt", ("implausible",)
    ),
    "max_abc": Topic("The ABC is within maxABC", "The ABC is above maxABC", ("above_max_abc",)),
    "depleted": Topic("The stock is not depleted", "The stock is depleted", ("depleted",)),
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
    "replicates": Topic("There are enough replicates", "The replicates are few", ("few_usable",)),
    "kept": Topic(
        "Most refits are usable, and which are kept matters little",
        "Failed or extreme refits matter",
        ("kept_fits", "extreme_estimates"),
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
    "median": Topic(
        "The ABC is below the median OFL", "The ABC is above the median OFL", ("abc_above_ofl",)
    ),
    "buffer": Topic(
        "The ABC has a buffer that is larger than the refits' bias",
        "The buffer is too small to rely on",
        ("bias",),
    ),
}


def grouped_warnings(advice: xr.Dataset) -> dict[str, list[str]]:
    """Return the advice's warnings under the heading of their topic, gravest first."""
    lines = (advice.attrs[name].splitlines() for name in ("warning_codes", "warnings"))
    # Replicates that are few because fits failed belong with the fits that are kept.
    topic_codes = {"few_usable": "kept_fits"} if loses_replicates(advice) else {}
    pairs = [(topic_codes.get(code, code), words) for code, words in zip(*lines, strict=True)]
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
    tested = fit_checks(fits)["p_value"].min(("index", "check")) if has_residuals(fits) else None
    rho = without(retro.get("mohns_rho"), "Mohn's rho")
    is_built_in = "biomass" in fits and not outside_remarks(cube)
    has_no_priors = is_built_in and not keeps_penalties(cube)
    no_abc = "" if advice["buffer"].notnull().any() else "No ABC was asked for"
    no_catches = "" if catches_of(cube) else "The store has no catches"
    has_max_abc = "max_abc" in advice and quantity == "ofl"
    return {
        "catches": no_catches,
        "reading": "" if "assumptions" in cube.attrs else "The store has no record of that",
        "index": no_catches or ("" if has_residuals(fits) else "The store has no fitted index"),
        "bmsy": without(fits["b_bmsy"].max("year") if "b_bmsy" in fits else None, "B/Bmsy by year"),
        "max_abc": no_abc or ("" if has_max_abc else "The models do not all give a maxABC"),
        "depleted": "" if "b_bmsy" in advice else "The models do not all give the status",
        "median": no_abc,
        "basis": "" if is_built_in else advice.attrs["basis"] or "The models define it",
        "fit": without(tested, f"predicted index of {FEWEST} or more values"),
        "base": "" if "seed" in cube.attrs else "The fits were imported",
        "retro": rho and rho + ". Keep one with ccda retro --store" * is_built_in,
        "catch": "" if "recent_catch" in advice else "The store has no catches",
        "priors": "" if priors_of(cube) or has_no_priors else "The store has no record of priors",
        "probabilities": without(advice["delta_aic"], "comparable AIC"),
        "spread": without(cube.get(f"base_{quantity}_se"), "standard error"),
        "buffer": no_abc or without(cube.get(f"base_{quantity}"), "base estimate"),
    }


def _measured(advice: xr.Dataset) -> dict[str, tuple[bool, str]]:
    """Say whether some tests fail, with their figures.

    A test can fail with no warning, since that is given only where the fault is beyond doubt and
    moves the advice.
    """
    measured = {}
    if (rejected := rejected_models(advice)).any():
        share, gap = advice["p"][rejected].sum().item(), advice["delta_aic"][rejected].max().item()
        words = f"{share:.0%} of the probability is on models with a ΔAIC of up to {gap:.1f}"
        measured["probabilities"] = True, words
    biases = abs(advice["bias"][advice["p"] >= NEGLIGIBLE]).dropna("pivot")
    if biases.size and (buffers := advice["buffer"].dropna("ra")).size:
        bias, buffer = biases.max().item(), buffers.min().item()
        error = advice["bias_se"].sel(pivot=biases.idxmax()).item()
        words = f"A buffer of {buffer:.1%} against a bias of {bias:.1%} (error {error:.1%})"
        measured["buffer"] = bias >= buffer, words
    return measured


def checklist(cube: xr.Dataset, advice: xr.Dataset) -> list[tuple[str, str, str]]:
    """Return each test, whether it is a pass, a fail or not checked, and a note."""
    failed, unknown, rows = grouped_warnings(advice), _not_checked(cube, advice), []
    measured = _measured(advice)
    for key, topic in TOPICS.items():
        if key == "interim" and "interim" not in advice.attrs:
            continue
        fails, figures = measured.get(key, (False, ""))
        if fails or topic.heading in failed:
            rows.append((topic.test, "fail", figures if fails else topic.heading))
        else:
            reason = unknown.get(key, "")
            rows.append((topic.test, "not checked" if reason else "pass", reason or figures))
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
