"""What a store keeps of a base fit, for figures and checks."""

from functools import partial
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Arrays
from ccda_dask.models.age.recruitment_course import recruitment_course
from ccda_dask.models.age.state_space.outlook import Outlook
from ccda_dask.models.age.state_space.residuals import Observed, one_step_residuals
from ccda_dask.models.age.state_space.structure import observations_of
from ccda_dask.models.contract import Data, Fit
from ccda_dask.models.engine.state_binding import bind_states
from ccda_dask.population.ages import baranov
from ccda_dask.population.stock_by_age import recruits_of


def course_of(model: Any, fit: Fit, data: Data) -> Arrays:
    """Return the stock's series, the fits by fleet and age, and their residuals."""
    estimates, structure = fit.quantities, model.structure(data)
    outlook = Outlook(model, structure, data)
    ssb, fbar, fishing = (estimates[name] for name in ("ssb_series", "fbar_series", "_fishing"))
    total = fishing + model.m_multiplier * data["natural_mortality"]
    caught = baranov(estimates["_numbers"], fishing, total, np.exp(-total)) * data["catch_weight"]
    # After the last catch, F only repeats the year before.
    is_fished = np.arange(ssb.size) < outlook.coming
    logs = np.log(observations_of({**data, **model.fitted_data(fit, data)}))
    is_covered = ~np.isnan(logs).all(axis=0)
    course = {
        "biomass": ssb,
        "b_bmsy": ssb / estimates["bmsy"],
        "fbar": np.where(is_fished, fbar, np.nan),
        "f_fmsy": fbar / estimates["fmsy"],
        "selectivity": fishing / fbar[:, None],
        "catch": np.where(is_fished & (caught > 0).any(axis=1), np.nansum(caught, axis=1), np.nan),
        "predicted_at_age": np.where(is_covered, np.exp(estimates["_log_predicted"]), np.nan),
    }
    for name, series in ("biomass", "ssb_series"), ("fbar", "fbar_series"):
        if series in fit.standard_errors:
            course[f"{name}_log_sd"] = fit.standard_errors[series] / course[name]
    if model.blim:
        course["b_blim"] = ssb / model.blim
    curve = partial(recruits_of, outlook.curve(estimates)) if structure.has_curve else None
    observed = Observed(logs, model.error_roots(fit.parameters, data))
    residuals = one_step_residuals(bind_states(model.specify(data)), structure, fit, observed)
    return course | recruitment_course(fit, ssb, curve) | residuals
