"""Stock-recruitment models with an absolute index, and the two of the CCMA paper's Example 2."""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.fitting.terms import Normal
from ccda_dask.fitting.xla.libraries import jnp
from ccda_dask.fitting.xla.logarithm import log
from ccda_dask.models.bases.surveys import NEXT
from ccda_dask.models.biomass.stock import StockModel
from ccda_dask.models.contract import Data, Fit, built_in
from ccda_dask.models.terms.parameters import Parameter
from ccda_dask.population.production import beverton_holt_recruits, recruited, ricker_recruits


@dataclass(frozen=True)
class RecruitmentModel(StockModel):
    """``x[t+1] = recruits(x[t]) + (1 - v[t]) (x[t] - C[t])``, with ``v[t] = v + Z[t] d``.

    The one index measures the stock in the units of the catch.
    """

    _mean_unbiased: ClassVar[bool] = False

    @abstractmethod
    def _dynamics(self, parameters: Mapping[str, Any]) -> tuple[Any, Callable[[Any], Any]]:
        """Return the first year's stock, and recruitment as a function of the stock."""

    def _absolute(self, index: Array) -> Array:
        if index.shape[1] != 1:
            raise self._error(
                f"takes one index, which measures the stock in the units of the catch, but it is "
                f"given {index.shape[1]}. Choose one with `indices`."
            )
        return index[np.isfinite(index)]

    def _checked(self, data: Data) -> tuple[Array, Array]:
        checked = super()._checked(data)
        if (latest := self._timings(data).max()) > 0:
            raise self._error(
                f"sees the stock only at the start of a year, but its index is timed at "
                f"{latest:.2f}. Use a production model, or give the index in whole years."
            )
        return checked

    def _stock(self, parameters: Mapping[str, Any], data: Data) -> tuple[Any, Any]:
        """Return the stock in each year of the data, and in the year after."""
        first, recruits = self._dynamics(parameters)

        def step(stock: Any, catch: Any, effect: Any) -> Any:
            following = recruited(stock, catch, recruits(stock), parameters["v"] + effect)
            return following + jnp.where(stock > catch, 0, jnp.nan)

        return self._series(step, first, parameters, data)

    def _log_bias(self, log_sd: Any) -> Any:
        return -(log_sd**2) / 2 if self._mean_unbiased else 0.0

    def _catchabilities(self, fits: Arrays, log_sd: Array) -> Array:
        return np.exp(self._log_bias(log_sd)) * np.ones_like(log_sd)

    def nll(self, parameters: Mapping[str, Any], data: Data) -> Normal:
        """Return the likelihood of the log index."""
        series, last = self._stock(parameters, data)
        series = jnp.append(series, last) if NEXT in data else series
        log_sd = self._log_sd(parameters, data)
        mean = log(series)[:, None] + self._log_bias(log_sd) + jnp.where(last > 0, 0, jnp.nan)
        return Normal(self._log_index(data), mean, log_sd)

    def _median(self, fit: Fit, data: Data) -> Array:
        estimates, log_sd = fit.quantities, self._log_sd(fit.parameters, data)
        series = estimates["biomass_series"]
        if NEXT in data:
            series = np.append(series, estimates.get("biomass", estimates.get("xpro")))
        return series[:, None] * np.exp(self._log_bias(log_sd))


@dataclass(frozen=True)
class _InMsyTerms(RecruitmentModel):
    """The parameters are ``umsy``, ``xmsy``, ``v`` and ``x0``, and errors are median-unbiased."""

    def _dynamics_parameters(self, catch: Array, index: Array) -> dict[str, Parameter]:
        observed = self._absolute(index)
        return {
            "umsy": Parameter(0.3, lower=0, upper=1),
            "v": Parameter(0.2, lower=0, upper=1),
            "x0": Parameter(observed[0], lower=0),
            "xmsy": Parameter(observed.mean(), lower=0),
        }

    def starts(self, data: Data) -> Sequence[Mapping[str, Any]]:
        """Span mortality and the stock at MSY, with an MSY near the mean catch or above it."""
        catch, index = self._checked(data)
        level = np.nanmean(index)
        stocks = [size * level for size in (0.5, 1, 2)]
        return [
            {"v": v, "xmsy": xmsy, "umsy": min(surplus * catch.mean() / xmsy, 0.9)}
            for v, xmsy, surplus in itertools.product((0.05, 0.2, 0.5), stocks, (1, 1.3, 1.7, 2.5))
        ]

    def _dynamics(self, parameters: Mapping[str, Any]) -> tuple[Any, Callable[[Any], Any]]:
        curve = parameters["umsy"], parameters["xmsy"], parameters["v"]
        return parameters["x0"], lambda stock: self._recruits(stock, *curve)

    @abstractmethod
    def _recruits(self, stock: Any, umsy: Any, xmsy: Any, v: Any) -> Any:
        """Return a year's recruits."""

    def quantities(self, parameters: Mapping[str, Any], data: Data) -> Mapping[str, Any]:
        """Return the parameters, and the OFL and stock ``xpro`` of the year after the data."""
        series, stock = self._stock(parameters, data)
        return {
            "ofl": parameters["umsy"] * stock,
            "msy": parameters["umsy"] * parameters["xmsy"],
            **{name: parameters[name] for name in ("umsy", "xmsy", "x0")},
            "natural_mortality": parameters["v"],
            "sigma": jnp.abs(parameters["sigma"][0]),
            "xpro": stock,
            "b_bmsy": stock / parameters["xmsy"],
            "u_umsy": data["catch"][-1] / series[-1] / parameters["umsy"],
            "biomass_series": series,
        }


@built_in
@dataclass(frozen=True)
class BevertonHoltMsy(_InMsyTerms):
    """Recruitment ``a b x / (b + x)``, in terms of ``umsy`` and ``xmsy`` (CCMA, Appendix 2)."""

    name: str = "beverton-holt"

    def _recruits(self, stock: Any, umsy: Any, xmsy: Any, v: Any) -> Any:
        return beverton_holt_recruits(stock, umsy, xmsy, v)


@built_in
@dataclass(frozen=True)
class Ricker(_InMsyTerms):
    """Recruitment ``a x exp(-x / b)``, in terms of ``umsy`` and ``xmsy`` (CCMA, Appendix 2)."""

    name: str = "ricker"

    def _recruits(self, stock: Any, umsy: Any, xmsy: Any, v: Any) -> Any:
        return ricker_recruits(stock, umsy, xmsy, v)
