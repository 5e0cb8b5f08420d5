"""What every built-in likelihood model has: a name, priors and fixed values."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError, suggestion
from ccda_dask.models.bases.likelihood import LikelihoodModel
from ccda_dask.models.bases.surveys import NEXT
from ccda_dask.models.contract import Data, Fit, built_in, promise_of
from ccda_dask.models.engine.padding import IS_YEAR
from ccda_dask.models.terms.parameters import Parameter, Prior
from ccda_dask.models.terms.specification import Inputs, Specification


@dataclass(frozen=True)
class Constrained(LikelihoodModel):
    """A model of a stock's yearly data, whose parameters the user can constrain.

    Attributes
    ----------
    priors
        ``{"median": ..., "log_sd": ...}`` by parameter name.
    fixed
        Values by parameter name.
    """

    name: str
    _: KW_ONLY
    priors: Mapping[str, Any] | None = None
    fixed: Mapping[str, float] | None = None

    # Names that take no constraint, and those whose prior the likelihood itself applies.
    _unconstrained: ClassVar[tuple[str, ...]] = ()
    _derived: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        priors = {}
        for name, given in (self.priors or {}).items():
            try:
                prior = Prior(**given) if isinstance(given, Mapping) else Prior(*given)
                priors[name.lower()] = prior = Prior(*map(float, prior))
            except (TypeError, ValueError):
                prior = Prior(math.nan, math.nan)
            if not all(0 < value < math.inf for value in prior):
                raise self._error(
                    f"has the prior {given!r} on {name!r}. Give a positive median and log_sd."
                )
        object.__setattr__(self, "priors", priors or None)
        fixed = {name.lower(): float(value) for name, value in (self.fixed or {}).items()}
        object.__setattr__(self, "fixed", fixed or None)

    def _error(self, problem: str) -> InputError:
        return InputError(f"Model {self.name!r} {problem}")

    def _held_with_prior(self, name: str) -> InputError:
        remedy = "Remove one or the other."
        return self._error(f"has a prior on {name!r}, which it does not estimate. {remedy}")

    def _check_years(self, data: Data) -> None:
        years = data.get("year", np.zeros(0))
        if years.dtype.kind in "iuf" and (is_gap := np.diff(years) != 1).any():
            at = is_gap.argmax()
            raise self._error(
                f"needs every year in order, but {years[at + 1]} follows {years[at]}. Sort the "
                "data, and give a catch for each year."
            )

    def _constrained(
        self, declared: dict[str, Parameter], fixed: Mapping[str, float]
    ) -> dict[str, Parameter]:
        """Apply the user's fixed values and priors."""
        priors = {n: prior for n, prior in (self.priors or {}).items() if n not in self._derived}
        known = [name for name in declared if name not in self._unconstrained]
        for name in {**priors, **fixed}:
            if name not in known:
                raise self._error(
                    f"has no parameter {name!r} to constrain. {suggestion(name, known)}"
                )
        for name, value in fixed.items():
            start = np.full(np.shape(declared[name].start), value)
            declared[name] = replace(declared[name], start=start, fixed=True)
        for name, prior in priors.items():
            if declared[name].fixed is True:
                raise self._held_with_prior(name)
            declared[name] = replace(declared[name], prior=prior)
        return declared

    def _with_priors(self, medians: Mapping[str, float]) -> Iterator[tuple[str, Self]]:
        """Yield the model with priors on those of these parameters that are free of any."""
        taken = {**(self.priors or {}), **(self.fixed or {})}
        if new := {name: float(f"{medians[name]:.2g}") for name in medians if name not in taken}:
            keys = ", ".join(f"{n} = {{ median = {m:g}, log_sd = 0.5 }}" for n, m in new.items())
            priors = {**(self.priors or {}), **{name: (new[name], 0.5) for name in new}}
            yield f"priors = {{ {keys} }}", replace(self, priors=priors)

    def _remedies(self, data: Data, weak: Sequence[str]) -> Iterator[tuple[str, LikelihoodModel]]:
        declared = self.parameters(data)
        names = (name for name in weak if name not in self._unconstrained)
        yield from self._with_priors({name: np.ravel(declared[name].start)[0] for name in names})

    def for_years(self, years: Array) -> Self:
        """Return the model as it would have been set up with only these years of data."""
        return self


@dataclass(frozen=True)
class BuiltIn(Constrained):
    """Such a model of a catch and of indices, with one value of each in a year."""

    allows_missing_catch: ClassVar[bool] = False
    _padded_to: ClassVar[int] = 48
    quantity_axes: ClassVar[Mapping[str, tuple[str, ...]]] = {"biomass_series": ("year",)}

    @property
    def _is_as_written(self) -> bool:
        """Whether this is not a user's subclass, which may read any data and know no padding."""
        return promise_of(self) is built_in

    @property
    def _year_multiple(self) -> int:
        return self._padded_to if self._is_as_written else self.pad_years

    def specify(self, data: Data) -> Specification:
        """State the model on these data, with its remedies."""
        stated = super().specify(data)
        return replace(
            stated,
            inputs=self._inputs(replace(stated.inputs, pad_years=self._year_multiple), data),
            remedies=partial(self._remedies, data),
            key=self._key(data) if self._is_as_written else None,
        )

    @abstractmethod
    def _key(self, data: Data) -> Any:
        """Return all that the equations depend on, besides their arguments."""

    def _with_inputs(self, data: Data) -> Data:
        """Add what a padded program is given, to data that are as the user gave them."""
        if "_prepared" in data:
            return data
        yearly, others = self._derived_inputs(data)
        return {IS_YEAR: np.ones(len(data["catch"])), **data, **yearly, **others}

    def _derived_inputs(self, data: Data) -> tuple[Data, Data]:
        """Return the yearly arrays, and the others, that the equations need besides the data."""
        return {}, {}

    def _inputs(self, usual: Inputs, data: Data) -> Inputs:
        """Give the equations what they need: in place of the usual, or for a subclass beside it."""
        yearly, others = self._derived_inputs(data)
        if not self._is_as_written:
            yearly, others = {**usual.yearly, **yearly}, {**usual.others, **others}
        given = {name: data[name] for name in ("catch", *self.observations)}
        late = {NEXT: data[NEXT]} if NEXT in data else {}
        others = {**others, **late, "_prepared": np.ones(())}
        return replace(usual, varying=[NEXT], yearly={**given, **yearly}, others=others)

    def predicted_index(self, fit: Fit, data: Data) -> Array:
        """Return the median of each index in every year, on (year, index); NaN if not fitted."""
        return self.index_medians(fit, data)[: len(data["catch"])]

    @abstractmethod
    def index_medians(self, fit: Fit, data: Data) -> Array:
        """Return those medians, with a row for any survey after the last catch."""

    @abstractmethod
    def index_expectations(self, fit: Fit, data: Data) -> tuple[Array, Array]:
        """Return the medians and log-scale sds against which those rows' residuals are taken."""

    def timing_notices(self, data: Data) -> list[str]:
        """Word whatever the model does to the times of the indices."""
        return []

    def for_indices(self, kept: Array, data: Data) -> Self:
        """Return the model for data that have only the ``kept`` indices of these."""
        return self

    def _course(self, fit: Fit, data: Data, series: str, bmsy: Any, f_fmsy: Array) -> Arrays:
        biomass = fit.quantities[series]
        course = {"predicted": self.predicted_index(fit, data), "biomass": biomass}
        if series in fit.standard_errors:
            course["biomass_log_sd"] = fit.standard_errors[series] / biomass
        return course | {"b_bmsy": biomass / bmsy, "f_fmsy": f_fmsy}

    def history(self, fit: Fit, data: Data) -> Arrays:
        """Return a fit's yearly course, which the store keeps for figures."""
        biomass, msy, umsy = (fit.quantities[name] for name in ("biomass_series", "msy", "umsy"))
        return self._course(fit, data, "biomass_series", msy / umsy, data["catch"] / biomass / umsy)
