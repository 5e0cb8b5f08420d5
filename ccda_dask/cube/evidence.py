"""What a store holds beside its cube: the catches, the base fits by year, any retrospective."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.cube import schema
from ccda_dask.cube.location import Location
from ccda_dask.cube.manifest import Table
from ccda_dask.cube.store import Store


@dataclass(frozen=True)
class Evidence:
    """Each part is read when it is first needed. A cube carries one in its encoding."""

    store: Store

    def __deepcopy__(self, _: Any) -> "Evidence":
        return self

    def _labels(self, dim: str, size: int) -> Any:
        labels = self.store.manifest.axes.get(dim, [])
        return labels if len(labels) == size else np.arange(1, size + 1)

    @cached_property
    def catch(self) -> xr.DataArray | None:
        """The catch of each year, if the data have one."""
        if "catch" not in self.store.manifest.data:
            return None
        catch = self.store.read("observed/catch")
        if catch.ndim != 1 or catch.dtype.kind not in "iuf" or np.isnan(catch).all():
            return None
        return xr.DataArray(catch.astype(float), {"year": self._labels("year", catch.size)})

    @property
    def next_year(self) -> int | None:
        """The year after the last catch, if the data name their years."""
        manifest = self.store.manifest
        is_stock = self.catch is not None or any(model.fitted for model in manifest.models)
        return int(years[-1]) + 1 if is_stock and (years := manifest.axes.get("year")) else None

    @cached_property
    def fits(self) -> xr.Dataset:
        """The result of `open_fits`."""
        manifest, read = self.store.manifest, self.store.read
        held = {name for model in manifest.models for name in model.fitted}
        if not held:
            return xr.Dataset()
        found = xr.Dataset(
            {n: (v.dims, read(v.name), v.attrs) for n, v in schema.FITTED.items() if n in held},
            {"pivot": manifest.names},
        )
        found = found.isel(pivot=[bool(model.fitted) for model in manifest.models])
        shape = found.sizes["year"], found.sizes.get("index", 0)
        for name, array in ("observed", "index"), ("index_se", "index_se"):
            if array in manifest.data and (values := read(f"observed/{array}")).size == np.prod(
                shape
            ):
                found[name] = ("year", "index"), values.reshape(shape)
        labels = {
            dim: self._labels(str(dim), found.sizes[dim]) for dim in set(found.dims) - {"pivot"}
        }
        if "index" in labels:
            is_named = "index_names" in manifest.data
            names = np.ravel(read("observed/index_names")) if is_named else labels["index"]
            labels["index"] = [str(each) for each in names]
        found.attrs["spawning"] = int("spawning_biomass_series" in manifest.quantities)
        found = found.assign_coords(labels)
        if "next_predicted" in held:
            found = self._with_next_survey(found)
        return found.rename(pivot="model")

    def _with_next_survey(self, fits: xr.Dataset) -> xr.Dataset:
        """Add the year after the last catch, in which only the indices have values."""
        manifest, years = self.store.manifest, fits["year"].values
        fits = fits.reindex(year=np.append(years, years[-1] + 1))
        models = [bool(model.fitted) for model in manifest.models]
        for name, variable in schema.NEXT_FITTED.items():
            fits[name.removeprefix("next_")][:, -1] = self.store.read(variable.name)[models]
        for name, array in ("observed", "next_index"), ("index_se", "next_index_se"):
            if name in fits and array in manifest.data:
                fits[name][-1] = self.store.read(f"observed/{array}")
        return fits

    @cached_property
    def retrospective(self) -> xr.Dataset:
        """The result of `retrospective`, if one has been kept."""
        return xr.Dataset(
            {
                name: (each.dims, np.array(each.values, each.dtype).reshape(each.shape))
                for name, each in self.store.manifest.retrospective.items()
            }
        )


def as_tables(result: xr.Dataset) -> dict[str, Table]:
    """Return a small result in the form that a manifest holds."""
    return {
        str(name): Table(
            dims=tuple(map(str, each.dims)),
            shape=each.shape,
            dtype={"f": "float64", "i": "int64"}.get(each.dtype.kind, "str"),
            values=[str(one) if one != one else one for one in each.values.ravel().tolist()],
        )
        for name, each in result.variables.items()
    }


def part_of(cube: xr.Dataset, name: str) -> xr.Dataset:
    """Return the ``fits`` or the ``retrospective`` of a cube's own models. It may be empty."""
    whole = getattr(cube.encoding.get("evidence"), name, xr.Dataset())
    known = whole["model"].values.tolist() if "model" in whole.dims else []
    models = [each for each in cube["pivot"].values.tolist() if each in known]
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
        catch adds a year, in which only the indices have values.
    """
    return Evidence(Store.open(Location(store, storage_options))).fits
