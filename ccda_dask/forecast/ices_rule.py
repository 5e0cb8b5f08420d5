"""The ICES rule for production models: a percentile of the catch at Fmsy, or at less."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.analysis.mixture import Mixture
from ccda_dask.analysis.model_error import Error
from ccda_dask.core.arrays import Array
from ccda_dask.cube.dynamics import Fits, of_every_refit
from ccda_dask.cube.interim import interim_of
from ccda_dask.population.dynamics import DEPLETED, max_abc_share

# The share of Bmsy below which there is no fishing, and the percentile of the catch.
_LIMIT, _PERCENTILE = 0.3, 0.35
RULE = (
    "the 35th percentile of the catch at Fmsy, with less fishing below half of Bmsy, and none "
    "below 0.3 of it"
)


def fished_at(share_of_fmsy: Any, fits: Fits, draws: Array) -> dict[str, Array]:
    """Return the ``catch`` of a year at this share of Fmsy, and the biomass that is ``left``."""
    changes, catch = fits.dynamics.step(fits.state, share_of_fmsy * fits.state["fmsy"], draws[0])
    return {"catch": catch, "left": fits.dynamics.biomass({**fits.state, **changes})}


def after_fishing(mixture: Mixture, share_of_fmsy: float, name: str) -> xr.DataArray:
    """Return one result of `fished_at` for every refit, in the advice year."""
    work, year = partial(fished_at, share_of_fmsy), len(interim_of(mixture.cube))
    return of_every_refit(mixture.cube, work, range(year, year + 1), {name: ()})[name]


def percentile_catch(mixture: Mixture, share_of_fmsy: float) -> float:
    """Return the rule's percentile of the catch at this share of Fmsy, with the model error."""
    catches = after_fishing(mixture, share_of_fmsy, "catch")
    error = Error.with_mean_one(mixture.options.model_error)
    return float(mixture.quantiles(catches, {"advice": _PERCENTILE}, error).values[0])


def ices_share(b_bmsy: Any) -> Any:
    """Return the share of Fmsy at which the rule fishes, given the median B/Bmsy."""
    return np.where(b_bmsy < _LIMIT, 0.0, max_abc_share(b_bmsy))


def ices_advice(mixture: Mixture, b_bmsy: float) -> float:
    """Return the ICES rule's catch for the advice year, given the median B/Bmsy at its start."""
    share = float(ices_share(b_bmsy))
    return percentile_catch(mixture, share) if share else 0.0


def ices_reason(b_bmsy: float) -> str:
    """Say why the ICES rule fishes at less than Fmsy, if it does."""
    # Rounding down never shows a biomass at the level that it is said to be below.
    start = f"The median B/Bmsy, {np.floor(1000 * b_bmsy) / 1000:.3f}, is below"
    if b_bmsy < _LIMIT:
        return f"{start} the rule's limit of {_LIMIT:g}, where it allows no fishing."
    if b_bmsy < DEPLETED:
        return f"{start} {DEPLETED:g}, so the rule fishes at {max_abc_share(b_bmsy):.0%} of Fmsy."
    return ""
