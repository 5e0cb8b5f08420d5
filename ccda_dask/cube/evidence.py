"""What a store holds beside its refits: the catches, the base fits by year, and any reruns.

A cube carries them as JSON in its attributes, where no selection or mask of the refits alters them.
"""

import json
import os
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.core.arrays import Arrays
from ccda_dask.cube import schema
from ccda_dask.cube.labels import label_attrs
from ccda_dask.cube.location import Location
from ccda_dask.cube.manifest import Table, node_name
from ccda_dask.cube.store import Store

RECENT_YEARS = 3
_SPAWNING = ("spawning_biomass_series", "ssb_series")
_RERUNS = ("retrospective", "left_out")


def _labels(store: Store, dim: str, size: int) -> Any:
    labels = store.manifest.axes.get(dim, [])
    return labels if len(labels) == size else np.arange(1, size + 1)


def _catches(store: Store) -> xr.Dataset:
    """Return the catch of each year, if the data have one."""
    if "catch" not in store.manifest.data:
        return xr.Dataset()
    catch = store.read("observed/catch")
    if catch.ndim != 1 or catch.dtype.kind not in "iuf" or np.isnan(catch).all():
        return xr.Dataset()
    series = "year", catch.astype(float), {"long_name": "the observed catch"}
    return xr.Dataset({"catch_series": series}, {"year": _labels(store, "year", catch.size)})


def _fits(store: Store) -> xr.Dataset:
    """Return the result of `open_fits`."""
    manifest, read = store.manifest, store.read
    held = {name for model in manifest.models for name in model.fitted}
    if not held:
        return xr.Dataset()
    fits = xr.Dataset(
        {n: (v.dims, read(v.name), v.attrs) for n, v in schema.FITTED.items() if n in held},
        {"pivot": manifest.names},
    )
    fits = fits.isel(pivot=[bool(model.fitted) for model in manifest.models])
    shape = fits.sizes["year"], fits.sizes.get("index", 0)
    for name, array in ("observed", "index"), ("index_se", "index_se"):
        if array in manifest.data and (values := read(f"observed/{array}")).size == np.prod(shape):
            fits[name] = ("year", "index"), values.reshape(shape)
    labels = {dim: _labels(store, str(dim), fits.sizes[dim]) for dim in fits.dims if dim != "pivot"}
    if "index" in labels:
        is_named = "index_names" in manifest.data
        names = np.ravel(read("observed/index_names")) if is_named else labels["index"]
        labels["index"] = [str(name) for name in names]
    if "fleet" in labels:
        fits["observed_at_age"], labels["fleet"] = _by_fleet(store)
    if "level_residual" in fits:
        fits["observed_is_biomass"] = "fleet", read("observed/fleet_ages")[:, 0] < 0
    if "catch" in fits and "catch" in manifest.data:
        fits["observed_catch"] = "year", read("observed/catch")
    fits.attrs["spawning"] = int(any(name in manifest.quantities for name in _SPAWNING))
    fits = fits.assign_coords(labels).assign_attrs(label_attrs(manifest.study))
    if "next_predicted" in held:
        fits = _with_next_survey(store, fits)
    return fits.rename(pivot="model")


def _by_fleet(store: Store) -> tuple[xr.Variable, list[str]]:
    """Return the observed numbers at age, or else the shares, with the names of their fleets."""
    are_numbers = "catch_at_age" in store.manifest.data
    if are_numbers:
        names = ["catch", *map(str, store.read("observed/survey_names"))]
        parts = store.read("observed/catch_at_age")[:, None], store.read("observed/survey_at_age")
        values = np.concatenate(parts, axis=1)
    else:
        names = ["fishery", "survey"]
        values = np.stack([store.read(f"observed/{name}_composition") for name in names], axis=1)
        values = np.where(values > 0, values, np.nan)
        values /= np.nansum(values, axis=2, keepdims=True)
    meaning = {"long_name": "number" if are_numbers else "share"}
    return xr.Variable(("year", "fleet", "age"), values, meaning), names


def _with_next_survey(store: Store, fits: xr.Dataset) -> xr.Dataset:
    """Add the year after the last catch, in which only the indices have values."""
    manifest, years = store.manifest, fits["year"].values
    fits = fits.reindex(year=np.append(years, years[-1] + 1))
    models = [bool(model.fitted) for model in manifest.models]
    for name, variable in schema.NEXT_FITTED.items():
        fits[name.removeprefix("next_")][:, -1] = store.read(variable.name)[models]
    for name, array in ("observed", "next_index"), ("index_se", "next_index_se"):
        if name in fits and array in manifest.data:
            fits[name][-1] = store.read(f"observed/{array}")
    return fits


def as_tables(result: xr.Dataset) -> dict[str, Table]:
    """Return a small result in the form that a manifest holds."""
    return {
        str(name): Table(
            dims=tuple(map(str, variable.dims)),
            shape=variable.shape,
            dtype={"f": "float64", "i": "int64", "b": "bool"}.get(variable.dtype.kind, "str"),
            values=[str(one) if one != one else one for one in variable.values.ravel().tolist()],
        )
        for name, variable in result.variables.items()
    }


def from_tables(tables: Mapping[str, Table]) -> xr.Dataset:
    """Undo `as_tables`."""
    return xr.Dataset(
        {
            name: (table.dims, np.array(table.values, table.dtype).reshape(table.shape))
            for name, table in tables.items()
        }
    )


def _packed(part: xr.Dataset) -> str:
    tables = {name: dict(table) for name, table in as_tables(part).items()}
    meanings = {name: variable.attrs for name, variable in part.variables.items()}
    return json.dumps({"tables": tables, "meanings": meanings, "attrs": part.attrs})


@lru_cache(32)
def _unpacked(text: str) -> xr.Dataset:
    packed = json.loads(text)
    part = from_tables({name: Table(**table) for name, table in packed["tables"].items()})
    for name, attrs in packed["meanings"].items():
        part[name].attrs = attrs
    return part.assign_attrs(packed["attrs"])


def evidence_attrs(store: Store) -> dict[str, Any]:
    """Return the attributes that carry a store's evidence, and the year after its last catch."""
    catches, fits = _catches(store), _fits(store)
    reruns = {name: from_tables(getattr(store.manifest, name)) for name in _RERUNS}
    parts = {"catches": catches, "fits": fits, **reruns}
    attrs: dict[str, Any] = {f"stored_{name}": _packed(part) for name, part in parts.items()}
    if (catches or fits) and (years := store.manifest.axes.get("year")):
        # Data by age go on to the last year of any survey.
        if catches and "catch_at_age" in store.manifest.data:
            years = catches["catch_series"].dropna("year")["year"].values.tolist()
        attrs["next_year"] = int(years[-1]) + 1
    return attrs


def lacks_evidence(cube: xr.Dataset) -> bool:
    """Say whether a run's cube has come by a way, such as ``xr.open_zarr``, that leaves it out."""
    return "seed" in cube.attrs and "store_id" in cube.attrs and "stored_fits" not in cube.attrs


def _stored(cube: xr.Dataset, name: str) -> xr.Dataset:
    text = cube.attrs.get(f"stored_{name}")
    return _unpacked(text).copy(deep=True) if text else xr.Dataset()


def catches_of(cube: xr.Dataset) -> xr.Dataset:
    """Return the ``catch_series`` and the ``recent_catch``, or nothing if there are no catches."""
    if catches := _stored(cube, "catches"):
        recent = catches["catch_series"].dropna("year")[-RECENT_YEARS:].mean()
        catches["recent_catch"] = recent.assign_attrs(long_name="the mean of the last catches")
    return catches


def read_observed(store: Store) -> Arrays:
    """Read the data that a store's models were fitted to."""
    return {name: store.read(f"observed/{node_name(name)}") for name in store.manifest.data}


def observed_of(cube: xr.Dataset) -> Arrays:
    """Return the data of a cube's store, or nothing if the cube has lost its way to them."""
    return dict(cube.encoding.get("observed", dict)())


def part_of(cube: xr.Dataset, name: str) -> xr.Dataset:
    """Return ``fits``, ``retrospective`` or ``left_out`` for a cube's models. It may be empty."""
    whole = _stored(cube, name)
    known = whole["model"].values.tolist() if "model" in whole.dims else []
    models = [model for model in cube["pivot"].values.tolist() if model in known]
    return whole.sel(model=models) if models else xr.Dataset()


def open_fits(
    store: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Read the yearly course of the base fits, for figures and for `fit_checks`.

    Returns
    -------
    xarray.Dataset
        On (model, year), each with its meaning in ``long_name``: ``biomass``, ``b_bmsy``,
        ``f_fmsy``, ``predicted`` (by index) and more; and the ``observed`` indices. It has the
        built-in stock models, and any other that predicts its indices. A survey after the last
        catch adds a year, in which only the indices have values. Models by age add
        ``recruitment``, and ``observed_at_age``, ``predicted_at_age`` and ``residual_at_age`` by
        fleet and age.
    """
    return _fits(Store.open(Location(store, storage_options)))


def assumptions_of(cube: xr.Dataset) -> list[tuple[str, str]]:
    """Return the code and the words of each thing that was assumed in reading the tables."""
    text = cube.attrs.get("assumptions", "[]")
    return [(code, words) for code, words in json.loads(text)]
