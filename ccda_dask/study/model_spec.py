"""What every ``[[models]]`` table of a study file has."""

from abc import abstractmethod
from pathlib import Path
from typing import Annotated, ClassVar

from pydantic import Field

from ccda_dask.models.contract import Model
from ccda_dask.study.spec import Spec


class ModelSpec(Spec):
    """One ``[[models]]`` table. It may stand for several models, which then share its ``p``."""

    needs_stock: ClassVar[bool] = False
    allows_missing_catch: ClassVar[bool] = False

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
