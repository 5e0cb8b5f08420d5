"""The store of a closed loop, on (rule, trial, year). Only the client writes to it."""

import json
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from pydantic import BaseModel, Field, ValidationError
from zarr.storage import MemoryStore

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError, RunError
from ccda_dask.cube.layout import WRITE_ALL, consolidated_root, create_array
from ccda_dask.cube.location import Location
from ccda_dask.cube.manifest import ROOT, SIMULATION, mark_as_ours, read_manifest
from ccda_dask.cube.schema import Variable
from ccda_dask.cube.store import DamageError, MissingChunkError, NoGaps, check_visible

VERSION = 1
DIMS = ("rule", "trial", "year")
YEARLY = {
    "advice": "the catch that the rule allows",
    "catch": "the catch that is taken",
    "ofl": "the catch that Fmsy would take from the true stock",
    "msy": "the true stock's maximum sustainable yield",
    "f_fmsy": "the true rate of fishing over its level at MSY",
    "b_bmsy": "the true biomass at the end of the year, over its level at MSY",
    "estimated_ofl": "the assessment's OFL, in a year with new advice",
    "estimated_b_bmsy": "the assessment's B/Bmsy at the start of such a year",
    "failed": "1 if the year's assessment failed, 0 if it did not, and NaN if none was made",
    "failed_fits": "the share of the models whose fit failed in that assessment",
    "failed_bootstrap": "as `failed`, for a new bootstrap that was made in that assessment",
}
_DONE = Variable("done", DIMS[:2], "bool", "whether the trial is finished")
_OF_TRIALS = (
    Variable("truth", ("trial",), "str", "the model that is true"),
    Variable("replicate", ("trial",), "int64", "its refit that is true; -1 for your own truth"),
)
_LABELS_IN_A_CHUNK = 1 << 16
_UNREADABLE = MissingChunkError, ValueError, RuntimeError


class Experiment(BaseModel):
    """All that a store knows besides its trials.

    ``settings`` has whatever a trial depends on, and ``rules`` what each rule itself does.
    ``notes`` are the attributes of the results.
    """

    store_id: str = Field(default_factory=lambda: uuid.uuid4().hex)
    versions: dict[str, str]
    settings: dict[str, Any]
    rules: dict[str, Any]
    notes: dict[str, Any]
    years: list[int]
    trials: int
    chunk: int


def _attributes(location: Location) -> dict[str, Any]:
    with location.reaching():
        content = location.read(ROOT)
    with suppress(TypeError, ValueError, KeyError):
        return dict(json.loads(content or "")["attributes"])
    return {}


def holds_trials(store: str | os.PathLike[str]) -> bool:
    """Say whether a store is that of a closed loop."""
    return SIMULATION in _attributes(Location(store))


def read_experiment(location: Location) -> Experiment | None:
    """Return a store's experiment, or None where one may be created. Refuse anything else."""
    if SIMULATION not in (attributes := _attributes(location)):
        if read_manifest(location) is None:
            return None
        raise InputError(
            f"{location} holds the fits of a run, and is left as it is. The trials of a closed "
            "loop have a store of their own: give another (--store)."
        )
    if attributes[SIMULATION] != VERSION:
        raise InputError(
            f"{location} has trials of format version {attributes[SIMULATION]}, but this release "
            f"of ccda-dask reads version {VERSION}. Upgrade to a newer release."
        )
    try:
        return Experiment.model_validate_json(attributes["experiment"])
    except (KeyError, ValidationError) as error:
        raise InputError(
            f"{location}/{ROOT} has lost its experiment, so another program has changed it. "
            "Restore that file from a backup, or simulate into another store."
        ) from error


@dataclass(frozen=True)
class TrialStore:
    """A store as its experiment describes it. A block is one rule's chunk of trials."""

    location: Location
    experiment: Experiment

    def __reduce__(self) -> Any:
        return TrialStore, (self.location, self.experiment)

    def write_layout(self, truths: Sequence[Array], *, is_new: bool) -> None:
        """Create or grow the store, given `_OF_TRIALS`. The root goes last, and commits that."""
        files, experiment = dict[str, Any](), self.experiment
        memory, sizes = MemoryStore(files), (len(experiment.rules), experiment.trials)
        attributes = {SIMULATION: VERSION, "experiment": experiment.model_dump_json()}
        zarr.create_group(memory, attributes=attributes | experiment.notes)
        labels: Any = list(experiment.rules), np.arange(experiment.trials), experiment.years
        kinds = "str", "int64", "int64"
        coordinates = [Variable(d, (d,), kind, "") for d, kind in zip(DIMS, kinds, strict=True)]
        for variable, values in zip((*coordinates, *_OF_TRIALS), (*labels, *truths), strict=True):
            array = create_array(memory, variable, (len(values),), (_LABELS_IN_A_CHUNK,))
            array[...] = np.asarray(values, object if variable.dtype == "str" else variable.dtype)
        create_array(memory, _DONE, sizes, (1, experiment.chunk))
        for name, meaning in YEARLY.items():
            variable, years = Variable(name, DIMS, "float64", meaning), len(experiment.years)
            create_array(memory, variable, (*sizes, years), (1, experiment.chunk, years))
        commit = consolidated_root(files)
        with self.location.reaching():
            if is_new:
                mark_as_ours(self.location)
            self.location.write({key: buffer.to_bytes() for key, buffer in files.items()})
            self.location.write({ROOT: commit})

    def _arrays(self, store: Any) -> dict[str, Any]:
        options = {"mode": "r+", "zarr_format": 3, "use_consolidated": True}
        group = self.location.patiently(zarr.open_group, store, **options)
        return {name: array.with_config(WRITE_ALL) for name, array in group.arrays()}

    @cached_property
    def _plain(self) -> dict[str, Any]:
        return self._arrays(self.location.zarr_store())

    @cached_property
    def _whole(self) -> dict[str, Any]:
        return self._arrays(NoGaps(self.location.zarr_store()))

    def _read(self, name: str, region: Any = ...) -> Array:
        with self.location.reaching(RunError):
            # A block that was never written has no trial done, but any other gap is a loss.
            array = (self._plain if name == _DONE.name else self._whole)[name]
            try:
                return self.location.patiently(array.__getitem__, region)
            except _UNREADABLE as error:
                raise DamageError(
                    f"{self.location} is damaged: in {name!r}, {error}. Simulate into it again "
                    "to repair it."
                ) from error

    def _region(self, rule: int, trial: int) -> tuple[int, slice]:
        first = trial - trial % self.experiment.chunk
        return rule, slice(first, min(first + self.experiment.chunk, self.experiment.trials))

    def _block(self, region: tuple[int, slice], done: Array) -> Array:
        """Return all of `YEARLY` on (variable, trial, year), with NaN for a trial not ``done``."""
        if not done.any():
            return np.full((len(YEARLY), done.size, len(self.experiment.years)), np.nan)
        return np.where(done[:, None], [self._read(name, region) for name in YEARLY], np.nan)

    def pending(self, rules: Sequence[str], trials: int) -> Iterator[tuple[str, Array]]:
        """Yield each block's rule and its unfinished trials. A damaged block is emptied first."""
        for first in range(0, trials, self.experiment.chunk):
            for rule in rules:
                region = self._region(list(self.experiment.rules).index(rule), first)
                try:
                    self._block(region, done := self._read(_DONE.name, region))
                except DamageError:
                    key = f"c/{region[0]}/{first // self.experiment.chunk}"
                    with self.location.reaching(RunError):
                        for file in (f"{_DONE.name}/{key}", *(f"{n}/{key}/0" for n in YEARLY)):
                            self.location.remove(file)
                    done = np.zeros(region[1].stop - first, bool)
                if (numbers := first + np.flatnonzero(~done[: trials - first])).size:
                    yield rule, numbers

    def add(self, rule: str, trials: Array, values: Arrays) -> None:
        """Write some trials of one block. They count as done only once all their values are in."""
        region = self._region(list(self.experiment.rules).index(rule), int(trials[0]))
        done, places = self._read(_DONE.name, region), trials - region[1].start
        block = self._block(region, done)
        block[:, places], done[places] = [values[name] for name in YEARLY], True
        with self.location.reaching(RunError):
            for name, array in zip((*YEARLY, _DONE.name), (*block, done), strict=True):
                self.location.patiently(self._plain[name].set_basic_selection, region, array)

    def _lazy_block(self, done: Array, block_id: tuple[int, ...]) -> Array:
        check_visible(self.location, self.experiment.store_id)
        region = self._region(block_id[1], block_id[2] * self.experiment.chunk)
        return self._block(region, done[region])[:, None]

    def lazy(self) -> xr.Dataset:
        """Return the trials, with one Dask chunk for each block."""
        experiment, done = self.experiment, self._read(_DONE.name)
        shape = len(YEARLY), *done.shape, len(experiment.years)
        whole = da.map_blocks(
            partial(self._lazy_block, done),
            chunks=da.core.normalize_chunks((-1, 1, experiment.chunk, -1), shape),
            meta=np.empty((0,) * len(shape)),
            name=f"read-trials-{uuid.uuid4().hex}",
        )
        variables: dict[str, Any] = {
            name: (DIMS, whole[at], {"long_name": YEARLY[name]}) for at, name in enumerate(YEARLY)
        }
        variables[_DONE.name] = _DONE.dims, done, _DONE.attrs
        for variable in _OF_TRIALS:
            values = self._read(variable.name)
            values = values.astype(object) if variable.dtype == "str" else values
            variables[variable.name] = variable.dims, values, variable.attrs
        rules = np.array(list(experiment.rules), object)
        labels = rules, np.arange(experiment.trials), experiment.years
        coordinates: dict[str, Any] = dict(zip(DIMS, labels, strict=True))
        for key in "ra", "multiplier":
            coordinates[key] = "rule", [rule.get(key, np.nan) for rule in experiment.rules.values()]
        return xr.Dataset(variables, coordinates, experiment.notes)


def open_simulation(
    store: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Open the store of `simulate_management`. No trial is read until a result is computed.

    Returns
    -------
    xarray.Dataset
        On (rule, trial, year), each with its meaning in ``long_name``: ``advice``, ``catch``,
        ``b_bmsy``, ``f_fmsy`` and more. They are NaN in a trial that is not ``done``.
    """
    location = Location(store, storage_options)
    if (experiment := read_experiment(location)) is None:
        raise InputError(f"There is no store at {location}. Check the path, or run the trials.")
    return TrialStore(location, experiment).lazy()
