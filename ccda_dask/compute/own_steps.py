"""The steps that users' own models give. They are code, so they come from a study, not a store."""

import json
import pickle
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.compute.shipping import pack_model
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing, whole_number
from ccda_dask.cube.dynamics import OWN_STEPS
from ccda_dask.cube.schema import axis_of
from ccda_dask.models.contract import Model
from ccda_dask.models.fingerprint import fingerprint
from ccda_dask.population.dynamics import OwnDynamics, State


def has_step(model: Any) -> bool:
    """Say whether a model gives its own step."""
    return callable(getattr(model, "step_year", None))


@dataclass(frozen=True)
class _Step:
    """A model's step, in a form that travels to workers, with its results checked."""

    packed: bytes

    @cached_property
    def _model(self) -> Any:
        return pickle.loads(self.packed)[0]

    def __reduce__(self) -> Any:
        return _Step, (self.packed,)

    def __call__(self, state: State, f: Array, draws: Array) -> tuple[State, Array]:
        name, shapes = self._model.name, {key: values.shape for key, values in state.items()}
        try:
            returned = self._model.step_year(state, f, draws)
        except KeyError as error:
            raise InputError(
                f"The step of model {name!r} reads {error}, but the store has only "
                f"{listing(shapes)} for its refits. Give it as a quantity, in a new store."
            ) from error
        try:
            changes, catch = returned
            changes = {key: np.asarray(values, float) for key, values in changes.items()}
            is_whole = all(values.shape == shapes.get(key) for key, values in changes.items())
        except (TypeError, ValueError, AttributeError):
            is_whole = False
        if not (is_whole and np.shape(catch) == f.shape):
            raise InputError(
                f"The step of model {name!r} must return a dict of the quantities that change, "
                "each in the shape that it came in, and then the catch of each fit."
            )
        return changes, np.asarray(catch, float)


def _dynamics(cube: xr.Dataset, model: Any) -> OwnDynamics:
    stored = json.loads(cube.attrs.get("model_fingerprints", "{}")).get(model.name)
    if stored and any(stored[key] != fingerprint(model)[key] for key in ("type", "settings")):
        raise InputError(
            f"Model {model.name!r} has another class or other settings than the store's. Give the "
            "study that made the store."
        )
    bases = {str(name)[5:]: cube[name] for name in cube.data_vars if str(name).startswith("base_")}
    given = tuple(
        name
        for name, base in bases.items()
        if name in cube
        and (base.ndim == 1 or axis_of(name) == "age")
        and name not in ("nll", "max_gradient", "min_eigenvalue")
        and base.sel(pivot=model.name).notnull().all()
    )
    abundance, draws = check_step(model, given)
    step = _Step(pack_model(model))
    return OwnDynamics(draws, function=step, quantities=given, in_proportion=abundance)


def check_step(model: Any, given: Sequence[str]) -> tuple[tuple[str, ...], int]:
    """Return a model's ``abundance`` and ``step_draws``, if its fits give all that is needed."""
    abundance = tuple(getattr(model, "abundance", ["biomass"]))
    needed = {"biomass", "bmsy", "umsy" if "umsy" in given else "fmsy", *abundance}
    if missing := sorted(needed - set(given)):
        raise InputError(
            f"Model {model.name!r} has a step, but its fits do not give {listing(missing)}. Add "
            "those quantities, and run the study into a new store."
        )
    return abundance, whole_number("step_draws", getattr(model, "step_draws", 0), 0)


def with_steps(cube: xr.Dataset, models: Iterable[Model]) -> xr.Dataset:
    """Return a cube that can be carried into later years by its own models' ``step_year``.

    The models' classes and settings must be the store's. Their code is not compared, so that a
    step can be added to a model that has been fitted. A cube from `run` has its steps already.
    """
    names, joined = cube["pivot"].values.tolist(), cube.copy()
    steps = {m.name: _dynamics(cube, m) for m in models if has_step(m) and m.name in names}
    joined.encoding = cube.encoding | {OWN_STEPS: steps}
    return joined
