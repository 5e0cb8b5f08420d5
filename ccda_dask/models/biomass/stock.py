"""What the built-in models of catch and indices share: options, checks and observation errors."""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import check_known, listing, suggestion
from ccda_dask.fitting.xla.libraries import jax, jnp
from ccda_dask.fitting.xla.logarithm import log
from ccda_dask.models.bases.built_in import BuiltIn
from ccda_dask.models.bases.likelihood import is_inherited
from ccda_dask.models.bases.observers import Observer, calibrated, of_biomass, parameter
from ccda_dask.models.bases.surveys import NEXT, by_survey, parted, problem_with, timings
from ccda_dask.models.contract import Data, Fit, Sampler
from ccda_dask.models.engine.padding import IS_YEAR
from ccda_dask.models.terms.parameters import Parameter
from ccda_dask.models.terms.specification import Specification, Values

# With fewer, catchability and the stock's trend fit an index exactly, and its variance is zero.
FEWEST_OBSERVATIONS = 3
_LEAST_RESTART_SIGMA = 0.05


def columns_of(data: Data, name: str) -> Any:
    """Return the indices or their errors with shape (year, series), be there one or several."""
    return data[name].reshape(len(data["catch"]), -1)


@dataclass(frozen=True)
class StockModel(BuiltIn):
    """A model of yearly catches, known exactly, and of indices with lognormal error.

    If the data have ``index_se``, an index's log-scale variance in a year is ``se² + sigma²``.
    Otherwise it is ``sigma²``.

    Attributes
    ----------
    covariates
        The covariates that the model uses. Each is standardised to mean 0 and variance 1, so
        reference points hold at average conditions. Their effects are the parameter ``d``.
    indices
        The names of the indices to fit; by default, all. As a pivot, the model redraws any other
        around its observed values, with its stated standard errors (Thompson 2019, Discussion).
    """

    _: KW_ONLY
    covariates: Sequence[str] = ()
    indices: Sequence[str] | None = None

    _unconstrained: ClassVar = ("d",)

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in ("covariates", "indices"):
            names = getattr(self, option)
            if names is None:
                continue
            if isinstance(names, str) or len(set(names)) < len(names):
                raise self._error(f"has {option} = {names!r}. Give a list that names each once.")
            object.__setattr__(self, option, tuple(names))

    @classmethod
    def factorial(cls, factors: Sequence[str], **settings: Any) -> list[Self]:
        """Return a model for every subset of the covariates ``factors``, smallest first.

        With ``name="bh"`` they are called ``bh``, ``bh+z1``, …, ``bh+z1+z2``, and so on.
        """
        plain = cls(**settings)
        return [
            replace(
                plain, name="+".join((plain.name, *added)), covariates=(*plain.covariates, *added)
            )
            for size in range(len(factors) + 1)
            for added in itertools.combinations(factors, size)
        ]

    @abstractmethod
    def _dynamics_parameters(self, catch: Array, index: Array) -> dict[str, Parameter]:
        """Declare all but ``sigma`` and ``d``, given the catch and the fitted indices."""

    def parameters(self, data: Data) -> Mapping[str, Parameter]:
        """Declare the parameters, with the user's priors and fixed values."""
        catch, index = self._checked(data)
        declared = self._dynamics_parameters(catch, index)
        sigma = np.full(index.shape[1], 0.25)
        # Extra variance is often zero. Only sigma's square counts, so without a bound zero is an
        # ordinary optimum, not one that the search slides towards for ever.
        unbounded = "index_se" in data and "sigma" not in (self.priors or {})
        declared["sigma"] = Parameter(sigma) if unbounded else Parameter(sigma, lower=0)
        return self._constrained(declared | self._effects(data), self.fixed or {})

    def _effects(self, data: Data) -> dict[str, Parameter]:
        unused = [name not in self.covariates for name in self._slots(data)]
        return {"d": Parameter(np.zeros(len(unused)), fixed=unused)} if unused else {}

    def _check_form(self, initial: str, shape: float | None) -> None:
        """Check the keys that production models share."""
        if initial not in ("unfished", "estimated"):
            raise self._error(f"has initial = {initial!r}. Use 'unfished' or 'estimated'.")
        if shape is not None and not 0 < shape < np.inf:
            raise self._error(
                f"has shape = {shape}. Give a positive number (2 is Schaefer, 1 is Fox), "
                "or leave it out to estimate it."
            )

    def is_possible(self, quantities: Mapping[str, Array]) -> Any:
        """Refuse an OFL above the biomass, which is a harvest rate above 1."""
        return quantities.get("umsy", 0) <= 1

    def restart(self, fit: Fit) -> Mapping[str, Any]:
        """Start a refit from the base fit, but with extra variance away from the saddle at 0."""
        sigma = np.abs(fit.parameters["sigma"])
        return {**fit.parameters, "sigma": np.where(sigma < 1e-3, _LEAST_RESTART_SIGMA, sigma)}

    def specify(self, data: Data) -> Specification:
        """State the model on these data. Its replicates share their set-up."""
        stated = super().specify(data)
        if not is_inherited(self.simulate, StockModel.simulate):
            return stated
        return replace(stated, sampler=partial(self._sampler, data=data))

    def _key(self, data: Data) -> Any:
        """Leave out the names, and all that the program is given as an input."""
        given = ("name", "covariates", "indices", "fixed", "priors", "initial", "index_timing")
        return [item for item in vars(self).items() if item[0] not in given], self._fitted(data)

    def _derived_inputs(self, data: Data) -> tuple[Data, Data]:
        yearly = {f"_covariate {at}": values for at, values in enumerate(self._standardised(data))}
        if "index_se" not in data:
            return yearly, {}
        errors = parted(self._stated_errors(data), data, "index_se")
        return yearly | {"index_se": errors.pop("index_se")}, errors

    def _own_timing(self) -> Any:
        return 0.0

    def _timings(self, data: Data) -> Array:
        """Return the share of its year at which each fitted index is seen, as `by_survey` would."""
        names, given = self._index_names(data), self._own_timing()
        if isinstance(given, Mapping):
            check_known(given, names, f"Model {self.name!r} has a timing for")
            given = [given.get(name, 0.0) for name in names]
        own = np.asarray(given, dtype=float)
        if own.shape not in ((), (len(names),)) or not ((own >= 0) & (own <= 1)).all():
            raise self._error(
                f"has index_timing = {self._own_timing()}. Give a number from 0 to 1, or one for "
                f"each of the data's {len(names)} indices."
            )
        return timings(data, own)[:, self._fitted(data)]

    def _series(
        self, step: Callable[..., Any], first: Any, parameters: Values, data: Data
    ) -> tuple[Any, Any]:
        """Return the stock in each year of the data, and in the year after.

        ``step(stock, catch, effect)`` gives the next year's, where ``effect`` is the covariates'.
        """
        data, effects = self._with_inputs(data), list(parameters.get("d", ()))

        @jax.checkpoint
        def year(stock: Any, inputs: Any) -> tuple[Any, Any]:
            catch, is_year, conditions = inputs
            effect = sum(d * z for d, z in zip(effects, conditions, strict=True))
            return jnp.where(is_year, step(stock, catch, effect), stock), stock

        covariates = [data[f"_covariate {at}"] for at in range(len(effects))]
        inputs = jnp.asarray(data["catch"], dtype=float), data[IS_YEAR] > 0, covariates
        last, series = jax.lax.scan(year, first, inputs)
        return series, last

    def _slots(self, data: Data) -> list[str]:
        """Name the entries of ``d``: all the study's covariates, so that one program serves."""
        declared = [str(name) for name in data.get("covariate_names", ())]
        return declared + [name for name in self.covariates if name not in declared]

    def _standardised(self, data: Data) -> list[Any]:
        return [(data[name] - data[name].mean()) / data[name].std() for name in self._slots(data)]

    def _index_names(self, data: Data) -> list[str]:
        count = columns_of(data, "index").shape[1]
        return [str(name) for name in data.get("index_names", range(1, count + 1))]

    def _fitted(self, data: Data) -> list[int]:
        """Return the positions of the indices that the model fits."""
        names = self._index_names(data)
        positions = {name.casefold(): at for at, name in enumerate(names)}
        for name in self.indices or ():
            if name.casefold() not in positions:
                raise self._error(
                    f"fits the index {name!r}, which is not in the data. {suggestion(name, names)}"
                )
        chosen = names if self.indices is None else self.indices
        return sorted(names.index(n) if n in names else positions[n.casefold()] for n in chosen)

    def _checked(self, data: Data) -> tuple[Array, Array]:
        """Return the catch and the fitted indices, or say why the model cannot use the data."""
        for name in ("catch", "index", *self._slots(data)):
            if name not in data:
                raise self._error(
                    f"needs {name!r}, but the data have only {listing(data)}. Add it."
                )
        self._check_years(data)
        catch, index = data["catch"], data["index"]
        if catch.ndim != 1 or index.ndim not in (1, 2) or len(index) != len(catch):
            raise self._error(
                f"needs a catch and a row of indices for each year, but their shapes are "
                f"{catch.shape} and {index.shape}. Use NaN for a year without an index."
            )
        known = catch[~np.isnan(catch)] if self.allows_missing_catch else catch
        if not (np.isfinite(known).all() and (known >= 0).all() and known.any()):
            raise self._error("needs a catch of zero or more in every year, and some above zero.")
        if problem := problem_with(data):
            raise self._error(problem)
        for name in self._slots(data):
            if data[name].shape != catch.shape or not 0 < np.ptp(data[name]) < np.inf:
                raise self._error(
                    f"needs the covariate {name!r} to vary, with a value in every year."
                )
        index, fitted = columns_of(data, "index"), self._fitted(data)
        if not fitted:
            raise self._error("fits no index. Name at least one in `indices`.")
        stated, is_seen = self._stated_errors(data), ~np.isnan(by_survey(data))
        for at, name in enumerate(self._index_names(data)):
            seen = ~np.isnan(index[:, at])
            if at in fitted and seen.sum() < FEWEST_OBSERVATIONS:
                raise self._error(
                    f"needs {FEWEST_OBSERVATIONS} or more observations of each index, but "
                    f"{name!r} has {seen.sum()}. Leave it out with `indices` under [data]."
                )
            if at not in fitted and not (stated[is_seen[:, at], at] > 0).all():
                raise self._error(
                    f"does not fit the index {name!r}, and so as a pivot must redraw it from its "
                    "standard errors, but it has none. Give them with `index_se` under [data], "
                    "or leave that index out of the study."
                )
        self._timings(data)
        return catch, index[:, fitted]

    @staticmethod
    def _stated_errors(data: Data) -> Array:
        if "index_se" not in data:
            return np.zeros(by_survey(data).shape)
        errors = by_survey(data, "index_se")
        return errors.__array_namespace__().nan_to_num(errors)

    def _log_index(self, data: Data) -> Any:
        # Without the barrier, XLA takes the logarithms after a transposition, one at a time.
        logs = {n: jax.lax.optimization_barrier(log(data[n])) for n in ("index", NEXT) if n in data}
        columns, fitted = by_survey({**data, **logs}), self._fitted(data)
        return columns if len(fitted) == columns.shape[1] else columns[:, np.array(fitted)]

    def _log_sd(self, parameters: Mapping[str, Any], data: Data) -> Any:
        """Return the fitted indices' log-scale standard deviations, for NumPy or JAX."""
        sigma = parameters["sigma"]
        if "index_se" not in data:
            return sigma
        return (self._stated_errors(data)[:, np.array(self._fitted(data))] ** 2 + sigma**2) ** 0.5

    def fitted_data(self, fit: Fit, data: Data) -> Data:
        """Return the observations that the likelihood covers, so that AIC can be refused."""
        return parted(self._by_index(by_survey(data)[:, self._fitted(data)], data), data)

    @abstractmethod
    def _median(self, fit: Fit, data: Data) -> Array:
        """Return the fitted indices' medians, in the rows of `by_survey`."""

    def index_medians(self, fit: Fit, data: Data) -> Array:
        """Return the indices' medians, with a row for any survey after the last catch."""
        return self._by_index(self._median(fit, data), data)

    def _by_index(self, fitted: Array, data: Data) -> Array:
        """Place values of the fitted indices among all the indices, with NaN for the others."""
        values = np.full(by_survey(data).shape, np.nan)
        values[:, self._fitted(data)] = fitted
        return values

    def index_expectations(self, fit: Fit, data: Data) -> tuple[Array, Array]:
        """Return those medians, and the log-scale standard deviations around them."""
        log_sd = np.abs(self._log_sd(fit.parameters, data))
        return self.index_medians(fit, data), self._by_index(log_sd, data)

    def _catchabilities(self, fits: Arrays, log_sd: Array) -> Array:
        """Return the median of each fitted index over the biomass, on (fit, index)."""
        return fits[parameter("q")]

    def _later_errors(self, fits: Arrays) -> tuple[Array, Array]:
        """Return the indices' log-sds beyond any that are stated, and the catch's."""
        return fits[parameter("sigma")], np.zeros(len(fits["ofl"]))

    def observer(self, fits: Arrays, data: Data) -> Observer:
        """Return what the indices would see of these fits in a later year.

        The last row of the ``data`` stands for such a year.
        """
        fitted, (sigma, catch_sd) = self._fitted(data), self._later_errors(fits)
        (q, log_sd), timing = calibrated(fits, data), 1.0 * timings(data)[-1]
        log_sd[:, fitted] = np.hypot(self._stated_errors(data)[-1, fitted], sigma)
        q[:, fitted] = self._catchabilities(fits, log_sd[:, fitted])
        timing[fitted] = self._timings(data)[-1]
        return partial(of_biomass, q, log_sd, timing, catch_sd)

    def for_indices(self, kept: Array, data: Data) -> Self:
        """Return the model for data that have only the ``kept`` indices of these."""
        names = np.array(self._index_names(data))
        changes: dict[str, Any] = {}
        if self.indices is not None:
            changes["indices"] = [str(names[at]) for at in self._fitted(data) if kept[at]]
        timing = self._own_timing()
        if isinstance(timing, Mapping):
            changes["index_timing"] = {name: timing[name] for name in timing if name in names[kept]}
        elif np.ndim(timing):
            changes["index_timing"] = list(itertools.compress(timing, kept))
        return replace(self, **changes)

    def simulate(self, fit: Fit, data: Data, rng: np.random.Generator) -> Data:
        """Redraw the observations. The same years stay missing."""
        return self._sampler(fit, data)(rng)

    def _sampler(self, fit: Fit, data: Data) -> Sampler:
        """Work out once what all the replicates share."""
        observed, log_sd = by_survey(data), self._log_sd(fit.parameters, data)
        median = self._median(fit, data)
        if self.indices is not None:
            fitted, model_median, model_sd = self._fitted(data), median, log_sd
            median, log_sd = observed.astype(float), self._stated_errors(data)
            median[:, fitted], log_sd[:, fitted] = model_median, model_sd
        median = np.where(np.isnan(observed), np.nan, median)
        return lambda rng: parted(median * np.exp(log_sd * rng.standard_normal(median.shape)), data)
