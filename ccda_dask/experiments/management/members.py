"""An ensemble's fits in many trials, as they stand at the start of the advice year."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.cube.dynamics import Fits
from ccda_dask.cube.interim import stepped
from ccda_dask.population.dynamics import Dynamics


def base_fits(cube: xr.Dataset) -> list[Arrays]:
    """Return each model's base quantities but for its series, as those of one trial."""
    bases = {
        name: cube[f"base_{name}"].values
        for name in map(str, cube.data_vars)
        if f"base_{name}" in cube and "year" not in cube[name].dims
    }
    return [
        {n: v[at : at + 1] for n, v in bases.items() if np.isfinite(v[at]).all()}
        for at in range(cube.sizes["pivot"])
    ]


class Members(NamedTuple):
    """Each model's ``fits``, and its ``weights`` on (trial, model), which are 0 if it failed."""

    fits: Sequence[Fits]
    weights: Array

    @classmethod
    def of(
        cls,
        steps: Sequence[Dynamics],
        quantities: Sequence[Arrays],
        weights: Array,
        assumed: Sequence[Any],
    ) -> Self:
        """Step each model's fits through the ``assumed`` catches, with no process error."""
        members, places = [], (np.arange(len(weights)),)
        for dynamics, own in zip(steps, quantities, strict=True):
            state = own | dynamics.prepared({name: own[name] for name in dynamics.reads})
            if assumed:
                calm = np.zeros((len(assumed), len(weights), dynamics.draws))
                state |= stepped(assumed, Fits(dynamics, state, places), calm)
            else:
                state = dynamics.limits(state) | state
            members.append(Fits(dynamics, state, places))
        return cls(members, weights)

    def mean(self, value_of: Callable[[Fits, Array], Array]) -> Array:
        """Return the weighted mean of a function of some fits and a year's draws, which are 0."""
        total = np.zeros(len(self.weights))
        for fits, weights in zip(self.fits, self.weights.T, strict=True):
            values = value_of(fits, np.zeros((1, weights.size, fits.dynamics.draws)))
            total += np.where(weights > 0, weights * values, 0)
        return total / self.weights.sum(axis=1)

    def mean_of(self, quantity: str) -> Array:
        """Return the weighted mean of a quantity."""
        return self.mean(lambda fits, _: fits.state[quantity])
