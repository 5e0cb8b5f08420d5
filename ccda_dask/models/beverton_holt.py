"""The Beverton-Holt production model of Thompson (2019, Appendix B)."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ccda_dask.errors import InputError, listing
from ccda_dask.fitting.terms import Normal
from ccda_dask.models.contract import Array, Data, Fit
from ccda_dask.models.likelihood import LikelihoodModel
from ccda_dask.models.parameters import Parameter
from ccda_dask.models.series import checked_series, redrawn_index


@dataclass(frozen=True)
class BevertonHolt(LikelihoodModel):
    """``x[t+1] = x[t] + a b x[t] / (b + x[t]) - C[t] - v[t] (x[t] - C[t])``.

    Natural mortality is ``v[t] = v + Z[t] d``, with each covariate standardised to mean 0 and
    variance 1, so reference points hold at average conditions. The one index measures the stock
    in the units of the catch, with mean-unbiased lognormal error.

    ``a`` must lie between ``v`` and ``1/v``, so the estimated parameter is its place in that
    range, ``a_position``. Its logit is the paper's conditional logit of ``a``.

    Attributes
    ----------
    covariates
        The names of the covariates that act on natural mortality.
    """

    name: str = "beverton-holt"
    covariates: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if isinstance(self.covariates, str) or len(set(self.covariates)) < len(self.covariates):
            raise InputError(
                f"Model {self.name!r} has covariates = {self.covariates!r}. "
                "Give a list that names each covariate once."
            )
        object.__setattr__(self, "covariates", tuple(self.covariates))

    @classmethod
    def factorial(cls, covariates: Sequence[str], name: str = "bh") -> list["BevertonHolt"]:
        """Return a model for every subset of the covariates: ``bh``, ``bh+z1``, ``bh+z1+z2``, …"""
        return [
            cls("+".join((name, *subset)), subset)
            for size in range(len(covariates) + 1)
            for subset in itertools.combinations(covariates, size)
        ]

    def _slots(self, data: Data) -> list[str]:
        """Name the entries of ``d``: all the study's covariates, so that one program serves."""
        declared = [str(name) for name in data.get("covariate_names", ())]
        return declared + [name for name in self.covariates if name not in declared]

    def _checked_index(self, data: Data) -> Array:
        _, index = checked_series(self.name, data)
        if index.shape[1] != 1:
            raise InputError(
                f"Model {self.name!r} takes one index, which measures the stock itself, but the "
                f"data have {index.shape[1]}. Choose one with `indices` under [data]."
            )
        return index[np.isfinite(index)]

    def parameters(self, data: Data) -> Mapping[str, Parameter]:
        """Declare ``a_position``, ``b``, ``v``, ``x1``, ``sigma`` and the effects ``d``."""
        index = self._checked_index(data)
        slots = self._slots(data)
        for name in slots:
            if name not in data:
                raise InputError(
                    f"Model {self.name!r} uses the covariate {name!r}, but the data have "
                    f"{listing(data)}. Add it to `covariates` under [data]."
                )
            values = data[name]
            if values.shape != data["catch"].shape or not 0 < np.ptp(values) < np.inf:
                raise InputError(
                    f"The covariate {name!r} needs a value in every year, and must vary. "
                    "Fill it in, or leave it out."
                )
        return {
            "a_position": Parameter(0.1, lower=0, upper=1),
            "b": Parameter(index.mean(), lower=0),
            "v": Parameter(0.2, lower=0, upper=1),
            "x1": Parameter(index[0], lower=0),
            "sigma": Parameter(0.2, lower=0),
            "d": Parameter(np.zeros(len(slots)), fixed=[n not in self.covariates for n in slots]),
        }

    def starts(self, data: Data) -> Sequence[Mapping[str, Any]]:
        """Span mortality and resilience, with the stock near equilibrium at the mean catch."""
        level = self._checked_index(data).mean()
        exploitation = min(np.mean(data["catch"]) / level, 0.9)
        starts = []
        for v, resilience, margin in itertools.product(
            (0.05, 0.1, 0.2, 0.35, 0.55), (1.3, 2, 3.5), (1, 1.5)
        ):
            loss = exploitation + v * (1 - exploitation)
            position = min((resilience * loss - v) / (1 / v - v), 0.9)
            a = v + (1 / v - v) * position
            starts.append({"a_position": position, "v": v, "b": margin * level / (a / loss - 1)})
        return starts

    def _stock(self, parameters: Mapping[str, Any], data: Data) -> tuple[Any, Any, Any]:
        """Return the stock in each year of the data and in the year after, and ``a``."""
        v, b = parameters["v"], parameters["b"]
        a = v + (1 / v - v) * parameters["a_position"]
        catches = jnp.asarray(data["catch"], dtype=float)
        covariates = [(data[n] - data[n].mean()) / data[n].std() for n in self._slots(data)]
        effects = list(parameters["d"])

        @jax.checkpoint
        def year(stock: Any, inputs: Any) -> tuple[Any, Any]:
            catch, conditions = inputs
            mortality = v + sum(d * z for d, z in zip(effects, conditions, strict=True))
            following = a * b * stock / (b + stock) + (1 - mortality) * (stock - catch)
            return jnp.where(stock > catch, following, jnp.nan), stock

        last, series = jax.lax.scan(year, parameters["x1"], (catches, covariates))
        return series, last, a

    def nll(self, parameters: Mapping[str, Any], data: Data) -> Normal:
        """Return the likelihood of the log index."""
        series, last, _ = self._stock(parameters, data)
        sigma = parameters["sigma"]
        mean = jnp.log(series) - jnp.where(last > 0, sigma**2 / 2, jnp.nan)
        return Normal(jnp.log(data["index"].ravel()), mean, sigma)

    def quantities(self, parameters: Mapping[str, Any], data: Data) -> Mapping[str, Any]:
        """Return reference points, and the stock's state in the year after the last catch."""
        series, stock, a = self._stock(parameters, data)
        v, b = parameters["v"], parameters["b"]
        umsy = (jnp.sqrt(a * v) - v) / (1 - v)
        bmsy = b * (jnp.sqrt(a / v) - 1)
        return {
            "ofl": umsy * stock,
            "msy": umsy * bmsy,
            "umsy": umsy,
            "bmsy": bmsy,
            "biomass": stock,
            "depletion": stock / (b * (a / v - 1)),
            "natural_mortality": v,
            "biomass_series": series,
        }

    def simulate(self, fit: Fit, data: Data, rng: np.random.Generator) -> Data:
        """Redraw the index around the fitted stock."""
        sigma = fit.parameters["sigma"]
        median = fit.quantities["biomass_series"] * np.exp(-(sigma**2) / 2)
        return redrawn_index(data, median, sigma, rng)
