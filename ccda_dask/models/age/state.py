"""A catch-at-age fit, in the form that projections take."""

import numpy as np

from ccda_dask.assessment import Assessment
from ccda_dask.models.age.model import CatchAtAge
from ccda_dask.models.contract import Data, Fit
from ccda_dask.models.parameters import Layout


def assessment_of(model: CatchAtAge, fit: Fit, data: Data, stock: str, name: str) -> Assessment:
    """Return a converged fit as an assessment of one sex and one fleet."""
    found, parameters = fit.quantities, fit.parameters
    layout = Layout(model.name, model.parameters(data))
    variance = np.zeros(layout.free.size)
    assert fit.hessian is not None
    variance[layout.free] = np.linalg.inv(fit.hessian[np.ix_(layout.free, layout.free)]).diagonal()
    weight = data["weight"][:, None]
    mature = weight * found["maturity_at_age"]
    return Assessment(
        stock,
        name,
        data["year"],
        data["age"],
        found["_numbers"][:, None],
        np.full(weight.shape, found["m"]),
        mature,
        mature,
        found["_fishing"][:, None, None],
        weight[:, None],
        float(found["r0"]),
        float(found["steepness"]),
        float(np.sqrt((1 - parameters["rho"]) / parameters["precision"])),
        float(found["b0"]),
        np.sqrt(layout.split(variance)["recruits"]),
        model.spawning_timing,
    )
