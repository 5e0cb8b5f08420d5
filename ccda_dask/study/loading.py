"""`load_study`: from a study file to models and data."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ccda_dask.core.arrays import Array
from ccda_dask.core.display import Summary
from ccda_dask.core.errors import InputError, check_known, suggestion
from ccda_dask.core.probabilities import (
    checked_groups,
    checked_model_error,
    checked_probabilities,
    checked_threshold,
)
from ccda_dask.models.bases.built_in import BuiltIn
from ccda_dask.models.bases.likelihood import is_batched
from ccda_dask.models.contract import Ensemble, Model
from ccda_dask.readers.stock.arrays import reading_of
from ccda_dask.readers.stock.sources import Reader
from ccda_dask.readers.tables import files
from ccda_dask.study.by_age import folder_of
from ccda_dask.study.description import description
from ccda_dask.study.model_spec import ModelSpec
from ccda_dask.study.model_types import TYPES
from ccda_dask.study.own_models import with_own_data
from ccda_dask.study.spec import AnalysisSpec, StudySpec, checked
from ccda_dask.study.timing import tell_of_timing, with_averages_timed, with_timing_settled


@dataclass(frozen=True, repr=False)
class Study:
    """Models and their data, ready for `run`. It displays as a short description of both.

    Attributes
    ----------
    models
        A list that also carries ``p`` and the study's text into the store.
    data
        Arrays by name: ``year``, ``catch``, ``index``, and so on.
    p
        The models' probabilities, in their order, or None if the study gives none.
    run
        The defaults under ``[run]``, as arguments of `run`.
    summary
        A line for each column that was read, and one for those that were not.
    """

    models: Ensemble
    data: dict[str, Array]
    p: list[float] | None
    run: dict[str, Any]
    summary: list[str]

    @property
    def analysis(self) -> dict[str, Any]:
        """The defaults under ``[analysis]``, as arguments of `advise`."""
        return tomllib.loads(self.models.study).get("analysis", {})

    def _description(self) -> Summary:
        return description(self.models, self.p, self.summary, self.run, self.analysis)

    def __repr__(self) -> str:
        return self._description().as_text()

    def _repr_html_(self) -> str:
        return self._description().as_html()


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read a study file and its tables. A study file that names code will run that code.

    Returns
    -------
    Study
        The models and their data, for `run`.
    """
    path = Path(path)
    text = files.decoded(path, files.read_bytes(path))
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Put text in straight quotes, and write paths "
            "with / rather than \\."
        ) from error
    try:
        return build(document, path.parent, str(path), text, numbered=True)
    except InputError as error:
        if ", add --" in str(error):
            error.args = (f"{error}\nIn a study file, each flag is a key under [data].",)
        raise


def build(
    document: Mapping[str, Any],
    folder: Path,
    source: str,
    text: str,
    *,
    numbered: bool,
    read: Reader | None = None,
) -> Study:
    """Make the study that ``text`` describes. Errors give its lines if they are ``numbered``."""
    rest, reading = folder_of(document, folder, source)
    spec = checked(StudySpec, rest, source)
    rows = enumerate(text.splitlines(), 1)
    places = [f"{source}, line {n}" for n, line in rows if re.match(r"\s*\[\[\s*models", line)]
    if not numbered or len(places) != len(spec.models):
        places = [f"{source}, model {at + 1}" for at in range(len(spec.models))]
    entries = [
        checked_entry(spec.model_defaults | keys, place)
        for keys, place in zip(spec.models, places, strict=True)
    ]

    of_stocks = [entry.kind for entry in entries if issubclass(entry.kind, BuiltIn)]
    required = bool(of_stocks)
    if spec.data is not None:
        used = [name for entry in entries for name in entry.covariates_used]
        covariates = list(dict.fromkeys([*spec.data.covariates, *used]))
        wanted = spec.data.model_copy(update={"covariates": covariates})
        gaps = required and all(kind.allows_missing_catch for kind in of_stocks)
        reading = reading_of(wanted, folder, required=required, gaps=gaps, read=read)
    elif required and not reading.data:
        raise InputError(f'{source} has no [data] table. Add one, with files = ["..."].')
    data, entries = with_averages_timed(reading.data, entries, reading.averaged)
    data = with_timing_settled(data, entries)

    groups = [_built(entry, folder, data, places[at]) for at, entry in enumerate(entries)]
    seen: dict[str, str] = {}
    for group, place in zip(groups, places, strict=True):
        for model in group:
            if model.name in seen:
                raise InputError(
                    f"{place}: duplicate model name {model.name!r} (also at {seen[model.name]}). "
                    'Give each model its own name = "...".'
                )
            seen[model.name] = place.removeprefix(f"{source}, ")
    p = _probabilities(entries, groups, places, source)
    _check_analysis(spec.analysis, list(seen), source)
    by_name = None if p is None else dict(zip(seen, p, strict=True))
    models = Ensemble([model for group in groups for model in group], by_name, text)
    models.assumptions = [(notice.code, str(notice)) for notice in reading.assumptions]
    tell_of_timing(models, data)
    data, lines_of_models = with_own_data(models, data)
    return Study(models, data, p, spec.run.model_dump(), reading.summary + lines_of_models)


def checked_entry(values: Mapping[str, Any], place: str) -> ModelSpec:
    """Return one ``[[models]]`` table, checked against the keys of its type."""
    kind = values.get("type")
    if not isinstance(kind, str) or kind.lower() not in TYPES:
        problem = "the model has no type" if kind is None else f"{kind!r} is not a type of model"
        raise InputError(f"{place}: {problem}. {suggestion(kind, TYPES)}")
    return checked(TYPES[kind.lower()], {**values, "type": kind.lower()}, place)


def _built(entry: ModelSpec, folder: Path, data: Mapping[str, Array], place: str) -> list[Model]:
    """Make an entry's models, and have each check the data before any cluster is started."""
    try:
        models = entry.build(folder)
        for model in filter(is_batched, models):
            model.parameters(data)  # type: ignore[attr-defined]
    except InputError as error:
        raise InputError(f"{place}: {error}") from error
    return models


def _check_analysis(analysis: AnalysisSpec, names: list[str], source: str) -> None:
    """Refuse now what would otherwise be kept in the store, and refused after every fit."""
    try:
        if isinstance(analysis.p, list):
            grouped = [name for group in analysis.p for name in group.models]
            check_known(grouped, names, "A group of p has the unknown model")
            checked_groups([group.model_dump() for group in analysis.p], names)
        if analysis.model_error is not None:
            checked_model_error(analysis.model_error)
        if analysis.overfished_below is not None:
            checked_threshold(analysis.overfished_below)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def _probabilities(
    entries: list[ModelSpec], groups: list[list[Model]], places: list[str], source: str
) -> list[float] | None:
    if all(entry.p is None for entry in entries):
        return None
    p: list[float] = []
    for entry, group, place in zip(entries, groups, places, strict=True):
        if entry.p is None:
            raise InputError(
                f"{place}: model {group[0].name!r} has no probability p, but others do. "
                "Give p on all the models, or on none."
            )
        shares = entry.p if isinstance(entry.p, list) else [entry.p / len(group)] * len(group)
        if len(shares) != len(group):
            raise InputError(
                f"{place}: p has {len(shares)} probabilities for {len(group)} models. "
                "Give one for each, or one number for them to share."
            )
        p += shares
    try:
        return checked_probabilities(p, [model.name for g in groups for model in g]).tolist()
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
