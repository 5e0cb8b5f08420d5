"""What surveys would see of fitted stocks in the years after the data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.models.bases.surveys import timings
from ccda_dask.models.contract import Data
from ccda_dask.population.dynamics import Year

Observer = Callable[[Year], Arrays]
"""From a year of many fits to the median of each array that is observed, with the fits first.

The errors are lognormal. Under an array's name and ``_log_sd`` is their size, and under ``_root``
any Cholesky root of their correlations along the last axis. The catch has a size but no median.
"""


def parameter(name: str) -> str:
    """Return the key of a parameter among the quantities of some fits."""
    return f"_parameter {name}"


def calibrated(fits: Arrays, data: Data) -> tuple[Array, Array]:
    """Return each index's catchability and log-sd on (fit, index), from its past ratios."""
    series = fits["biomass_series"][..., None]
    index = data["index"].reshape(len(data["index"]), -1)[: series.shape[1]]
    ratios = np.ma.masked_invalid(np.log(index / series))
    return np.exp(ratios.mean(axis=1).filled(np.nan)), ratios.std(axis=1, ddof=1).filled(np.nan)


def of_biomass(q: Array, log_sd: Array, timing: Array, catch_sd: Array, year: Year) -> Arrays:
    """Observe a biomass that moves in a straight line through the year."""
    start, end = (year.dynamics.biomass(state)[:, None] for state in (year.before, year.after))
    index = q * (start + timing * (end - start))
    return {"index": index, "index_log_sd": log_sd, "catch_log_sd": catch_sd}


def observer_of(model: Any, fits: Arrays, data: Data) -> Observer:
    """Return a model's own observer, or one of indices in proportion to its ``biomass_series``."""
    if hasattr(model, "observer"):
        return model.observer(fits, data)
    exact = np.zeros(len(fits["biomass_series"]))
    return partial(of_biomass, *calibrated(fits, data), timings(data)[-1], exact)
