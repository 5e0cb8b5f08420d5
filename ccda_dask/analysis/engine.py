"""A cube with its options: the one entry of the command line, the report and `evaluate`."""

import copy
from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from ccda_dask.analysis import distribution
from ccda_dask.analysis.methods import analyse, inputs_of, solve_one
from ccda_dask.analysis.mixture import Mixture
from ccda_dask.analysis.model_error import Error, Widened
from ccda_dask.analysis.options import Options, status_options
from ccda_dask.analysis.sample import Sample
from ccda_dask.analysis.selection import (
    IN_MEMORY_BYTES,
    Selection,
    checked_cube,
    held_in_memory,
    overflow_reported,
)
from ccda_dask.analysis.uncertainty import Solved
from ccda_dask.analysis.validation import cross_validate
from ccda_dask.core.arrays import Array
from ccda_dask.cube.interim import interim_of
from ccda_dask.cube.restoring import is_base


class Analysis:
    """It computes at once, reads a small cube once, and solves each risk aversion once.

    ``cube`` has been moved on through any interim years, and ``source`` is the one it was given.
    """

    def __init__(self, cube: xr.Dataset, options: Options) -> None:
        quantity, self.source = options.quantity, cube
        cube = checked_cube(cube, quantity, options.rule, options.interim)
        if cube[quantity].chunks and cube[quantity].nbytes <= IN_MEMORY_BYTES:
            needed = {quantity, "status", "max_gradient", "min_eigenvalue"} & set(cube.data_vars)
            # One step gives all that is moved on, so it is taken once.
            needed |= set(cube.attrs.get("moved", "").split())
            cube = cube.assign(cube[sorted(needed)].compute().data_vars)
        variables = cube.data_vars.variables
        if masked := [name for name in variables if is_base(name) and variables[name].chunks]:
            cube = cube.assign(cube[masked].compute().data_vars)
        self.cube, self.options = cube, options
        self.selection = Selection(cube, quantity, options.rule)
        self._solved: dict[float, Solved] = {}
        self._others: dict[str, Analysis] = {}
        self._widened: dict[float, Widened] = {}

    def changed(self, **changes: Any) -> "Analysis":
        """Return the analysis with some options changed. Another quantity finds its own weights."""
        if changes.get("quantity", self.options.quantity) != self.options.quantity:
            changes["weights"] = None
        return Analysis(self.cube, replace(self.options, **changes))

    def of(self, quantity: str) -> "Analysis":
        """Return the same analysis of another quantity, which is made only once."""
        if quantity not in self._others:
            self._others[quantity] = self.changed(quantity=quantity)
        return self._others[quantity]

    @cached_property
    def before_interim(self) -> "Analysis":
        """Return the analysis at the end of the data, where the fits themselves are judged."""
        if not self.options.interim:
            return self
        return Analysis(self.source, replace(self.options, interim=()))

    def without_model_error(self) -> "Analysis":
        """Return the analysis of the models as they are, which shares this one's solutions."""
        plain = copy.copy(self)
        plain.options = replace(self.options, model_error=0.0)
        return plain

    def for_status(self) -> "Analysis":
        """Return the analysis whose ensemble gives the stock's status, whatever this one is of."""
        options = status_options(self.cube, self.options)
        return self if options is self.options else Analysis(self.cube, options)

    @cached_property
    def sample(self) -> Sample:
        """The usable replicates."""
        return self.selection.load()

    def _at(self, ra: Any) -> Options:
        lender = self.options.weights
        weights = lender.result(ra)["weight"] if isinstance(lender, Analysis) else lender
        return replace(self.options, ra=ra, weights=weights)

    def solve(self, ra: float) -> Solved:
        """Find the weights and the optimum, without their errors."""
        if ra not in self._solved:
            p, base, given = dask.compute(*inputs_of(self.selection, self._at(ra)))
            self.sample.check([ra])
            with overflow_reported(self.sample):
                weights = None if given is None else given[0]
                self._solved[ra] = solve_one(self.sample, self.options.method, ra, p, base, weights)
        return self._solved[ra]

    def result(self, ra: Any = None) -> xr.Dataset:
        """Return what `decide` or `average` would, by default at the options' own ``ra``."""
        options = replace(self.options, ra=self.options.ra if ra is None else ra, weights=None)
        self.sample.check(options.ra)
        solutions = self.sample.together([partial(self.solve, each) for each in options.ra])
        result = analyse(self.selection, options, (), solutions).compute()
        return result if self.options.weights is None else result.assign_attrs(weights="given")

    def cross_validation(self, **splits: Any) -> xr.Dataset:
        """Return what `cross_validate` would."""
        options = self.options
        named = {**asdict(options.rule), **splits, "interim": interim_of(self.cube)}
        return cross_validate(self.cube, options.quantity, options.ra, options.p, **named).compute()

    def mass(self, ra: float = 0) -> Array:
        """Return the mass of one estimate in the ensemble, on (pivot, candidate)."""
        return self.solve(ra).mass(self.sample)

    def mixture(self, names: Iterable[str] = ()) -> Mixture:
        """Return the risk-neutral ensemble, with these other variables read once if they can be."""
        neutral, options = self.solve(0), self.options
        selection = Selection(held_in_memory(self.cube, names), options.quantity, options.rule)
        return Mixture(selection, neutral.p[:, None] * neutral.weights[neutral.problem], options)

    @property
    def error(self) -> Error:
        """The error that all the models share."""
        return Error.with_mean_one(self.options.model_error)

    def _with_error(self, ra: float) -> Widened:
        if ra not in self._widened:
            self._widened[ra] = Widened.of(self.sample, self.mass(ra), self.error)
        return self._widened[ra]

    def quantiles(self, levels: list[float], ra: float = 0) -> Array:
        """Return quantiles of the ensemble, with the model error."""
        if self.error.log_sd:
            return self._with_error(ra).quantiles(levels)
        return distribution.quantiles(self.sample, self.mass(ra), levels)

    def quantile(self, level: float, ra: float = 0) -> float:
        """Return one of those."""
        return float(self.quantiles([level], ra)[0])

    def cumulative(self, limits: Array) -> Array:
        """Return cumulative probabilities in the risk-neutral ensemble, with the model error."""
        if self.error.log_sd:
            return self._with_error(0).cumulative(limits)
        below = distribution.cumulative(self.sample, self.mass(), limits.tolist())
        return np.where(np.isnan(limits), np.nan, below)
