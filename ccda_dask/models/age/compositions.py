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


def variance_and_nll(expected: Any, observed: Any) -> tuple[Any, Any]:
    """Return the conditional estimate of the error variance, and the negative log-likelihood.

    The paper's T2.7 is twice the negative log-likelihood, so it is halved here.
    """
    seen = observed > 0
    log_observed = jnp.log(jnp.where(seen, observed, 1))
    ratio = log_observed - jnp.log(jnp.where(seen, pooled(expected, observed), 1))
    groups = jnp.maximum(seen.sum(axis=1, keepdims=True), 1)
    residuals = jnp.where(seen, ratio - ratio.sum(axis=1, keepdims=True) / groups, 0)
    freedom = (groups - 1).sum()
    variance = jnp.sum(residuals**2) / freedom
    return variance, freedom * jnp.log(variance) / 2


def redrawn(expected: Array, observed: Array, sd: float, rng: np.random.Generator) -> Array:
    """Draw proportions, for the same years and the same pooled ages as were observed."""
    drawn = pooled(expected, observed) * np.exp(sd * rng.standard_normal(observed.shape))
    total = drawn.sum(axis=1, keepdims=True)
    return np.where(np.isnan(observed), np.nan, drawn / np.where(total > 0, total, 1))
