"""A specification joined to its program: its searches, its standard errors and its penalties."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.rules import Replicate, Rules
from ccda_dask.core.status import Status
from ccda_dask.fitting.optimiser import Solution, budget_for, estimates_at, minimise
from ccda_dask.fitting.solvers.derivatives import PRIORS
from ccda_dask.models.contract import Fit
from ccda_dask.models.engine import redrawing
from ccda_dask.models.engine.padding import Padding
from ccda_dask.models.engine.redrawing import PENALTIES, RESIDUALS, SHIFTS, TILT, Centre, Shapes
from ccda_dask.models.terms.parameters import Layout
from ccda_dask.models.terms.specification import Specification

# The step of central differences, in standard errors.
_STEP = 1e-3
# An unbounded parameter this near to zero may be an extra variance, which has no gradient there.
_AT_ZERO = 1e-3

POSITION, HESSIAN = "_position", "_hessian"
"""Where a search ended, among the values of a batch. With any states, another can start there."""


@dataclass(frozen=True)
class Bound:
    """A specification with its vector of parameters and its program.

    ``lane`` holds the inputs of the fit to the observed data, and ``penalties`` the shapes of the
    `Normal` penalties.
    """

    specification: Specification
    layout: Layout
    program: Any
    penalties: Shapes
    lane: Arrays
    padding: Padding

    @property
    def kind(self) -> Any:
        """What the models of one batch must share."""
        return self.program.kind, self.padding.added, repr(self.specification.axes)

    def lanes(self, count: int) -> Arrays:
        """Return the observed data's inputs for several lanes."""
        return {name: np.repeat(array[..., None], count, -1) for name, array in self.lane.items()}

    def after(self, base: Fit) -> Self:
        """Return the binding with any inputs that a base fit settles for its refits."""
        return self

    def simulated(self, rows: Mapping[str, Array]) -> Arrays:
        """Return the inputs of some data sets, which are on the first axis of ``rows``."""
        return {name: self.padding.rows(name, np.moveaxis(rows[name], 0, -1)) for name in rows}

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

    def restart(self, base: Fit) -> Array:
        """Return the point from which a refit starts. Any new years start as the last did."""
        values = dict(self.specification.restart(base))
        for name in values.keys() & self.specification.inputs.by_year:
            if shape := self.layout.shapes.get(name):
                last = len(values[name]) - 1
                values[name] = np.asarray(values[name])[np.arange(shape[0]).clip(max=last)]
        return self.layout.off_bounds(self.layout.pack(values))

    def resumed(self, base: Fit, ends: Arrays) -> tuple[Array, Arrays]:
        """Return the starts and the inputs of searches that go on from these ends of others."""
        is_stuck = ~self.layout.bounded & (abs(ends[POSITION]) < _AT_ZERO)
        return self.layout.off_bounds(np.where(is_stuck, self.restart(base), ends[POSITION])).T, {}

    def refit(self, base: Fit, rules: Rules, replicate: Replicate | None) -> Fit:
        """Fit the specification's data from a fit to other data."""
        lanes = self.refit_lanes(base, rules, 1, [replicate] if replicate else [])
        start, free = self.restart(base)[:, None], self.layout.free[:, None]
        hessian = base.hessian if np.asarray(base.hessian).size == free.size**2 else None
        return self.fit_of(*self.solve(start, free, lanes, rules, [hessian]), 0)

    def _with_derived(self, quantities: Arrays) -> Arrays:
        derived = self.specification.derived
        return quantities | dict(derived(quantities) if derived else {})

    def _completed(self, quantities: Arrays) -> Arrays:
        """Turn the program's quantities into the model's."""
        return self._with_derived(self.padding.trimmed(quantities))

    def solve(
        self,
        starts: Array,
        free: Array,
        lanes: Arrays,
        rules: Rules,
        hessians: Sequence[Array | None] = (),
    ) -> tuple[Solution, Array]:
        """Search in each lane, and return the data's negative log-likelihood too.

        In refits, ``hessians`` holds that of the fit from which each lane starts.
        """
        budget = budget_for(rules, refit=bool(hessians))
        hessians = hessians or [None] * starts.shape[1]
        end = minimise(self.program, starts, free, lanes, budget, hessians, self._completed)
        if not rules.is_format_1:
            with np.errstate(all="ignore"):
                impossible = np.logical_not(self.specification.is_possible(end.quantities))
            end.status[impossible & (end.status != Status.NOT_FINITE)] = Status.IMPOSSIBLE
        priors, marked = end.quantities.pop(PENALTIES, np.zeros((1, 2))).T
        end.quantities.pop(RESIDUALS, None)
        tilt = 0
        if TILT in lanes:
            own = {TILT: lanes[TILT][:, self.padding.parameters]}
            tilt = redrawing.tilt(self.layout.bounded, end.position, own)
        end.position[:], signs = self.layout.unfolded(end.position)
        if (signs < 0).any():
            end.hessian[:] *= signs * signs[:, None]
        return end, end.objective - priors - (0 if rules.is_format_1 else marked) - tilt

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
        points = self.layout.varied({n: np.broadcast_to(values[n], shape).ravel() for n in values})
        flat = self.padding.trimmed(estimates_at(self.program, points, self.lanes(points.shape[1])))
        return {name: array.reshape(shape + array.shape[1:]) for name, array in flat.items()}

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
        nearby = self._completed(estimates_at(self.program, points, self.lanes(1 + 2 * count)))
        ahead, behind = slice(1, 1 + count), slice(1 + count, None)
        errors = {
            name: np.linalg.norm(values[ahead] - values[behind], axis=0) / (2 * _STEP)
            for name, values in nearby.items()
            if values.ndim == 1 or name.endswith("_series")
        }
        fit = replace(fit, standard_errors=errors)
        if np.any(nearby.get(PENALTIES)):
            # Along these axes the objective's curvature is 1, and the penalties supply a share.
            penalty = nearby[PENALTIES].sum(axis=1)
            supplied = (penalty[ahead] + penalty[behind] - 2 * penalty[0]).sum() / _STEP**2
            fit = replace(fit, effective_parameters=float(np.clip(count - supplied, 0, count)))
        if rules.redraw != "all" or not (self.penalties or TILT in self.lane):
            return fit
        return replace(fit, centre=self._centre(fit, position, *nearby[RESIDUALS][0]))

    def _centre(self, fit: Fit, position: Array, residuals: Array, sds: Array) -> Centre:
        priors = self.lane[PRIORS][:, self.padding.parameters]
        log_median, precision = priors[:, (has_one := priors[1] > 0)]
        distances = log_median - np.log(self.layout.natural(position[:, None])[has_one, 0])
        residuals = np.append(residuals[self.padding.shifts], distances)
        sds = np.append(sds[self.padding.shifts], 1 / precision)
        centre = Centre(self.penalties, residuals, sds, self.layout.shapes, position)
        return self._tilted(centre, fit, self.program) if TILT in self.lane else centre

    def _tilted(self, centre: Centre, fit: Fit, program: Any) -> Centre:
        """Add the pull and the spread of the penalties that are not `Normal`."""
        part = partial(program.part, data=self.lanes(program.width))
        hessian = np.asarray(fit.hessian)
        pull, root = redrawing.linearised(part, centre.position, hessian, self.layout.free)
        return replace(centre, pull=pull, root=root)
