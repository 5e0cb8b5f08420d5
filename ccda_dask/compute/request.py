"""What a run has been asked for, checked, and how that changes a store's manifest."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, get_args

import numpy as np
import xarray as xr

from ccda_dask.compute import environment, resuming
from ccda_dask.compute.base import Base
from ccda_dask.compute.model_runs import Caller
from ccda_dask.core.arrays import Arrays
from ccda_dask.core.errors import InputError, RunError, listing, warn, whole_number
from ccda_dask.core.probabilities import checked_probabilities
from ccda_dask.core.rules import CURRENT, Redraw, Rules
from ccda_dask.cube.location import Location
from ccda_dask.cube.manifest import Dropped, Fingerprint, Manifest, read_manifest, replicate_chunk
from ccda_dask.cube.store import Store
from ccda_dask.models.contract import (
    Data,
    Ensemble,
    Job,
    Model,
    check_data,
    check_models,
)
from ccda_dask.models.fingerprint import digest, fingerprint

DEFAULT_SEED = 1
# The client plans with a few bytes for each fit, and the store has a file for each few thousand.
_MOST_FITS = 10**8
# Seconds in which a model that stops its own program can report that, with the program's log.
_GRACE = 10.0


def checked_replicates(replicates: int, models: int) -> int:
    """Refuse a number of replicates that is not one, or makes more fits than a run can hold."""
    replicates = whole_number("replicates", replicates, 1)
    if replicates * models**2 > _MOST_FITS:
        raise InputError(
            f"That is {replicates * models**2:,} fits, and the limit for one store is "
            f"{_MOST_FITS:,}. Ask for at most {_MOST_FITS // models**2:,} replicates."
        )
    return replicates


def _limit(model: Model, timeout: Any) -> float | None:
    """Return the shorter of the model's own time limit and the run's."""
    own = getattr(model, "timeout", None)
    limits = [math.inf if limit is None else limit for limit in (own, timeout)]
    for limit in limits:
        if not (isinstance(limit, numbers.Real) and float(limit) > 0):
            raise InputError(f"timeout must be a positive number of seconds, but is {limit!r}.")
    if getattr(model, "ends_own_processes", False):
        limits[0] += _GRACE
    return None if math.isinf(min(limits)) else float(min(limits))


@dataclass(frozen=True)
class Request:
    """The checked arguments of `run`. ``p`` is NaN where the study has no probabilities."""

    location: Location
    callers: list[Caller]
    fingerprints: dict[str, Fingerprint]
    data: Arrays
    replicates: int
    seed: int
    rules: Rules
    p: dict[str, float]
    series: list[str]
    study: str
    pivots: list[str]
    candidates: list[str]
    assumptions: Sequence[tuple[str, str]] | None = None
    dropped: dict[str, Dropped] = field(default_factory=dict)

    @classmethod
    def checked(
        cls,
        models: Iterable[Model],
        data: Data,
        replicates: int,
        seed: int | None,
        p: Any,
        series: Sequence[str],
        timeout: float | None,
        location: Location,
        jobs: Sequence[Job] = (),
        redraw: Redraw | None = None,
    ) -> "Request":
        """Check the arguments, and that the location is a store or free to become one."""
        members, arrays = check_models(models, jobs), check_data(data)
        names = [model.name for model in members]
        pivots = names[: len(names) - len(jobs)]
        replicates = checked_replicates(replicates, len(names))
        p = getattr(models, "p", None) if p is None else p
        stored = read_manifest(location)
        optional = {name for model in members for name in getattr(model, "optional_data_names", ())}
        if stored is not None:
            arrays = {n: v for n, v in arrays.items() if n in stored.data or n not in optional}
        held = {} if stored is None else {m.name: m.p for m in stored.models if not math.isnan(m.p)}
        chances = np.full(len(names), np.nan) if p is None else checked_probabilities(p, names)
        # A study without probabilities means equal ones, but a bare list of models says nothing.
        if p is None and held and not isinstance(models, Ensemble):
            if held.keys() >= set(names):
                chances = np.array([held[name] for name in names])
            else:
                warn(
                    "probabilities_dropped",
                    f"The probabilities in {location} do not cover the new models, and are "
                    f"dropped. Pass p.",
                )
        if seed is None:
            seed = DEFAULT_SEED if stored is None or stored.seed is None else stored.seed
        seed = whole_number("seed", seed, 0)
        if redraw not in (None, *get_args(Redraw)):
            raise InputError(f"redraw must be 'all' or 'observations', but is {redraw!r}.")
        rules = CURRENT if stored is None else stored.rules
        rules = rules._replace(redraw=redraw or rules.redraw)
        return cls(
            location,
            [Caller.of(model, arrays, seed, rules, _limit(model, timeout)) for model in members],
            {model.name: Fingerprint(**fingerprint(model)) for model in members},
            arrays,
            replicates,
            seed,
            rules,
            dict(zip(names, chances.tolist(), strict=True)),
            [series] if isinstance(series, str) else list(series),
            getattr(models, "study", ""),
            pivots,
            names[len(pivots) :] or names,
            getattr(models, "assumptions", None),
        )

    def restricted(self, pivots: Sequence[str] | None, candidates: Sequence[str] | None) -> Self:
        """Return the request for only some of its pivots and candidates."""
        pivots = self.pivots if pivots is None else list(pivots)
        candidates = self.candidates if candidates is None else list(candidates)
        for names, among in (pivots, self.pivots), (candidates, self.candidates):
            if not names or len(set(names)) < len(names) or not set(names) <= set(among):
                raise InputError(
                    f"pivots and candidates must each name some of {listing(among)}, once."
                )
        return replace(self, pivots=pivots, candidates=candidates)

    def without(self, dropped: Mapping[str, Dropped]) -> Self:
        """Leave out those of these models that are as they were, and share their probability."""
        gone = {n: d for n, d in dropped.items() if self.fingerprints.get(n) == d.fingerprint}
        if not gone or gone.keys() >= set(self.names):
            return self
        total = sum(p for name, p in self.p.items() if name not in gone)
        if total == 0:
            raise RunError(
                f"The base fits of {listing(gone)} failed, and no other model has any probability."
            )
        return replace(
            self,
            callers=[caller for caller in self.callers if caller.name not in gone],
            fingerprints={n: mark for n, mark in self.fingerprints.items() if n not in gone},
            p={name: p / total for name, p in self.p.items() if name not in gone},
            pivots=[name for name in self.pivots if name not in gone],
            candidates=[name for name in self.candidates if name not in gone],
            dropped=self.dropped | gone,
        )

    @property
    def names(self) -> list[str]:
        """The models' names, in the order given."""
        return list(self.fingerprints)

    def _digests(self) -> dict[str, str]:
        return {name: digest(values) for name, values in self.data.items()}

    def check_against(self, store: Store) -> None:
        """Refuse a store that holds another study."""
        resuming.check_study(
            store,
            self.seed,
            self.rules.redraw,
            self._digests(),
            self.fingerprints,
            self.series,
            environment.versions(),
        )

    def fits_in(self, manifest: Manifest) -> bool:
        """Say whether a store already has a cell for every fit asked for."""
        return self.replicates <= manifest.replicates and set(self.names) <= set(manifest.names)

    def manifest(self, stored: Manifest | None, bases: Sequence[Base]) -> Manifest:
        """Return the manifest of a store that holds both what it held and this request."""
        axes = {dim: self.data[dim] for dim in ("year", "age") if dim in self.data}
        manifest = stored or Manifest(
            seed=self.seed,
            redraw=self.rules.redraw,
            data=self._digests(),
            versions=environment.versions(),
            models=[],
            replicates=0,
            axes={d: v.tolist() for d, v in axes.items() if v.ndim == 1 and v.dtype.kind in "iuf"},
            series=self.series,
            candidate_chunk=len(self.names),
            replicate_chunk=replicate_chunk(self.replicates),
            text_chunk=replicate_chunk(self.replicates) // 100,
        )
        records = manifest.models + [b.record for b in bases if b.record.name not in manifest.names]
        changes: dict[str, Any] = {"replicates": max(self.replicates, manifest.replicates)}
        # A run of only some of the store's models has no say over the probabilities of them all.
        if set(manifest.names) <= set(self.names):
            records = [record.model_copy(update={"p": self.p[record.name]}) for record in records]
            changes["dropped"] = self.dropped
            changes["study"] = self.study or manifest.study
        # An older store is not rewritten merely to say that nothing was assumed.
        is_news = stored is None or self.assumptions or stored.assumptions
        if self.assumptions is not None and is_news:
            changes["assumptions"] = list(self.assumptions)
        return manifest.model_copy(update=changes | {"models": records})

    def view(self, cube: xr.Dataset) -> xr.Dataset:
        """Select the models and replicates asked for, in the order given."""
        if not list(cube["pivot"].values) == self.pivots == self.candidates:
            cube = cube.sel(pivot=self.pivots, candidate=self.candidates)
        cube = cube.isel(replicate=slice(self.replicates))
        return cube.assign(p=cube["p"].copy(data=[self.p[name] for name in self.pivots]))
