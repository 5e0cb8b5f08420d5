"""A step of a stock that is one biomass, for NumPy or JAX. Fits and projections both take it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array

# A catch that needs more than this is not taken in full. It leaves under 1% of the stock.
_LARGEST_F = 5.0
_NEAREST_TO_FOX = 1e-7
DEPLETED = 0.5
"""The share of Bmsy below which a stock is fished more lightly."""


def _exponent(n: Any, xp: Any) -> Any:
    """Return n - 1, but not zero, so that one formula serves Fox's model too."""
    return xp.where(abs(n - 1) < _NEAREST_TO_FOX, _NEAREST_TO_FOX, n - 1)


def bmsy_over_k(n: Any, xp: Any = np) -> Any:
    """Return ``n^(-1/(n-1))``, with the array library ``xp``."""
    if isinstance(n, int | float) and n == 1:
        return np.exp(-1)
    return xp.exp(-xp.log1p(_exponent(n, xp)) / _exponent(n, xp))


def max_abc_share(b_bmsy: Any, xp: Any = np) -> Any:
    """Return the share of Fmsy at which a stock's catch is its maxABC."""
    return xp.minimum(1, b_bmsy / DEPLETED)


def _growth(log_depletion: Any, r: Any, n: Any) -> Any:
    """Return Pella and Tomlinson's rate of growth, ``r/(n-1) (1 - (B/K)^(n-1))``."""
    if isinstance(n, int | float) and n == 1:
        return -r * log_depletion
    xp = log_depletion.__array_namespace__()
    return -r / _exponent(n, xp) * xp.expm1(_exponent(n, xp) * log_depletion)


def following(
    biomass: Any, catch: Any, r: Any, k: Any, n: Any, log: Callable[[Any], Any] = np.log
) -> Any:
    """Return the biomass after a discrete year. Schaefer's shape is spared the logarithm."""
    if isinstance(n, int | float) and n == 2:
        return biomass + r * biomass * (1 - biomass / k) - catch
    return biomass + _growth(log(biomass / k), r * biomass, n) - catch


def following_log(log_depletion: Any, f: Any, r: Any, n: Any, sdb: Any, steps: int) -> Any:
    """Return the mean of ln(B/K) after one of a year's Euler steps, with process error ``sdb``."""
    return log_depletion + (_growth(log_depletion, r, n) - f - sdb**2 / 2) / steps


def recruited(stock: Any, catch: Any, recruits: Any, mortality: Any) -> Any:
    """Return a recruitment model's stock after a year, in which the catch comes first."""
    return recruits + (1 - mortality) * (stock - catch)


class Production(NamedTuple):
    """Stocks on one axis, with ``errors`` on (stock, step) to add to the log biomass.

    With no steps, the year is discrete, and ``f`` is the share of the biomass that is caught.
    """

    r: Array
    k: Array
    n: Array
    sdb: Array
    errors: Array

    @property
    def fmsy(self) -> Array:
        """The rate of fishing that gives MSY."""
        return self.r / self.n

    @property
    def bmsy(self) -> Array:
        """The biomass that gives MSY."""
        return self.k * bmsy_over_k(self.n)

    def fished_at(self, f: Array, biomass: Array) -> tuple[Array, Array]:
        """Return the year's catch, and the biomass at its end. An empty stock stays empty."""
        if not (steps := self.errors.shape[1]):
            left = following(biomass, f * biomass, self.r, self.k, self.n)
            return f * biomass, np.where(left > 0, left, 0)
        log, total = np.log(biomass / self.k), np.zeros_like(biomass)
        for error in self.errors.T:
            total += np.exp(log)
            log = following_log(log, f, self.r, self.n, self.sdb, steps) + error
        return np.nan_to_num(f * self.k * total / steps), np.nan_to_num(self.k * np.exp(log))

    def after(self, catch: Array, biomass: Array) -> Array:
        """Return the biomass at the end of a year in which this catch is taken."""
        if not self.errors.size:
            return self.fished_at(catch / biomass, biomass)[1]
        from scipy.optimize.elementwise import find_root  # Other advice is spared its import.

        def excess(f: Array, places: Array) -> Array:
            at = places.astype(int)
            some = Production(*(field[at] for field in self))
            return some.fished_at(f, biomass[at])[0] - catch[at]

        places, tolerances = np.arange(catch.size, dtype=float), {"xrtol": 1e-9}
        root = find_root(excess, (0.0, _LARGEST_F), args=(places,), tolerances=tolerances)
        f = np.where(catch > 0, np.where(root.success, root.x, _LARGEST_F), 0)
        return self.fished_at(f, biomass)[1]
