"""Seeing that each model of a study honours the times of the indices, or says that it does not."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing, warn
from ccda_dask.models.bases.built_in import BuiltIn
from ccda_dask.models.biomass.stock import StockModel
from ccda_dask.models.contract import Model
from ccda_dask.readers.stock.effort import AVERAGE
from ccda_dask.study.model_spec import ModelSpec

_KEYS = ("index_timing", "survey_timing")
_ARRAYS = ("index_timing", "next_index_timing")


def _own(entry: ModelSpec) -> Any:
    return next((getattr(entry, key) for key in _KEYS if key in entry.model_fields_set), None)


def with_averages_timed(
    data: dict[str, Array], entries: list[ModelSpec], averaged: Sequence[str]
) -> tuple[dict[str, Array], list[ModelSpec]]:
    """Move the time of the ``averaged`` indices into the models' keys, if some cannot share it.

    That is a model that sees only the start of a year, or is told to.
    """
    keys = [next((key for key in _KEYS if key in type(e).model_fields), None) for e in entries]
    is_early = [
        (key is None and issubclass(entry.kind, StockModel)) or _own(entry) == 0
        for entry, key in zip(entries, keys, strict=True)
    ]
    if not averaged or not any(is_early) or len(averaged) < len(data["index_names"]):
        return data, entries
    warn(
        "timing",
        f"{listing(averaged)} is an average over the year, but is taken at its start by "
        f"{listing(entry.name or entry.type for entry in compress(entries, is_early))}.",
    )
    timed = [
        entry.model_copy(update={key: AVERAGE}) if key and _own(entry) is None else entry
        for entry, key in zip(entries, keys, strict=True)
    ]
    return {name: array for name, array in data.items() if name not in _ARRAYS}, timed


def with_timing_settled(data: dict[str, Array], entries: Sequence[ModelSpec]) -> dict[str, Array]:
    """Let the models' own timings come before the tables', which go if no model is left to them."""
    owns = [own for own in map(_own, entries) if own is not None]
    if "index_timing" not in data or not owns:
        return data
    if not all(isinstance(own, float) and np.allclose(data["index_timing"], own) for own in owns):
        warn("timing", "A model's own timing of an index is used in place of that in the tables.")
    is_whole = len(owns) == len(entries) and not any(isinstance(own, Mapping) for own in owns)
    if is_whole:
        return {name: array for name, array in data.items() if name not in _ARRAYS}
    for own in owns:
        if 0 in np.ravel(list(own.values()) if isinstance(own, Mapping) else own):
            raise InputError(
                "A timing of 0 cannot replace the tables' own for only some models or indices. "
                "Give every model a timing, or take the times out of the tables."
            )
    return data


def tell_of_timing(models: Sequence[Model], data: Mapping[str, Array]) -> None:
    """Say which times a model moves, and which models may know nothing of them."""
    said = (notice for m in models if isinstance(m, BuiltIn) for notice in m.timing_notices(data))
    for notice in dict.fromkeys(said):
        warn("timing", notice)
    extra = [name for name in ("index_timing", "next_index") if name in data]
    if extra and (others := [model.name for model in models if not isinstance(model, BuiltIn)]):
        warn(
            "timing",
            f"The data have {listing(extra)}: the times of the indices, or a survey after the last "
            f"catch. The models {listing(others)} use that only if their own code does.",
        )
