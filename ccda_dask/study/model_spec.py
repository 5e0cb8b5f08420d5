"""What every ``[[models]]`` table of a study file has."""

from abc import abstractmethod
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import Field

from ccda_dask.models.contract import Model
from ccda_dask.readers.stock.keys import Spec


class ModelSpec(Spec):
    """One ``[[models]]`` table. It may stand for several models, which then share its ``p``."""

    # The class of a built-in model.
    kind: ClassVar[Any] = object

    type: str
    name: Annotated[str, Field(min_length=1)] | None = None
    p: float | list[float] | None = None

    @property
    def covariates_used(self) -> list[str]:
        """The covariates that the data must have for these models."""
        return []

    @abstractmethod
    def build(self, folder: Path) -> list[Model]:
        """Make the models. Paths are relative to ``folder``."""
