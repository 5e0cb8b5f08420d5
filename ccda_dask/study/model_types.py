"""The types of model that a study file can name, with the keys of each."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from ccda_dask.core.errors import InputError
from ccda_dask.models.contract import Model
from ccda_dask.study.model_spec import ModelSpec
from ccda_dask.study.own_models import CommandSpec, PythonSpec, Ss3Spec
from ccda_dask.study.spec import Names, Positive, Spec

_MOST_FACTORS = 6


class PriorSpec(Spec):
    """A lognormal prior."""

    median: Positive
    log_sd: Positive


class StockSpec(ModelSpec):
    """The keys that every built-in stock model has."""

    needs_stock: ClassVar[bool] = True

    covariates: Names = []  # noqa: RUF012
    factorial: Names = []  # noqa: RUF012
    indices: Names | None = None
    priors: dict[str, PriorSpec] = {}  # noqa: RUF012
    fixed: dict[str, float] = {}  # noqa: RUF012

    @property
    def covariates_used(self) -> list[str]:
        """The covariates that the data must have for these models."""
        return [*self.covariates, *self.factorial]

    def _members(self, kind: Any) -> list[Model]:
        if len(self.factorial) > _MOST_FACTORS:
            raise InputError(
                f"A factorial of {len(self.factorial)} covariates is {2 ** len(self.factorial)} "
                f"models. Use at most {_MOST_FACTORS}."
            )
        settings = self.model_dump(
            exclude={"type", "name", "p", "factorial", "parameterization"}, exclude_unset=True
        )
        return kind.factorial(self.factorial, name=self.name or self.type, **settings)


class ProductionSpec(StockSpec):
    """Schaefer and Fox."""

    initial: Literal["unfished", "estimated"] = "unfished"
    index_timing: Annotated[float, Field(ge=0, le=1)] | list[float] | dict[str, float] = 0.0

    def build(self, folder: Path) -> list[Model]:
        """Make the models."""
        from ccda_dask.models.biomass import production

        kinds = {"schaefer": production.Schaefer, "fox": production.Fox}
        return self._members(kinds.get(self.type, production.PellaTomlinson))


class PellaTomlinsonSpec(ProductionSpec):
    """Pella-Tomlinson, whose shape is estimated unless given."""

    shape: Positive | None = None


class StateSpaceSpec(StockSpec):
    """The state-space production model."""

    allows_missing_catch: ClassVar[bool] = True

    shape: Positive | None = None
    steps: Annotated[int, Field(ge=1)] | None = None
    start: Literal["catch", "index"] = "catch"
    initial: Literal["unfished", "estimated"] = "estimated"
    index_timing: float | list[float] | dict[str, float] = 0.0
    resilience: str | None = None
    default_priors: Literal["weak", "spict"] = "weak"

    def build(self, folder: Path) -> list[Model]:
        """Make the models."""
        from ccda_dask.models.biomass.state_production import StateSpaceProduction

        return self._members(StateSpaceProduction)


class RickerSpec(StockSpec):
    """The Ricker model of the CCMA paper."""

    def build(self, folder: Path) -> list[Model]:
        """Make the models."""
        from ccda_dask.models.biomass.recruitment import Ricker

        return self._members(Ricker)


class BevertonHoltSpec(StockSpec):
    """The Beverton-Holt model of the CCDA paper, or with ``"msy"`` that of the CCMA paper."""

    parameterization: Literal["slope", "msy"] = "slope"

    def build(self, folder: Path) -> list[Model]:
        """Make the models."""
        from ccda_dask.models.biomass.beverton_holt import BevertonHolt
        from ccda_dask.models.biomass.recruitment import BevertonHoltMsy

        return self._members(BevertonHolt if self.parameterization == "slope" else BevertonHoltMsy)


class MaturitySpec(Spec):
    """A logistic curve over age."""

    age50: float
    sd: Positive


class SelectivitySpec(Spec):
    """The fishery's selectivity. What is left out has the model's default."""

    form: str
    by: Literal["age", "length"] | None = None
    knots: int | None = None
    starts: list[int] | None = None
    year_knots: int | None = None
    curvature: float | None = None
    dome: float | None = None
    change: float | None = None


class CatchAtAgeSpec(ModelSpec):
    """The statistical catch-at-age model."""

    needs_stock: ClassVar[bool] = True

    maturity: MaturitySpec
    selectivity: SelectivitySpec | None = None
    survey_timing: float | None = None
    spawning_timing: float | None = None
    catch_sd: Positive | None = None
    priors: dict[str, PriorSpec] | None = None
    fixed: dict[str, float] | None = None

    def build(self, folder: Path) -> list[Model]:
        """Make the model."""
        from ccda_dask.models.age.model import CatchAtAge

        settings = self.model_dump(exclude={"type", "name", "p"}, exclude_none=True)
        return [CatchAtAge(self.name or self.type, **settings)]


class DistributionSpec(ModelSpec):
    """The lognormal and inverse Gaussian distributions of the CCMA paper."""

    column: str = "x"
    orders: list[float] = [float(order) for order in range(-5, 6)]  # noqa: RUF012

    def build(self, folder: Path) -> list[Model]:
        """Make the model."""
        from ccda_dask.models.distributions import InverseGaussian, Lognormal

        kind = Lognormal if self.type == "lognormal" else InverseGaussian
        return [kind(self.name or self.type, column=self.column, orders=self.orders)]


TYPES: dict[str, type[ModelSpec]] = {
    "schaefer": ProductionSpec,
    "fox": ProductionSpec,
    "pella-tomlinson": PellaTomlinsonSpec,
    "state-space": StateSpaceSpec,
    "beverton-holt": BevertonHoltSpec,
    "ricker": RickerSpec,
    "lognormal": DistributionSpec,
    "inverse-gaussian": DistributionSpec,
    "catch-at-age": CatchAtAgeSpec,
    "python": PythonSpec,
    "command": CommandSpec,
    "ss3": Ss3Spec,
}
