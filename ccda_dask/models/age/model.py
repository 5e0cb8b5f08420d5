"""The catch-at-age model: its dynamics, and the objective of Martell and Stewart's Table 2."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError, listing
from ccda_dask.fitting.terms import Normal, Penalty
from ccda_dask.fitting.xla.libraries import jax, jnp, stats
from ccda_dask.models.age import compositions
from ccda_dask.models.age.later_samples import observer_of
from ccda_dask.models.age.recruitment_course import recruitment_course
from ccda_dask.models.age.reference_points import reference_points
from ccda_dask.models.age.selectivity import Selectivity
from ccda_dask.models.age.state import assessment_of
from ccda_dask.models.bases.built_in import BuiltIn
from ccda_dask.models.bases.observers import Observer
from ccda_dask.models.bases.surveys import NEXT, by_survey, parted, problem_with, timings
from ccda_dask.models.contract import Data, Fit, built_in
from ccda_dask.models.engine.padding import IS_YEAR, years_to_add
from ccda_dask.models.terms.parameters import Layout, Parameter
from ccda_dask.models.terms.specification import Specification
from ccda_dask.population.ages import aged, baranov, beverton_holt
from ccda_dask.population.assessment import Assessment
from ccda_dask.population.equilibrium import Schedule

COMPOSITIONS = ("fishery_composition", "survey_composition")
# This keeps a first-year cohort that is never sampled identifiable, and hardly moves the others.
_INITIAL_SD = 2.0
_USUAL_PRIORS = {
    "steepness": lambda x: stats.beta.logpdf(x, 3, 2, loc=0.2, scale=0.8),
    "precision": lambda x: stats.gamma.logpdf(x, 14.87, scale=1 / 20),
    "rho": lambda x: stats.beta.logpdf(x, 5.76, 80.34),
}
_AXES = {
    **{f"{name}_series": ("year",) for name in ("spawning_biomass", "recruitment", "index")},
    **{
        f"{name}_at_age": ("age",)
        for name in ("numbers", "selectivity", "weight", "mean_weight", "maturity")
    },
    **{f"{name}_at_age": ("age",) for name in ("process_sd", "unseen_sd", "recent_spawners")},
    **{
        f"_{name}": ("year", "age") for name in ("selectivity", "numbers", "fishing", *COMPOSITIONS)
    },
    "_index_sd": ("year",),
    "_next_index": ("moment",),
}


@built_in
@dataclass(frozen=True)
class CatchAtAge(BuiltIn):
    """One fishery and one survey, with Beverton-Holt recruitment.

    The data need ``year``, ``age``, ``catch`` and one ``index``; and on (year, age) ``weight``,
    ``fishery_composition``, ``survey_composition`` and, for selectivity by length, ``length``.

    Attributes
    ----------
    maturity
        ``{"age50": ..., "sd": ...}`` of a logistic curve.
    selectivity
        The fields of `Selectivity`.
    survey_timing, spawning_timing
        The share of a year's mortality that comes before each. Zero leaves the survey the data's
        own timing, if it has one.
    catch_sd
        The log-scale standard deviation of the catch.
    """

    name: str = "catch-at-age"
    _: KW_ONLY
    maturity: Mapping[str, float]
    selectivity: Any = field(default_factory=Selectivity)
    survey_timing: float = 0.0
    spawning_timing: float = 0.0
    catch_sd: float = 0.0707

    observations = ("catch", "index", *COMPOSITIONS)
    _unconstrained: ClassVar = ("recruits", "initial", "f", "knots")
    _derived: ClassVar = ("q",)
    quantity_axes: ClassVar = _AXES
    # Each year of padding adds parameters, whose Hessian costs their square.
    _padded_to: ClassVar = 12

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.selectivity, Selectivity):
            object.__setattr__(self, "selectivity", Selectivity(**self.selectivity))
        if set(self.maturity) != {"age50", "sd"} or not self.maturity["sd"] > 0:
            raise self._error(f"has maturity = {self.maturity!r}. Give age50 and a positive sd.")
        are_timed = 0 <= self.survey_timing <= 1 and 0 <= self.spawning_timing <= 1
        if not (are_timed and 0 < self.catch_sd < np.inf):
            raise self._error("needs timings from 0 to 1, and a positive catch_sd.")

    def for_years(self, years: Array) -> Self:
        """Drop the blocks that had not begun."""
        starts = [start for start in self.selectivity.starts if start <= years[-1]]
        return replace(self, selectivity=replace(self.selectivity, starts=starts))

    def _check(self, data: Data) -> None:
        needed = ("year", "age", "catch", "index", "weight", *COMPOSITIONS)
        if lacking := [name for name in needed if name not in data]:
            raise self._error(
                f"needs {listing(lacking)}. Give the tables by age under [data.at_age]."
            )
        self._check_years(data)
        shape = data["year"].size, data["age"].size
        for name in ("weight", "length", *COMPOSITIONS):
            if name in data and data[name].shape != shape:
                raise self._error(
                    f"needs {name!r} on (year, age), {shape}, but it is {data[name].shape}."
                )
        index = data["index"]
        if index.shape != shape[:1] or (index > 0).sum() < 3 or (index <= 0).any():
            raise self._error(
                "needs one survey index, with 3 or more positive values. Choose it with "
                "`indices` under [data]."
            )
        if problem := problem_with(data):
            raise self._error(problem)
        if not ((data["catch"] >= 0).all() and data["catch"].any() and (data["weight"] > 0).all()):
            raise self._error("needs a catch of zero or more, and positive weights, in every year.")
        for name in COMPOSITIONS:
            if (data[name] < 0).any() or not ((data[name] > 0).sum(axis=1) > 1).any():
                raise self._error(
                    f"needs {name!r} to have no negative value, and two ages in some year."
                )
        unfished = data["year"][(data["catch"] == 0) & (data[COMPOSITIONS[0]] > 0).any(axis=1)]
        if unfished.size:
            raise self._error(
                f"has a fishery composition in {unfished[0]}, but no catch. Remove that row."
            )
        try:
            self.selectivity.check(data)
        except InputError as error:
            raise InputError(f"Model {self.name!r}: {error}") from error

    def _mature(self, data: Data) -> Array:
        curve = scipy.special.expit((data["age"] - self.maturity["age50"]) / self.maturity["sd"])
        return curve * (data["age"] > 0)

    def _rough(self, data: Data, f: float) -> dict[str, Any]:
        """Return a stock that would give the mean catch, in equilibrium at this F."""
        m = (self.priors or {}).get("m", [3 / data["age"][-1]])[0]
        mature, catch = self._mature(data), data["catch"]
        schedule = Schedule(m, mature, data["weight"].mean(axis=0), mature, 0)
        recruits = catch.mean() / schedule.catch(f, schedule.survivors(f))
        fishing = f * np.maximum(catch / catch.mean(), 1e-3)
        return {
            "m": m,
            "r0": 2 * recruits,
            "recruits": np.full(catch.size, recruits),
            "initial": np.full(mature.size - 1, recruits),
            "f": fishing,
        }

    def parameters(self, data: Data) -> Mapping[str, Parameter]:
        """Declare the parameters. ``initial`` is the recruitment of the first year's older ages."""
        self._check(data)
        declared = {
            name: Parameter(start, lower=0) for name, start in self._rough(data, 0.15).items()
        }
        # Where there is no catch, F is multiplied by zero.
        declared["f"] = replace(declared["f"], fixed=data["catch"] == 0)
        first_sampled = data["age"][(data["survey_composition"] > 0).any(axis=0)][0]
        middle, fixed = float(first_sampled) + 0.5, self.fixed or {}
        declared |= {
            "steepness": Parameter(0.7, lower=0.2, upper=1),
            "precision": Parameter(0.75, lower=0),
            "rho": Parameter(0.07, lower=0, upper=1),
            # When the survey takes every sampled age fully, the data cannot place its curve.
            "survey_50": Parameter(
                middle, lower=0, prior=None if "survey_50" in fixed else (middle, 1)
            ),
            "survey_sd": Parameter(1.0, lower=0, prior=None if "survey_sd" in fixed else (1, 1)),
        }
        return self._constrained(declared | self.selectivity.parameters(data), self.fixed or {})

    def starts(self, data: Data) -> Sequence[Mapping[str, Any]]:
        """Start also from a large stock that is lightly fished, and a small one."""
        return [self._rough(data, f) for f in (0.05, 0.4)]

    def _key(self, data: Data) -> Any:
        return self.selectivity.form == "logistic", data["age"].tolist()

    def specify(self, data: Data) -> Specification:
        """State the model on these data. Some parameters and penalties are padded too."""
        stated, by_year = super().specify(data), ("recruits", "f", "knots", "catch", "recruitment")
        inputs = replace(stated.inputs, compiled_in=["age"], by_year=by_year)
        stated = replace(stated, inputs=inputs, priors=self.priors or {})
        return replace(stated, dynamics="catch-at-age") if self._is_as_written else stated

    def _derived_inputs(self, data: Data) -> tuple[Data, Data]:
        timing, years = timings(data, self.survey_timing)[:, 0], len(data["weight"])
        padded = years + years_to_add(years, self._year_multiple or 1, data)
        yearly, others = self.selectivity.inputs(data, padded)
        stated = (
            np.nan_to_num(by_survey(data, "index_se")[:, 0]) if "index_se" in data else 0 * timing
        )
        # The survey's error and timing by year, and then in any year after the last catch.
        survey, late = np.split(np.stack([stated, timing], axis=1), [years])
        constrained, q = {**(self.priors or {}), **(self.fixed or {})}, (self.priors or {}).get("q")
        return {**yearly, "weight": data["weight"], "_survey": survey}, {
            **others,
            **({"_next_survey": late} if NEXT in data else {}),
            "_mature": self._mature(data),
            "_mean_weight": data["weight"].mean(axis=0),
            "_settings": np.array([self.spawning_timing, self.catch_sd]),
            "_usual_priors": np.array([name not in constrained for name in _USUAL_PRIORS]),
            "_q_prior": np.array([np.log(q.median), q.log_sd] if q else [np.nan, 1]),
        }

    def _state(self, p: Mapping[str, Any], data: Data) -> dict[str, Any]:
        weight, mature, m = data["weight"], data["_mature"], p["m"]
        survey_timing, spawning_timing = data["_survey"][:, 1:], data["_settings"][0]
        steps = np.arange(mature.size)
        unfished = jnp.exp(-m * steps) / jnp.where(steps == steps[-1], 1 - jnp.exp(-m), 1)
        log_selectivity = self.selectivity.logarithm(p, data)
        fishing = jnp.where(data["catch"] > 0, p["f"], 0)[:, None] * jnp.exp(log_selectivity)
        total = m + fishing
        survival = jnp.exp(-total)

        def year(older: Any, inputs: Any) -> tuple[Any, Any]:
            recruits, survival, is_year = inputs
            numbers = jnp.concatenate([recruits[None], older])
            return jnp.where(is_year, aged(numbers, survival)[1:], older), numbers

        yearly = p["recruits"], survival, data[IS_YEAR] > 0
        older, numbers = jax.lax.scan(year, p["initial"] * unfished[1:], yearly)
        spawners = (numbers * jnp.exp(-spawning_timing * total) * (weight * mature)).sum(axis=1)
        b0 = p["r0"] * jnp.exp(-spawning_timing * m) * unfished @ (data["_mean_weight"] * mature)
        available = jax.nn.sigmoid((data["age"] - p["survey_50"]) / p["survey_sd"])
        surveyed = numbers * jnp.exp(-survey_timing * total) * available
        expected = beverton_holt(spawners, p["r0"], b0, p["steepness"])
        coming = jnp.concatenate([expected[-max(int(data["age"][0]), 1)][None], older])
        biomass = (surveyed * weight).sum(axis=1)
        if NEXT in data:  # That year has the last one's mortality and weights.
            left = coming * jnp.exp(-data["_next_survey"][0, 1] * total[-1]) * available
            biomass = jnp.append(biomass, left @ weight[-1])
        return {
            "log_selectivity": log_selectivity,
            "coming": coming,
            "numbers": numbers,
            "fishing": fishing,
            "spawners": spawners,
            "b0": b0,
            "expected_recruits": expected,
            "fishery_composition": baranov(numbers, fishing, total, survival),
            "survey_composition": surveyed,
            "log_biomass": jnp.log(biomass),
        }

    def _fitted(
        self, p: Mapping[str, Any], data: Data, state: Mapping[str, Any]
    ) -> tuple[dict[str, Normal], Any]:
        """Return the normal terms by name, and the conditional estimate of log q."""
        stated, log_index = data["_survey"][:, 0], jnp.log(data["index"])
        if NEXT in data:
            stated = jnp.append(stated, data["_next_survey"][:, 0])
            log_index = jnp.append(log_index, jnp.log(data[NEXT]))
        variance, catch_sd = p["rho"] / p["precision"] + stated**2, data["_settings"][1]
        seen = ~jnp.isnan(log_index)
        ratios = jnp.where(seen, log_index - state["log_biomass"], 0)
        log_q = jnp.sum(ratios / variance) / jnp.sum(seen / variance)
        fished, lag = data["catch"] > 0, int(data["age"][0])
        caught = jnp.where(fished, (state["fishery_composition"] * data["weight"]).sum(axis=1), 1)
        spread, initial = (1 - p["rho"]) / p["precision"], jnp.log(p["initial"])
        # The curve gives mean recruitment, so the median is lower by half the variance.
        expected = jnp.log(state["expected_recruits"][: len(fished) - lag]) - spread / 2
        is_year = data[IS_YEAR][: len(fished) - lag] > 0
        recruits = jnp.where(is_year, jnp.log(p["recruits"][lag:]), jnp.nan)
        log_catch = jnp.where(fished, jnp.log(data["catch"]), jnp.nan)
        return {
            "catch": Normal(log_catch, jnp.log(caught), catch_sd),
            "index": Normal(log_index, log_q + state["log_biomass"], jnp.sqrt(variance)),
            "recruitment": Normal(recruits, expected, jnp.sqrt(spread)),
            "initial": Normal(initial, initial.mean(), _INITIAL_SD),
        }, log_q

    def nll(self, parameters: Mapping[str, Any], data: Data) -> list[Any]:
        """Return the terms of equation T2.11."""
        p, data = parameters, self._with_inputs(data)
        state = self._state(p, data)
        normal, log_q = self._fitted(p, data, state)
        # No replicate redraws the catch as data, so it is a penalty on the fishing mortalities.
        terms: list[Any] = [
            term if name == "index" else Penalty(name, term) for name, term in normal.items()
        ]
        shape = self.selectivity.penalty(state["log_selectivity"], data)
        terms.append(Penalty("selectivity", shape))
        for name in COMPOSITIONS:
            terms.append(compositions.variance_and_nll(state[name], data[name])[1])
        usual = zip(data["_usual_priors"], _USUAL_PRIORS.items(), strict=True)
        for applies, (name, density) in usual:
            terms.append(Penalty(name, jnp.where(applies, -density(p[name]), 0)))
        return [*terms, Penalty("q", Normal(data["_q_prior"][0], log_q, data["_q_prior"][1]))]

    def quantities(self, parameters: Mapping[str, Any], data: Data) -> Mapping[str, Any]:
        """Return the stock's state, and the root mean square of each kind of residual."""
        p, data = parameters, self._with_inputs(data)
        state = self._state(p, data)
        normal, log_q = self._fitted(p, data, state)
        index, index_sd = jnp.exp(log_q + state["log_biomass"]), normal["index"].sd
        years = len(p["f"])
        errors = {
            name: jnp.nanmean((normal[name].observed - normal[name].mean) ** 2)
            for name in ("index", "recruitment")
        }
        for name in COMPOSITIONS:
            errors[name] = compositions.variance_and_nll(state[name], data[name])[0]
        ages = np.arange(data["_mature"].size)
        recruits_sd = jnp.where(ages == 0, normal["recruitment"].sd, 0)
        years_back = jnp.minimum(ages, data[IS_YEAR].sum().astype(int) - 1)
        return {
            **{name: p[name] for name in ("r0", "steepness", "m")},
            "b0": state["b0"],
            "spawning_biomass": state["spawners"][-1],
            "depletion": state["spawners"][-1] / state["b0"],
            "mean_recruitment": p["recruits"] @ data[IS_YEAR] / data[IS_YEAR].sum(),
            "spawning_timing": data["_settings"][0],
            **{f"rmse_{name}": jnp.sqrt(error) for name, error in errors.items()},
            "spawning_biomass_series": state["spawners"],
            "recruitment_series": p["recruits"],
            "index_series": index[:years],
            "numbers_at_age": state["coming"],
            "selectivity_at_age": jnp.exp(state["log_selectivity"][-1]),
            "weight_at_age": data["weight"][-1],
            "mean_weight_at_age": data["_mean_weight"],
            "maturity_at_age": data["_mature"],
            "process_sd_at_age": recruits_sd,
            "unseen_sd_at_age": recruits_sd,
            "recent_spawners_at_age": state["spawners"][::-1][years_back],
            "_selectivity": jnp.exp(state["log_selectivity"]),
            "_q": jnp.exp(log_q),
            "_index_sd": index_sd[:years],
            **({"_next_index": [index[-1], index_sd[-1]]} if NEXT in data else {}),
            **{f"_{name}": state[name] for name in (*COMPOSITIONS, "numbers", "fishing")},
        }

    def derived(self, quantities: Mapping[str, Array]) -> Mapping[str, Array]:
        """Add the reference points and the catch limits."""
        return reference_points(quantities)

    def index_medians(self, fit: Fit, data: Data) -> Array:
        """Return the index's medians, with a row for any survey after the last catch."""
        return self.index_expectations(fit, data)[0]

    def index_expectations(self, fit: Fit, data: Data) -> tuple[Array, Array]:
        """Return the index's medians and log-scale standard deviations in those rows."""
        estimates = fit.quantities
        rows = np.stack([estimates["index_series"], estimates["_index_sd"]], axis=1)
        rows = np.vstack([rows, estimates["_next_index"]]) if NEXT in data else rows
        return rows[:, :1], rows[:, 1:]

    def history(self, fit: Fit, data: Data) -> dict[str, Array]:
        """Return a fit's yearly course. Its reference points are those of the last year."""
        estimates = fit.quantities
        f_fmsy = estimates["_fishing"].mean(axis=1) / estimates["fmsy"]
        course = self._course(fit, data, "spawning_biomass_series", estimates["bmsy"], f_fmsy)
        # The curve gives mean recruitment, so the median is lower by half the variance.
        median = np.exp(-(estimates["process_sd_at_age"][0] ** 2) / 2)
        curve = [estimates[name] for name in ("r0", "b0", "steepness")]
        course |= recruitment_course(
            fit, course["biomass"], lambda spawners: median * beverton_holt(spawners, *curve)
        )
        # A store has one list of fleets, and where there is a catch at age it is of that.
        if "catch_at_age" not in data:
            fits = [
                compositions.fitted(estimates[f"_{name}"], data[name], estimates[f"rmse_{name}"])
                for name in COMPOSITIONS
            ]
            course["predicted_at_age"], course["residual_at_age"] = np.stack(fits, axis=2)
        return course | {"selectivity": estimates["_selectivity"]}

    def assessment(self, fit: Fit, data: Data, stock: str = "stock") -> Assessment:
        """Return a fit in the form that `project` takes."""
        return assessment_of(Layout(self.name, self.parameters(data)), fit, data, stock, self.name)

    def observer(self, fits: Arrays, data: Data) -> Observer:
        """Return what the survey and the samples of ages would see of these fits in a later year.

        The last row of the ``data`` stands for such a year.
        """
        return observer_of(fits, data, timings(data, self.survey_timing)[-1, 0])

    def simulate(self, fit: Fit, data: Data, rng: np.random.Generator) -> Data:
        """Redraw the index and both compositions."""
        estimates, (median, log_sd) = fit.quantities, self.index_expectations(fit, data)
        index = median * np.exp(log_sd * rng.standard_normal(median.shape))
        drawn = parted(np.where(np.isnan(by_survey(data)), np.nan, index), data)
        for name in COMPOSITIONS:
            expected, sd = estimates[f"_{name}"], estimates[f"rmse_{name}"]
            drawn[name] = compositions.redrawn(expected, data[name], sd, rng)
        return drawn
