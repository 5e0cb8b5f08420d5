"""The state-space production model of Pedersen and Berg (2017)."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import suggestion, whole_number
from ccda_dask.fitting.terms import Normal, Penalty
from ccda_dask.fitting.xla.libraries import jax, jnp
from ccda_dask.models.bases.likelihood import LikelihoodModel, is_inherited
from ccda_dask.models.bases.observers import parameter
from ccda_dask.models.bases.state_space import StateSpaceModel
from ccda_dask.models.bases.surveys import NEXT, by_survey
from ccda_dask.models.biomass import state_priors
from ccda_dask.models.biomass.stock import StockModel, columns_of
from ccda_dask.models.contract import Data, Fit, Sampler, built_in
from ccda_dask.models.engine.state_binding import bind_states
from ccda_dask.models.engine.state_equations import PADDING
from ccda_dask.models.terms.parameters import Parameter, Prior
from ccda_dask.models.terms.specification import Inputs, Specification, Values
from ccda_dask.population import production
from ccda_dask.population.dynamics import max_abc_share

# The states are ln(B / K) and ln(F K). Both stay almost still while the search changes K.
_DEPLETION, _FISHING = "log_depletion", "log_f_k"
_FIRST = {_DEPLETION: "initial_depletion", _FISHING: "initial_f"}
_PRIORS = (
    "r", "fmsy", "k", "msy", "n", "q", "sdb", "sdf", "sdc", "sdi", "alpha", "beta", "mean_f_fmsy",
)  # fmt: skip
# The further default priors that a user's prior, or a fixed value, replaces.
_REPLACED = {"r": {"fmsy"}, "k": {"msy", "mean_f_fmsy"}, "q": {"mean_f_fmsy"}}
_FIXED_SD = 1e-3
_MOST_TIMES_K = 10.0
_FEWEST_CATCHES, _FEWEST_INDICES, _MOST_STEPS = 10, 5, 64


def _longer(values: Array, last: float) -> Array:
    return np.concatenate([values, np.full((1, *values.shape[1:]), last)])


def _bmsy_over_k(p: Values) -> Any:
    return production.bmsy_over_k(p["n"], jnp)


def _growth(p: Values) -> tuple[Any, Any]:
    """Return r and MSY, of which one is a parameter."""
    per_r = p["k"] * _bmsy_over_k(p) / p["n"]
    return (p["r"], p["r"] * per_r) if "r" in p else (p["msy"] / per_r, p["msy"])


def _mean_f_fmsy(q: Any, fmsy: Any, data: Data) -> Any:
    """Return the geometric mean of the catch over the index's biomass, over Fmsy."""
    rates = data["catch"][:, None] - data["index"]
    logs = jnp.where(jnp.isnan(rates), 0, jnp.nan_to_num(rates) + jnp.log(q / fmsy))
    return jnp.exp(logs.sum() / jnp.maximum((~jnp.isnan(rates)).sum(), 1))


@built_in
@dataclass(frozen=True)
class StateSpaceProduction(StockModel, StateSpaceModel):
    """Pella-Tomlinson production with process error, and a random walk in fishing mortality.

    Catches and indices have lognormal error, and either may be missing.

    Attributes
    ----------
    shape
        ``n``, or None to estimate it.
    steps
        The steps in a year: by default 4, or 16 with spict's priors.
    start
        Whether the model starts with the first catch, or the first index. Over a long time without
        an index the states can have several optima, and the Laplace approximation then fails.
    initial
        Whether the first biomass has the prior ``initial_depletion``, or is ``K``.
    index_timing
        When in the year the indices are observed, from 0 to 1: one number, a list, or by name.
        Zero leaves an index the data's own timing, if it has one.
    resilience
        ``"very low"``, ``"low"``, ``"medium"`` or ``"high"``, which sets the prior on Fmsy.
    fished
        ``"hard"``, ``"moderate"`` or ``"light"``, which sets the priors on MSY and on the mean F.
        The weak priors are otherwise those of a stock that has been fished hard.
    use_early_catches
        With ``start = "index"``, take ``initial`` and its prior for the year of the first catch,
        and carry them through the catches that are not fitted.
    default_priors
        ``"weak"`` or ``"spict"``. ``priors`` and ``fixed`` override them.
    """

    name: str = "state-space"
    _: KW_ONLY
    shape: float | None = None
    steps: int = 0
    start: Literal["catch", "index"] = "catch"
    initial: Literal["unfished", "estimated"] = "estimated"
    index_timing: float | Sequence[float] | Mapping[str, float] = 0.0
    resilience: str | None = None
    default_priors: Literal["weak", "spict"] = "weak"
    fished: str | None = None
    use_early_catches: bool = False

    observations = ("catch", "index")
    pad_years: ClassVar = 24
    _padded_to: ClassVar = pad_years
    _derived: ClassVar = (*_PRIORS, *_FIRST.values())
    allows_missing_catch: ClassVar = True
    quantity_axes: ClassVar = {"biomass_series": ("year",), "f_series": ("year",)}

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_form(self.initial, self.shape)
        if self.default_priors not in ("weak", "spict"):
            raise self._error(
                f"has default_priors = {self.default_priors!r}. Use 'weak' or 'spict'."
            )
        if self.start not in ("catch", "index"):
            raise self._error(f"has start = {self.start!r}. Use 'catch' or 'index'.")
        usual_steps = 16 if self.default_priors == "spict" else 4
        steps = whole_number("steps", self.steps or usual_steps, 1)
        if steps > _MOST_STEPS:
            raise self._error(f"has {steps} steps in a year. Use at most {_MOST_STEPS}.")
        object.__setattr__(self, "steps", steps)
        for key, levels in ("resilience", state_priors.RESILIENCE), ("fished", state_priors.FISHED):
            if (level := getattr(self, key)) is not None:
                if (named := state_priors.level_named(level, levels)) is None:
                    raise self._error(f"has {key} = {level!r}. {suggestion(level, levels)}")
                object.__setattr__(self, key, named)
        for key in ("priors", "fixed"):
            given = {"sdi" if n == "sigma" else n: v for n, v in (getattr(self, key) or {}).items()}
            object.__setattr__(self, key, given or None)
        for name in self.priors or {}:
            if name not in self._derived:
                choices = suggestion(name, self._derived)
                raise self._error(f"has no {name!r} to constrain. {choices}")
            if name in self._held():
                raise self._held_with_prior(name)
        for name, value in self._held().items():
            if not 0 < value < np.inf:
                raise self._error(f"has {name} fixed at {value}. Give a positive number.")

    def _held(self) -> dict[str, float]:
        held = {} if self.shape is None else {"n": self.shape}
        held |= {"initial_depletion": 1.0} if self.initial == "unfished" else {}
        return held | dict(self.fixed or {})

    def _lognormal_priors(self, data: Data) -> dict[str, Prior]:
        """Return the user's priors, and the defaults that they and the fixed values leave."""
        defaults = weak = state_priors.weak(data["catch"], self.resilience, self.fished)
        taken = {*self._held(), *(self.priors or {})}
        if self.default_priors == "spict":
            told = ["fmsy"] * bool(self.resilience) + ["msy", "mean_f_fmsy"] * bool(self.fished)
            defaults = state_priors.SPICT | {name: weak[name] for name in told}
        taken = taken.union(*(_REPLACED.get(name, ()) for name in taken))
        priors = {n: defaults[n] for n in defaults if n not in taken} | dict(self.priors or {})
        if self.use_early_catches and (years := self._skipped(data)):
            held = {name: Prior(value, _FIXED_SD) for name, value in self._held().items()}
            stated = weak | dict(self.priors or {}) | held
            priors["initial_depletion"] = state_priors.depletion_after(data["catch"], years, stated)
        return priors

    def _inputs(self, usual: Inputs, data: Data) -> Inputs:
        """Give the priors as inputs, so that one program serves whatever they are."""
        held = {n: Prior(v, _FIXED_SD) for n, v in self._held().items() if n in _FIRST.values()}
        priors = held | self._lognormal_priors(data)
        constants: dict[str, float] = {}
        for name in self._derived:
            median, sd = priors.get(name, (1.0, 0.0))
            constants |= {f"{name} mean": float(np.log(median)), f"{name} sd": sd}
        return replace(usual, others=constants)

    def specify(self, data: Data) -> Specification:
        """State the model on these data, with the priors that its likelihood applies."""
        stated = super().specify(data)
        assert stated.states is not None
        return replace(
            stated,
            states=replace(stated.states, skipped=self._skipped(data), first_names=_FIRST),
            priors=self._lognormal_priors(data),
            dynamics="production" if self._is_as_written else "",
        )

    def _skipped(self, data: Data) -> int:
        if self.start == "catch":
            return 0
        is_seen = ~np.isnan(columns_of(data, "index")[:, self._fitted(data)]).all(axis=1)
        return int(min(is_seen.argmax(), np.flatnonzero(data["catch"] > 0)[-_FEWEST_CATCHES]))

    def _key(self, data: Data) -> Any:
        return self.steps

    def _own_timing(self) -> Any:
        return self.index_timing

    def _nearest_steps(self, data: Data) -> Array:
        """Return the step of its year nearest to each observation of the fitted indices.

        An index that is always at the year's end is at the next one's first step. Any other
        stays within its year, since a year has room for one value.
        """
        nearest = np.floor(self._timings(data) * self.steps + 0.5).astype(int)
        is_late = (nearest == self.steps).all(axis=0) & (NEXT not in data)
        return np.minimum(nearest, self.steps - 1 + is_late)

    def timing_notices(self, data: Data) -> list[str]:
        """Say how far each index is moved to reach a step."""
        fitted = self._fitted(data)
        moves = abs(self._nearest_steps(data) / self.steps - self._timings(data))
        moves = np.where(np.isnan(by_survey(data)[:, fitted]), 0, moves).max(axis=0)
        return [
            f"A state-space model of {self.steps} steps in a year moves "
            f"{self._index_names(data)[at]!r} to the nearest step, by up to {move:.2f} of a year. "
            "To move it less, raise `steps`."
            for at, move in zip(fitted, moves, strict=True)
            if move > 0.005
        ]

    def _checked(self, data: Data) -> tuple[Array, Array]:
        catch, index = super()._checked(data)
        counts = int((catch > 0).sum()), int((~np.isnan(index)).any(axis=1).sum())
        if counts[0] < _FEWEST_CATCHES or counts[1] < _FEWEST_INDICES:
            raise self._error(
                f"has too few observations: {counts[0]} years with a catch above zero and "
                f"{counts[1]} with an index, where it needs {_FEWEST_CATCHES} and "
                f"{_FEWEST_INDICES}. Add years, or use a method for data-poor stocks."
            )
        for at, values in zip(self._fitted(data), index.T, strict=True):
            if np.nanmax(values) <= np.nanmin(values) * (1 + 1e-9):
                raise self._error(
                    f"cannot use the index {self._index_names(data)[at]!r}, which is constant and "
                    "so says nothing of the stock. Check that column, or leave it out."
                )
        return catch, index

    def _dynamics_parameters(self, catch: Array, index: Array) -> dict[str, Parameter]:
        starts = self._guess(catch, index, 0.4, 0.75, 0.8) | {"n": 2.0, "sdb": 0.1, "sdf": 0.3}
        starts |= {"sdc": 0.1, "sdi": np.full(index.shape[1], 0.2)}
        return {name: Parameter(start, lower=0) for name, start in starts.items()}

    def _guess(
        self, catch: Array, index: Array, r: float, share: float, peak: float
    ) -> dict[str, Any]:
        """Start from r, MSY as a share of the peak catch, and the depletion at the peak index."""
        msy = share * state_priors.peak_catch(catch)
        k = self._held().get("k", 4 * msy / self._held().get("r", r))
        growth = {"r": r} if "r" in self._held() else {"msy": msy}
        return growth | {"k": k, "q": np.nanmax(index, axis=0) / (peak * k)}

    def parameters(self, data: Data) -> Mapping[str, Parameter]:
        """Declare the parameters, with the user's fixed values."""
        declared = self._dynamics_parameters(*self._checked(data)) | self._effects(data)
        held = {n: value for n, value in self._held().items() if n not in _FIRST.values()}
        return self._constrained(declared, held)

    def starts(self, data: Data) -> Sequence[Mapping[str, Any]]:
        """Span slow to fast growth, hard to light fishing, and smooth to rough biomass."""
        catch, index = self._checked(data)
        levels = (0.6, 0.5), (0.8, 0.9), (2, 1)
        grid = itertools.product((0.15, 0.4, 0.9), levels, (0.03, 0.1, 0.25))
        return [self._guess(catch, index, r, *level) | {"sdb": sdb} for r, level, sdb in grid]

    def restart(self, fit: Fit) -> Mapping[str, Any]:
        """Start a refit from the base fit."""
        return fit.parameters

    def _remedies(self, data: Data, weak: Sequence[str]) -> Iterator[tuple[str, LikelihoodModel]]:
        if self.default_priors == "spict":
            yield 'default_priors = "weak"', replace(self, default_priors="weak")
        if self._skipped(data) < (later := replace(self, start="index"))._skipped(data):
            yield 'start = "index"', later

    def states(self, data: Data) -> Values:
        """Guess that the biomass follows the indices, and that the catches are exact."""
        catch, index = self._checked(data)
        level = np.ma.masked_invalid(np.log(0.8 * index / np.nanmax(index, axis=0))).mean(axis=1)
        years, seen = np.arange(len(catch) + 1), np.flatnonzero(~np.ma.getmaskarray(level))
        depletion = np.interp(years, seen, level[seen])
        caught = np.interp(years, np.flatnonzero(catch > 0), np.log(catch[catch > 0]))
        first = self._skipped(data)
        return {_DEPLETION: depletion[first:], _FISHING: (caught - depletion)[first:]}

    def _timed(self, values: Array, last: float, data: Data) -> Array:
        """Put the fitted columns of `by_survey`'s values in the years of their steps."""
        values = values[:, self._fitted(data)]
        values = values if NEXT in data else _longer(values, last)
        is_next = self._nearest_steps(data)[0] == self.steps
        values[:, is_next] = np.roll(values[:, is_next], 1, axis=0)
        return values

    def _observed(self, catch: Array, index: Array, data: Data) -> Values:
        # spict takes a catch of zero for a missing one.
        is_closed = (catch == 0) & (self.default_priors != "spict")
        return {
            "catch": _longer(np.log(np.where(catch > 0, catch, np.nan)), np.nan),
            "open": _longer(1.0 - is_closed, 1),
            "index": np.log(self._timed(index, np.nan, data)),
        }

    def yearly(self, data: Data) -> Values:
        """Return the log observations and their settings, with the year after the last catch."""
        catch, first = data["catch"], self._skipped(data)
        steps = self._nearest_steps(data) % self.steps
        arrays = {
            **self._observed(catch, by_survey(data), data),
            "index_se": self._timed(self._stated_errors(data), 0, data),
            "timing": np.vstack([steps, steps[-1:]])[: len(catch) + 1],
            "covariates": _longer(np.reshape(self._standardised(data), (-1, len(catch))).T, 0),
        }
        return {name: array[first:] for name, array in arrays.items()}

    def _yearly_of(self, data: Data, rows: Data) -> Values:
        is_usual = is_inherited(self.yearly, StateSpaceProduction.yearly)
        if not is_usual or rows.keys() != {"catch", "index"} | data.keys() & {NEXT}:
            return super()._yearly_of(data, rows)
        catch, first = rows["catch"].T, self._skipped(data)
        index = np.moveaxis(rows["index"], 0, -1).reshape(len(catch), -1, catch.shape[1])
        index = np.concatenate([index, rows[NEXT].T[None]]) if NEXT in data else index
        return {name: array[first:] for name, array in self._observed(catch, index, data).items()}

    def first(self, parameters: Values, now: Data) -> Any:
        """Return the priors on the first depletion and the first fishing mortality."""
        return {
            _DEPLETION: (now["initial_depletion mean"], now["initial_depletion sd"]),
            _FISHING: (now["initial_f mean"] + jnp.log(parameters["k"]), now["initial_f sd"]),
        }

    def _following(self, p: Values, r: Any, depletion: Any, f: Any) -> Any:
        return production.following_log(depletion, f, r, p["n"], p["sdb"], self.steps)

    def transition(self, parameters: Values, state: Values, now: Data) -> Any:
        """Take an Euler step in log biomass, and a random one in log F."""
        p, root = parameters, self.steps**-0.5
        r = _growth(p)[0] * (jnp.exp((p["d"] * now["covariates"]).sum()) if "d" in p else 1)
        f = jnp.exp(state[_FISHING]) * (now["open"] / p["k"])
        return {
            _DEPLETION: (self._following(p, r, state[_DEPLETION], f), p["sdb"] * root),
            _FISHING: (state[_FISHING], p["sdf"] * root),
        }

    def observe(self, parameters: Values, state: Values, now: Data) -> Normal:
        """Return the likelihood of the indices that fall on this step."""
        p, seen = parameters, jnp.where(now["timing"] == now["step"], now["index"], jnp.nan)
        sd = jnp.sqrt(now["index_se"] ** 2 + p["sdi"] ** 2)
        return Normal(seen, jnp.log(p["q"] * p["k"]) + state[_DEPLETION], sd)

    def flows(self, parameters: Values, state: Values, now: Data) -> Values:
        """Return the step's catch."""
        return {"catch": jnp.exp(state[_DEPLETION] + state[_FISHING]) / self.steps}

    def observe_totals(self, parameters: Values, totals: Values, now: Data) -> Normal:
        """Return the likelihood of the year's catch."""
        return Normal(now["catch"], jnp.log(totals["catch"]), parameters["sdc"])

    def nll(self, parameters: Values, data: Data) -> list[Penalty]:
        """Return the priors. One whose sd is zero stands for none, and adds nothing."""
        p, (r, msy) = parameters, _growth(parameters)
        values = {**p, "r": r, "msy": msy, "fmsy": r / p["n"]}
        values |= {"alpha": p["sdi"] / p["sdb"], "beta": p["sdc"] / p["sdf"]}
        values["mean_f_fmsy"] = _mean_f_fmsy(p["q"], values["fmsy"], data)
        terms = []
        for name in _PRIORS:
            mean, sd = data[f"{name} mean"], data[f"{name} sd"]
            term = Normal(jnp.where(sd > 0, mean, jnp.nan), jnp.log(values[name]), sd)
            terms.append(Penalty(name, term))
        return terms

    def quantities(self, parameters: Values, data: Data) -> Values:
        """Return reference points, and the stock's state in the year after the last catch."""
        p, (r, msy) = parameters, _growth(parameters)
        fmsy, bmsy = r / p["n"], p["k"] * _bmsy_over_k(p)
        depletion, fishing = (p[name].reshape(-1, self.steps) for name in (_DEPLETION, _FISHING))
        biomass, f = p["k"] * jnp.exp(depletion[:, 0]), jnp.exp(fishing).mean(axis=1) / p["k"]
        f = (f * data["open"])[:-1]
        rates = jnp.stack([fmsy, fmsy * max_abc_share(biomass[-1] / bmsy, jnp)])
        _, ahead = jax.lax.scan(
            lambda now, _: (self._following(p, r, now, rates), now),
            jnp.full(2, depletion[-1, 0]),
            length=self.steps,
        )
        ofl, max_abc = rates * p["k"] * jnp.exp(ahead).mean(axis=0)
        return {
            "ofl": ofl,
            "max_abc": max_abc,
            "msy": msy,
            "fmsy": fmsy,
            "bmsy": bmsy,
            "biomass": biomass[-1],
            "depletion": biomass[-1] / p["k"],
            "b_bmsy": biomass[-1] / bmsy,
            "f_fmsy": f[-1] / fmsy,
            "r": r,
            **{name: p[name] for name in ("k", "n", "sdb", "sdf", "sdc")},
            "initial_depletion": jnp.exp(depletion[data[PADDING].astype(int), 0]),
            "mean_f_fmsy": _mean_f_fmsy(p["q"], fmsy, data),
            "biomass_series": biomass[:-1],
            "f_series": f,
        }

    def is_possible(self, quantities: Mapping[str, Array]) -> Any:
        """Refuse an OFL above the biomass, and a first biomass of many times K.

        Under vague priors a search can reach a stock with no growth, whose K then means nothing.
        """
        is_bounded = quantities.get("initial_depletion", 0) <= _MOST_TIMES_K
        return (quantities["ofl"] <= quantities["biomass"]) & is_bounded

    def _log_sd(self, p: Values, data: Data) -> Any:
        return np.hypot(self._stated_errors(data)[:, self._fitted(data)], p["sdi"])

    def _later_errors(self, fits: Arrays) -> tuple[Array, Array]:
        return fits[parameter("sdi")], fits[parameter("sdc")]

    def _path(self, fit: Fit, data: Data, name: str) -> Array:
        """Return a state at every step from the data's first year, with NaN before it starts."""
        return np.append(np.full(self.steps * self._skipped(data), np.nan), fit.states[name])

    def _moments(self, fit: Fit, data: Data, steps: Array, *, ahead: bool = False) -> Any:
        return bind_states(self.specify(data)).moments(fit, _DEPLETION, steps, ahead=ahead)

    def _median(self, fit: Fit, data: Data) -> Array:
        nearest = self._nearest_steps(data)
        steps = self.steps * np.arange(len(nearest))[:, None] + nearest
        depletion = np.exp(self._path(fit, data, _DEPLETION)[steps])
        return fit.parameters["q"] * fit.parameters["k"] * depletion

    def _sampler(self, fit: Fit, data: Data) -> Sampler:
        """Redraw the indices and the catches. A catch that is not fitted stays as it is."""
        indices, observed = super()._sampler(fit, data), data["catch"]
        rates = np.exp(self._path(fit, data, _DEPLETION) + self._path(fit, data, _FISHING))
        median = rates.reshape(-1, self.steps)[:-1].mean(axis=1)

        def draw(rng: np.random.Generator) -> Data:
            drawn = indices(rng)
            catch = median * np.exp(fit.parameters["sdc"] * rng.standard_normal(observed.size))
            return {**drawn, "catch": np.where((observed > 0) & (catch > 0), catch, observed)}

        return draw

    def fitted_data(self, fit: Fit, data: Data) -> Data:
        """Return the observations that the likelihood covers, so that AIC can be refused."""
        is_fitted = (data["catch"] > 0) & (np.arange(len(data["catch"])) >= self._skipped(data))
        catch = np.where(is_fitted, data["catch"], np.nan)
        return {**super().fitted_data(fit, data), "catch": catch}

    def index_expectations(self, fit: Fit, data: Data) -> tuple[Array, Array]:
        """Predict each year's indices from the catches and indices of the years before it."""
        first = self._skipped(data)
        nearest = self._nearest_steps(data)[first:]
        steps = self.steps * np.arange(len(nearest))[:, None] + nearest
        wanted, lane = np.unique(steps, return_inverse=True)
        mean, variance = (
            np.vstack([np.full((first, steps.shape[1]), np.nan), moment[lane.reshape(steps.shape)]])
            for moment in self._moments(fit, data, wanted, ahead=True)
        )
        p = fit.parameters
        sd = np.sqrt(variance + self._log_sd(p, data) ** 2)
        return self._by_index(p["q"] * p["k"] * np.exp(mean), data), self._by_index(sd, data)

    def history(self, fit: Fit, data: Data) -> dict[str, Array]:
        """Return a fit's yearly course, which the store keeps for figures."""
        estimates, first = fit.quantities, self._skipped(data)
        biomass, f_fmsy = estimates["biomass_series"], estimates["f_series"] / estimates["fmsy"]
        course = self._course(fit, data, "biomass_series", estimates["bmsy"], f_fmsy)
        if "_biomass_series" in fit.standard_errors:
            variance = (fit.standard_errors["_biomass_series"] / biomass) ** 2
            steps = self.steps * np.arange(biomass.size - first)
            variance[first:] += self._moments(fit, data, steps)[1]
            course["biomass_log_sd"] = np.sqrt(variance)
        return course
