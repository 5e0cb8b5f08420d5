"""How the observed data of two stores differ, and whether they are of one stock."""

import json
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ccda_dask.advice.wording import percent
from ccda_dask.core.arrays import Arrays
from ccda_dask.core.errors import InputError, years_in_words
from ccda_dask.cube.evidence import catches_of, observed_of

_SAME = 1e-9
# A revision of the catches rarely moves most years by more than this.
_ANOTHER_STOCK = 0.1
_LABELS = ("year", "age", "index_names", "survey_names")


class Change(NamedTuple):
    """What became of one ``series``: it was ``added``, ``revised`` or ``removed`` in some years."""

    series: str
    change: str
    years: str
    largest: str = ""


def check_same_stock(old: xr.Dataset, new: xr.Dataset) -> None:
    """Refuse two stores whose catches cannot be of one stock. Others cannot be told apart."""
    if not (catches_of(old) and catches_of(new)):
        return
    earlier, later = xr.align(
        *(catches_of(cube)["catch_series"].dropna("year") for cube in (old, new))
    )
    differing = int((~np.isclose(earlier, later, rtol=_ANOTHER_STOCK, atol=0)).sum())
    if not earlier.size or differing > earlier.size / 2:
        fact = f"differ by over {_ANOTHER_STOCK:.0%} in {differing} of their {earlier.size} years"
        raise InputError(
            f"These stores seem to be of different stocks, or in different units: their catches "
            f"{fact if earlier.size else 'have no year in common'}. If the catches of one stock "
            "were revised that much, add --same-stock."
        )


def _by_year(data: Arrays) -> dict[str, pd.DataFrame]:
    """Return the arrays that have a row for each year, by name. Each index or survey is apart."""
    years = np.ravel(data.get("year", ()))
    tables: dict[str, pd.DataFrame] = {}
    for name, values in data.items():
        if name in _LABELS or values.dtype.kind not in "iuf" or values.shape[:1] != years.shape:
            continue
        table = pd.DataFrame(values.reshape(years.size, -1), years, dtype=float)
        if f"next_{name}" in data:
            table.loc[years[-1] + 1] = np.ravel(data[f"next_{name}"])
        names = np.ravel(data.get("index_names", ())).tolist()
        if name.startswith("index") and len(names) == table.shape[1]:
            tables |= {
                f"{name} {label}": table[[at]].set_axis([0], axis=1)
                for at, label in enumerate(names)
            }
        elif name == "survey_at_age" and values.ndim == 3 and "survey_names" in data:
            surveys = zip(data["survey_names"], values.swapaxes(0, 1), strict=True)
            tables |= {f"{name} {n}": pd.DataFrame(v, years, data["age"]) for n, v in surveys}
        else:
            is_by_age = table.shape[1] == np.size(data.get("age", ()))
            tables[name] = table.set_axis(data["age"], axis=1) if is_by_age else table
    return tables


def _of_series(name: str, earlier: pd.DataFrame, later: pd.DataFrame) -> Iterator[Change]:
    earlier, later = earlier.align(later)
    before, after, years = earlier.to_numpy(float), later.to_numpy(float), earlier.index.to_numpy()
    was_seen, is_seen = (~np.isnan(values).all(axis=1) for values in (before, after))
    is_other = ~np.isclose(before, after, rtol=_SAME, atol=0, equal_nan=True)
    if (is_revised := was_seen & is_seen & is_other.any(axis=1)).any():
        with np.errstate(all="ignore"):
            shares = (after / before - 1)[is_other & is_revised[:, None]]
        shares = shares[np.isfinite(shares)]
        largest = percent(shares[abs(shares).argmax()]) if shares.size else ""
        yield Change(name, "revised", years_in_words(years[is_revised]), largest)
    for change, chosen in ("added", is_seen & ~was_seen), ("removed", was_seen & ~is_seen):
        if chosen.any():
            yield Change(name, change, years_in_words(years[chosen]))


def data_changes(old: xr.Dataset, new: xr.Dataset) -> list[Change]:
    """List the changes by year, and then those of the arrays that have no years."""
    data = [observed_of(cube) for cube in (old, new)]
    (earlier, later), nothing = map(_by_year, data), pd.DataFrame()
    changes: list[Change] = []
    for name in later | earlier:
        changes += _of_series(name, earlier.get(name, nothing), later.get(name, nothing))
    listed = {*_LABELS, *(name.partition(" ")[0] for name in later | earlier)}
    before, after = (json.loads(cube.attrs.get("data_fingerprints", "{}")) for cube in (old, new))
    for name in after | before:
        if name.removeprefix("next_") not in listed and before.get(name) != after.get(name):
            change = "added" if name not in before else "revised" if name in after else "removed"
            changes.append(Change(name, change, ""))
    return changes
