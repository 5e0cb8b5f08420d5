"""The P* rule: the ABC as a percentile of a lognormal distribution around the OFL."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
import xarray as xr

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, whole_number
from ccda_dask.core.probabilities import checked_p_star, checked_sigma

_CATEGORY_SIGMA = {1: 0.5, 2: 1.0, 3: 2.0}
_LARGEST_SIGMA = 2.0


def multiplier(sigma: float, p_star: float) -> float:
    """Return the ABC over the OFL."""
    return float(np.exp(NormalDist().inv_cdf(checked_p_star(p_star)) * sigma))


def p_star_of(multipliers: Array, sigma: float) -> Array:
    """Return the P* at which the rule gives each of these multiples of the OFL."""
    with np.errstate(all="ignore"):
        return np.array([NormalDist().cdf(each) for each in np.log(multipliers) / sigma])


def p_star_buffer(
    sigma: float | None = None,
    p_star: float = 0.45,
    ofl: float | Sequence[float] | None = None,
    *,
    category: int | None = None,
    years: int | Sequence[int] = 1,
    natural_mortality: float | None = None,
) -> xr.Dataset:
    """Apply the P* rule, with the Pacific Council's growth of sigma as an assessment ages.

    The ABC is the ``p_star`` quantile of a lognormal distribution whose median is the OFL.

    Parameters
    ----------
    sigma, category
        Give one: the log-scale standard deviation of the OFL, or the category 1, 2 or 3.
    ofl
        One value, or one for each of ``years``.
    years
        Years since the assessment. Sigma has its stated value in year 1, and then grows each year
        by 7.5% of it, or by 0.52 M where ``natural_mortality`` is above 0.15, up to 2.

    Returns
    -------
    xarray.Dataset
        On ``year``: ``sigma``, the ``multiplier`` of the OFL, ``buffer`` (1 less that), and with
        an OFL, ``ofl`` and ``abc``.
    """
    if (sigma is None) == (category is None):
        raise InputError("Give either a sigma, such as 0.5, or a category: 1, 2 or 3.")
    if category is not None and category not in _CATEGORY_SIGMA:
        raise InputError(f"The category must be 1, 2 or 3, but is {category!r}.")
    first = _CATEGORY_SIGMA[category or 0] if sigma is None else checked_sigma(sigma)
    if natural_mortality is not None and not 0 < natural_mortality < np.inf:
        raise InputError(f"Natural mortality must be above 0, but is {natural_mortality!r}.")
    since = np.array([whole_number("A year", each, 1) for each in np.ravel(years).tolist()])
    rate = 0.52 * natural_mortality if natural_mortality and natural_mortality > 0.15 else 0.075
    sigmas = np.minimum(first * (1 + rate * (since - 1)), max(first, _LARGEST_SIGMA))
    found = xr.Dataset({"sigma": ("year", sigmas)}, {"year": since}, {"p_star": p_star})
    found["multiplier"] = "year", [multiplier(each, p_star) for each in sigmas]
    found["buffer"] = 1 - found["multiplier"]
    if ofl is not None:
        limits = np.ravel(ofl).astype(float)
        if limits.size not in (1, since.size) or not (np.isfinite(limits) & (limits > 0)).all():
            raise InputError(
                f"Give one OFL above 0, or one for each of the {since.size} years, not {ofl!r}."
            )
        found["ofl"] = "year", np.broadcast_to(limits, since.shape)
        found["abc"] = found["ofl"] * found["multiplier"]
    return found
