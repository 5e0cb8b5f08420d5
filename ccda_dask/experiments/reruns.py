"""Fitting the built-in models again to part of their data: fewer years, or fewer indices."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import cloudpickle
import numpy as np
import xarray as xr

from ccda_dask.compute.cluster import LazyClient
from ccda_dask.compute.request import Request
from ccda_dask.compute.resuming import continued
from ccda_dask.compute.runner import keep_result, run_tasks
from ccda_dask.compute.shipping import pack_model
from ccda_dask.compute.task_queue import KILLED
from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError, RunError
from ccda_dask.core.rules import Rules, fitting_under
from ccda_dask.cube.location import Location
from ccda_dask.cube.store import Store
from ccda_dask.models.age.state_space.fewer_data import only_surveys, peeled_by_age, start_from
from ccda_dask.models.age.state_space.model import StateSpaceAge
from ccda_dask.models.bases.built_in import BuiltIn
from ccda_dask.models.bases.surveys import BY_INDEX, NEXT, NEXT_ARRAYS, yearly_names
from ccda_dask.models.biomass.stock import FEWEST_OBSERVATIONS
from ccda_dask.models.contract import Data, Ensemble, Fit, Model, check_data, check_models
from ccda_dask.models.engine.padding import PEELED

# Each estimate that a rerun gives, with the quantities that may hold it, the best first.
_SOURCES = {
    "biomass": ("ssb_series", "spawning_biomass_series", "biomass_series"),
    "fbar": ("fbar_series",),
    "recruitment": ("recruitment_series",),
    "ofl": ("ofl",),
    "b_bmsy": ("b_bmsy",),
    "f_fmsy": ("f_fmsy", "u_umsy"),
}
SERIES = ("biomass", "fbar", "recruitment")


class Cut(NamedTuple):
    """What a rerun goes without: the last years, all but their catches, or one index."""

    peel: int = 0
    hindcast: int = 0
    left_out: int | None = None


class Outcome(NamedTuple):
    """A rerun's estimates, or why there are none; and the indices too short to be fitted."""

    estimates: Arrays
    reason: str = ""
    thinned: tuple[int, ...] = ()
    start: Fit | None = None


def peeled(model: Any, data: Mapping[str, Array], peel: int) -> tuple[Any, dict[str, Array]]:
    """Return the model and the data as they were ``peel`` years before."""
    if isinstance(model, StateSpaceAge):
        return peeled_by_age(model, dict(data), peel)
    count = len(data["year"])
    short = dict(data) | {name: data[name][: count - peel] for name in yearly_names(data)}
    # Each peel has the surveys that were then as far ahead of the catch as these are now.
    for name in (name for name in BY_INDEX if peel and name in data and NEXT in data):
        short[f"next_{name}"] = np.ravel(data[name][count - peel])
    if peel and NEXT in data:
        short[NEXT] = np.where(np.isnan(data[NEXT]), np.nan, short[NEXT])
    return model.for_years(short["year"]), short | {PEELED: np.array(peel)}


def estimates_of(fit: Fit) -> Arrays:
    """Return those that a fit has of the series, the OFL and the status."""
    return {
        name: np.asarray(fit.quantities[source])
        for name, sources in _SOURCES.items()
        for source in reversed(sources)
        if source in fit.quantities
    }


def indices_of(model: Any, data: Data) -> tuple[Array, Array]:
    """Return the names of the indices or surveys, and their values on (year, index, age)."""
    if isinstance(model, StateSpaceAge):
        return data["survey_names"], data["survey_at_age"]
    values = data["index"].reshape(len(data["index"]), -1, 1)
    numbers = np.arange(1, values.shape[1] + 1).astype(str)
    return np.ravel(data.get("index_names", numbers)), values


def _only_indices(model: Any, data: Arrays, kept: Array) -> tuple[Any, Arrays]:
    if isinstance(model, StateSpaceAge):
        return model, only_surveys(data, kept)
    columns = {name: data[name][..., kept] for name in (*BY_INDEX, *NEXT_ARRAYS) if name in data}
    names = indices_of(model, data)[0][kept]
    return model.for_indices(kept, data), data | columns | {"index_names": names}


def _unsurveyed(model: Any, data: Arrays, years: int) -> Arrays:
    """Keep only the catches of the last years, so that the stock is projected through them."""
    blanked = {
        name: data[name].astype(float) for name in {*model.observations} - {"catch", "catch_at_age"}
    }
    for values in blanked.values():
        values[-years:] = np.nan
    return data | blanked | ({NEXT: np.nan * data[NEXT]} if NEXT in data else {})


def _predicted(model: Any, fit: Fit, data: Arrays, kept: Array) -> Array:
    """Return the medians of the indices, of which the ``data`` have those ``kept``."""
    if isinstance(model, StateSpaceAge):
        return np.where(kept[:, None], np.exp(fit.quantities["_log_predicted"][:, 1:]), np.nan)
    predicted = np.full((len(data["year"]), kept.size, 1), np.nan)
    predicted[:, kept, 0] = model.predicted_index(fit, data)
    return predicted


def _fitted(model: Any, data: Arrays, full: Fit | None) -> Fit:
    """Fit from the fit to all the data, if one is given, and afresh if that fails."""
    start = full and start_from(full, model, data)
    fit: Fit = model.fit(data, start)
    return fit if fit.converged or start is None else model.fit(data)


def _rerun(packed: bytes, data: Arrays, cut: Cut, full: Fit | None) -> Outcome:
    model, is_whole = cloudpickle.loads(packed)[0], cut == Cut()
    if cut.peel:
        model, data = peeled(model, data, cut.peel)
    if cut.hindcast:
        data = _unsurveyed(model, data, cut.hindcast)
    years = np.isfinite(indices_of(model, data)[1]).any(axis=2).sum(axis=0)
    is_thin = years < FEWEST_OBSERVATIONS
    is_thin &= bool(cut.peel or cut.hindcast) and not is_thin.all()
    kept = ~is_thin & (np.arange(years.size) != cut.left_out)
    try:
        if not kept.all():
            model, data = _only_indices(model, data, kept)
        with fitting_under(Rules("observations", tries_remedies=is_whole)):
            fit = _fitted(model, data, full)
    except InputError as error:
        return Outcome({}, str(error))
    if not fit.converged:
        return Outcome({}, fit.reason)
    estimates, start = estimates_of(fit), None
    if cut.hindcast:
        estimates["predicted"] = _predicted(model, fit, data, kept)
    if isinstance(model, StateSpaceAge):
        # After the last catch, F only repeats the year before.
        fished = np.flatnonzero((data["catch_at_age"] > 0).any(axis=1))
        estimates["fbar"] = estimates["fbar"][: fished[-1] + 1]
        # A fit by age from a cold start costs several times as much.
        start = fit if is_whole else None
    return Outcome(estimates, "", tuple(np.flatnonzero(is_thin).tolist()), start)


@dataclass(frozen=True)
class Reruns:
    """A study that can be fitted again, and the ``request`` that names its store, if it has one."""

    models: Ensemble
    data: Arrays
    request: Request | None

    @classmethod
    def checked(
        cls,
        models: Iterable[Model],
        data: Data,
        store: str | os.PathLike[str] | None,
        storage_options: Mapping[str, Any] | None,
    ) -> Self:
        """Refuse models that cannot be cut, and a store of another study."""
        location = None if store is None else Location(store, storage_options)
        models = models if location is None else continued(models, location)
        stated = getattr(models, "p", None), getattr(models, "study", "")
        members = Ensemble(check_models(models), *stated)
        arrays, request = check_data(data), None
        for model in members:
            if not isinstance(model, BuiltIn | StateSpaceAge):
                raise InputError(
                    f"Model {model.name!r} is not a built-in model of yearly data, so it cannot be "
                    "fitted to part of them. Leave it out."
                )
            model.parameters(arrays)
        if len({isinstance(model, StateSpaceAge) for model in members}) > 1:
            raise InputError(
                "Some of these models fit surveys by age, and others fit indices. Give one kind at "
                "a time."
            )
        if location is not None:
            request = Request.checked(list(members), data, 1, None, None, (), None, location)
            request.check_against(stored := Store.open(location))
            members.study = members.study or stored.manifest.study
            if not isinstance(models, Ensemble) and not np.isnan([*request.p.values()]).any():
                members.p = request.p
        if "year" not in arrays:
            arrays["year"] = np.arange(1, len(arrays["catch"]) + 1)
        return cls(members, arrays, request)

    @property
    def names(self) -> list[str]:
        """The models' names."""
        return [model.name for model in self.models]

    def without_index(self, left_out: int | None) -> tuple[Ensemble, Arrays]:
        """Return the study without the index at this position, or else whole."""
        if left_out is None:
            return self.models, self.data
        kept = np.arange(indices_of(self.models[0], self.data)[0].size) != left_out
        models, data = zip(*(_only_indices(m, self.data, kept) for m in self.models), strict=True)
        return Ensemble(models, self.models.p, self.models.study), data[0]

    def outcomes(
        self,
        label: str,
        cuts: Sequence[Cut],
        cluster: LazyClient,
        drop_failed: bool,
        progress: bool,
    ) -> list[list[Outcome]]:
        """Return for each model its fit to all the data, and then that after each cut."""

        def run(label: str, tasks: list[Any]) -> list[Outcome]:
            killed = Outcome({}, "it killed its workers.")
            ends = run_tasks(label, _rerun, tasks, cluster, progress)
            return [killed if end is KILLED else end for end in ends]

        packed = list(map(pack_model, self.models))
        with cluster:
            wholes = run("Base fits", [(model, self.data, Cut(), None) for model in packed])
            failed = [at for at, whole in enumerate(wholes) if not whole.estimates]
            if failed and (not drop_failed or len(failed) == len(wholes)):
                name, reason = self.names[failed[0]], wholes[failed[0]].reason
                raise RunError(f"The base fit of model {name!r} failed: {reason}")
            starts = zip(packed, (whole.start for whole in wholes), strict=True)
            tasks = [(model, self.data, cut, start) for model, start in starts for cut in cuts]
            others = iter(run(label, tasks))
        return [[whole, *(next(others) for _ in cuts)] for whole in wholes]

    def series(self, outcomes: Sequence[Sequence[Outcome]]) -> Arrays:
        """Return each of `SERIES` that some model has, on (model, rerun, year)."""
        series: Arrays = {}
        shape = len(outcomes), len(outcomes[0]), len(self.data["year"])
        for model, rerun in np.ndindex(shape[:2]):
            estimates = outcomes[model][rerun].estimates
            for name in (name for name in SERIES if name in estimates):
                rows = series.setdefault(name, np.full(shape, np.nan))
                rows[model, rerun, : estimates[name].size] = estimates[name]
        return series

    def kept(self, name: str, result: xr.Dataset) -> xr.Dataset:
        """Put a result in the store, if there is one, and return it."""
        if self.request is not None:
            keep_result(self.request, name, result)
        return result
