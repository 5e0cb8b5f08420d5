"""What models mean by their OFL and status, and what Stock Synthesis's bootstrap leaves out."""

import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import xarray as xr

from ccda_dask.advice.wording import amount
from ccda_dask.core.errors import listing

_SETTINGS = (
    "quantity", "method", "target", "weights", "keep", "max_gradient", "min_eigenvalue", "cap",
    "cap_at_median", "model_error", "overfished_below", "interim",
)  # fmt: skip


def settings_of(advice: xr.Dataset) -> str:
    """List the options of a result of `advise`, other than the probabilities."""
    stated = (f"{key} = {advice.attrs[key]}" for key in _SETTINGS if advice.attrs.get(key))
    return "; ".join([*stated, "ra = " + ", ".join(f"{ra:g}" for ra in advice["ra"].values)])


def remarks_of(cube: xr.Dataset) -> dict[str, Any]:
    """Return the remarks of each model that makes any. An old store's are empty."""
    models = json.loads(cube.attrs.get("model_fingerprints", "{}"))
    remarks = json.loads(cube.attrs.get("remarks", "{}"))
    return {
        name: remarks.get(name, {})
        for name in cube["pivot"].values.tolist()
        if remarks.get(name) or models.get(name, {}).get("type") == "StockSynthesis"
    }


def outside_remarks(cube: xr.Dataset) -> dict[str, Any]:
    """Return those of the models that another program fits."""
    return {name: said for name, said in remarks_of(cube).items() if not said.get("is_likelihood")}


def years_of(cube: xr.Dataset, quantity: str) -> dict[str, int]:
    """Return those that are known of the advice's year, and the year after the data."""
    after = cube.attrs.get("next_year")
    dated = (remarks.get("years", {}) for remarks in outside_remarks(cube).values())
    stated = {years.get(quantity) for years in dated} or {after}
    years = {"advice_year": stated.pop() if len(stated) == 1 else None, "status_year": after}
    return {name: year for name, year in years.items() if year}


def _by_basis(cube: xr.Dataset, quantity: str) -> dict[tuple[str, str], list[str]]:
    models = defaultdict(list)
    for name, remarks in remarks_of(cube).items():
        if basis := remarks.get("bases", {}).get(quantity):
            models[basis, remarks.get("doubt", "")].append(name)
    return models


def basis_of(cube: xr.Dataset, quantity: str) -> str:
    """Say at what rate of fishing the models take the quantity, if they chose one."""
    bases = _by_basis(cube, quantity)
    is_common = [len(models) for models in bases.values()] == [cube.sizes["pivot"]]
    parts = (
        f"{basis} in {'every model' if is_common else listing(models)}"
        for (basis, _), models in bases.items()
    )
    subject = "The OFL" if quantity == "ofl" else "It"
    return f"{subject} is the dead catch at {', and at '.join(parts)}." if bases else ""


def reference_points(cube: xr.Dataset) -> dict[str, dict[str, float | None]]:
    """Return the base fits' reference points by name and model, or None where there is none."""
    points: dict[str, dict[str, float | None]] = defaultdict(dict)
    for name, remarks in remarks_of(cube).items():
        for point, value in remarks.get("points", {}).items():
            points[point][name] = value
    return dict(points)


def status_basis(cube: xr.Dataset) -> Iterator[str]:
    """Say what stands for Fmsy and Bmsy, and where the base fits put each reference point."""
    models = defaultdict(list)
    for name, remarks in remarks_of(cube).items():
        if words := remarks.get("status"):
            models[words].append(name)
    for words, names in models.items():
        whose = "every model" if len(names) == cube.sizes["pivot"] else listing(names)
        yield f"In {whose}, {words}."
    spans = []
    for point, by_model in reference_points(cube).items():
        values = [value for value in by_model.values() if value is not None]
        ends = dict.fromkeys(amount(float(f"{end(values):.3g}")) for end in (min, max) if values)
        having = [name for name, value in by_model.items() if value is not None]
        whose = f" in {listing(having)}" * (len(having) < cube.sizes["pivot"])
        spans.append(f"{point} {' to '.join(ends)}{whose}" if values else f"no {point}")
    if spans:
        yield f"The base fits have {'; '.join(spans)}."


def doubted_bases(cube: xr.Dataset, quantity: str) -> Iterator[str]:
    """Word each basis that may not be an overfishing limit's."""
    for (basis, doubt), models in _by_basis(cube, quantity).items():
        if doubt:
            yield (
                f"The OFL of {listing(models)} is the catch at {basis}. {doubt} If it is not your "
                "limit, choose another in forecast.ss."
            )


def fixed_priors(cube: xr.Dataset) -> Iterator[str]:
    """Word what Stock Synthesis cannot redraw."""
    if outside_remarks(cube):
        yield (
            "Stock Synthesis redraws only the data. Every refit has the same priors and "
            "recruitment penalties, so where those matter the intervals are too narrow and the "
            "buffer too small."
        )
