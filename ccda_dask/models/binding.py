"""A likelihood model joined to its data: its searches, its standard errors and its penalties."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.rules import Replicate, Rules
from ccda_dask.core.status import Status
from ccda_dask.fitting.derivatives import PRIORS, value_of
from ccda_dask.fitting.libraries import jnp
from ccda_dask.fitting.optimiser import Solution, budget_for, estimates_at, minimise
from ccda_dask.fitting.terms import Normal
from ccda_dask.models import redrawing
from ccda_dask.models.contract import Fit
from ccda_dask.models.padding import Padding
from ccda_dask.models.parameters import Layout
from ccda_dask.models.redrawing import SHIFTS, TILT, Centre, Shapes

if TYPE_CHECKING:
    from ccda_dask.models.likelihood import LikelihoodModel

# What a program gives besides the model's quantities: the parameters' priors and the marked terms
# in the objective, and the Normal penalties' residuals and standard deviations.
PENALTIES, RESIDUALS = "_penalties", "_residuals"
# The step of central differences, in standard errors.
_STEP = 1e-3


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
    padding: Padding

    @property
    def kind(self) -> Any:
        """What the models of one batch must share."""
        return self.program.kind, type(self.model).is_possible

    def lanes(self, count: int) -> Arrays:
        """Return the observed data's inputs for several lanes."""
        return {name: np.repeat(each[..., None], count, -1) for name, each in self.lane.items()}

    def after(self, base: Fit) -> Self:
        """Return the binding with any inputs that a base fit settles for its refits."""
        return self

    def simulated(self, rows: Mapping[str, Array]) -> Arrays:
        """Return the inputs of some data sets, which are on the first axis of ``rows``."""
        return {n: self.padding.rows(n, np.moveaxis(each, 0, -1)) for n, each in rows.items()}

    def placed(self, inputs: Arrays) -> Arrays:
        """Return the penalties' shifts and tilt as the program takes them."""
        placed, padding = dict(inputs), self.padding
        if SHIFTS in inputs:
            marked, own = np.split(placed.pop(SHIFTS), [padding.shifts.size])
            priors = placed[PRIORS] = np.repeat(self.lane[PRIORS][..., None], own.shape[-1], -1)
            priors[0, self.lane[PRIORS][1] > 0] += own
            if marked.size:
                placed[SHIFTS] = np.zeros((self.lane[SHIFTS].size, marked.shape[-1]))
                placed[SHIFTS][padding.shifts] = marked
        if TILT in inputs:
            placed[TILT] = np.zeros((*self.lane[TILT].shape, inputs[TILT].shape[-1]))
            placed[TILT][:, padding.parameters] = inputs[TILT]
        return placed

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
        tilt = 0
        if TILT in lanes:
            own = {TILT: lanes[TILT][:, self.padding.parameters]}
            tilt = redrawing.tilt(self.layout.bounded, end.position, own)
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
        if np.any(found.get(PENALTIES)):
            # Along these axes the objective's curvature is 1, and the penalties supply a share.
            penalty = found[PENALTIES].sum(axis=1)
            supplied = (penalty[ahead] + penalty[behind] - 2 * penalty[0]).sum() / _STEP**2
            fit = replace(fit, effective_parameters=float(np.clip(count - supplied, 0, count)))
        if rules.redraw != "all" or not (self.penalties or TILT in self.lane):
            return fit
        return replace(fit, centre=self._centre(fit, position, *found[RESIDUALS][0]))

    def _centre(self, fit: Fit, position: Array, residuals: Array, sds: Array) -> Centre:
        priors = self.lane[PRIORS][:, self.padding.parameters]
        log_median, precision = priors[:, (has_one := priors[1] > 0)]
        distances = log_median - np.log(self.layout.natural(position[:, None])[has_one, 0])
        residuals = np.append(residuals[self.padding.shifts], distances)
        sds = np.append(sds[self.padding.shifts], 1 / precision)
        centre = Centre(self.penalties, residuals, sds, self.layout.shapes, position)
        if TILT not in self.lane:
            return centre
        part = partial(self.program.part, data=self.lanes(self.program.width))
        pull, root = redrawing.linearised(part, position, np.asarray(fit.hessian), self.layout.free)
        return replace(centre, pull=pull, root=root)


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
