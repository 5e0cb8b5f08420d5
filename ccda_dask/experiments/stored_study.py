"""The models and the data behind a cube, for work that fits them again."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.analysis.stored_options import study_of
from ccda_dask.compute.base import Base
from ccda_dask.compute.resuming import is_close
from ccda_dask.core.arrays import Arrays
from ccda_dask.core.errors import InputError, listing
from ccda_dask.core.rules import Rules
from ccda_dask.cube.evidence import observed_of
from ccda_dask.models.contract import Ensemble, Model, check_data, check_models
from ccda_dask.models.fingerprint import fingerprint
from ccda_dask.study.stored_models import stored_models


def data_of(cube: xr.Dataset) -> Arrays:
    """Return the data that a cube's models were fitted to."""
    if not (data := observed_of(cube)):
        raise InputError(
            "These fits come with no data to refit, as those that were imported do not. Give the "
            "store of `ccda run`, or its cube as run or open_cube returns it."
        )
    return check_data(data)


def rules_of(cube: xr.Dataset) -> Rules:
    """Return the rules of a cube's fits, for fits whose messages nobody will read."""
    return Rules(cube.attrs["redraw"], cube.attrs["ccda_format_version"], tries_remedies=False)


def _is_same(model: Any, stored: dict[str, Any]) -> bool:
    return all(stored[key] == fingerprint(model)[key] for key in ("type", "settings"))


def models_of(cube: xr.Dataset, given: Iterable[Model] | None, flag: str = "--study") -> Ensemble:
    """Return a cube's models: those that are ``given`` by this ``flag``, or else the store's."""
    names = cube["pivot"].values.tolist()
    marks, settings = (
        json.loads(cube.attrs.get(k, "{}")) for k in ("model_fingerprints", "settings")
    )
    if given is None:
        types = {name: mark["type"] for name, mark in marks.items() if not mark["code"]}
        models = stored_models(types, settings, study_of(cube))
        trusted = {name for name in settings if settings[name]}
    else:
        models, trusted = {model.name: model for model in check_models(given)}, set()
    lacking = [
        name
        for name in names
        if name not in models or not (name in trusted or _is_same(models[name], marks[name]))
    ]
    if lacking and given is None:
        raise InputError(
            f"The store does not hold all that makes {listing(lacking)}, such as their code or "
            f"their configuration. Give the study that it was run from, with {flag} STUDY.toml or "
            "its folder of Lowestoft files, or in Python give its models."
        )
    if lacking:
        raise InputError(
            f"The study lacks {listing(lacking)}, or has them with another class or other settings "
            "than the store's. Give the study that made the store."
        )
    stated = cube["p"].values
    p = None if np.isnan(stated).any() else dict(zip(names, stated / stated.sum(), strict=True))
    return Ensemble([models[name] for name in names], p, study_of(cube))


def check_bases(cube: xr.Dataset, bases: Sequence[Base]) -> None:
    """Refuse models that no longer give the base fits that a cube holds."""
    for record in (base.record for base in bases):
        if not is_close(cube["base_ofl"].sel(pivot=record.name), record.quantities.get("ofl")):
            raise InputError(
                f"The base fit of model {record.name!r} no longer gives the OFL that its store "
                "holds, so the model or a file that it reads has changed. Undo the change, or run "
                "the study into a new store."
            )
