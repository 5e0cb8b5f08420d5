"""The keys of a study file's ``[data]``, which say how to read a stock's tables."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Names = Annotated[list[str], BeforeValidator(_as_list)]


class Spec(BaseModel):
    """A table of a study file."""

    model_config = ConfigDict(
        protected_namespaces=(), extra="forbid", strict=True, frozen=True, defer_build=True
    )


class AtAgeSpec(Spec):
    """``[data.at_age]``. The weights come first, since they set the ages."""

    weight: str
    length: str | None = None
    fishery_composition: str
    survey_composition: str


class DataSpec(Spec):
    """``[data]``."""

    files: Annotated[Names, Field(min_length=1)]
    year: str | None = None
    catch: str | list[str] | None = None
    indices: Names | None = None
    effort: Names = []
    sum_over: Names = []
    last_year: int | None = None
    index_se: str | list[str] | None = None
    index_error: Literal["log", "cv", "percent", "natural", "bounds"] | None = None
    interval: Annotated[float, Field(gt=0, lt=1)] | None = None
    covariates: Names = []
    columns: Names = []
    where: dict[str, str | int] = {}
    at_age: AtAgeSpec | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
