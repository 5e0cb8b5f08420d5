"""A catch-at-age fit, in the form that projections take."""

import numpy as np

from ccda_dask.core.errors import RunError
from ccda_dask.models.contract import Data, Fit
from ccda_dask.models.terms.parameters import Layout
from ccda_dask.population.assessment import Assessment


def assessment_of(layout: Layout, fit: Fit, data: Data, stock: str, name: str) -> Assessment:
    """Return a converged fit as an assessment of one sex and one fleet."""
    if not fit.converged or fit.hessian is None:
        raise RunError(f"The fit of model {name!r} failed, so it cannot be projected: {fit.reason}")
    estimates, parameters = fit.quantities, fit.parameters
    variance = np.zeros(layout.free.size)
    variance[layout.free] = np.linalg.inv(fit.hessian[np.ix_(layout.free, layout.free)]).diagonal()
    weight = data["weight"][:, None]
    mature = weight * estimates["maturity_at_age"]
    return Assessment(
        stock,
        name,
        data["year"],
        data["age"],
        estimates["_numbers"][:, None],
        np.full(weight.shape, estimates["m"]),
        mature,
        mature,
        estimates["_fishing"][:, None, None],
        weight[:, None],
        float(estimates["r0"]),
        float(estimates["steepness"]),
        float(np.sqrt((1 - parameters["rho"]) / parameters["precision"])),
        float(estimates["b0"]),
        np.sqrt(layout.split(variance)["recruits"]),
        float(estimates["spawning_timing"]),
    )
