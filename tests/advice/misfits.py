import numpy as np
import xarray as xr

import ccda_dask as ccda


def fits_of(models, fits, data):
    """The part of open_fits that the checks need."""
    pairs = np.array([m.index_expectations(f, data) for m, f in zip(models, fits, strict=True)])
    dims = "model", "year", "index"
    return xr.Dataset(
        {
            "predicted": (dims, pairs[:, 0]),
            "log_sd": (dims, pairs[:, 1]),
            "observed": (dims[1:], data["index"].reshape(pairs.shape[2:])),
        }
    )


def misfit_rates(models, data, ends, count):
    """Draw from the first model, multiply the last indices by each end, and refit every model."""
    bases, rng, failed = [model.fit(data) for model in models], np.random.default_rng(0), []
    for _ in range(count):
        drawn = data | models[0].simulate(bases[0], data, rng)
        for end in ends:
            factors = np.r_[np.ones(len(data["catch"]) - len(end)), end]
            changed = drawn | {"index": (drawn["index"].T * factors).T}
            fits = [model.fit(changed, base) for model, base in zip(models, bases, strict=True)]
            failed.append(ccda.fit_checks(fits_of(models, fits, changed))["failed"].any().item())
    return np.reshape(failed, (count, -1)).mean(axis=0)
