"""The reference points, and the stock as it enters the year after the last catch, in NumPy.

Everything here is for many fits at once, which are on the first axis.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError
from ccda_dask.models.age.state_space.structure import Structure
from ccda_dask.models.contract import Data, Fit
from ccda_dask.population.ages import aged
from ccda_dask.population.dynamics import DEPLETED
from ccda_dask.population.equilibrium import Schedule
from ccda_dask.population.stock_by_age import RECRUIT_TERMS, ByAge, recruits_of

BASES = ("spr", "f0.1", "fmsy")
# ICES's precautionary biomass over Blim, where the assessment's own error is not used.
_TRIGGER_OVER_LIMIT = 1.4
_FEWEST_RECRUITMENTS, _USUAL_RECRUITMENTS = 3, 20
_BIOLOGY = {
    "natural_mortality_at_age": "natural_mortality",
    "weight_at_age": "stock_weight",
    "maturity_at_age": "maturity",
    "f_before_spawning_at_age": "f_before_spawning",
    "m_before_spawning_at_age": "m_before_spawning",
}
AT_AGE = (
    *_BIOLOGY,
    *(f"{name}_at_age" for name in ("catch_weight", "selectivity", "numbers", "recent_spawners")),
    *("process_sd_at_age", "unseen_sd_at_age"),
)

State = Mapping[str, Array]


@dataclass(frozen=True)
class Outlook:
    """A model's choices, on one data set. An error's message goes on from the model's name."""

    model: Any
    structure: Structure
    data: Data

    @cached_property
    def coming(self) -> int:
        """The position of the year after the last catch, which may be one past the data."""
        return int(np.flatnonzero((self.data["catch_at_age"] > 0).any(axis=1))[-1]) + 1

    @property
    def follows_curve(self) -> bool:
        """Whether Bmsy and later years both take their recruits from the curve, or neither does."""
        return self.structure.has_curve and self.model.basis == "fmsy"

    def _stated(self, key: str, usual: int = 0) -> slice:
        """Return the positions of the years that a key states: a count, or a first and a last."""
        given, first = getattr(self.model, key), int(self.data["year"][0])
        if given is None or (np.ndim(given) == 0 and given >= 1):
            return slice(max(self.coming - given, 0) if given else usual, self.coming)
        last = first + self.coming - 1
        if np.shape(given) != (2,) or not first <= given[0] <= min(given[1], last):
            raise InputError(
                f"has {key} = {given}. Give a number of recent years, or a first and a last year "
                f"from {first} to {last}."
            )
        return slice(given[0] - first, min(given[1], last) + 1 - first)

    @cached_property
    def years(self) -> dict[str, slice]:
        """The positions of the years of ``selectivity``, ``biology`` and ``recruitment``."""
        years = self.data["year"][: self.coming]
        breaks = [year for year in self.model.recruitment_breaks if year < years[-1]]
        since = np.searchsorted(years, max(breaks, default=0), "right")
        since = since if breaks else self.coming - _USUAL_RECRUITMENTS
        since = max(min(int(since), self.coming - _FEWEST_RECRUITMENTS), 0)
        recruitment = self._stated("recruitment_years", since)
        if years[recruitment].size < _FEWEST_RECRUITMENTS:
            raise InputError(f"needs {_FEWEST_RECRUITMENTS} or more recruitment_years.")
        others = {name: self._stated(f"{name}_years") for name in ("selectivity", "biology")}
        return others | {"recruitment": recruitment}

    @cached_property
    def usual_rows(self) -> Arrays:
        """The means over the stated years. A catch weight of zero is one that was not measured."""
        years = self.years["biology"]
        means = {array: self.data[array][years].mean(axis=0) for array in _BIOLOGY.values()}
        weight = np.ma.masked_less_equal(np.nan_to_num(self.data["catch_weight"]), 0)
        ever = weight.mean(axis=0).filled(means["stock_weight"])
        return means | {"catch_weight": weight[years].mean(axis=0).filled(ever)}

    @cached_property
    def biology(self) -> Arrays:
        """Those means as the step reads them, with the model's own natural mortality."""
        rows = self.usual_rows
        return {name: rows[array] for name, array in _BIOLOGY.items()} | {
            "catch_weight_at_age": rows["catch_weight"],
            "natural_mortality_at_age": self.model.m_multiplier * rows["natural_mortality"],
        }

    def _series(self, quantities: State, name: str) -> Array:
        """Return a quantity without its years of padding."""
        return quantities[name][:, -len(self.data["year"]) :]

    def schedules(self, state: State) -> tuple[Schedule, Schedule]:
        """Return the schedules of the spawners, and of the catch."""
        m, timing = state["natural_mortality_at_age"], state["f_before_spawning_at_age"]
        # A schedule has one timing for both kinds of death, so this makes up the difference.
        mature = state["maturity_at_age"] * np.exp((timing - state["m_before_spawning_at_age"]) * m)
        selectivity, weight = state["selectivity_at_age"], state["weight_at_age"]
        plus_group = self.structure.has_plus_group
        spawning = Schedule(1.0, selectivity, weight, mature, 1.0, m, timing, plus_group)
        return spawning, replace(spawning, weight=state["catch_weight_at_age"])

    def curve(self, state: State) -> Arrays:
        """Return the fitted curve, as the terms of `recruits_of`."""
        recruits, compensation, ssb = state["_curve"].T
        if self.structure.recruitment == "ricker":
            terms = ssb / recruits / np.exp(compensation), 0 * ssb, compensation / ssb
        else:
            terms = (1 - compensation) * ssb / recruits, compensation / recruits, 0 * ssb
        return dict(zip(RECRUIT_TERMS, (*terms, 0 * ssb), strict=True))

    def _on_curve(self, state: State, spawning_per_recruit: Array) -> Array:
        """Return the recruits that replace themselves. They are negative past extinction."""
        alpha, beta, ricker, _ = self.curve(state).values()
        if self.structure.recruitment == "ricker":
            return np.log(spawning_per_recruit / alpha) / (ricker * spawning_per_recruit)
        return (spawning_per_recruit - alpha) / (beta * spawning_per_recruit)

    @np.errstate(all="ignore")
    def f_of(self, basis: str, state: State) -> Array:
        """Return the Fbar of one of `BASES`, or NaN where there is none."""
        spawning, catch = self.schedules(state)
        if basis == "spr":
            return spawning.f_at_spr(self.model.spr)
        if basis == "f0.1":
            return catch.f01()
        return catch.f_of_most(
            lambda f: (
                self._on_curve(state, spawning.spawning_per_recruit(f)) * catch.yield_per_recruit(f)
            )
        )

    def _recruitment(self, quantities: State) -> Arrays:
        """Return the terms of `recruits_of`, and the sd of the errors at each age."""
        sds, zero = np.sqrt(quantities["_n_variance"]), 0 * quantities["_n_variance"][:, 0]
        if self.follows_curve:
            return self.curve(quantities) | {"process_sd_at_age": sds}
        logs = np.log(self._series(quantities, "recruitment_series"))[:, self.years["recruitment"]]
        lowest = self._series(quantities, "ssb_series").min(axis=1)
        terms = zero, np.exp(-logs.mean(axis=1)), zero, zero + (self.model.blim or lowest)
        sds[:, 0] = logs.std(axis=1, ddof=1)
        return dict(zip(RECRUIT_TERMS, terms, strict=True)) | {"process_sd_at_age": sds}

    def _references(self, quantities: State, state: State) -> Arrays:
        model, ones = self.model, np.ones(len(state["recruit_alpha"]))
        fmsy = model.fmsy * ones if model.fmsy else self.f_of(model.basis, state)
        per_recruit = self.schedules(state)[0].spawning_per_recruit(fmsy)
        recruits = self._series(quantities, "recruitment_series")[:, self.years["recruitment"]]
        usual = self._on_curve(state, per_recruit) if self.follows_curve else recruits.mean(axis=1)
        bmsy = model.btrigger * ones if model.btrigger else usual * per_recruit
        own_trigger = model.btrigger or (model.blim and _TRIGGER_OVER_LIMIT * model.blim)
        fbar = self._series(quantities, "fbar_series")[:, self.coming - 1]
        return {
            "fmsy": fmsy,
            "bmsy": bmsy,
            "btrigger": own_trigger * ones if own_trigger else DEPLETED * bmsy,
            "fbar": fbar,
            "f_fmsy": fbar / fmsy,
        }

    def _numbers(self, quantities: State, state: State, step: ByAge) -> Arrays:
        """Return the coming year's numbers: as estimated, or else survivors and mean recruits."""
        numbers, sds = self._series(quantities, "_numbers"), state["process_sd_at_age"]
        years_before = np.maximum(self.coming - 1 - np.arange(self.structure.ages), 0)
        ssb = self._series(quantities, "ssb_series")
        recent = {"recent_spawners_at_age": ssb[:, years_before]}
        if self.coming < numbers.shape[1]:
            return recent | {"numbers_at_age": numbers[:, self.coming], "unseen_sd_at_age": 0 * sds}
        m = self.model.m_multiplier * self.data["natural_mortality"][-1]
        survival = np.exp(-quantities["_fishing"][:, -1] - m)
        survival[:, -1] *= self.structure.has_plus_group
        coming = aged(numbers[:, -1], survival)
        if age := self.structure.first_age:
            parents = ssb[:, max(self.coming - age, 0)]
        else:
            parents = step.biomass({**state, "numbers_at_age": coming})
        coming[:, 0] = recruits_of(state, parents) * np.exp(sds[:, 0] ** 2 / 2)
        return recent | {"numbers_at_age": coming, "unseen_sd_at_age": sds}

    def remarks(self, fit: Fit) -> dict[str, Any]:
        """Return the ``remarks`` of a `Specification`."""
        model, ages = self.model, self.data["age"][self.structure.fbar]
        spans = {
            name: "{} to {}".format(*self.data["year"][positions][[0, -1]])
            for name, positions in self.years.items()
        }
        names = {"spr": f"F{100 * model.spr:g}%", "f0.1": "F0.1", "fmsy": "Fmsy"}
        meanings = {
            "spr": f"leaving {100 * model.spr:g}% of the unfished spawning biomass per recruit",
            "f0.1": "where yield per recruit rises a tenth as steeply as at first",
            "fmsy": f"on the {model.recruitment.title()} curve",
        }
        f = f"your Fmsy of {model.fmsy:g}" if model.fmsy else names[model.basis]
        schedule = (
            f"the selectivity of {spans['selectivity']} and the biology of {spans['biology']}"
        )
        basis = f"{f} ({'' if model.fmsy else meanings[model.basis] + ', '}with {schedule})"
        b = f"your Btrigger of {model.btrigger:,.10g}" if model.btrigger else ""
        recruits = "follow the curve" if self.follows_curve else f"are as in {spans['recruitment']}"
        status = (
            f"F is the mean of ages {ages[0]} to {ages[-1]}, later recruits {recruits}, Fmsy "
            f"stands for {f}, and Bmsy for {b or 'the spawning biomass at that F'}"
        )
        if not model.btrigger:
            trigger = f"{_TRIGGER_OVER_LIMIT:g} times Blim" if model.blim else "half of Bmsy"
            status += f"; maxABC cuts F below a Btrigger of {trigger}"
        if model.blim:
            status += f"; your Blim is {model.blim:,.10g}"
        state = {name: np.asarray(values)[None] for name, values in fit.quantities.items()}
        bases = BASES if self.structure.has_curve else BASES[:-1]
        points = {names[basis]: self.f_of(basis, state).item() for basis in bases}
        points |= {"Bmsy": state["bmsy"].item(), "Btrigger": state["btrigger"].item()}
        return {
            "bases": {"ofl": basis},
            "status": status,
            "points": {name: value if value > 0 else None for name, value in points.items()},
        }

    @np.errstate(all="ignore")
    def __call__(self, quantities: State) -> Arrays:
        """Return the reference points, the catch limits, and all that the step of a year reads."""
        fishing = self._series(quantities, "_fishing")[:, self.years["selectivity"]].mean(axis=1)
        state = {name: np.tile(means, (len(fishing), 1)) for name, means in self.biology.items()}
        fbar = fishing[:, self.structure.fbar].mean(axis=1, keepdims=True)
        state |= {"selectivity_at_age": fishing / fbar, **self._recruitment(quantities)}
        state |= self._references(quantities, {**quantities, **state})
        step = ByAge(draws=2 * self.structure.ages, first_age=self.structure.first_age)
        state |= self._numbers(quantities, state, step)
        state |= step.limits(state)
        return state | ({"blim": np.full(len(fishing), self.model.blim)} if self.model.blim else {})
