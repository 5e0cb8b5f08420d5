"""A logarithm that runs across lanes. XLA's own calls the C library for each float64."""

from functools import cache
from typing import Any

import numpy as np

from ccda_dask.fitting.xla.libraries import jax, jnp

_MANTISSA_BITS, _BIAS = 52, 1023
_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))
# With the mantissa within a factor of √2 of 1, the next term of the series is below 1e-17.
_TERMS = 11


def _value(x: Any) -> Any:
    bits = jax.lax.bitcast_convert_type(x, np.int64)
    exponent = jnp.minimum((bits - _ROOT_HALF) >> _MANTISSA_BITS, _BIAS)
    # Inside a loop JAX can drop the rule below and differentiate this instead, so the mantissa
    # must be a product of x, and not cut from its bits.
    twice = x * jax.lax.bitcast_convert_type((_BIAS + 1 - exponent) << _MANTISSA_BITS, np.float64)
    # ln m = 2 atanh s, where s = (m - 1) / (m + 1).
    s = (twice - 2) / (twice + 2)
    square, series = s * s, jnp.zeros(())
    for term in reversed(range(_TERMS)):
        series = series * square + 2 / (2 * term + 1)
    usual = exponent.astype(np.int32) * np.log(2) + s * series
    unusual = jnp.where(x == 0, -1, jnp.where(x > 0, x, np.nan))
    # XLA repeats cheap arithmetic wherever it is used, but keeps the result of a division.
    return jnp.where((x > 0) & (x < np.inf), usual, unusual) / (x != 0)


@cache
def _differentiable() -> Any:
    function = jax.custom_jvp(_value)
    function.defjvps(lambda tangent, _, x: tangent / x)
    return function


def log(x: Any) -> Any:
    """Return ``jnp.log(x)``, to within rounding."""
    x = jnp.asarray(x, dtype=float)
    return _differentiable()(x) if x.dtype == np.float64 else jnp.log(x)
