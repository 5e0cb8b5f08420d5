"""What weakens a piece of advice, in words."""

import json
from collections.abc import Iterator

import numpy as np
import xarray as xr

from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.uncertainty import HANDFUL

NOTABLE_CHANGE = 0.03
_NOTABLE_BIAS = 0.2
_FEW_USABLE = 100
_LOW_SHARE = 0.7
_DOMINANT_SHARE = 0.25


def percent(change: float) -> str:
    """Write a relative change so that it can be read, however large."""
    return f"{change:+.1%}" if abs(change) < 10 else f"a factor of {1 + change:.2g}"


def concerns(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    """Word what a reader of a result, with its `sensitivity`, should know."""
    cube, name = analysis.cube, analysis.options.quantity
    if "base_message" in cube:
        for model, message in zip(cube["pivot"].values, cube["base_message"].values, strict=True):
            if message:
                yield f"Base fit of {model!r}: {message}"
    codes = {
        each["code"] for each in json.loads(cube.attrs.get("model_fingerprints", "{}")).values()
    }
    if isinstance(p := analysis.options.p, str) and p != "equal" and len(codes) > 1:
        yield (
            f"{p.upper()} compares likelihoods from different code. It is right only if "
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
        sample = analysis.sample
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

    neutral = analysis.solve(0).optimum
    for ra in ras[(ras > 0) & (result["optimum"].values > neutral + 1e-9 * abs(neutral))]:
        yield (
            f"The optimum at ra = {ra:g} is above the risk-neutral one, because its weights "
            "favour models with higher estimates. The ABC is held to the OFL."
        )
