"""How far advice can be trusted: its sensitivity to the convergence rule, and warnings in words."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from ccda_dask.advice.question import Question
from ccda_dask.analysis.selection import Rule
from ccda_dask.analysis.uncertainty import HANDFUL
from ccda_dask.errors import CcdaError, InputError

NOTABLE_CHANGE = 0.03
_NOTABLE_BIAS = 0.2
_FEW_USABLE = 100
_LOW_SHARE = 0.7
_DOMINANT_SHARE = 0.25

_RULES = {
    "the default rule": Rule(),
    "failed but finite fits kept": Rule("finite"),
    "looser thresholds": Rule(max_gradient=0.1, min_eigenvalue=1e-6),
    "stricter thresholds": Rule(max_gradient=1e-4, min_eigenvalue=1e-3),
}


def sensitivity(question: Question, result: xr.Dataset) -> xr.Dataset:
    """Repeat an analysis under other convergence rules. NaN marks one that gives no answer."""
    has_diagnostics = {"max_gradient", "min_eigenvalue"} <= set(question.cube.data_vars)
    rules = {
        label: rule
        for label, rule in _RULES.items()
        if rule != question.rule and (has_diagnostics or not rule.uses_diagnostics)
    }
    optima = np.full((len(rules), result.sizes["ra"]), np.nan)
    usable = []
    for row, rule in zip(optima, rules.values(), strict=True):
        other = replace(question, rule=rule)
        usable.append(other.sample.usable.sum())
        if np.array_equal(other.sample.census["sum"], question.sample.census["sum"]):
            row[:] = result["optimum"].values
            continue
        for at, ra in enumerate(result["ra"].values.tolist()):
            with suppress(CcdaError):
                row[at] = other.solve(ra).optimum
    with np.errstate(all="ignore"):
        change = optima / result["optimum"].values - 1
    variables = {
        "rule_optimum": (("rule", "ra"), optima, {"long_name": "the optimum under another rule"}),
        "rule_change": (("rule", "ra"), change, {"long_name": "its relative change"}),
        "rule_usable": ("rule", usable, {"long_name": "replicates kept, over all pivots"}),
    }
    return xr.Dataset(variables, {"rule": list(rules), "ra": result["ra"].values})


def check_precision(precision: float) -> None:
    """Refuse a relative standard error that cannot be meant."""
    if not 0 < precision < 1:
        raise InputError(
            f"precision must lie between 0 and 1, as 0.005 does, but is {precision!r}."
        )


def replicates_needed(result: xr.Dataset, precision: float) -> int:
    """Return the replicates for which every optimum's standard error is ``precision`` of it.

    ``result`` comes from `decide` or `average`, and 0.005 asks for half a percent. The error is
    taken to fall as the square root of the number of replicates.
    """
    check_precision(precision)
    result = result[["optimum", "optimum_se", "finished"]].compute()
    relative = float(np.max(np.abs(result["optimum_se"].values / result["optimum"].values)))
    if not math.isfinite(relative):
        raise InputError("A standard error needs two usable replicates of each pivot. Run more.")
    return max(math.ceil(float(result["finished"].mean()) * (relative / precision) ** 2), 2)


def percent(change: float) -> str:
    """Write a relative change so that it can be read, however large."""
    return f"{change:+.1%}" if abs(change) < 10 else f"a factor of {1 + change:.2g}"


def concerns(question: Question, result: xr.Dataset) -> Iterator[str]:
    """Word what a reader of a result, with its `sensitivity`, should know."""
    cube, name = question.selection.cube, question.quantity
    if "base_message" in cube:
        for model, message in zip(cube["pivot"].values, cube["base_message"].values, strict=True):
            if message:
                yield f"Base fit of {model!r}: {message}"
    codes = {
        each["code"] for each in json.loads(cube.attrs.get("model_fingerprints", "{}")).values()
    }
    if isinstance(question.p, str) and question.p.lower() != "equal" and len(codes) > 1:
        yield (
            f"{question.p.upper()} compares likelihoods from different code. It is right only if "
            "they all keep the same constants, and are densities of the same form of the data."
        )

    usable, finished = result["usable"].values, result["finished"].values
    worst = int((usable / finished).argmin())
    if usable[worst] < _LOW_SHARE * finished[worst]:
        blamed = result["failed"].isel(pivot=worst).idxmax().item()
        yield (
            f"Few replicates are usable: {usable[worst]} of {finished[worst]} for pivot "
            f"{result['pivot'].values[worst]!r}, where candidate {blamed!r} fails most. The advice "
            "describes only the data sets that every model could fit."
        )
    elif usable.min() < _FEW_USABLE:
        yield (
            f"Few replicates are usable: {usable.min()} for pivot "
            f"{result['pivot'].values[usable.argmin()]!r}. Run enough for {_FEW_USABLE} or more."
        )

    if f"base_{name}" in cube:
        sample = question.sample
        with np.errstate(all="ignore"):
            bias = (
                sample.centres(0)[np.arange(usable.size), sample.own] / cube[f"base_{name}"].values
                - 1
            )
        if (biased := np.abs(bias) > _NOTABLE_BIAS).any():
            pairs = zip(np.array(sample.pivots)[biased], bias[biased], strict=True)
            yield (
                f"Refits to a model's own simulations do not centre on its base {name}: their "
                f"mean differs by "
                f"{', '.join(f'{percent(each)} for {str(model)!r}' for model, each in pairs)}. "
                "The ensemble is made of refits, and so carries that bias."
            )

    ras = result["ra"].values
    for rule, changes in zip(result["rule"].values, result["rule_change"].values, strict=True):
        moves = [
            f"{'has no value' if np.isnan(change) else f'moves by {percent(change)}'} at ra = "
            f"{ra:g}"
            for ra, change in zip(ras, changes, strict=True)
            if not abs(change) <= NOTABLE_CHANGE
        ]
        if moves:
            yield (
                f"The advice is sensitive to which fits are kept. With {rule}, {name} "
                f"{' and '.join(moves)}. The standard errors do not include this."
            )

    # In a small sample any handful is a large share, and the warning above has said enough.
    if usable.sum() >= 10 * HANDFUL:
        expected = min(10 * HANDFUL / usable.sum(), 0.8)
        for ra, share, shift in zip(
            ras,
            result["risk_share_of_few"].values,
            result["optimum_shift_by_few"].values,
            strict=True,
        ):
            if share > max(_DOMINANT_SHARE, expected):
                yield (
                    f"A handful of estimates dominate the risk at ra = {ra:g}: {HANDFUL} of "
                    f"{usable.sum()} replicates make up {share:.0%} of it, and so steer the "
                    f"weights."
                )
            if not abs(shift) <= max(NOTABLE_CHANGE, expected / 4):
                yield (
                    f"A handful of estimates dominate the order mean at ra = {ra:g}: without the "
                    f"{HANDFUL} most extreme, {name} would move by {percent(shift)}."
                )
