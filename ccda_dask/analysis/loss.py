"""The loss function and the order means of Thompson (2019, Appendix A).

Everything is relative to a reference value, so that units cancel and ``ra`` near 1 is accurate.
"""

from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array


def deviation(values: Any, reference: Any, ra: float) -> Array:
    """Return ``((values / reference)^(1-ra) - 1) / (1 - ra)``, or the difference at ``ra = 0``.

    The loss is ``loss_scale(reference, ra) * deviation**2``.
    """
    if ra == 0:
        return values - reference
    if ra == 2:
        return 1 - reference / values  # The usual risk aversion needs no logarithm.
    log = np.log(values / reference)
    return log if ra == 1 else np.expm1((1 - ra) * log) / (1 - ra)


def displaced(reference: Any, amount: Any, ra: float) -> Array:
    """Return the value whose `deviation` from ``reference`` is ``amount``."""
    if ra == 0:
        return reference + amount
    return reference * np.exp(amount if ra == 1 else np.log1p((1 - ra) * amount) / (1 - ra))


def unit(reference: Any, ra: float) -> Any:
    """Return the change in value, near ``reference``, that is one unit of `deviation`."""
    return np.ones_like(reference) if ra == 0 else reference


def loss_scale(reference: Any, ra: float) -> Any:
    """Return the factor that turns a squared `deviation` into the loss."""
    return unit(reference, ra) ** (2 * (1 - ra))


def derivatives(values: Array, reference: Any, ra: float) -> tuple[Array, Array, Array]:
    """Return the `deviation`, and its first and second derivatives in ``values``."""
    error = deviation(values, reference, ra)
    if ra == 0:
        return error, np.ones_like(error), np.zeros_like(error)
    derivative = (1 + (1 - ra) * error) / values
    return error, derivative, -ra * derivative / values


def order_mean(values: Array, mass: Array, ra: float) -> float:
    """Return the mean of order ``1 - ra`` of values whose masses sum to 1."""
    values, mass = values[mass > 0], mass[mass > 0]
    centre = mass @ values if ra == 0 else np.exp(mass @ np.log(values))
    return float(displaced(centre, mass @ deviation(values, centre, ra), ra))
