"""An error that all the models share, and that no bootstrap of them can see.

It is lognormal, and multiplies every estimate. Half of its variance is in B/Bmsy and half in MSY,
whose product is nearly the OFL. F/Fmsy is nearly the catch over the OFL, and so has the whole of
it, reversed. On the OFL the error has mean 1, as the paper's errors do, and on the status median 1.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from ccda_dask.analysis.sample import Part, Sample, Sums
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError

SHARE_ON_BIOMASS = math.sqrt(0.5)
"""The log-sd on B/Bmsy as a share of the whole, and so its correlation with the whole."""

# Estimates this close are pooled at their mean, which moves a probability by under a millionth.
_BINS_IN_AN_SD, _NARROWEST_BIN = 256, 1e-5
# No error lifts this logarithm to that of a number above zero.
_LOG_OF_ZERO = -800.0
_FAR_SCORE = 9.0
_HALVINGS = 44
# The powers of the plastic number's inverse step through a square more evenly than random draws.
_EVEN_STEPS = 1.324717957244746 ** -np.arange(1, 3)


class Error(NamedTuple):
    """The mean and the standard deviation of an error's logarithm."""

    log_mean: float = 0.0
    log_sd: float = 0.0

    @classmethod
    def with_mean_one(cls, log_sd: float) -> Self:
        """Return the error that leaves an expected value as it is."""
        return cls(-(log_sd**2) / 2, log_sd)

    def order_mean(self, ra: float) -> float:
        """Return its mean of order ``1 - ra``, by which it multiplies that of an ensemble."""
        return math.exp(self.log_mean + (1 - ra) * self.log_sd**2 / 2)


NO_ERROR = Error()


def logarithms(values: Any) -> Any:
    """Return the logarithms of values that may be zero."""
    return np.where(values == 0, _LOG_OF_ZERO, np.log(np.where(values > 0, values, np.nan)))


class Widened(NamedTuple):
    """Estimates times an error: a mixture of lognormal distributions, of one ``log_sd`` above 0."""

    log_medians: Array
    masses: Array
    log_sd: float

    @classmethod
    def of(cls, sample: Sample, mass: Array, error: Error) -> Self:
        """Widen an ensemble in one pass. ``mass`` is one estimate's, on (pivot, candidate)."""
        if sample.extremes[0] < 0:
            raise InputError(
                f"A model error multiplies the estimates, so they cannot be negative, but one of "
                f"{sample.quantity!r} is {sample.extremes[0]:g}. Use a model error of 0."
            )
        width = max(error.log_sd / _BINS_IN_AN_SD, _NARROWEST_BIN)

        def pooled(logs: Array, masses: Array) -> Array:
            logs, masses = logs[masses > 0], masses[masses > 0]
            bins = np.unique(np.floor(logs / width), return_inverse=True)[1]
            totals = np.bincount(bins, masses)
            return np.array([np.bincount(bins, masses * logs) / totals, totals])

        def sums(part: Part) -> Sums:
            masses = np.broadcast_to(mass[part.pivot], part.rows.shape)
            return {"bins": [pooled(logarithms(part.rows), masses)]}

        parts = [bins for of_pivot in sample.reduce(sums)["bins"] for bins in of_pivot]
        logs, masses = pooled(*np.hstack(parts))
        return cls(logs + error.log_mean, masses, error.log_sd)

    def _below(self, log_limits: Array) -> Array:
        return ndtr((log_limits[:, None] - self.log_medians) / self.log_sd) @ self.masses

    def cumulative(self, limits: Any) -> Array:
        """Return the probability of a value no greater than each limit."""
        return np.minimum(self._below(logarithms(np.maximum(limits, 0.0))), 1)

    def quantiles(self, levels: Any) -> Array:
        """Return the values that have these cumulative probabilities, by bisection."""
        levels = np.asarray(levels, dtype=float)
        shifts = self.log_sd * ndtri(levels)
        low, high = self.log_medians.min() + shifts, self.log_medians.max() + shifts
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_low = self._below(middle) < levels
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return np.exp((low + high) / 2)


def status_chances(depletion: Array, f_fmsy: Array, log_sd: float) -> tuple[Array, Array, Array]:
    """Return each fit's chance of being overfished, of overfishing, and of both.

    ``depletion`` is the biomass over the level below which the stock is overfished.
    """
    if not log_sd:
        return 1.0 * (depletion < 1), 1.0 * (f_fmsy > 1), 1.0 * ((depletion < 1) & (f_fmsy > 1))
    low = np.clip(-logarithms(depletion) / (SHARE_ON_BIOMASS * log_sd), -_FAR_SCORE, _FAR_SCORE)
    high = np.clip(logarithms(f_fmsy) / log_sd, -_FAR_SCORE, _FAR_SCORE)
    # A bivariate normal probability is that of independence, plus an integral over the arcsine of
    # the correlation (Sheppard's formula). Eight nodes give it to within rounding.
    both, half = ndtr(low) * ndtr(high), math.asin(SHARE_ON_BIOMASS) / 2
    for node, weight in zip(*np.polynomial.legendre.leggauss(8), strict=True):
        sine = math.sin(half * (node + 1))
        exponent = (2 * low * high * sine - low**2 - high**2) / (2 * (1 - sine**2))
        both += half * weight * np.exp(exponent) / (2 * math.pi)
    return ndtr(low), ndtr(high), both


def even_draws(numbers: Array, starts: Array, log_sd: float) -> tuple[Array, Array]:
    """Return some of a sequence of log errors in B/Bmsy and in MSY, both with mean zero.

    Any run of ``numbers`` covers their distribution evenly. ``starts`` places the sequence: it has
    two uniform draws on its last axis.
    """
    shares = (starts + numbers[..., None] * _EVEN_STEPS) % 1
    scores = np.clip(ndtri(shares), -_FAR_SCORE, _FAR_SCORE)
    return SHARE_ON_BIOMASS * log_sd * scores[..., 0], SHARE_ON_BIOMASS * log_sd * scores[..., 1]
