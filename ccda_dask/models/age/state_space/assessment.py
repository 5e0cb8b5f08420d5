"""A fit, in the form that the projections of the P* rule take."""

import numpy as np

from ccda_dask.core.errors import InputError, RunError
from ccda_dask.models.age.state_space.outlook import Outlook
from ccda_dask.models.contract import Fit
from ccda_dask.population.assessment import Assessment


def assessment_of(outlook: Outlook, fit: Fit, stock: str) -> Assessment:
    """Return a converged fit, up to its last catch, as an assessment of one sex and one fleet.

    Off the curve, recruitment is the mean of the stated years whatever the spawning biomass.
    """
    model, structure, estimates = outlook.model, outlook.structure, fit.quantities
    if not fit.converged:
        raise RunError(
            f"The fit of model {model.name!r} failed, so it cannot be projected: {fit.reason}"
        )
    if (
        outlook.follows_curve and structure.recruitment == "ricker"
    ) or not structure.has_plus_group:
        raise InputError(
            f"Model {model.name!r} cannot be projected for P*, which needs a plus group, and no "
            "other curve than Beverton and Holt's. Use `ccda options` on its store."
        )
    years = slice(outlook.coming)
    data = {name: array[years] for name, array in outlook.data.items() if array.ndim == 2}
    m, fishing = model.m_multiplier * data["natural_mortality"], estimates["_fishing"][years]
    # An assessment has one time of spawning, so its weights make up the difference from that.
    timing = float(data["f_before_spawning"][-1].max())
    before = data["f_before_spawning"] * fishing + data["m_before_spawning"] * m
    mature = data["stock_weight"] * data["maturity"] * np.exp(timing * (fishing + m) - before)
    dead = np.where(
        data["catch_weight"] > 0, data["catch_weight"], estimates["catch_weight_at_age"]
    )
    landed = data.get("landed_fraction", 1.0) * data.get("landed_weight", dead)

    per_recruit = outlook.schedules(estimates)[0].spawning_per_recruit(0.0)
    recruits, sigma = estimates["recruitment_series"], estimates["process_sd_at_age"][0]
    r0, steepness = recruits[outlook.years["recruitment"]].mean(), 1.0
    if outlook.follows_curve:
        # The curve gives the median, and a projection's the mean.
        replaced = per_recruit * np.exp(sigma**2 / 2)
        steepness = replaced / (4 * estimates["recruit_alpha"] + replaced)
        beta = max(estimates["recruit_beta"], 1e-9 / r0)
        r0 = (replaced - estimates["recruit_alpha"]) / (beta * per_recruit)
    return Assessment(
        stock,
        model.name,
        outlook.data["year"][years],
        outlook.data["age"],
        estimates["_numbers"][years, None],
        m[:, None],
        mature[:, None],
        mature[:, None],
        fishing[:, None, None],
        np.where(np.isnan(landed), dead, landed)[:, None, None],
        float(r0),
        float(steepness),
        float(sigma),
        float(r0 * per_recruit),
        (fit.standard_errors.get("recruitment_series", np.nan) / recruits)[years],
        timing,
        dead_weight=dead[:, None, None],
    )
