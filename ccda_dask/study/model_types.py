"""The types of model that a study file can name. A built-in one's keys are its class's fields."""

from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any, Literal

from pydantic import create_model

from ccda_dask.core.errors import InputError
from ccda_dask.models.age.model import CatchAtAge
from ccda_dask.models.age.selectivity import Selectivity
from ccda_dask.models.age.state_space.model import StateSpaceAge
from ccda_dask.models.biomass.beverton_holt import BevertonHolt
from ccda_dask.models.biomass.production import Fox, PellaTomlinson, Schaefer
from ccda_dask.models.biomass.recruitment import BevertonHoltMsy, Ricker
from ccda_dask.models.biomass.state_production import StateSpaceProduction
from ccda_dask.models.contract import Model
from ccda_dask.models.distributions import InverseGaussian, Lognormal
from ccda_dask.readers.lowestoft.config import read_sam_config
from ccda_dask.readers.stock.keys import Names, Spec
from ccda_dask.study.model_spec import ModelSpec
from ccda_dask.study.own_models import CommandSpec, PythonSpec, Ss3Spec
from ccda_dask.study.spec import Positive

_MOST_FACTORS = 6


class PriorSpec(Spec):
    """A lognormal prior."""

    median: Positive
    log_sd: Positive


class MaturitySpec(Spec):
    """A logistic curve over age."""

    age50: float
    sd: Positive


class BuiltInSpec(ModelSpec):
    """A model of the class ``kind``, which is given the keys that the study sets."""

    def _settings(self) -> dict[str, Any]:
        others = {"type", "name", "p", "factorial", "parameterization", "config"}
        return self.model_dump(exclude=others, exclude_unset=True) | {
            "name": self.name or self.type
        }

    def build(self, folder: Path) -> list[Model]:
        """Make the model."""
        return [self.kind(**self._settings())]


class StockSpec(BuiltInSpec):
    """A model of catches and indices, or one for each subset of the covariates in ``factorial``."""

    covariates: Names = []
    factorial: Names = []
    indices: Names | None = None
    priors: dict[str, PriorSpec] = {}

    @property
    def covariates_used(self) -> list[str]:
        """The covariates that the data must have for these models."""
        return [*self.covariates, *self.factorial]

    def build(self, folder: Path) -> list[Model]:
        """Make the models."""
        if len(self.factorial) > _MOST_FACTORS:
            raise InputError(
                f"A factorial of {len(self.factorial)} covariates is {2 ** len(self.factorial)} "
                f"models. Use at most {_MOST_FACTORS}."
            )
        kind: Any = BevertonHoltMsy if getattr(self, "parameterization", "") == "msy" else self.kind
        return kind.factorial(self.factorial, **self._settings())


class ConfiguredSpec(BuiltInSpec):
    """A model whose keys come from SAM's configuration, except those that the study sets."""

    config: str | None = None
    priors: dict[str, PriorSpec] = {}

    def build(self, folder: Path) -> list[Model]:
        """Make the model."""
        configured = read_sam_config(folder / self.config) if self.config else {}
        return [self.kind(**configured | self._settings())]


def _table(kind: Any, base: Any = StockSpec, **keys: Any) -> Any:
    """Return the table of a class's fields. The ``keys``, and those of ``base``, come first."""
    own: dict[str, Any] = {
        key.name: (key.type, None if key.default is MISSING else key.default)
        for key in fields(kind)
        if key.init and key.name not in base.model_fields
    }
    table: Any = create_model(kind.__name__, __base__=base, **own | keys)
    table.kind = kind
    return table


TYPES: dict[str, type[ModelSpec]] = {
    "schaefer": _table(Schaefer),
    "fox": _table(Fox),
    "pella-tomlinson": _table(PellaTomlinson),
    "state-space": _table(StateSpaceProduction),
    "beverton-holt": _table(BevertonHolt, parameterization=(Literal["slope", "msy"], "slope")),
    "ricker": _table(Ricker),
    "lognormal": _table(Lognormal, BuiltInSpec),
    "inverse-gaussian": _table(InverseGaussian, BuiltInSpec),
    "catch-at-age": _table(
        CatchAtAge,
        BuiltInSpec,
        maturity=(MaturitySpec, ...),
        selectivity=(_table(Selectivity, Spec, form=(str, ...)), None),
        priors=(dict[str, PriorSpec], {}),
    ),
    "state-space-age": _table(StateSpaceAge, ConfiguredSpec),
    "python": PythonSpec,
    "command": CommandSpec,
    "ss3": Ss3Spec,
}
