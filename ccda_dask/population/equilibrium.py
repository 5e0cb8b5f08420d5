"""Per-recruit and equilibrium calculations by age, in NumPy, for many stocks at once.

Ages are on the last axis, and the last age is a plus group. ``f`` multiplies selectivity.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.population.ages import baranov

# Beyond this on the most selected age, a reference point is taken not to exist.
_LARGEST_F = 20.0
_HALVINGS = 24
_TIER_3_ALPHA = 0.05


def _root(falling: Callable[[Array], Array], high: Array, *, is_wide: bool = True) -> Array:
    """Bisect a function that is positive at zero, then interpolate. NaN if it is so at ``high``.

    A call for one stock costs no less than for a dozen. So if the function ``is_wide``, taking a
    further axis in front, one stock's range is cut into sixteen at each step.
    """

    def at(points: Array) -> Array:
        return falling(points) if is_wide else np.array(list(map(falling, points)))

    halvings = 4 if is_wide and np.size(high) == 1 else 1
    low, width = np.zeros_like(high), high
    for _ in range(_HALVINGS // halvings):
        width = width / 2**halvings
        is_above = at(low + np.multiply.outer(np.arange(1, 2**halvings), width)) > 0
        low = low + width * np.logical_and.accumulate(is_above).sum(axis=0)
    above, below, last = at(np.array([low, low + width, high]))
    share = np.clip(above / np.where(above > below, above - below, np.inf), 0, 1)
    return np.where(last <= 0, low + share * width, np.nan)


def _slope(function: Callable[[Array], Array], f: Array) -> Array:
    """Return the exact derivative, by a complex step."""
    return function(f + 1e-30j).imag * 1e30


@dataclass(frozen=True)
class Schedule:
    """Life history and selectivity by age.

    ``timing`` is the share of a year before spawning, and ``m_at_age`` multiplies ``m`` as
    ``timing_at_age`` does that. Without a plus group, no fish outlives the last age.
    """

    m: Any
    selectivity: Array
    weight: Array
    maturity: Array
    timing: Any
    m_at_age: Any = 1.0
    timing_at_age: Any = 1.0
    has_plus_group: bool = True

    def _rates(self, f: Any) -> tuple[Array, Array]:
        fishing = np.asarray(f)[..., None] * self.selectivity
        return fishing, fishing + np.asarray(self.m)[..., None] * self.m_at_age

    def survivors(self, f: Any) -> Array:
        """Return the equilibrium numbers at age for each recruit."""
        _, total = self._rates(f)
        alive = np.exp(total - total.cumsum(axis=-1))
        if self.has_plus_group:
            alive[..., -1] /= 1 - np.exp(-total[..., -1])
        return alive

    def spawning_biomass(self, f: Any, numbers: Array) -> Array:
        """Return the spawning biomass of the numbers at the start of a year."""
        timing = np.asarray(self.timing)[..., None] * self.timing_at_age
        survival = np.exp(-timing * self._rates(f)[1])
        return (numbers * survival * self.weight * self.maturity).sum(axis=-1)

    def catch(self, f: Any, numbers: Array) -> Array:
        """Return the Baranov catch in weight."""
        fishing, total = self._rates(f)
        return baranov(numbers * self.weight, fishing, total, np.exp(-total)).sum(axis=-1)

    def spawning_per_recruit(self, f: Any) -> Array:
        """Return the equilibrium spawning biomass for each recruit."""
        return self.spawning_biomass(f, self.survivors(f))

    @cached_property
    def _unfished(self) -> Array:
        return self.spawning_per_recruit(0.0)

    def _recruits(self, spawning_per_recruit: Array, r0: Any, steepness: Any) -> Array:
        ratio = self._unfished / spawning_per_recruit
        return r0 * (4 * steepness - (1 - steepness) * ratio) / (5 * steepness - 1)

    def recruits(self, f: Any, r0: Any, steepness: Any) -> Array:
        """Return equilibrium Beverton-Holt recruitment. It is negative past extinction."""
        return self._recruits(self.spawning_per_recruit(f), r0, steepness)

    def sustainable_yield(self, f: Any, r0: Any, steepness: Any) -> Array:
        """Return the equilibrium catch."""
        alive = self.survivors(f)
        return self._recruits(self.spawning_biomass(f, alive), r0, steepness) * self.catch(f, alive)

    def _ceiling(self) -> Array:
        return _LARGEST_F / self.selectivity.max(axis=-1)

    def f_at_spr(self, ratio: float, sexes: Array | None = None) -> Array:
        """Return the F that leaves this share of the unfished spawning biomass per recruit.

        With ``sexes``, their shares of the recruits, the rows are the sexes of one stock.
        """

        def spawners(f: Any) -> Array:
            by_sex = self.spawning_per_recruit(f)
            return by_sex if sexes is None else by_sex @ sexes

        target = ratio * spawners(0.0)
        most = self._ceiling() if sexes is None else _LARGEST_F / self.selectivity.max()
        return _root(lambda f: spawners(f) - target, most, is_wide=sexes is None)

    def yield_per_recruit(self, f: Any) -> Array:
        """Return the equilibrium catch for each recruit."""
        return self.catch(f, self.survivors(f))

    def f01(self) -> Array:
        """Return the F at which yield per recruit rises a tenth as steeply as it does at zero."""
        first = _slope(self.yield_per_recruit, np.zeros_like(self._ceiling()))
        return self.f_of_most(lambda f: self.yield_per_recruit(f) - first * f / 10)

    def f_of_most(self, catch: Callable[[Array], Array]) -> Array:
        """Return the F of the greatest ``catch``, or NaN if that rises without end."""
        grid = np.multiply.outer(np.geomspace(1e-4, 1, 40), self._ceiling())
        best = catch(grid).argmax(axis=0)
        beyond = np.take_along_axis(grid, np.minimum(best + 1, len(grid) - 1)[None], axis=0)[0]
        return _root(partial(_slope, catch), beyond)

    def fmsy(self, steepness: Any) -> Array:
        """Return the F of greatest equilibrium catch under Beverton and Holt's curve."""
        return self.f_of_most(lambda f: self.sustainable_yield(f, 1.0, steepness))

    def tier_3_f(self, numbers: Array, f40: Any, b40: Any) -> Array:
        """Return maxFABC. The spawning biomass that sets it is the one left by fishing at it."""

        def shortfall(f: Array) -> Array:
            return tier_3_rule(self.spawning_biomass(f, numbers), f40, b40) - f

        return np.where(shortfall(0 * f40) > 0, _root(shortfall, 1.001 * f40), 0 * f40)


def tier_3_rule(spawning_biomass: Any, f40: Any, b40: Any) -> Array:
    """Return maxFABC by the North Pacific Council's Tier 3 control rule."""
    return f40 * np.clip((spawning_biomass / b40 - _TIER_3_ALPHA) / (1 - _TIER_3_ALPHA), 0, 1)


def schedules(state: Mapping[str, Array]) -> tuple[Schedule, Schedule]:
    """Return a catch-at-age fit's schedules at the mean weights, and at the last year's."""
    m, selectivity, timing = state["m"], state["selectivity_at_age"], state["spawning_timing"]
    usual = Schedule(m, selectivity, state["mean_weight_at_age"], state["maturity_at_age"], timing)
    return usual, replace(usual, weight=state["weight_at_age"])
