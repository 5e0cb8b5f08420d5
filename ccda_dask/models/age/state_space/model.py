"""`StateSpaceAge`: its keys, and what it tells the engine."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError, listing, suggestion
from ccda_dask.fitting.xla.libraries import jax, jnp
from ccda_dask.models.age.state_space.assessment import assessment_of
from ccda_dask.models.age.state_space.course import course_of
from ccda_dask.models.age.state_space.curvature import curvature
from ccda_dask.models.age.state_space.density import Density, f_correlations
from ccda_dask.models.age.state_space.later_surveys import observer_of
from ccda_dask.models.age.state_space.outlook import AT_AGE, BASES, Outlook
from ccda_dask.models.age.state_space.starts import parameters_of, rough_stock
from ccda_dask.models.age.state_space.structure import (
    CURVES,
    F_CORRELATIONS,
    RECRUITMENTS,
    Structure,
    observations_of,
    scale_keys,
    structure_of,
)
from ccda_dask.models.bases.built_in import Constrained
from ccda_dask.models.bases.observers import Observer
from ccda_dask.models.contract import Data, Fit, built_in, promise_of
from ccda_dask.models.engine.state_equations import PADDING
from ccda_dask.models.terms.parameters import Parameter
from ccda_dask.models.terms.specification import Inputs, Paths, Specification, Values
from ccda_dask.population.assessment import Assessment

_BY_YEAR_AND_AGE = (
    *("catch_at_age", "catch_weight", "stock_weight", "maturity", "natural_mortality"),
    *("f_before_spawning", "m_before_spawning"),
)
_FEWEST_YEARS = 10
_AXES = {
    **{f"{name}_series": ("year",) for name in ("ssb", "fbar", "recruitment")},
    **dict.fromkeys((*AT_AGE, "_n_variance"), ("age",)),
    **dict.fromkeys(("_numbers", "_fishing"), ("year", "age")),
    **dict.fromkeys(("_log_predicted", "_log_sd"), ("year", "fleet", "age")),
    "_curve": ("term",),
}

Rows = list[list[int]] | None


@built_in
@dataclass(frozen=True)
class StateSpaceAge(Constrained):
    """Numbers and fishing mortality at age as random states, with one fishery and any surveys.

    `read_lowestoft` gives the data, and `read_sam_config` the arguments of SAM's own fit. Each
    argument that ends in ``_keys`` has an entry for every age: equal keys share a parameter, and
    -1 means none. docs/state-space-age.md describes them all.
    """

    name: str = "state-space-age"
    _: KW_ONLY
    ages: list[int] | None = None
    plus_groups: Sequence[bool] = (True,)
    fbar_ages: list[int] | None = None
    m_multiplier: float = 1.0
    f_keys: list[int] | None = None
    f_variance_keys: list[int] | None = None
    f_correlation: str = "ar1"
    n_variance_keys: list[int] | None = None
    recruitment: str = "random-walk"
    recruitment_breaks: Sequence[int] = ()
    catchability_keys: Rows = None
    power_keys: Rows = None
    variance_keys: Rows = None
    correlation_keys: Rows = None
    weights_are_variances: Sequence[bool] = (False,)
    scaled_years: Sequence[int] = ()
    scale_keys: Rows = None
    basis: str = "spr"
    spr: float = 0.35
    selectivity_years: int | list[int] = 5
    biology_years: int | list[int] = 5
    recruitment_years: int | list[int] | None = None
    fmsy: float | None = None
    btrigger: float | None = None
    blim: float | None = None

    observations = ("catch_at_age", "survey_at_age")
    pad_years: ClassVar = 8
    quantity_axes: ClassVar = _AXES

    def __post_init__(self) -> None:
        super().__post_init__()
        choices = {"f_correlation": F_CORRELATIONS, "recruitment": RECRUITMENTS, "basis": BASES}
        for key, known in choices.items():
            if (given := getattr(self, key)) not in known:
                raise self._error(f"has {key} = {given!r}. {suggestion(given, known)}")
        for key in ("m_multiplier", "fmsy", "btrigger", "blim"):
            if (given := getattr(self, key)) is not None and not 0 < given < np.inf:
                raise self._error(f"has {key} = {given}. Give a number above 0.")
        problems = {
            f"has spr = {self.spr}. Give a share between 0 and 1, such as 0.35.": (
                not 0 < self.spr < 1
            ),
            f"has basis = 'fmsy', which needs a curve. Choose a recruitment: {listing(CURVES)}.": (
                self.basis == "fmsy" and self.recruitment not in CURVES
            ),
            "has recruitment_breaks, which need recruitment = 'constant'.": (
                len(self.recruitment_breaks) > 0 and self.recruitment != "constant"
            ),
            "has a blim above its btrigger. Check the two.": (
                (self.blim or 0) > (self.btrigger or np.inf)
            ),
            "has a year twice in scaled_years.": len({*self.scaled_years}) < len(self.scaled_years),
        }
        for problem in (problem for problem, is_so in problems.items() if is_so):
            raise self._error(problem)

    def _check(self, data: Data) -> None:
        others = "year", "age", "survey_at_age", "survey_names", "survey_times", "fleet_ages"
        if lacking := [name for name in (*_BY_YEAR_AND_AGE, *others) if name not in data]:
            raise self._error(
                f'needs {listing(lacking)}. Give a folder of files as lowestoft = "..." under '
                "[data], or read one with read_lowestoft."
            )
        self._check_years(data)
        years, ages, surveys = (data[name].size for name in ("year", "age", "survey_names"))
        shapes = {
            **dict.fromkeys(_BY_YEAR_AND_AGE, (years, ages)),
            "survey_at_age": (years, surveys, ages),
            "observation_weights": (years, surveys + 1, ages),
            "survey_times": (surveys,),
            "fleet_ages": (surveys + 1, 2),
        }
        for name, shape in shapes.items():
            if name in data and data[name].shape != shape:
                raise self._error(f"needs {name!r} in the shape {shape}, not {data[name].shape}.")
        if ages < 3 or (data["catch_at_age"] > 0).any(axis=1).sum() < _FEWEST_YEARS:
            raise self._error(f"needs 3 or more ages, and {_FEWEST_YEARS} or more years of catch.")
        if (observations_of(data) <= 0).any():
            raise self._error("needs observations above zero. Use NaN for any other.")
        for name in _BY_YEAR_AND_AGE[2:]:
            if not (np.isfinite(data[name]) & (data[name] >= 0)).all():
                raise self._error(f"needs a {name} of zero or more, for every year and age.")
        spawning = (data["maturity"] * data["stock_weight"]).any(axis=1)
        for year in data["year"][~spawning][:1]:
            raise self._error(
                f"needs mature fish of some weight in every year, but not so in {year}."
            )

    def structure(self, data: Data) -> Structure:
        """Return the keys, settled for these data."""
        self._check(data)
        return self._named(structure_of, self, data)

    def settled(self, data: Data) -> Self:
        """State the keys that follow the catches, so that fewer years or more leave them alone."""
        structure = self.structure(data)
        ages = data["age"][structure.fbar][[0, -1]].tolist()
        return replace(self, fbar_ages=ages, f_keys=list(structure.f_state))

    def later_inputs(self, data: Data) -> Arrays:
        """Return the row of each array of the biology that the step of a year goes by."""
        return Outlook(self, self.structure(data), data).usual_rows

    def observer(self, fits: Arrays, data: Data) -> Observer:
        """Return what the fleets would see of these fits in a later year."""
        return observer_of(self, fits, data)

    def _named(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except InputError as error:
            raise self._error(str(error)) from error

    def _log_observed(self, structure: Structure, data: Data) -> Array:
        logs = np.log(observations_of(data))
        logs[..., 0, ~structure.is_fished] = np.nan
        return logs

    def _yearly(self, structure: Structure, data: Data) -> Arrays:
        m = self.m_multiplier * data["natural_mortality"]
        mature = data["maturity"] * data["stock_weight"]
        yearly = {
            "log_observed": self._log_observed(structure, data),
            "m": m,
            "spawning": mature * np.exp(-data["m_before_spawning"] * m),
            "f_before_spawning": data["f_before_spawning"],
        }
        if "observation_weights" in data:
            yearly["weights"] = np.nan_to_num(data["observation_weights"])
        if len(self.scaled_years) or self.scale_keys:
            yearly["scale_keys"] = self._named(scale_keys, self, data)
        if self.recruitment == "constant":
            yearly["period"] = np.searchsorted(np.sort(self.recruitment_breaks), data["year"])
        return yearly

    def _yearly_of(self, structure: Structure, data: Data, rows: Data) -> Values:
        return {"log_observed": np.moveaxis(self._log_observed(structure, {**data, **rows}), 0, -1)}

    def parameters(self, data: Data) -> Mapping[str, Parameter]:
        """Declare the parameters, with rough values from the catches' cohorts."""
        structure = self.structure(data)
        self._named(lambda: Outlook(self, structure, data).years)
        yearly = self._yearly(structure, data)
        declared = parameters_of(structure, yearly, rough_stock(structure, yearly))
        return self._constrained(declared, self.fixed or {})

    def starts(self, data: Data) -> Sequence[Mapping[str, Any]]:
        """Start also with more of the noise in the observations, and with more in the stock."""
        declared, names = self.parameters(data), ("variance", "n_variance", "f_variance")
        return [
            {name: np.multiply(declared[name].start, by) for name, by in zip(names, factors)}  # noqa: B905
            for factors in ((2, 0.2, 0.2), (0.3, 1, 2))
        ]

    def nll(self, parameters: Values, data: Data) -> Any:
        """Return no terms, since all of them hold states."""
        return []

    def quantities(self, parameters: Values, data: Data) -> Values:
        """Return the series at any parameters and states. To give more, override `specify`."""
        stated = self.specify(data)
        inputs = {**stated.inputs.yearly, **stated.inputs.others, PADDING: np.zeros(())}
        with jax.enable_x64(True):
            arguments = jax.tree.map(jnp.asarray, (dict(parameters), inputs))
            return jax.tree.map(np.asarray, stated.quantities(*arguments))

    def _estimates(self, density: Density, p: Values, inputs: Data) -> Values:
        structure, states = density.structure, jnp.hstack([p["log_n"], p["log_f"]])
        number = np.arange(len(states)) - inputs[PADDING]
        one_fit = jax.tree.map(
            lambda values: values[..., None],
            (dict(p), {**inputs, "year_number": number, "targets": 0 * states}),
        )
        setting = density.prepare(*one_fit)
        stock = density.stock(setting, states[..., None])
        predicted, fishing = density.predicted(setting, stock)[..., 0], stock.f[..., 0]
        estimates = {
            "ssb_series": jnp.exp(stock.spawners.value[:, 0, 0]),
            "fbar_series": fishing[:, structure.fbar.start : structure.fbar.stop].mean(axis=1),
            "recruitment_series": jnp.exp(p["log_n"][:, 0]),
            "_numbers": jnp.exp(p["log_n"]),
            "_fishing": fishing,
            "_log_predicted": predicted,
            "_log_sd": jnp.broadcast_to(jnp.sqrt(setting["variance"][..., 0]), predicted.shape),
            "_n_variance": setting["variances"][: structure.ages, 0],
        }
        if structure.has_curve:
            ssb = jnp.exp(inputs["log_usual_ssb"])
            estimates["_curve"] = jnp.stack([p["recruits"], p["compensation"], ssb])
        return estimates

    def specify(self, data: Data) -> Specification:
        """State the model on these data."""
        stated, structure = super().specify(data), self.structure(data)
        density, yearly = Density(structure), self._yearly(structure, data)
        rough, outlook = rough_stock(structure, yearly), Outlook(self, structure, data)

        def correlations(p: Values) -> Values:
            return {"log_f": f_correlations(structure, p["f_correlation"])}

        states = Paths(
            guesses={"log_n": rough.log_n, "log_f": rough.log_f},
            yearly_of=partial(self._yearly_of, structure, data),
            correlations=correlations if "f_correlation" in stated.parameters else None,
            prepare=density.prepare,
            joint=density.joint,
            errors=density.errors,
            lags=structure.lags,
            curvature=partial(curvature, density),
        )
        inputs = Inputs(
            observations=["log_observed"],
            pad_years=self.pad_years,
            yearly=yearly,
            others={"log_usual_ssb": np.array(rough.log_ssb)},
        )
        return replace(
            stated,
            states=states,
            inputs=inputs,
            quantities=partial(self._estimates, density),
            derived=outlook,
            remarks=outlook.remarks,
            # The step of a year keeps the oldest fish.
            dynamics="ages" if structure.has_plus_group else "",
            sampler=lambda fit: partial(_drawn, self.error_roots(fit.parameters, data), fit, data),
            key=repr(structure) if promise_of(self) is built_in else None,
        )

    def fitted_data(self, fit: Fit, data: Data) -> Data:
        """Return the observations that are fitted, which leaves out a catch at an age without F."""
        catch = np.where(self.structure(data).is_fished, data["catch_at_age"], np.nan)
        return {"catch_at_age": catch, "survey_at_age": data["survey_at_age"]}

    def error_roots(self, parameters: Values, data: Data) -> Array:
        """Return the Cholesky root of each fleet's correlations, on (fleet, age, age)."""
        keys = self.structure(data).keys("correlation")
        steps = np.append(parameters.get("correlation", []), 0)[keys]
        roots = np.tile(np.eye(keys.shape[1] + 1), (len(keys), 1, 1))
        for age, step in enumerate(steps.T[..., None], 1):
            roots[:, age] = step * roots[:, age - 1] + np.sqrt(1 - step**2) * roots[:, age]
        return roots

    def simulate(self, fit: Fit, data: Data, rng: np.random.Generator) -> Data:
        """Redraw the catches and the surveys around the fit's states."""
        return _drawn(self.error_roots(fit.parameters, data), fit, data, rng)

    def assessment(self, fit: Fit, data: Data, stock: str = "stock") -> Assessment:
        """Return a fit in the form that `project` takes."""
        return assessment_of(Outlook(self, self.structure(data), data), fit, stock)

    def history(self, fit: Fit, data: Data) -> Arrays:
        """Return a fit's yearly course. Its reference points are those of the years to come."""
        return course_of(self, fit, data)


def _drawn(roots: Array, fit: Fit, data: Data, rng: np.random.Generator) -> Data:
    mean, sd = fit.quantities["_log_predicted"], fit.quantities["_log_sd"]
    errors = np.einsum("fab,yfb->yfa", roots, rng.standard_normal(mean.shape))
    drawn = np.where(np.isnan(observations_of(data)), np.nan, np.exp(mean + sd * errors))
    # Another model may fit a catch that this one has no F for.
    catch = np.where(fit.quantities["_fishing"] > 0, drawn[:, 0], data["catch_at_age"])
    return {"catch_at_age": catch, "survey_at_age": drawn[:, 1:]}
