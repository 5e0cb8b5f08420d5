"""Age compositions with multivariate logistic error (equations 2, T2.3 and T2.7).

An observed composition is on (year, age), with NaN in a year or at an age that is not sampled.
"""

from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.fitting.xla.libraries import jnp


def pooled(expected: Any, observed: Any) -> Any:
    """Add each age at which nothing was seen to the next older one at which something was.

    Those older than any that was seen join the oldest. For NumPy or JAX.
    """
    xp = observed.__array_namespace__()
    seen, ages = observed > 0, np.arange(observed.shape[1])
    later = xp.where(seen[:, None, :] & (ages >= ages[:, None]), ages, ages.size).min(axis=-1)
    oldest = xp.where(seen, ages, 0).max(axis=-1, keepdims=True)
    joins = (xp.minimum(later, oldest)[:, None] == ages[:, None]) & ~xp.isnan(observed)[:, None]
    return xp.einsum("tab,tb->ta", joins.astype(float), expected)


def _residuals(expected: Any, observed: Any, xp: Any) -> tuple[Any, Any]:
    """Return the log ratios less each year's mean, and how many ages each year has."""
    seen = observed > 0
    log_observed = xp.log(xp.where(seen, observed, 1))
    ratio = log_observed - xp.log(xp.where(seen, pooled(expected, observed), 1))
    groups = xp.maximum(seen.sum(axis=1, keepdims=True), 1)
    return xp.where(seen, ratio - ratio.sum(axis=1, keepdims=True) / groups, 0), groups


def fitted(expected: Array, observed: Array, sd: float) -> tuple[Array, Array]:
    """Return the shares of the ages that were seen, and their residuals with a variance of 1."""
    is_seen, (residuals, groups) = observed > 0, _residuals(expected, observed, np)
    seen = np.where(is_seen, pooled(expected, observed), np.nan)
    sds = np.where(is_seen & (groups > 1), sd * np.sqrt(1 - 1 / groups), np.nan)
    return seen / np.nansum(seen, axis=1, keepdims=True), residuals / sds


def variance_and_nll(expected: Any, observed: Any) -> tuple[Any, Any]:
    """Return the conditional estimate of the error variance, and the negative log-likelihood.

    The paper's T2.7 is twice the negative log-likelihood, so it is halved here.
    """
    residuals, groups = _residuals(expected, observed, jnp)
    freedom = (groups - 1).sum()
    variance = jnp.sum(residuals**2) / freedom
    return variance, freedom * jnp.log(variance) / 2


def redrawn(expected: Array, observed: Array, sd: float, rng: np.random.Generator) -> Array:
    """Draw proportions, for the same years and the same pooled ages as were observed."""
    drawn = pooled(expected, observed) * np.exp(sd * rng.standard_normal(observed.shape))
    total = drawn.sum(axis=1, keepdims=True)
    return np.where(np.isnan(observed), np.nan, drawn / np.where(total > 0, total, 1))
