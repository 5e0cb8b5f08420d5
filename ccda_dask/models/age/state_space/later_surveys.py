"""The catch at age and the surveys of the state-space model, in the years after the data."""

from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.models.age.state_space.structure import Structure
from ccda_dask.models.bases.observers import Observer, parameter
from ccda_dask.models.contract import Data
from ccda_dask.population.ages import baranov
from ccda_dask.population.dynamics import Year


def _keyed(fits: Arrays, structure: Structure, name: str) -> Array:
    """Return a parameter on (fit, fleet, age), with 1 where there is no key."""
    ones = np.ones((len(fits["ofl"]), 1))
    return np.hstack([fits.get(parameter(name), ones), ones])[:, structure.keys(name)]


def _log_sds(fits: Arrays, structure: Structure, data: Data) -> Array:
    variance = _keyed(fits, structure, "variance")
    if "observation_weights" not in data:
        return np.sqrt(variance)
    weights = data["observation_weights"][-1]
    is_own = structure.keys("weights_are_variances")[:, None] & (weights > 0)
    return np.sqrt(np.where(is_own, weights, variance / np.where(weights > 0, weights, 1)))


def observer_of(model: Any, fits: Arrays, data: Data) -> Observer:
    """Return the `Observer` of these fits. The last row of the ``data`` stands for a later year."""
    structure = model.structure(data)
    q, power = (_keyed(fits, structure, name) for name in ("catchability", "power"))
    steps = fits.get(parameter("correlation"), np.zeros((len(q), 0)))
    roots = np.stack([model.error_roots({"correlation": row}, data) for row in steps])
    sds = _log_sds(fits, structure, data)
    errors = {
        "catch_at_age_log_sd": sds[:, 0],
        "catch_at_age_root": roots[:, 0],
        "survey_at_age_log_sd": sds[:, 1:],
        "survey_at_age_root": roots[:, 1:],
        "catch_log_sd": np.zeros(len(q)),
    }

    def observe(year: Year) -> Arrays:
        numbers, fishing, total = year.dynamics.at_age(year.before, year.f, year.draws)
        alive = numbers[:, None] * np.exp(-structure.keys("timing")[:, None] * total[:, None])
        for at, fleet in enumerate(structure.fleets):
            if fleet.is_biomass:
                alive[:, at, 0] = year.dynamics.spawners(year.before, numbers, year.f)
            elif fleet.pooled is not None:
                alive[:, at, fleet.pooled] = alive[:, at, fleet.pooled :].sum(axis=1)
        caught = baranov(numbers, fishing, total, np.exp(-total))
        return errors | {"catch_at_age": caught, "survey_at_age": (q * alive**power)[:, 1:]}

    return observe
