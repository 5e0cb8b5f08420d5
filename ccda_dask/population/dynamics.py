"""What every family's step of a year has in common. Forecasts call this, and never a model.

A state maps the names of a fit's quantities to arrays, with many fits on their first axis.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array

State = Mapping[str, Array]

LARGEST_F = 5.0
"""A catch that needs more than this is not taken in full. It leaves under 1% of the stock."""
DEPLETED = 0.5
"""The share of Bmsy below which a stock is fished more lightly."""

# The secant converges so fast that the error is far below its last move.
_TOLERANCE = 1e-7
_MOST_TRIES = 60


def max_abc_share(b_bmsy: Any, xp: Any = np) -> Any:
    """Return the share of Fmsy at which a stock's catch is its maxABC."""
    return xp.minimum(1, b_bmsy / DEPLETED)


def some_of(state: State, chosen: Array) -> dict[str, Array]:
    """Return the state of the fits that a mask or some positions choose."""
    return {name: values[chosen] for name, values in state.items()}


@dataclass(frozen=True)
class Dynamics(ABC):
    """A family's equations. A year takes this many standard normal ``draws`` for each fit."""

    draws: int = 0

    @property
    @abstractmethod
    def reads(self) -> tuple[str, ...]:
        """The quantities of a fit from which its state is `prepared`."""

    @property
    def abundance(self) -> tuple[str, ...]:
        """The entries of a state that are in proportion to the number of fish."""
        return ("biomass",)

    def prepared(self, quantities: State) -> dict[str, Array]:
        """Return a state that has ``fmsy`` and ``bmsy``, and all else that `step` reads."""
        return dict(quantities)

    @abstractmethod
    def step(self, state: State, f: Array, draws: Array) -> tuple[State, Array]:
        """Fish for a year at ``f``. Return the entries of the state that change, and the catch."""

    def catch_at(self, state: State, f: Array, draws: Array) -> Array:
        """Return the catch of `step`."""
        return self.step(state, f, draws)[1]

    def biomass(self, state: State) -> Array:
        """Return the biomass that is held against ``bmsy``."""
        return state["biomass"]

    def msy(self, state: State) -> Array:
        """Return the yield that fishing at Fmsy sustains."""
        return state.get("msy", state["fmsy"] * state["bmsy"])

    def scaled(self, state: State, factors: Array) -> dict[str, Array]:
        """Return the state with each fit's fish multiplied, and its productivity as it is."""
        return {**state, **{name: (state[name].T * factors).T for name in self.abundance}}

    def largest_f(self, state: State) -> Array:
        """Return the hardest that a fishery can fish to take its catch."""
        return np.maximum(LARGEST_F, 2 * state["fmsy"])

    def max_abc_f(self, state: State) -> Array:
        """Return the F of the family's control rule."""
        return state["fmsy"] * max_abc_share(self.biomass(state) / state["bmsy"])

    def limits(self, state: State) -> dict[str, Array]:
        """Return the coming year's catch limits, which assume no error in it, and the status."""
        biomass = self.biomass(state)
        calm = np.zeros((biomass.size, self.draws))
        return {
            "ofl": self.catch_at(state, state["fmsy"], calm),
            "max_abc": self.catch_at(state, self.max_abc_f(state), calm),
            "biomass": biomass,
            "b_bmsy": biomass / state["bmsy"],
        }

    def f_for(self, state: State, catch: Array, draws: Array) -> Array:
        """Return the F that takes a catch, or `largest_f` if that takes less.

        F over its catch is nearly linear in F, so a secant on that ratio needs few tries. One that
        leaves the bracket gives way to a halving.
        """
        solution, places = np.zeros(catch.size), np.flatnonzero(catch > 0)
        state, catch, draws = some_of(state, places), catch[places], draws[places]
        largest = self.largest_f(state)
        low, high = np.zeros(catch.size), np.full(catch.size, np.inf)
        f = np.fmin(catch / self.biomass(state), largest)
        # The first try has no slope.
        last_f, last_ratio = np.full(catch.size, np.inf), np.zeros(catch.size)
        for _ in range(_MOST_TRIES):
            caught = self.catch_at(state, f, draws)
            ratio, is_short = f / caught, ~(caught >= catch)
            slope = (ratio - last_ratio) / (f - last_f)
            low, high = np.where(is_short, f, low), np.where(is_short, high, f)
            guess = catch * (ratio - slope * f) / (1 - catch * slope)
            guess = np.where((guess >= low) & (guess <= high), guess, (low + high) / 2)
            solution[places] = guess = np.minimum(guess, largest)
            last_f, last_ratio, f = f, ratio, guess
            is_open = abs(f - last_f) > _TOLERANCE * f
            if not is_open.any():
                break
            if not is_open.all():
                state, kept = some_of(state, is_open), np.flatnonzero(is_open)
                places, catch, draws, largest = (
                    places[kept],
                    catch[kept],
                    draws[kept],
                    largest[kept],
                )
                low, high, f = low[kept], high[kept], f[kept]
                last_f, last_ratio = last_f[kept], last_ratio[kept]
        return solution


@dataclass(frozen=True, kw_only=True)
class OwnDynamics(Dynamics):
    """The step that a user's model gives, on the ``quantities`` that its fits have."""

    function: Callable[[State, Array, Array], tuple[State, Array]]
    quantities: tuple[str, ...]
    in_proportion: tuple[str, ...]

    @property
    def reads(self) -> tuple[str, ...]:
        """All of the model's single numbers, and its quantities by age."""
        return self.quantities

    @property
    def abundance(self) -> tuple[str, ...]:
        """Those that the model names."""
        return self.in_proportion

    def prepared(self, quantities: State) -> dict[str, Array]:
        """Take ``umsy`` for ``fmsy`` in a model whose rate is a share of the stock."""
        return {"fmsy": quantities["fmsy" if "fmsy" in quantities else "umsy"], **quantities}

    def step(self, state: State, f: Array, draws: Array) -> tuple[State, Array]:
        """Call the model's step on copies, so that it may change them."""
        copies = {name: values.copy() for name, values in state.items()}
        return self.function(copies, f.copy(), draws.copy())


class Year(NamedTuple):
    """What a survey can see of one `Dynamics.step`: its arguments, and the state that it left."""

    dynamics: Any
    before: State
    f: Array
    draws: Array
    after: State
