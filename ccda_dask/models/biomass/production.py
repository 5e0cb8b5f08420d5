"""Biomass-dynamic models with observation error: Schaefer, Fox and Pella-Tomlinson."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.fitting.terms import Normal
from ccda_dask.fitting.xla.libraries import jnp
from ccda_dask.fitting.xla.logarithm import log
from ccda_dask.models.bases.likelihood import LikelihoodModel
from ccda_dask.models.bases.surveys import NEXT
from ccda_dask.models.biomass.stock import StockModel
from ccda_dask.models.contract import Data, Fit, built_in
from ccda_dask.models.terms.parameters import Parameter
from ccda_dask.models.terms.specification import Estimator, Specification, Values
from ccda_dask.population import production
from ccda_dask.population.dynamics import max_abc_share


@built_in
@dataclass(frozen=True)
class PellaTomlinson(StockModel):
    """``B[t+1] = B[t] + r/(n-1) B[t] (1 - (B[t]/K)^(n-1)) - C[t]``.

    Each index is ``q B`` with median-unbiased lognormal error, and has its own ``q`` and
    ``sigma``. Covariates multiply ``r`` by ``exp(Z[t] d)``. There is no floor under biomass,
    since one can make a false optimum: parameters that empty the stock are impossible.

    Attributes
    ----------
    initial
        Whether the first year's biomass is ``K``, or is ``initial_depletion`` times it.
    index_timing
        When in the year the indices are observed, from 0 (the start) to 1 (the end): one
        number, a list, or by name. Zero leaves an index the data's own timing, if it has one.
    shape
        ``n``, or None to estimate it. Bmsy/K is ``n^(-1/(n-1))``.
    """

    name: str = "pella-tomlinson"
    _: KW_ONLY
    initial: Literal["unfished", "estimated"] = "unfished"
    index_timing: float | Sequence[float] | Mapping[str, float] = 0.0
    shape: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_form(self.initial, self.shape)
        if isinstance(self.index_timing, int | float) and not 0 <= self.index_timing <= 1:
            raise self._error(f"has index_timing = {self.index_timing}. Give a number from 0 to 1.")

    def _own_timing(self) -> Any:
        return self.index_timing

    def _derived_inputs(self, data: Data) -> tuple[Data, Data]:
        (yearly, others), years = super()._derived_inputs(data), len(data["catch"])
        if not (timing := self._timings(data)).any():
            return yearly, others
        return {**yearly, "_timing": timing[:years]}, {**others, "_next_timing": timing[years:]}

    def _dynamics_parameters(self, catch: Array, index: Array) -> dict[str, Parameter]:
        # A stock this large survives the catches with no growth at all.
        k = 2.0 * catch.sum()
        parameters = {
            # From r = 2 an unfished stock oscillates, and chaos can fit any index.
            "r": Parameter(0.2, lower=0, upper=2),
            "k": Parameter(k, lower=0),
            "initial_depletion": Parameter(1.0, lower=0, fixed=self.initial == "unfished"),
            "q": Parameter(np.exp(np.nanmean(np.log(index), axis=0)) / k, lower=0),
        }
        return parameters | ({"n": Parameter(2.0, lower=0)} if self.shape is None else {})

    def starts(self, data: Data) -> Sequence[Mapping[str, Any]]:
        """Span slow to fast growth, and an MSY from near the mean catch to far above it."""
        catch, index = self._checked(data)
        level = np.exp(np.nanmean(np.log(index), axis=0))
        starts = []
        for r, surplus, depletion in itertools.product(
            (0.02, 0.06, 0.15, 0.3, 0.6, 1.0), (0.6, 1, 1.5, 2.5, 6), (1.0, 0.5)
        ):
            k = 4 * surplus * catch.mean() / r
            starts.append({"r": r, "k": k, "initial_depletion": depletion, "q": level / (0.6 * k)})
        return starts

    def _depleted_starts(self, data: Data, estimates: Estimator) -> Sequence[Mapping[str, Any]]:
        """Start just above the smallest K that survives the catches, for slow to fast growth.

        The optimum of a depleted stock lies there, in a valley too narrow for other starts to find.
        """
        catch, index = self._checked(data)
        r = np.linspace(0.1, 1.98, 16)[:, None]
        low, high = np.full(r.shape, catch.max() / 4), np.full(r.shape, 4 * catch.sum())
        for _ in range(48):
            middle = np.sqrt(low * high)
            survives = estimates({"r": r, "k": middle})["biomass"] > 0
            low, high = np.where(survives, low, middle), np.where(survives, middle, high)
        k = high * (1 + np.geomspace(1e-12, 0.3, 48))
        series = estimates({"r": r, "k": k})["biomass_series"]
        ratios = np.ma.masked_invalid(np.log(index / series[..., None]))
        misfit = np.where(np.isnan(series).any(axis=-1), np.inf, ratios.var(axis=2).sum(axis=-1))
        return [
            {
                "r": r[row, 0],
                "k": k[row, at],
                "q": np.exp(ratios[row, at].mean(axis=0).filled(0)),
                "sigma": ratios[row, at].std(axis=0).filled(1) + 1e-3,
            }
            for row, at in enumerate(misfit.argmin(axis=1))
        ]

    def _remedies(self, data: Data, weak: Sequence[str]) -> Iterator[tuple[str, LikelihoodModel]]:
        models = [("", self)]
        if self.initial == "unfished" and "initial_depletion" not in (self.fixed or {}):
            models.append(('initial = "estimated" and ', replace(self, initial="estimated")))
            yield 'initial = "estimated"', models[-1][1]
        usual = {"r": 0.3, "k": 8 * data["catch"].max(), "n": 2.0, "initial_depletion": 0.7}
        for names in ({"r"}, {"r", "k", *weak}):
            for first, model in models:
                for keys, changed in model._with_priors({n: usual[n] for n in usual if n in names}):
                    yield first + keys, changed

    def specify(self, data: Data) -> Specification:
        """State the model on these data, with starts for a depleted stock."""
        stated = replace(super().specify(data), further_starts=partial(self._depleted_starts, data))
        if not self._is_as_written:
            return stated
        # Were the catch not to vary, a truth that redraws it would cost a compilation each trial.
        inputs = replace(stated.inputs, varying=[*stated.inputs.varying, "catch"])
        return replace(stated, inputs=inputs, dynamics="production")

    def _step(self, parameters: Values, biomass: Any, catch: Any, effect: Any = 0.0) -> Any:
        r, n = parameters["r"] * jnp.exp(effect), parameters.get("n", self.shape)
        return production.following(biomass, catch, r, parameters["k"], n, log)

    def _biomass(self, parameters: Values, data: Data) -> tuple[Any, Any]:
        """Return the biomass at the start of each year of the data, and of the year after."""

        def step(*year: Any) -> Any:
            following = self._step(parameters, *year)
            return jnp.where(following > 0, following, jnp.nan)

        first = parameters["k"] * parameters["initial_depletion"]
        return self._series(step, first, parameters, data)

    def _after(self, parameters: Values, series: Any, last: Any, data: Data) -> Any:
        """Return the biomass at the end of the year after the data, at the last harvest rate."""
        return self._step(parameters, last, data["catch"][-1] / series[-1] * last)

    @staticmethod
    def _exposed(series: Any, later: list[Any], data: Data) -> Any:
        """Return the biomass that the indices see, for NumPy or JAX. ``later`` ends the series."""
        xp, rows = series.__array_namespace__(), len(series) + (NEXT in data)
        if "_timing" not in data:
            return (xp.append(series, later[0]) if NEXT in data else series)[:, None]
        levels = xp.append(series, xp.stack(later))[:, None]
        timing = xp.concatenate([data["_timing"], data["_next_timing"]])
        return levels[:rows] + timing * (levels[1 : rows + 1] - levels[:rows])

    def nll(self, parameters: Mapping[str, Any], data: Data) -> Normal:
        """Return the likelihood of the log indices."""
        data = self._with_inputs(data)
        series, last = self._biomass(parameters, data)
        later = [last, self._after(parameters, series, last, data)]
        log_q = jnp.where(last > 0, jnp.log(parameters["q"]), jnp.nan)
        mean = log(self._exposed(series, later, data)) + log_q
        return Normal(self._log_index(data), mean, self._log_sd(parameters, data))

    def quantities(self, parameters: Mapping[str, Any], data: Data) -> Mapping[str, Any]:
        """Return reference points, and the stock's state in the year after the last catch."""
        series, biomass = self._biomass(parameters, data)
        r, k, n = parameters["r"], parameters["k"], parameters.get("n", self.shape)
        umsy, bmsy = r / n, k * production.bmsy_over_k(n, jnp)
        return {
            "ofl": umsy * biomass,
            "max_abc": umsy * max_abc_share(biomass / bmsy, jnp) * biomass,
            "msy": umsy * bmsy,
            "umsy": umsy,
            "bmsy": bmsy,
            "biomass": biomass,
            "depletion": biomass / k,
            "b_bmsy": biomass / bmsy,
            "u_umsy": data["catch"][-1] / series[-1] / umsy,
            "r": r,
            "k": k,
            "biomass_series": series,
            **({"_after": self._after(parameters, series, biomass, data)} if NEXT in data else {}),
        }

    def _median(self, fit: Fit, data: Data) -> Array:
        estimates, data = fit.quantities, self._with_inputs(data)
        later = [estimates["biomass"], estimates.get("_after", np.nan)]
        return self._exposed(estimates["biomass_series"], later, data) * fit.parameters["q"]


@built_in
@dataclass(frozen=True)
class Schaefer(PellaTomlinson):
    """Logistic production, ``r B (1 - B/K)``: the Pella-Tomlinson model with ``n = 2``."""

    name: str = "schaefer"
    shape: float = field(default=2.0, init=False)


@built_in
@dataclass(frozen=True)
class Fox(PellaTomlinson):
    """Gompertz production, ``r B ln(K/B)``: the Pella-Tomlinson model as ``n`` tends to 1."""

    name: str = "fox"
    shape: float = field(default=1.0, init=False)
