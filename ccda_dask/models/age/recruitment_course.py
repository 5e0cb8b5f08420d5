"""A base fit's recruitment and its curve, as a store keeps them."""

from collections.abc import Callable

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.models.contract import Fit

_POINTS = 41


def recruitment_course(fit: Fit, spawners: Array, curve: Callable[[Array], Array] | None) -> Arrays:
    """Return the recruits by year, and the median of any ``curve`` up to the most spawners."""
    recruits = fit.quantities["recruitment_series"]
    course = {"recruitment": recruits}
    if "recruitment_series" in fit.standard_errors:
        course["recruitment_log_sd"] = fit.standard_errors["recruitment_series"] / recruits
    if curve is not None:
        # The points are closest near the origin, where a curve bends most.
        biomass = spawners.max() * np.linspace(1e-3, 1, _POINTS) ** 2
        course |= {"curve_biomass": biomass, "curve_recruitment": curve(biomass)}
    return course
