"""The families of dynamics, under the names that a model states and a store records."""

import numpy as np
from numpy.typing import ArrayLike

from ccda_dask.population.dynamics import Dynamics
from ccda_dask.population.production import (
    Continuous,
    Discrete,
    Recruiting,
    beverton_holt_recruits,
    ricker_recruits,
)
from ccda_dask.population.stock_by_age import ByAge, CatchAtAgeStock

_BY_AGE = {"ages": ByAge, "catch-at-age": CatchAtAgeStock}
NAMES = ("production", *_BY_AGE)

OF_BUILT_IN_TYPES: dict[str, Dynamics] = {
    **dict.fromkeys(("Schaefer", "Fox", "PellaTomlinson"), Discrete()),
    "BevertonHolt": Recruiting(recruits=beverton_holt_recruits, stock="biomass", at_msy="bmsy"),
    "BevertonHoltMsy": Recruiting(recruits=beverton_holt_recruits),
    "Ricker": Recruiting(recruits=ricker_recruits),
}
"""The types whose fits have held all that a step needs in every release, recorded or not."""


def family(name: str, steps: int, ages: ArrayLike) -> Dynamics | None:
    """Return the dynamics of that name, given the steps in a year and the data's ages."""
    if name == "production":
        return Continuous(steps) if steps else Discrete()
    if name in _BY_AGE and np.size(ages):
        return _BY_AGE[name](2 * np.size(ages), first_age=int(np.min(ages)))
    return None
