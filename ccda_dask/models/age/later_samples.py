"""The catch-at-age model's survey and samples of ages, in the years after the data."""

import numpy as np
import scipy

from ccda_dask.core.arrays import Arrays
from ccda_dask.models.bases.observers import Observer, parameter
from ccda_dask.models.contract import Data
from ccda_dask.population.ages import baranov
from ccda_dask.population.dynamics import Year


def observer_of(fits: Arrays, data: Data, timing: float) -> Observer:
    """Return the `Observer` of these fits. The model takes no catch for data, so that is exact."""
    middle, spread, rho, precision = (
        fits[parameter(name)][:, None] for name in ("survey_50", "survey_sd", "rho", "precision")
    )
    available = scipy.special.expit((data["age"] - middle) / spread)
    stated = np.nan_to_num(data["index_se"][-1]) if "index_se" in data else 0.0
    errors = {
        "index_log_sd": np.sqrt(rho / precision + stated**2),
        "catch_log_sd": np.zeros(len(rho)),
        **{
            f"{name}_log_sd": fits[f"rmse_{name}"][:, None] * np.ones_like(available)
            for name in ("fishery_composition", "survey_composition")
        },
    }

    def observe(year: Year) -> Arrays:
        numbers, fishing, total = year.dynamics.at_age(year.before, year.f, year.draws)
        surveyed = numbers * np.exp(-timing * total) * available
        return errors | {
            "index": (fits["_q"] * (surveyed * year.before["weight_at_age"]).sum(axis=1))[:, None],
            "fishery_composition": baranov(numbers, fishing, total, np.exp(-total)),
            "survey_composition": surveyed,
        }

    return observe
