"""How many replicates a Monte Carlo error needs."""

import math

import numpy as np
import xarray as xr

from ccda_dask.core.errors import InputError


def check_precision(precision: float) -> None:
    """Refuse a relative standard error that cannot be meant."""
    if not 0 < precision < 1:
        raise InputError(
            f"precision must lie between 0 and 1, as 0.005 does, but is {precision!r}."
        )


def replicates_needed(result: xr.Dataset, precision: float) -> int:
    """Return how many replicates bring every optimum's relative standard error to ``precision``.

    ``result`` comes from `decide` or `average`, and 0.005 asks for half a percent. The error is
    taken to fall as the square root of the number of replicates.
    """
    check_precision(precision)
    result = result[["optimum", "optimum_se", "finished"]].compute()
    relative = float(np.max(np.abs(result["optimum_se"].values / result["optimum"].values)))
    if not math.isfinite(relative):
        raise InputError("A standard error needs two usable replicates of each pivot. Run more.")
    return max(math.ceil(float(result["finished"].mean()) * (relative / precision) ** 2), 2)
