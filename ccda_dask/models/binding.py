"""Joining a likelihood model to its data, as a program that the optimiser can run."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.rules import Replicate, Rules
from ccda_dask.core.status import Status
from ccda_dask.fitting.derivatives import Problem, Program, program_for, value_of
from ccda_dask.fitting.optimiser import Solution, budget_for, estimates_at, minimise
from ccda_dask.fitting.terms import Normal, Penalty, as_terms
from ccda_dask.models import redrawing
from ccda_dask.models.contract import Data, Fit
from ccda_dask.models.parameters import Layout
from ccda_dask.models.redrawing import SHIFTS, TILT, Centre, Shapes

if TYPE_CHECKING:
    from ccda_dask.models.likelihood import LikelihoodModel

# What a program gives besides the model's quantities: the parameters' priors and the marked terms
# in the objective, and the Normal penalties' residuals and standard deviations.
PENALTIES, RESIDUALS = "_penalties", "_residuals"
# The step of central differences, in standard errors.
_STEP = 1e-3
_PROGRAMS_KEPT = 256
_known: dict[tuple[type, bytes], Any] = {}


@dataclass(frozen=True)
class Bound:
    """A model with its vector of parameters and its program.

    ``lane`` holds the inputs of the fit to the observed data, and ``penalties`` the shapes of the
    `Normal` penalties.
    """

    model: "LikelihoodModel"
    layout: Layout
    program: Any
    penalties: Shapes
    lane: Arrays

    @property
    def kind(self) -> Any:
        """What the models of one batch must share."""
        return self.program, type(self.model).is_possible

    def lanes(self, count: int) -> Arrays:
        """Return the observed data's inputs for several lanes."""
        return {name: np.repeat(each[..., None], count, -1) for name, each in self.lane.items()}

    def after(self, base: Fit) -> Self:
        """Return the binding with any inputs that a base fit settles for its refits."""
        return self

    def simulated(self, rows: Mapping[str, Array]) -> Arrays:
        """Return the inputs of some data sets, which are on the first axis of ``rows``."""
        return {name: np.moveaxis(each, 0, -1) for name, each in rows.items()}

    def placed(self, inputs: Arrays) -> Arrays:
        """Return the penalties' shifts and tilt as the program takes them."""
        return inputs

    def refit_lanes(
        self, base: Fit, rules: Rules, count: int, replicates: Sequence[Replicate]
    ) -> Arrays:
        """Return the inputs of refits, with each replicate's penalties if the rules redraw them."""
        lanes, centre = self.after(base).lanes(count), base.centre
        if rules.redraw != "all" or centre is None or not replicates:
            return lanes
        # A user's model may start from the fit of another, whose penalties are not its own.
        is_own = (centre.terms, centre.parameters) == (self.penalties, self.layout.shapes)
        return lanes | self.placed(centre.lanes(replicates)) if is_own else lanes

    def solve(
        self, starts: Array, free: Array, lanes: Arrays, rules: Rules, bases: Sequence[Fit] = ()
    ) -> tuple[Solution, Array]:
        """Search in each lane, and return the data's negative log-likelihood too.

        In refits, ``bases`` holds each lane's base fit.
        """
        hessians = [base.hessian for base in bases] or [None] * starts.shape[1]
        budget = budget_for(rules, refit=bool(bases))
        end = minimise(self.program, starts, free, lanes, budget, hessians, self.model.derived)
        if not rules.are_first:
            with np.errstate(all="ignore"):
                impossible = np.logical_not(self.model.is_possible(end.quantities))
            end.status[impossible & (end.status != Status.NOT_FINITE)] = Status.IMPOSSIBLE
        priors, marked = end.quantities.pop(PENALTIES, np.zeros((1, 2))).T
        end.quantities.pop(RESIDUALS, None)
        tilt = redrawing.tilt(self.layout.bounded, end.position, lanes) if TILT in lanes else 0
        return end, end.objective - priors - (0 if rules.are_first else marked) - tilt

    def fit_of(self, end: Solution, nll: Array, lane: int) -> Fit:
        """Return the end of one search."""
        return Fit(
            quantities={name: values[lane] for name, values in end.quantities.items()},
            parameters=self.layout.unpack(end.position[:, lane]),
            nll=float(nll[lane]),
            max_gradient=float(end.max_gradient[lane]),
            min_eigenvalue=float(end.min_eigenvalue[lane]),
            n_parameters=int(self.layout.free.sum()),
            hessian=end.hessian[..., lane].copy(),
            status=Status(int(end.status[lane])),
            states=self._states(end, lane),
        )

    def _states(self, end: Solution, lane: int) -> Arrays:
        return {}

    def estimates(self, values: Mapping[str, Array]) -> Arrays:
        """Return the quantities over a grid of some single parameters' values."""
        shape = np.broadcast_shapes(*map(np.shape, values.values()))
        grid = {name: np.broadcast_to(each, shape).ravel() for name, each in values.items()}
        points = self.layout.varied(grid)
        found = estimates_at(self.program, points, self.lanes(points.shape[1]), lambda _: {})
        return {name: each.reshape(shape + each.shape[1:]) for name, each in found.items()}

    def described(self, fit: Fit, position: Array, rules: Rules) -> Fit:
        """Add a base fit's standard errors, its effective parameters, and its penalties' centre.

        The differences are taken along the Hessian's axes, so that they also serve the quantities
        which are derived outside JAX.
        """
        hessian = np.asarray(fit.hessian)
        free, count = self.layout.free, int(self.layout.free.sum())
        curvatures, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
        steps = np.zeros((free.size, count))
        steps[free] = _STEP * vectors / np.sqrt(curvatures)
        points = position[:, None] + np.hstack([np.zeros((free.size, 1)), steps, -steps])
        found = estimates_at(self.program, points, self.lanes(1 + 2 * count), self.model.derived)
        ahead, behind = slice(1, 1 + count), slice(1 + count, None)
        errors = {
            name: np.linalg.norm(values[ahead] - values[behind], axis=0) / (2 * _STEP)
            for name, values in found.items()
            if values.ndim == 1 or name.endswith("_series")
        }
        fit = replace(fit, standard_errors=errors)
        if PENALTIES in found:
            # Along these axes the objective's curvature is 1, and the penalties supply a share.
            penalty = found[PENALTIES].sum(axis=1)
            supplied = (penalty[ahead] + penalty[behind] - 2 * penalty[0]).sum() / _STEP**2
            fit = replace(fit, effective_parameters=float(np.clip(count - supplied, 0, count)))
        if rules.redraw != "all" or RESIDUALS not in found:
            return fit
        return replace(fit, centre=self._centre(fit, position, *found[RESIDUALS][0]))

    def _centre(self, fit: Fit, position: Array, residuals: Array, sds: Array) -> Centre:
        centre = Centre(self.penalties, residuals, sds, self.layout.shapes, position)
        if TILT not in self.lane:
            return centre
        part = partial(self.program.part, data=self.lanes(self.program.width))
        pull, root = redrawing.linearised(part, position, np.asarray(fit.hessian), self.layout.free)
        return replace(centre, pull=pull, root=root)


def _compiled(
    model: "LikelihoodModel", layout: Layout, constants: Data, lane: Arrays
) -> tuple[Program, Shapes, Arrays]:
    """Return the program, its `Normal` penalties, and the inputs that leave all as written."""

    def terms(point: jax.Array, arrays: Data) -> list[Any]:
        data = {**constants, **{name: arrays[name] for name in lane}}
        return as_terms(model.nll(layout.split(point), data)) + layout.prior_terms(point)

    def others(point: jax.Array, arrays: Data) -> list[Any]:
        return redrawing.not_normal(terms(point, arrays))

    shapes: dict[str, tuple[int, ...]] = {}
    size, blank = layout.free.size, {}

    def look(point: jax.Array, arrays: Data) -> None:
        found = terms(point, arrays)
        shapes.update(redrawing.normal_shapes(model.name, found))
        if shapes:
            blank[SHIFTS] = np.zeros(sum(int(np.prod(shape)) for shape in shapes.values()))
        if redrawing.not_normal(found):
            blank[TILT] = np.zeros((2, size))

    def likelihood(point: jax.Array, arrays: Data) -> Any:
        return redrawing.shifted(terms(point, arrays), shapes, arrays)

    def quantities(point: jax.Array, arrays: Data) -> Any:
        data = {**constants, **{name: arrays[name] for name in lane}}
        found = dict(model.quantities(layout.split(point), data))
        if blank:
            marked = [each for each in terms(point, arrays) if isinstance(each, Penalty)]
            found |= of_penalties(redrawing.shifted(marked, shapes, arrays), len(layout.priors))
        return {name: jnp.asarray(value, dtype=float) for name, value in found.items()}

    with jax.enable_x64(True):
        jax.eval_shape(look, np.zeros(size), lane)
    problem = Problem(likelihood, quantities, layout.natural)
    if TILT in blank:
        problem = problem._replace(tilt=partial(redrawing.tilt, layout.bounded), part=others)
    return program_for(problem, size, lane | blank), shapes, blank


def of_penalties(terms: Sequence[Any], priors: int) -> Mapping[str, Any]:
    """Describe the penalties, of which the last are the parameters' own ``priors``."""
    values, split = list(map(value_of, terms)), len(terms) - priors
    pairs = [
        jnp.stack(jnp.broadcast_arrays(term.observed - term.mean, term.sd)).reshape(2, -1)
        for term in terms
        if isinstance(term, Normal)
    ]
    return {
        PENALTIES: [sum(values[split:]), sum(values[:split])],
        RESIDUALS: jnp.nan_to_num(jnp.hstack([jnp.zeros((2, 0)), *pairs])),
    }


def bind(model: "LikelihoodModel", data: Data, redrawn: Sequence[str]) -> Bound:
    """Prepare a model for data sets that differ from ``data`` only in the ``redrawn`` arrays."""
    layout = Layout(model.name, model.parameters(data))
    traced = sorted({*redrawn, *(name for name in model.observations if name in data)})
    constants = {name: values for name, values in data.items() if name not in traced}
    lane = {name: np.asarray(data[name], dtype=float) for name in traced}
    shapes = {name: values.shape for name, values in lane.items()}
    program, penalties, blank = remembered(
        type(model),
        (model._equations(data), constants, shapes, layout.structure),
        lambda: _compiled(model, layout, constants, lane),
    )
    return Bound(model, layout, program, penalties, lane | blank)


def remembered(kind: type, state: Any, trace: Callable[[], Any]) -> Any:
    """Skip tracing, which costs as much as a thousand fits, for a model already seen."""
    key = kind, hashlib.sha256(cloudpickle.dumps(state)).digest()
    if (found := _known.get(key)) is None:
        if len(_known) >= _PROGRAMS_KEPT:
            _known.clear()
        found = _known[key] = trace()
    return found
