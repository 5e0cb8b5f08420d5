"""A year of a Pella-Tomlinson stock, in NumPy, for many fits at once."""

from typing import NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array

# A catch that needs more than this is not taken in full. It leaves under 1% of the stock.
_LARGEST_F = 5.0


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
    def _bend(self) -> Array:
        return np.where(abs(self.n - 1) < 1e-9, 1e-9, self.n - 1)

    @property
    def fmsy(self) -> Array:
        """The rate of fishing that gives MSY."""
        return self.r / self.n

    @property
    def bmsy(self) -> Array:
        """The biomass that gives MSY."""
        return self.k * np.exp(-np.log1p(self._bend) / self._bend)

    def fished_at(self, f: Array, biomass: Array) -> tuple[Array, Array]:
        """Return the year's catch, and the biomass at its end. An empty stock stays empty."""
        bend, steps = self._bend, self.errors.shape[1]
        log, total = np.log(biomass / self.k), np.zeros_like(biomass)
        if not steps:
            left = biomass * (1 - self.r / bend * np.expm1(bend * log) - f)
            return f * biomass, np.where(left > 0, left, 0)
        for error in self.errors.T:
            total += np.exp(log)
            rate = -self.r / bend * np.expm1(bend * log) - f - self.sdb**2 / 2
            log = log + rate / steps + error
        return np.nan_to_num(f * self.k * total / steps), np.nan_to_num(self.k * np.exp(log))

    def after(self, catch: Array, biomass: Array) -> Array:
        """Return the biomass at the end of a year in which this catch is taken."""
        if not self.errors.size:
            return self.fished_at(catch / biomass, biomass)[1]
        from scipy.optimize.elementwise import find_root  # Other advice is spared its import.

        def excess(f: Array, places: Array) -> Array:
            at = places.astype(int)
            some = Production(*(each[at] for each in self))
            return some.fished_at(f, biomass[at])[0] - catch[at]

        places, tolerances = np.arange(catch.size, dtype=float), {"xrtol": 1e-9}
        root = find_root(excess, (0.0, _LARGEST_F), args=(places,), tolerances=tolerances)
        f = np.where(catch > 0, np.where(root.success, root.x, _LARGEST_F), 0)
        return self.fished_at(f, biomass)[1]
