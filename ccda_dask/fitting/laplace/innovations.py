"""One-step-ahead residuals of a linear Gaussian model, by a square-root Kalman filter."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from ccda_dask.core.arrays import Array

# The standard deviation that stands for the first year's flat prior.
_FLAT = 1e5


class Linear(NamedTuple):
    """Errors that are ``value + slopes @ states``, and a root of their covariance."""

    value: Array
    slopes: Array
    root: Array


def innovations(years: Iterable[tuple[Linear, Linear]]) -> Iterator[tuple[Array, Array]]:
    """Yield each year's standardised residuals, and the lower root that they were divided by.

    A year is its process errors and its observations' errors. The slopes of the first are in this
    year's states and then those of earlier years, and those of the second in this year's alone.
    Each residual is given the earlier years, and the observations before it in its own.
    """
    for number, (process, observed) in enumerate(years):
        size, reach = process.slopes.shape
        if not number:
            mean, root = np.zeros(reach - size), _FLAT * np.eye(reach - size, size)
        else:
            own, earlier = np.split(process.slopes, [size], axis=1)
            parts = np.c_[-process.value - earlier @ mean, -earlier @ root, process.root]
            new = np.linalg.solve(own, parts)
            mean = np.r_[new[:, 0], mean[:-size]]
            root = np.r_[new[:, 1:], np.pad(root[:-size], [(0, 0), (0, size)])]
        count = observed.value.size
        noise = np.pad(observed.root, [(0, len(root)), (0, 0)])
        joint = np.c_[noise, np.r_[-observed.slopes @ root[:size], root]]
        lower = np.transpose(np.linalg.qr(joint.T, mode="r"))
        lower *= np.where(np.diagonal(lower) < 0, -1, 1)
        spread, gain, root = lower[:count, :count], lower[count:, :count], lower[count:, count:]
        surprise = observed.value + observed.slopes @ mean[:size]
        residuals = scipy.linalg.solve_triangular(spread, surprise, lower=True)
        mean = mean + gain @ residuals
        yield residuals, spread
