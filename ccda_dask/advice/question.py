"""One way of analysing a cube, which can be asked again with a detail changed."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import dask
import numpy as np
import xarray as xr

from ccda_dask.analysis import distribution
from ccda_dask.analysis.chances import model_probabilities
from ccda_dask.analysis.given import given_weights
from ccda_dask.analysis.loss import Array
from ccda_dask.analysis.methods import Method, Target, analyse, base_targets, solve_one
from ccda_dask.analysis.sample import Sample
from ccda_dask.analysis.selection import IN_MEMORY_BYTES, Rule, Selection, overflow_reported
from ccda_dask.analysis.uncertainty import Solved
from ccda_dask.errors import InputError


@dataclass(frozen=True, eq=False)
class Question:
    """A cube with the options of `decide` or `average`."""

    cube: xr.Dataset
    quantity: str
    p: Any
    method: Method
    target: Target
    rule: Rule = field(default_factory=Rule)
    weights: Any = None

    @classmethod
    def checked(
        cls,
        cube: xr.Dataset,
        quantity: str,
        p: Any,
        method: Method,
        target: Target | None,
        **rest: Any,
    ) -> Self:
        """Check the options, and read a small cube's part once for all the analyses to come."""
        if method not in ("ccda", "ccma"):
            raise InputError(f"method must be 'ccda' or 'ccma', but is {method!r}.")
        if method == "ccda" and target == "base":
            raise InputError(
                "CCDA aims at the pivots' own order means. For 'base', use method 'ccma'."
            )
        question = cls(
            cube, quantity, p, method, target or ("base" if method == "ccma" else "mean"), **rest
        )
        cube = question.selection.cube
        if cube[quantity].nbytes <= IN_MEMORY_BYTES:
            needed = {quantity, "status", "max_gradient", "min_eigenvalue"} & set(cube.data_vars)
            cube = cube.assign(cube[sorted(needed)].compute().data_vars)
        return replace(question, cube=cube)

    @cached_property
    def selection(self) -> Selection:
        """The quantity under the rule."""
        return Selection(self.cube, self.quantity, self.rule)

    @cached_property
    def sample(self) -> Sample:
        """The usable replicates."""
        return self.selection.load()

    def result(self, ra: Any) -> xr.Dataset:
        """Return what `decide` or `average` would, computed."""
        return analyse(self.selection, self.method, self.target, ra, self.p, self.weights).compute()

    def solve(self, ra: float) -> Solved:
        """Find the weights and the optimum, without their errors."""
        sample = self.sample
        sample.check([ra])
        p, base, given = dask.compute(
            model_probabilities(self.selection.base, sample.pivots, self.p),
            base_targets(self.selection, self.target),
            None
            if self.weights is None
            else given_weights(self.weights, [ra], sample, self.method)[0],
        )
        with overflow_reported(sample):
            return solve_one(sample, self.method, ra, p, base, given)

    def quantile(self, solved: Solved, level: float) -> float:
        """Return a quantile of a solution's ensemble."""
        return float(distribution.quantiles(self.sample, solved.mass(self.sample), [level])[0])

    def log_sd(self, solved: Solved) -> float:
        """Return the log-scale standard deviation of a solution's ensemble, if it has one."""
        return distribution.log_sd(self.sample, solved.mass(self.sample))

    def cumulative(self, solved: Solved, limits: Array) -> Array:
        """Return the cumulative probabilities of some values under a solution's ensemble."""
        below = distribution.cumulative(self.sample, solved.mass(self.sample), limits.tolist())
        return np.where(np.isnan(limits), np.nan, below)
