"""Models written as a JAX likelihood, which the batched optimiser fits."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.status import Status
from ccda_dask.fitting.derivatives import Problem, Program, program_for
from ccda_dask.fitting.optimiser import FIRST_FIT, REFIT, Solution, minimise
from ccda_dask.fitting.terms import as_terms
from ccda_dask.models.contract import Data, Fit, check_data
from ccda_dask.models.parameters import Layout, Parameter

_RANDOM_STARTS = 31
# An interior optimum is no estimate if the likelihood is better than there, by more than a
# likelihood-ratio test at 95% allows, where a parameter runs off.
_SIGNIFICANT = 1.92
_NOTICEABLE = 1e-3


class LikelihoodModel(ABC):
    """A model that is fitted by maximum likelihood, with exact derivatives and in batches.

    Write `parameters`, `nll`, `quantities` and `simulate`. The middle two are traced by JAX in
    float64, so write them with ``jax.numpy``, for one data set.

    Attributes
    ----------
    name
        The model's label in the cube.
    observations
        The arrays of the data that differ between replicates. They reach `nll` as JAX arrays;
        the rest stay NumPy arrays, and are compiled in as constants.
    """

    name: str
    observations: tuple[str, ...] = ("index",)

    @abstractmethod
    def parameters(self, data: Data) -> Mapping[str, Parameter]:
        """Declare the parameters, with starting values taken from the observed data."""

    @abstractmethod
    def nll(self, parameters: Mapping[str, Any], data: Data) -> Any:
        """Return the negative log-likelihood: a number, a `Normal`, or a list of terms to add.

        NaN marks parameters that are impossible, such as those that empty the stock.
        """

    @abstractmethod
    def quantities(self, parameters: Mapping[str, Any], data: Data) -> Mapping[str, Any]:
        """Return the estimates by name: numbers, or series with a value for each year."""

    @abstractmethod
    def simulate(self, fit: Fit, data: Data, rng: np.random.Generator) -> Data:
        """Return the observed arrays redrawn from ``fit``, using no randomness but ``rng``."""

    def derived(self, quantities: Mapping[str, Array]) -> Mapping[str, Array]:
        """Return further quantities, worked out in NumPy from those of many fits at once.

        The fits are on the first axis. It suits what needs no derivative, such as a root.
        """
        return {}

    def starts(self, data: Data) -> Sequence[Mapping[str, Any]]:
        """Return values from which to start the first fit, besides the declared ones.

        By default they are scattered around the declared values, the same way every time.
        """
        layout = Layout(self.name, self.parameters(data))
        shifts = np.random.default_rng(0).normal(size=(_RANDOM_STARTS, layout.free.size))
        return [layout.unpack(layout.pack({}) + shift) for shift in shifts]

    def restart(self, fit: Fit) -> Mapping[str, Any]:
        """Return the values from which a refit starts, given the fit to the observed data."""
        return fit.parameters

    def _equations(self, data: Data) -> Any:
        """Return all that `nll` and `quantities` may depend on, besides their arguments."""
        return self

    def fit(self, data: Data, start: Fit | None = None) -> Fit:
        """Fit to ``data``: from ``start`` if given, else from several starts, keeping the best."""
        data = check_data(data)
        bound = bind(self, data, ())
        starts = [{}, *self.starts(data)] if start is None else [self.restart(start)]
        points = np.stack([bound.layout.pack(values) for values in starts], axis=-1)
        free = np.broadcast_to(bound.layout.free[:, None], points.shape)
        lanes = {
            name: np.stack([data[name]] * len(starts), -1, dtype=float) for name in bound.traced
        }
        budget, hessian = (REFIT, start.hessian) if start else (FIRST_FIT, None)
        solution = minimise(
            bound.program, points, free, lanes, budget, [hessian] * len(starts), self.derived
        )
        lane, message = _choose(solution, bound.layout)
        return Fit(
            quantities={name: values[lane] for name, values in solution.quantities.items()},
            parameters=bound.layout.unpack(solution.position[:, lane]),
            nll=float((solution.objective - bound.layout.penalty(solution.position))[lane]),
            max_gradient=float(solution.max_gradient[lane]),
            min_eigenvalue=float(solution.min_eigenvalue[lane]),
            n_parameters=int(bound.layout.free.sum()),
            message=message,
            hessian=solution.hessian[..., lane].copy(),
            status=Status(int(solution.status[lane])),
        )


def _choose(solution: Solution, layout: Layout) -> tuple[int, str]:
    """Pick the lane that stands for the fit, and say what a user should know about it."""
    nll = np.where(solution.status == Status.NOT_FINITE, np.inf, solution.objective)
    if np.isinf(nll).all():
        return 0, "Every start gave impossible values. Check the data and the starting values."
    lowest = int(nll.argmin())
    interior = np.where(solution.status == Status.CONVERGED, nll, np.inf)
    best = int(interior.argmin())
    gap = interior[best] - nll[lowest]
    if gap < _NOTICEABLE:
        return best, ""
    weakest = _weakest(solution, layout, lowest)
    if gap < _SIGNIFICANT:
        return best, (
            f"This is the best interior optimum, but the negative log-likelihood is lower by "
            f"{gap:.2g} where {weakest}. The data say little about that: consider a prior."
        )
    return lowest, (
        f"The data do not determine the model: {weakest}. Give such a parameter a prior, as in "
        "priors = { r = { median = 0.3, log_sd = 0.5 } }, or a fixed value."
    )


def _weakest(solution: Solution, layout: Layout, lane: int) -> str:
    """Name the parameter that leads the flattest direction of the likelihood, and its value."""
    free = np.flatnonzero(layout.free)
    direction = np.abs(np.linalg.eigh(solution.hessian[..., lane][np.ix_(free, free)])[1][:, 0])
    values = layout.natural(solution.position)[:, lane]
    leading = free[direction > 0.7 * direction.max()][:3]
    return " and ".join(f"{layout.labels[at]} runs off to {values[at]:.3g}" for at in leading)


@dataclass(frozen=True)
class Bound:
    """A model joined to its data: the vector of parameters, the program, and its data inputs."""

    layout: Layout
    program: Program
    traced: tuple[str, ...]


_BOUND_KEPT = 256
_bound: dict[tuple[type, bytes], Program] = {}


def bind(model: LikelihoodModel, data: Data, redrawn: Sequence[str]) -> Bound:
    """Prepare a model for data sets that differ from ``data`` only in the ``redrawn`` arrays."""
    layout = Layout(model.name, model.parameters(data))
    traced = tuple(sorted({*redrawn, *(name for name in model.observations if name in data)}))
    constants = {name: values for name, values in data.items() if name not in traced}
    lane = {name: np.asarray(data[name], dtype=float) for name in traced}

    def likelihood(point: jax.Array, arrays: Data) -> Any:
        terms = as_terms(model.nll(layout.split(point), {**constants, **arrays}))
        return terms + layout.prior_terms(point)

    def quantities(point: jax.Array, arrays: Data) -> Any:
        values = model.quantities(layout.split(point), {**constants, **arrays})
        return {name: jnp.asarray(value, dtype=float) for name, value in values.items()}

    # Tracing costs as much as a thousand fits, so it is skipped for a model already seen.
    shapes = {name: values.shape for name, values in lane.items()}
    state = cloudpickle.dumps((model._equations(data), constants, shapes, layout.structure))
    key = type(model), hashlib.sha256(state).digest()
    program = _bound.get(key)
    if program is None:
        if len(_bound) >= _BOUND_KEPT:
            _bound.clear()
        problem = Problem(likelihood, quantities, layout.natural)
        program = _bound[key] = program_for(problem, layout.free.size, lane)
    return Bound(layout, program, traced)
