"""The step of a stock by age, with one fishery. Ages are the last axis, and end in a plus group."""

from dataclasses import dataclass

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.population.ages import aged, baranov
from ccda_dask.population.dynamics import LARGEST_F, Dynamics, State
from ccda_dask.population.equilibrium import schedules

RECRUIT_TERMS = "recruit_alpha", "recruit_beta", "recruit_ricker", "recruit_break"
_YEARS_TO_SETTLE = 300
_OF_EVERY_STOCK = (
    "fmsy", "bmsy", "numbers_at_age", "selectivity_at_age", "weight_at_age", "maturity_at_age",
    "process_sd_at_age", "unseen_sd_at_age", "recent_spawners_at_age",
)  # fmt: skip


def recruits_of(state: State, spawners: Array) -> Array:
    """Return the median recruits, ``S exp(-ricker S) / (alpha + beta max(S, break))``.

    That is Beverton and Holt's curve, Ricker's or a hockey stick, as the other terms are zero.
    """
    crowding = state["recruit_beta"] * np.maximum(spawners, state["recruit_break"])
    survivors = spawners * np.exp(-state["recruit_ricker"] * spawners)
    return survivors / (state["recruit_alpha"] + crowding)


@dataclass(frozen=True, kw_only=True)
class ByAge(Dynamics):
    """A stock whose fish recruit at ``first_age``. A year takes two draws for each age.

    ``numbers_at_age`` are those at the start of the year. If some are only expected, as the
    recruits after the data are, ``unseen_sd_at_age`` is the log-sd of their error. Each later year
    starts with an error of ``process_sd_at_age`` around the median. ``recent_spawners_at_age`` has
    the spawning biomass of one year before, two years before, and so on.
    """

    first_age: int

    @property
    def reads(self) -> tuple[str, ...]:
        """Those of `recruits_of`, the biology, and the biomass below which the rule cuts F."""
        biology = "natural_mortality", "catch_weight", "f_before_spawning", "m_before_spawning"
        return *_OF_EVERY_STOCK, *RECRUIT_TERMS, *(f"{name}_at_age" for name in biology), "btrigger"

    @property
    def abundance(self) -> tuple[str, ...]:
        """The fish, and the parents of those that have yet to recruit."""
        return "numbers_at_age", "recent_spawners_at_age"

    def spawners(self, state: State, numbers: Array, f: Array) -> Array:
        """Return the weight of the mature fish that are left of these numbers when they spawn."""
        fished = f[:, None] * state["selectivity_at_age"] * state["f_before_spawning_at_age"]
        natural = state["natural_mortality_at_age"] * state["m_before_spawning_at_age"]
        mature = state["weight_at_age"] * state["maturity_at_age"]
        return (numbers * np.exp(-fished - natural) * mature).sum(axis=-1)

    def at_age(self, state: State, f: Array, draws: Array) -> tuple[Array, Array, Array]:
        """Return the year's first numbers, and its fishing and total mortality."""
        unseen = state["unseen_sd_at_age"]
        errors = unseen * draws[:, : unseen.shape[1]] - unseen**2 / 2
        fishing = f[:, None] * state["selectivity_at_age"]
        total = fishing + state["natural_mortality_at_age"]
        return state["numbers_at_age"] * np.exp(errors), fishing, total

    def _fished(self, state: State, f: Array, draws: Array) -> tuple[Array, Array, Array]:
        """Return the year's first numbers, the share of them that survives it, and its catch."""
        numbers, fishing, total = self.at_age(state, f, draws)
        survival = np.exp(-total)
        caught = baranov(numbers * state["catch_weight_at_age"], fishing, total, survival)
        return numbers, survival, caught.sum(axis=-1)

    def catch_at(self, state: State, f: Array, draws: Array) -> Array:
        """Return Baranov's catch, in weight."""
        return self._fished(state, f, draws)[2]

    def step(self, state: State, f: Array, draws: Array) -> tuple[State, Array]:
        """Fish, spawn, age and recruit."""
        numbers, survival, catch = self._fished(state, f, draws)
        ages = numbers.shape[1]
        spawners = np.c_[self.spawners(state, numbers, f), state["recent_spawners_at_age"][:, :-1]]
        errors = np.exp(state["process_sd_at_age"] * draws[:, ages:])
        following = aged(numbers, survival) * errors
        if self.first_age:
            parents = spawners[:, min(self.first_age, ages) - 1]
        else:  # They are spawned in their own year, whose F is taken to be this one's.
            parents = self.spawners(state, following, f)
        following[:, 0] = recruits_of(state, parents) * errors[:, 0]
        changes = {"numbers_at_age": following, "recent_spawners_at_age": spawners}
        return changes | {"unseen_sd_at_age": np.zeros_like(numbers)}, catch

    def biomass(self, state: State) -> Array:
        """Return the spawning biomass, after any fishing at Fmsy that comes before spawning."""
        return self.spawners(state, state["numbers_at_age"], state["fmsy"])

    def limits(self, state: State) -> dict[str, Array]:
        """Take the fish that are only expected at their mean, which is above a draw of zero."""
        return super().limits({**state, "unseen_sd_at_age": 0 * state["numbers_at_age"]})

    def msy(self, state: State) -> Array:
        """Fish at Fmsy until the stock settles. A draw of half its log-sd is an error's mean."""
        means = np.hstack([state["unseen_sd_at_age"], state["process_sd_at_age"]]) / 2
        for _ in range(_YEARS_TO_SETTLE):
            changes, catch = self.step(state, state["fmsy"], means)
            state = {**state, **changes}
        return catch

    def largest_f(self, state: State) -> Array:
        """Hold the most selected age to the largest F."""
        return np.maximum(LARGEST_F / state["selectivity_at_age"].max(axis=-1), 2 * state["fmsy"])

    def max_abc_f(self, state: State) -> Array:
        """Cut Fmsy in proportion to the spawning biomass below ``btrigger``, as ICES does."""
        return state["fmsy"] * np.minimum(1, self.biomass(state) / state["btrigger"])


@dataclass(frozen=True, kw_only=True)
class CatchAtAgeStock(ByAge):
    """That stock as the catch-at-age model states it, under the North Pacific's control rule."""

    @property
    def reads(self) -> tuple[str, ...]:
        """One mortality and one timing for all ages, a steepness, and the rule's two points."""
        return *_OF_EVERY_STOCK, "m", "spawning_timing", "r0", "b0", "steepness", "f40", "b40"

    def prepared(self, quantities: State) -> dict[str, Array]:
        """Restate Beverton and Holt's mean recruitment as a median."""
        steepness, ones = quantities["steepness"], np.ones_like(quantities["weight_at_age"])
        to_mean = np.exp(quantities["process_sd_at_age"][:, 0] ** 2 / 2)
        scale = to_mean / (4 * steepness * quantities["r0"])
        timing = quantities["spawning_timing"][:, None] * ones
        return {
            **quantities,
            "natural_mortality_at_age": quantities["m"][:, None] * ones,
            "catch_weight_at_age": quantities["weight_at_age"],
            "f_before_spawning_at_age": timing,
            "m_before_spawning_at_age": timing,
            "recruit_alpha": scale * (1 - steepness) * quantities["b0"],
            "recruit_beta": scale * (5 * steepness - 1),
            "recruit_ricker": 0 * scale,
            "recruit_break": 0 * scale,
        }

    def max_abc_f(self, state: State) -> Array:
        """Return the F of the Tier 3 rule."""
        coming = schedules({**state, "mean_weight_at_age": state["weight_at_age"]})[1]
        return coming.tier_3_f(state["numbers_at_age"], state["f40"], state["b40"])
