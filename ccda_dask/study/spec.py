"""The keys of a study file, and errors that point at the one that is wrong."""

import tomllib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args

import tomli_w
from pydantic import Field, ValidationError

from ccda_dask.core.errors import InputError, suggestion
from ccda_dask.core.probabilities import NamedRule
from ccda_dask.core.rules import Redraw
from ccda_dask.readers.stock.keys import DataSpec as DataSpec
from ccda_dask.readers.stock.keys import Names, Spec

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class RunSpec(Spec):
    """``[run]``."""

    replicates: Annotated[int, Field(ge=1)] = 500
    seed: Annotated[int, Field(ge=0)] | None = None
    redraw: Redraw | None = None
    drop_failed: bool = False
    series: Names = []
    timeout: Positive | None = None


class GroupSpec(Spec):
    """Models that share a probability, by their AIC."""

    p: float
    models: Annotated[list[str], Field(min_length=1)]


class AnalysisSpec(Spec):
    """``[analysis]``."""

    quantity: str | None = None
    ra: list[float] | None = None
    p: NamedRule | list[GroupSpec] | None = None
    method: Literal["ccda", "ccma"] | None = None
    target: Literal["base", "mean"] | None = None
    cap: str | None = None
    model_error: float | None = None
    overfished_below: float | None = None
    interim: list[float] | float | None = None


class LabelsSpec(Spec):
    """``[stock]``: words for the report, which change no number."""

    name: str | None = None
    units: str | None = None


class StudySpec(Spec):
    """The whole file. Each model's keys depend on its type, and are checked apart."""

    stock: LabelsSpec = Field(default_factory=LabelsSpec)
    data: DataSpec | None = None
    models: Annotated[list[dict[str, Any]], Field(min_length=1)]
    model_defaults: dict[str, Any] = {}
    run: RunSpec = Field(default_factory=RunSpec)
    analysis: AnalysisSpec = Field(default_factory=AnalysisSpec)


Kind = TypeVar("Kind", bound=Spec)


def _nested(annotation: Any) -> type[Spec] | None:
    if isinstance(annotation, type) and issubclass(annotation, Spec):
        return annotation
    return next(filter(None, map(_nested, get_args(annotation))), None)


def checked(kind: type[Kind], values: Mapping[str, Any], where: str) -> Kind:
    """Validate a table of the study file, or say which key is wrong and what would be right."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the more useful to hear.
        first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        path = [str(part) for part in first["loc"]]
        owner: type[Spec] = kind
        for part in path[:-1]:
            if part in owner.model_fields:
                owner = _nested(owner.model_fields[part].annotation) or owner
        if first["type"] == "extra_forbidden":
            problem = f"unknown key {'.'.join(path)!r}. {suggestion(path[-1], owner.model_fields)}"
        elif first["type"] == "missing":
            problem = f"the key {'.'.join(path)!r} is missing. Add it."
        else:
            types = "float", "str", "int"
            key = ".".join(part for part in path if "[" not in part and part not in types)
            problem = f"{key} = {first['input']!r} is not valid. {first['msg']}."
        raise InputError(f"{where}: {problem}") from error


def labelled(study: str, name: str | None = None, units: str | None = None) -> str:
    """Return a study's text with these under ``[stock]``. An empty one takes the earlier away."""
    given = checked(LabelsSpec, {"name": name, "units": units}, "The stock")
    document = tomllib.loads(study)
    stated = document.pop("stock", {})
    labels = {k: v for k, v in (stated | given.model_dump(exclude_none=True)).items() if v}
    if labels == stated:
        return study
    return tomli_w.dumps({"stock": labels} | document).encode(errors="backslashreplace").decode()
