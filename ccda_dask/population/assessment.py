"""What a projection needs of an assessment (Privitera-Johnson 2019, Table 2.10)."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError
from ccda_dask.population.ages import aged
from ccda_dask.population.equilibrium import Schedule

_BY_AGE = ("numbers", "natural_mortality", "fecundity", "mature_weight")
_BY_FLEET = ("fishing_mortality", "landed_weight", "dead_weight")


@dataclass(frozen=True, eq=False)
class Assessment:
    """One assessment's estimates, up to its last year of data.

    Attributes
    ----------
    numbers, natural_mortality
        On (year, sex, age). The numbers are at the start of the year, with a plus group last.
    fecundity, mature_weight
        For each fish, on (year, sex, age): the spawning output that sets recruitment, and the
        spawning biomass (equation 2.2). Both are zero for males.
    fishing_mortality, landed_weight
        On (year, fleet, sex, age): the rate of death, and the weight landed for each death.
    r0, steepness, sigma_r, unfished_output
        Of the Beverton-Holt curve. ``r0`` counts both sexes, at the first age.
    recruitment_se
        The standard error of each year's log recruitment, or NaN.
    spawning_timing
        The share of a year's mortality that comes before spawning.
    doubts
        By year, why the estimates of that year may be misread.
    dead_weight
        As ``landed_weight``, with the discards that die. By default none do.
    """

    stock: str
    name: str
    years: Array
    ages: Array
    numbers: Array
    natural_mortality: Array
    fecundity: Array
    mature_weight: Array
    fishing_mortality: Array
    landed_weight: Array
    r0: float
    steepness: float
    sigma_r: float
    unfished_output: float
    recruitment_se: Array
    spawning_timing: float = 0.0
    doubts: dict[int, str] = field(default_factory=dict)
    dead_weight: Array | None = None

    def __str__(self) -> str:
        return f"assessment {self.name!r} of {self.stock!r}"

    def __post_init__(self) -> None:
        shape = self.years.size, self.numbers.shape[1], self.ages.size
        for name in (*_BY_AGE, *_BY_FLEET):
            if (values := getattr(self, name)) is None:
                continue
            fleets = self.fishing_mortality.shape[1:2] if name in _BY_FLEET else ()
            if values.shape != (shape[0], *fleets, *shape[1:]):
                raise self.error(f"has {name} of shape {values.shape}, for {shape} of numbers.")
            if not (np.isfinite(values) & (values >= 0)).all():
                raise self.error(f"has a missing or negative value of {name}. Correct it.")
        rules = {
            "years and ages that each rise by 1": (np.diff(self.years) == 1).all()
            and (np.diff(self.ages) == 1).all()
            and self.ages.size > 1,
            "a natural mortality above 0": (self.natural_mortality > 0).all(),
            "a steepness above 0.2 and at most 1": 0.2 < self.steepness <= 1,
            "r0 and an unfished spawning output above 0": self.r0 > 0 and self.unfished_output > 0,
            "a sigma_r of 0 or more": self.sigma_r >= 0,
            "no negative recruitment_se": not (self.recruitment_se < 0).any(),
            "a spawning timing from 0 to 1": 0 <= self.spawning_timing <= 1,
            "mature fish of some weight": self.mature_weight.any() and self.fecundity.any(),
            "recruits in every year": (self.numbers[..., 0].sum(axis=1) > 0).all(),
            "no spawning at age 0": self.ages[0] > 0 or not self.fecundity[..., 0].any(),
        }
        if broken := [rule for rule, holds in rules.items() if not holds]:
            raise self.error(f"needs {broken[0]}.")

    def error(self, problem: str) -> InputError:
        """Word a problem with this assessment."""
        return InputError(f"The {self} {problem}")

    def total_mortality(self, at: int) -> Array:
        """Return Z on (sex, age) in the year at this position."""
        return self.natural_mortality[at] + self.fishing_mortality[at].sum(axis=0)

    def survivors(self, at: int, multiple: Any = 1) -> Array:
        """Return what is left, a year later, of a multiple of the numbers at this position."""
        return aged(multiple * self.numbers[at], np.exp(-self.total_mortality(at)))

    def sex_ratio(self, at: int) -> Array:
        """Return each sex's share of that year's recruits."""
        return self.numbers[at, :, 0] / self.numbers[at, :, 0].sum()

    def schedule(self, at: int, spawning: str = "fecundity") -> Schedule:
        """Return one year's biology and fleets, by sex. Its ``f`` multiplies that year's F.

        `Schedule.catch` then gives equation 2.7 if ``spawning`` is ``"landings"`` or ``"deaths"``,
        and otherwise `Schedule.spawning_biomass` sums that attribute.
        """
        fishing = self.fishing_mortality[at].sum(axis=0)
        if spawning in ("landings", "deaths"):
            dead = self.dead_weight if spawning == "deaths" else None
            per_death = self.landed_weight if dead is None else dead
            weight = (self.fishing_mortality[at] * per_death[at]).sum(axis=0)
            weight = weight / np.where(fishing > 0, fishing, 1)
        else:
            weight = getattr(self, spawning)[at]
        timing, mortality = self.spawning_timing, self.natural_mortality[at]
        return Schedule(1.0, fishing, weight, np.ones(self.ages.size), timing, mortality)
