"""What Stock Synthesis models mean by their OFL, and what their bootstrap leaves out."""

import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import xarray as xr

from ccda_dask.core.errors import listing


def remarks_of(cube: xr.Dataset) -> dict[str, Any]:
    """Return the remarks of each of the cube's Stock Synthesis models. An old store's are empty."""
    models = json.loads(cube.attrs.get("model_fingerprints", "{}"))
    remarks = json.loads(cube.attrs.get("remarks", "{}"))
    return {
        name: remarks.get(name, {})
        for name in cube["pivot"].values.tolist()
        if remarks.get(name) or models.get(name, {}).get("type") == "StockSynthesis"
    }


def years_of(cube: xr.Dataset, quantity: str) -> dict[str, int]:
    """Return those that are known of the advice's year, and the year after the data."""
    after = cube.attrs.get("next_year")
    stated = {each.get("years", {}).get(quantity) for each in remarks_of(cube).values()} or {after}
    years = {"advice_year": stated.pop() if len(stated) == 1 else None, "status_year": after}
    return {name: year for name, year in years.items() if year}


def _by_basis(cube: xr.Dataset, quantity: str) -> dict[tuple[str, str], list[str]]:
    found = defaultdict(list)
    for name, each in remarks_of(cube).items():
        if basis := each.get("bases", {}).get(quantity):
            found[basis, each["doubt"]].append(name)
    return found


def basis_of(cube: xr.Dataset, quantity: str) -> str:
    """Say at what rate of fishing the models take the quantity, if they chose one."""
    found = _by_basis(cube, quantity)
    is_common = [len(models) for models in found.values()] == [cube.sizes["pivot"]]
    parts = (
        f"{basis} in {'every model' if is_common else listing(m)}"
        for (basis, _), m in found.items()
    )
    return f"It is the dead catch at {', and at '.join(parts)}." if found else ""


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
    if remarks_of(cube):
        yield (
            "Stock Synthesis redraws only the data. Every refit has the same priors and "
            "recruitment penalties, so where those matter the intervals are too narrow and the "
            "buffer too small."
        )
