"""What every built-in likelihood model has: a name, priors and fixed values."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, suggestion
from ccda_dask.models.contract import Data, Fit, is_built_in
from ccda_dask.models.likelihood import LikelihoodModel
from ccda_dask.models.padding import IS_YEAR
from ccda_dask.models.parameters import Parameter, Prior
from ccda_dask.models.surveys import NEXT


@dataclass(frozen=True)
class BuiltIn(LikelihoodModel):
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
    _padded_to: ClassVar[int] = 48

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

    def _year_multiple(self) -> int:
        """Leave a subclass's years alone, since its own equations may not know the padding."""
        return self._padded_to if is_built_in(self) else self.pad_years

    def _with_inputs(self, data: Data) -> Data:
        """Add what a padded program is given, to data that are as the user gave them."""
        if "_prepared" in data:
            return data
        yearly, others = self._derived_inputs(data)
        return {IS_YEAR: np.ones(len(data["catch"])), **data, **yearly, **others}

    def _derived_inputs(self, data: Data) -> tuple[Data, Data]:
        """Return the yearly arrays, and the others, that the equations need besides the data."""
        return {}, {}

    def _inputs(self, data: Data) -> tuple[Data, Data]:
        yearly, others = self._derived_inputs(data)
        if not is_built_in(self):
            own = super()._inputs(data)
            yearly, others = {**own[0], **yearly}, {**own[1], **others}
        given = {name: data[name] for name in ("catch", *self.observations)}
        late = {NEXT: data[NEXT]} if NEXT in data else {}
        return {**given, **yearly}, {**others, **late, "_prepared": np.ones(())}

    def _bound_to(self, data: Data, redrawn: Sequence[str] = ()) -> Any:
        return super()._bound_to(data, [*redrawn, NEXT] if NEXT in data else redrawn)

    def _check_years(self, data: Data) -> None:
        years = data.get("year", np.zeros(0))
        for at in np.flatnonzero(np.diff(years) != 1) if years.dtype.kind in "iuf" else ():
            raise self._error(
                f"needs every year in order, but {years[at + 1]} follows {years[at]}. Sort the "
                "data, and give a catch for each year."
            )

    def _constrained(
        self, declared: dict[str, Parameter], fixed: Mapping[str, float]
    ) -> dict[str, Parameter]:
        """Apply the user's fixed values and priors."""
        priors = {n: each for n, each in (self.priors or {}).items() if n not in self._derived}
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
                raise self._error(
                    f"has a prior on {name!r}, which it does not estimate. Remove one or the other."
                )
            declared[name] = replace(declared[name], prior=prior)
        return declared

    def _with_priors(self, medians: Mapping[str, float]) -> Iterator[tuple[str, Self]]:
        """Yield the model with priors on those of these parameters that are free of any."""
        taken = {**(self.priors or {}), **(self.fixed or {})}
        if new := {
            name: float(f"{each:.2g}") for name, each in medians.items() if name not in taken
        }:
            keys = ", ".join(f"{n} = {{ median = {m:g}, log_sd = 0.5 }}" for n, m in new.items())
            priors = {**(self.priors or {}), **{name: (each, 0.5) for name, each in new.items()}}
            yield f"priors = {{ {keys} }}", replace(self, priors=priors)

    def _remedies(self, data: Data, weak: Sequence[str]) -> Iterator[tuple[str, LikelihoodModel]]:
        declared = self.parameters(data)
        names = (name for name in weak if name not in self._unconstrained)
        yield from self._with_priors({name: np.ravel(declared[name].start)[0] for name in names})

    @abstractmethod
    def predicted_index(self, fit: Fit, data: Data) -> Array:
        """Return the median of each index in every year, on (year, index); NaN if not fitted."""

    def _predicted(self, fit: Fit, data: Data) -> Array:
        """Return `predicted_index`, with a row for any survey after the last catch."""
        return self.predicted_index(fit, data)

    def _expected_index(self, fit: Fit, data: Data) -> tuple[Array, Array]:
        """Return the medians and log-scale sds against which those rows' residuals are taken."""
        predicted = self._predicted(fit, data)
        return predicted, np.full(predicted.shape, np.nan)

    def _notices(self, data: Data) -> list[str]:
        """Word whatever the model does to the times of the indices."""
        return []

    def _with_indices(self, kept: Array, data: Data) -> Self:
        """Return the model for data that have only the ``kept`` indices of these."""
        return self

    def _biomass_course(self, fit: Fit, name: str) -> dict[str, Array]:
        course = {"biomass": fit.quantities[name]}
        if name in fit.standard_errors:
            course["biomass_log_sd"] = fit.standard_errors[name] / course["biomass"]
        return course

    def history(self, fit: Fit, data: Data) -> dict[str, Array]:
        """Return a fit's yearly course, which the store keeps for figures."""
        found = fit.quantities
        biomass = found["biomass_series"]
        return {
            "predicted": self.predicted_index(fit, data),
            **self._biomass_course(fit, "biomass_series"),
            "b_bmsy": biomass / (found["msy"] / found["umsy"]),
            "f_fmsy": data["catch"] / biomass / found["umsy"],
        }

    def for_years(self, years: Array) -> Self:
        """Return the model as it would have been set up with only these years of data."""
        return self
