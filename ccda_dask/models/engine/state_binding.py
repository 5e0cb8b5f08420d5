"""Joining a state-space model to its program, and redrawing its process errors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import scipy

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError, listing, whole_number
from ccda_dask.core.rules import Rules
from ccda_dask.core.status import Status
from ccda_dask.fitting.laplace.marginal import MarginalProgram
from ccda_dask.fitting.optimiser import Solution
from ccda_dask.fitting.solvers.derivatives import Problem
from ccda_dask.fitting.solvers.program import Form, Program
from ccda_dask.fitting.solvers.quasi_newton import STATES
from ccda_dask.fitting.xla.libraries import jax
from ccda_dask.models.contract import Data, Fit, checked_sampler
from ccda_dask.models.engine import redrawing
from ccda_dask.models.engine.binding import Bound
from ccda_dask.models.engine.padding import Padding, years_to_add
from ccda_dask.models.engine.path_equations import PathEquations
from ccda_dask.models.engine.redrawing import SHIFTS, TILT, Centre, Shapes
from ccda_dask.models.engine.remembering import identified
from ccda_dask.models.engine.state_equations import (
    CONSTANTS,
    ERRORS,
    PADDING,
    PROCESS,
    by_name,
)
from ccda_dask.models.engine.step_equations import StepEquations
from ccda_dask.models.terms.parameters import Layout, labels_of
from ccda_dask.models.terms.specification import Paths, RandomStates, Specification

# The mean gradient over this many replicates places the refits to 0.03 of a standard error.
_DRAWS = 1024
# The step of differences in the states, in standard errors.
_STATE_STEP = 1e-4


def last_years(states: Array, years: int, later: int = 0) -> Array:
    """Return the last ``years`` of states on (fit, entry, year, step), after some ``later`` ones.

    A later year stays at the last step, and one before the first repeats that year.
    """
    longer = np.pad(states, [(0, 0), (0, 0), (0, later), (0, 0)])
    longer[:, :, states.shape[2] :] = states[:, :, -1:, -1:]
    return longer[:, :, np.arange(longer.shape[2] - years, longer.shape[2]).clip(0)]


@dataclass(frozen=True)
class StateBound(Bound):
    """Its ``penalties`` end with the process errors. ``part`` is any that are not `Normal`."""

    states: RandomStates
    shapes: Shapes
    part: Program | None

    @property
    def kind(self) -> Any:
        """What the models of one batch must share."""
        return super().kind, self.states.skipped

    def after(self, base: Fit) -> Self:
        """Start from the base fit's states, and keep its constants."""
        kept: Any = {name: base.quantities.get(name) for name in (STATES, CONSTANTS)}
        if any(np.shape(kept[name]) != self.lane[name].shape for name in kept):
            return self
        return replace(self, lane=self.lane | kept)

    def resumed(self, base: Fit, ends: Arrays) -> tuple[Array, Arrays]:
        """Go on from their states too, which end in the same year as these. Keep the constants."""
        states = np.moveaxis(last_years(ends[STATES], self.padding.total), 0, -1)
        constants = np.repeat(base.quantities[CONSTANTS][:, None], states.shape[-1], axis=1)
        return super().resumed(base, ends)[0], {STATES: states, CONSTANTS: constants}

    def simulated(self, rows: Mapping[str, Array]) -> Arrays:
        """Return the yearly arrays of some data sets."""
        yearly = self.states.yearly_of(rows) if rows else {}
        return {name: self.padding.rows(name, array) for name, array in yearly.items()}

    def placed(self, inputs: Arrays) -> Arrays:
        """Part the process errors' shifts from the priors'."""
        priors, process = np.split(inputs[SHIFTS], [self.lane[SHIFTS].size])
        errors = np.zeros((*self.lane[ERRORS].shape, process.shape[-1]))
        real = errors[:, self.padding.added :]
        real[:] = process.reshape(real.shape)
        return inputs | {SHIFTS: priors, ERRORS: errors}

    def _completed(self, quantities: Arrays) -> Arrays:
        """Leave the padding on, since the NaN of years before the states would fail a fit."""
        return self._with_derived(quantities)

    def solve(self, *arguments: Any) -> tuple[Solution, Array]:  # type: ignore[override]
        """Search, and take the padding off the series."""
        end, nll = super().solve(*arguments)
        # Where the states' optimum is about to vanish, the determinant falls to zero. A search that
        # stalls there has found a fault of the approximation, which must not pass for a better fit.
        is_stalled = (end.max_gradient > 1) & (end.status == Status.FLAT_HESSIAN)
        end.status[is_stalled] = Status.LARGE_GRADIENT
        if (end.status == Status.CONVERGED).any():
            end.objective[(end.max_gradient > 1) & (end.status != Status.CONVERGED)] = np.inf
        end.quantities.update(self.padding.trimmed(end.quantities))
        return end, nll

    def moments(
        self, fit: Fit, state: str, steps: Array, *, ahead: bool = False
    ) -> tuple[Array, Array]:
        """Return a state's mode and variance at each of some steps, at a fit's parameters.

        Looking ``ahead``, each is given only the observations of the years before its own.
        """
        lanes, lane = self.after(fit).lanes(steps.size), np.arange(steps.size)
        year, step = np.divmod(steps + self.padding.added * self.states.steps, self.states.steps)
        if ahead:
            # The later years become padding, since their states might have no optimum.
            rows, inputs = np.arange(self.padding.total)[:, None], self.specification.inputs
            source = np.maximum(rows - (rows[-1] - year), -1)
            for name in inputs.yearly:
                lanes[name] = np.moveaxis(self.lane[name][source.clip(0)], 1, -1)
                if name in inputs.observations:
                    np.moveaxis(lanes[name], -1, 1)[(source < 0) | (source == year)] = np.nan
            lanes[STATES] = np.moveaxis(lanes[STATES][:, source.clip(0), :, 0], (0, 1), (1, -1))
            lanes[PADDING], year = lanes[PADDING] + rows[-1] - year, rows[-1]
        chosen = np.zeros(lanes[STATES].shape)
        chosen[labels_of(self.shapes).index(state), year, step, lane] = 1
        return self.program.moments(self.layout.pack(fit.parameters), lanes, chosen)

    def moved(self, fit: Fit, moves: Array) -> Arrays:
        """Return the quantities after each move of a fit's states, on (entry, year, move)."""
        padded = np.pad(moves, [(0, 0), (self.padding.added, 0), (0, 0)])
        position = self.layout.pack(fit.parameters)
        return self.padding.trimmed(self.program.moved(position, self.after(fit).lane, padded))

    def _states(self, end: Solution, lane: int) -> Arrays:
        entries = end.quantities[STATES][lane, :, self.padding.added :]
        return by_name(self.shapes, [entry.ravel() for entry in entries], -1)

    def described(self, fit: Fit, position: Array, rules: Rules) -> Fit:
        """Add the states' variance to the standard errors. Dense blocks give that of them all.

        Otherwise that of a derived quantity is not known, and a series keeps the parameters' part
        alone, under a name that starts with ``_``.
        """
        fit = super().described(fit, position, rules)
        if self.program.has_blocks:
            return replace(fit, standard_errors=self._whole_errors(fit, position))
        series = {name: error for name, error in fit.standard_errors.items() if np.ndim(error)}
        has_single = len(series) < len(fit.standard_errors)
        variances = self.program.state_variances(position, self.lane) if has_single else {}
        errors = {
            name: float(np.sqrt(fit.standard_errors[name] ** 2 + max(variance, 0)))
            for name, variance in variances.items()
        }
        parts = {f"_{name}": self.padding.in_years(name, series[name]) for name in series}
        return replace(fit, standard_errors=errors | parts)

    def _whole_errors(self, fit: Fit, position: Array) -> dict[str, Any]:
        variances = {name: error**2 for name, error in fit.standard_errors.items()}
        for batch in map(self._completed, self.program.around(position, self.lane, _STATE_STEP)):
            for name in variances:
                variances[name] += (((batch[name] - batch[name][0]) / _STATE_STEP) ** 2).sum(axis=0)
        errors = {name: np.sqrt(variance) for name, variance in variances.items()}
        return {
            name: self.padding.in_years(name, error) if error.ndim else float(error)
            for name, error in errors.items()
        }

    def _mixing(self, fit: Fit, priors: int, steps: int) -> Any:
        """Return the sparse matrix that correlates the draws, which follow those of the priors."""
        if self.states.correlations is None:
            return None
        with jax.enable_x64(True):
            matrices = jax.tree.map(np.asarray, self.states.correlations(fit.parameters))
        parts, is_later = [scipy.sparse.eye_array(priors)], np.sign(np.arange(steps))
        later, first = map(scipy.sparse.diags_array, (1.0 * is_later, 1.0 - is_later))
        for name, shape in self.shapes.items():
            identity = np.eye(*shape or [1])
            root = np.linalg.cholesky(matrices.get(name, identity))
            parts.append(scipy.sparse.kron(root, later) + scipy.sparse.kron(identity, first))
        return scipy.sparse.block_diag(parts, "csr")

    def _centre(self, fit: Fit, position: Array, residuals: Array, sds: Array) -> Centre:
        """Cancel the mean gradient over the model's own replicates.

        It is not zero, because the Laplace determinant pulls even when no residual does.
        """
        errors, spreads = fit.quantities[PROCESS][:, :, self.padding.added :].swapaxes(0, 1)
        mixing = self._mixing(fit, sds.size, errors[0].size)
        residuals, sds = np.append(residuals, -errors), np.append(sds, spreads)
        centre = Centre(self.penalties, residuals, sds, self.layout.shapes, position, mixing=mixing)
        rng, width, gradients = np.random.default_rng(0), self.program.width, []
        specification, points = self.specification, np.repeat(position[:, None], width, 1)
        draw = checked_sampler(specification.name, specification.sampler(fit), specification.data)
        for _ in range(_DRAWS // width):
            drawn = [draw(rng) for _ in range(width)]
            rows = {name: np.stack([arrays[name] for arrays in drawn]) for name in drawn[0]}
            shifts = centre.shifts(rng.standard_normal((sds.size, width)))
            lanes = self.lanes(width) | self.simulated(rows) | self.placed({SHIFTS: shifts})
            gradients.append(self.program.evaluate(points, lanes)[1])
        pull = np.ma.masked_invalid(np.hstack(gradients)).mean(axis=1).filled(0)
        return replace(self._tilted(centre, fit, self.part) if self.part else centre, pull=pull)


def _guesses(model: str, states: RandomStates, layout: Layout) -> Arrays:
    guesses = {name: np.asarray(guess, dtype=float) for name, guess in states.guesses.items()}
    are_valid = all(g.ndim in (1, 2) and g.size and np.isfinite(g).all() for g in guesses.values())
    if not are_valid or len(set(map(len, guesses.values()))) != 1:
        raise InputError(
            f"Model {model!r} must return from states a finite value of each state for each year, "
            "or a row of them for a vector, as in {'level': np.zeros(len(data['year']))}."
        )
    if shared := guesses.keys() & layout.shapes.keys():
        raise InputError(
            f"Model {model!r} has {listing(shared)} as a state and a parameter. Rename one."
        )
    return guesses


def bind_states(specification: Specification) -> StateBound:
    """Prepare a model for data sets of this form. All its data are inputs of the program."""
    name, inputs, states = specification.name, specification.inputs, specification.states
    assert states is not None
    layout = Layout(name, specification.parameters)
    guesses, steps = _guesses(name, states, layout), whole_number("steps", states.steps, 1)
    shapes = {state: guess.shape[1:] for state, guess in guesses.items()}
    entries = np.column_stack(list(guesses.values())).T
    years = entries.shape[1]
    if short := [array for array, values in inputs.yearly.items() if len(values) != years]:
        raise InputError(f"Model {name!r} needs a row of {short[0]!r} for each of {years} years.")
    added = years_to_add(years, inputs.pad_years or 1, specification.data)
    padding = Padding(specification, added, years + added)
    times = np.arange(-added * steps, years * steps).reshape(-1, steps) / steps
    paths = np.array([np.interp(times, np.arange(years), entry) for entry in entries])
    lane = {array: padding.rows(array, values) for array, values in inputs.yearly.items()} | {
        STATES: paths,
        ERRORS: np.zeros(paths.shape),
        CONSTANTS: np.array(list(inputs.others.values()), dtype=float),
        PADDING: np.array(float(added)),
        TILT: np.zeros((2, layout.free.size)),
    }
    kind: Any = PathEquations if isinstance(states, Paths) else StepEquations
    equations = kind(specification, states, layout, shapes)
    forms = {array: values.shape for array, values in lane.items()}
    (penalties, has_others), identity = identified(
        specification,
        (shapes, list(inputs.others), forms, layout.structure, layout.priors),
        {},
        partial(equations.outline, lane),
        partial(equations.whole, lane),
    )
    quantities = partial(equations.quantities, penalties)
    program, part = MarginalProgram(equations.density(penalties), quantities, identity), None
    if has_others:

        def others(point: Any, arrays: Data) -> list[Any]:
            return redrawing.not_normal(equations.fixed_terms(point, arrays))

        form = Form(layout.free.size, 0, can_score=False, shared={})
        part = Program(lambda _: Problem(others, others, layout.natural), form, identity)
    lane, process = lane | {SHIFTS: redrawing.no_shifts(penalties)}, dict(penalties)
    for label in labels_of(shapes):
        first = states.first_names.get(label, f"first {label}")
        process |= {first: (), f"errors of {label}": (years * steps - 1,)}
    return StateBound(specification, layout, program, process, lane, padding, states, shapes, part)
