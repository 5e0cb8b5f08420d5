"""The ensemble behind a result, as lazy reductions of anything that each fit has."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.analysis import distribution
from ccda_dask.analysis.methods import analyse
from ccda_dask.analysis.model_error import NO_ERROR, Error, Widened
from ccda_dask.analysis.options import Options, status_options
from ccda_dask.analysis.sample import Sample
from ccda_dask.analysis.selection import Selection
from ccda_dask.analysis.stored_options import options_behind
from ccda_dask.analysis.tables import with_ra
from ccda_dask.core.arrays import Array
from ccda_dask.cube.schema import DIMS

LEVELS = {"median": 0.5, "lower": 0.05, "upper": 0.95}


class Mixture:
    """A cube's usable fits, each with its pivot's probability times its candidate's weight.

    ``options`` gives the model error, and the biomass below which the stock is overfished.
    """

    def __init__(self, selection: Selection, shares: Any, options: Options) -> None:
        self.cube, self._selection, self.options = selection.cube, selection, options
        self.shares = xr.DataArray(shares, {dim: self.cube[dim].values for dim in DIMS[:2]})
        usable = np.isfinite(selection.sample.values).all(axis=1)
        self.usable = xr.DataArray(usable, dims=DIMS[::2])

    @classmethod
    def behind(cls, cube: xr.Dataset, result: xr.Dataset) -> "Mixture":
        """Return the ensemble of the stock's status, under the options of any result.

        Its weights are the OFL's at ``ra = 0``. Weights that the user gave are kept.
        """
        selection, result = Selection.behind(cube, result), with_ra(result)
        asked = options_behind(selection.cube, result)
        options = status_options(selection.cube, asked)
        has_weights = options is asked and ("ofl_weight" in result or 0 in options.ra)
        selection = Selection(selection.cube, options.quantity, options.rule)
        if options.weights is None and not has_weights:
            result = analyse(selection, replace(options, ra=0))
        result = result.isel(ra=int(abs(result["ra"].values).argmin()))
        shares = result["p"] * result.get("ofl_weight", result["weight"])
        return cls(selection, shares.transpose(*DIMS[:2]).data, options)

    def first(self, replicates: int) -> "Mixture":
        """Return the ensemble of the first replicates alone, with the same weights."""
        cube, whole = self.cube.isel(replicate=slice(replicates)), self._selection
        selection = Selection(cube, whole.sample.quantity, whole.rule)
        return Mixture(selection, self.shares.data, self.options)

    @property
    def masses(self) -> xr.DataArray:
        """The mass of each fit, on (pivot, candidate, replicate)."""
        return (self.shares * self.usable / self.usable.sum("replicate")).transpose(*DIMS)

    def chance(self, events: xr.DataArray) -> xr.DataArray:
        """Return the chance of something, given its chance, or its truth, in each fit."""
        within = events.where(self.usable, False).sum("replicate", dtype=float, skipna=False)
        return (
            (within / self.usable.sum("replicate") * self.shares)
            .sum(DIMS[:2], skipna=False)
            .clip(max=1)
        )

    def quantiles(
        self, values: xr.DataArray, levels: Mapping[str, float], error: Error = NO_ERROR
    ) -> xr.DataArray:
        """Return quantiles on ``statistic``, of one number for each fit times an error."""
        cube = self.cube.assign(value=values.where(self.usable))
        return Selection(cube, "value", self._selection.rule).dataset(
            partial(_quantiles, list(levels.values()), error),
            (self.shares.data,),
            {"value": (("statistic",), "")},
            {"statistic": list(levels)},
            {},
        )["value"]

    def median(self, values: xr.DataArray) -> float:
        """Return the median of one number for each fit."""
        return float(self.quantiles(values, {"median": 0.5}).values[0])


def _quantiles(
    levels: list[float], error: Error, sample: Sample, shares: Array
) -> dict[str, Array]:
    sample.check([0])
    mass = shares / sample.usable[:, None]
    if error.log_sd:
        return {"value": Widened.of(sample, mass, error).quantiles(levels)}
    return {"value": distribution.quantiles(sample, mass, levels)}
