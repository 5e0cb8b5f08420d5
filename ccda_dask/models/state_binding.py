"""Joining a state-space model to its data, and redrawing its process errors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError, listing, whole_number
from ccda_dask.core.rules import Rules
from ccda_dask.core.status import Status
from ccda_dask.fitting.derivatives import Problem
from ccda_dask.fitting.laplace import moved
from ccda_dask.fitting.libraries import jax
from ccda_dask.fitting.marginal import MarginalProgram
from ccda_dask.fitting.optimiser import Solution
from ccda_dask.fitting.program import Form, Program
from ccda_dask.fitting.quasi_newton import STATES
from ccda_dask.fitting.tracing import Traced, with_slope
from ccda_dask.models import redrawing
from ccda_dask.models.binding import Bound
from ccda_dask.models.contract import Data, Fit, built_in_sampler, check_data, is_built_in
from ccda_dask.models.padding import Padding, is_by_age, years_to_add
from ccda_dask.models.parameters import Layout
from ccda_dask.models.redrawing import SHIFTS, TILT, Centre, Shapes
from ccda_dask.models.remembering import remembered
from ccda_dask.models.state_equations import CONSTANTS, ERRORS, PADDING, PROCESS, Equations

if TYPE_CHECKING:
    from ccda_dask.models.state_space import StateSpaceModel

# The mean gradient over this many replicates places the refits to 0.03 of a standard error.
_DRAWS = 1024


@dataclass(frozen=True)
class StateBound(Bound):
    """Its ``penalties`` end with the process errors. ``part`` is any that are not `Normal`."""

    model: "StateSpaceModel"
    data: Data
    names: list[str]
    part: Program | None
    skipped: int

    @property
    def kind(self) -> Any:
        """What the models of one batch must share."""
        return super().kind, self._padding, self.skipped

    @property
    def _padding(self) -> int:
        return self.padding.added

    def after(self, base: Fit) -> Self:
        """Start from the base fit's states, and keep its constants."""
        found: Any = {name: base.quantities.get(name) for name in (STATES, CONSTANTS)}
        if any(np.shape(each) != self.lane[name].shape for name, each in found.items()):
            return self
        return replace(self, lane=self.lane | found)

    def simulated(self, rows: Mapping[str, Array]) -> Arrays:
        """Return the yearly arrays of some data sets."""
        found = self.model._yearly_of(self.data, rows) if rows else {}
        return {name: self.padding.rows(name, each) for name, each in found.items()}

    def placed(self, inputs: Arrays) -> Arrays:
        """Part the process errors' shifts from the priors'."""
        priors, process = np.split(inputs[SHIFTS], [self.lane[SHIFTS].size])
        errors = np.zeros((*self.lane[ERRORS].shape, process.shape[-1]))
        real = errors[:, self._padding :]
        real[:] = process.reshape(real.shape)
        return inputs | {SHIFTS: priors, ERRORS: errors}

    def solve(self, *arguments: Any) -> tuple[Solution, Array]:  # type: ignore[override]
        """Search, and take the padding off the series."""
        end, nll = super().solve(*arguments)
        # Where the states' optimum is about to vanish, the determinant falls to zero. A search that
        # stalls there has found a fault of the approximation, which must not pass for a better fit.
        is_stalled = (end.max_gradient > 1) & (end.status == Status.FLAT_HESSIAN)
        end.status[is_stalled] = Status.LARGE_GRADIENT
        if (end.status == Status.CONVERGED).any():
            end.objective[(end.max_gradient > 1) & (end.status != Status.CONVERGED)] = np.inf
        for name, each in end.quantities.items():
            if each.ndim > 1 and not name.startswith("_"):
                end.quantities[name] = self._by_year(name, each)
        return end, nll

    def _by_year(self, name: str, values: Array) -> Array:
        """Put a quantity that is on (lane, year) or (lane, step) in the data's years."""
        if is_by_age(name, values.ndim - 1):
            return values
        for rows in (1, self.model.steps):
            # A series may lack the last entry, or run one beyond it.
            if abs(values.shape[1] - rows * self.padding.total) <= 1:
                before = np.full((len(values), rows * self.skipped, *values.shape[2:]), np.nan)
                return np.concatenate([before, values[:, rows * self._padding :]], axis=1)
        return values

    def moments(
        self, fit: Fit, state: str, steps: Array, *, ahead: bool = False
    ) -> tuple[Array, Array]:
        """Return a state's mode and variance at each of some steps, at a fit's parameters.

        Looking ``ahead``, each is given only the observations of the years before its own.
        """
        lanes, lane = self.after(fit).lanes(steps.size), np.arange(steps.size)
        year, step = np.divmod(steps + self._padding * self.model.steps, self.model.steps)
        if ahead:
            # The later years become padding, since their states might have no optimum.
            rows = np.arange(len(self.lane[STATES][0]))[:, None]
            source = np.maximum(rows - (rows[-1] - year), -1)
            for name in self.model.yearly(self.data):
                lanes[name] = np.moveaxis(self.lane[name][source.clip(0)], 1, -1)
                if name in self.model.observations:
                    np.moveaxis(lanes[name], -1, 1)[(source < 0) | (source == year)] = np.nan
            lanes[STATES] = np.moveaxis(lanes[STATES][:, source.clip(0), :, 0], (0, 1), (1, -1))
            lanes[PADDING], year = lanes[PADDING] + rows[-1] - year, rows[-1]
        chosen = np.zeros(lanes[STATES].shape)
        chosen[self.names.index(state), year, step, lane] = 1
        return self.program.moments(self.layout.pack(fit.parameters), lanes, chosen)

    def _states(self, end: Solution, lane: int) -> Arrays:
        states = zip(self.names, end.quantities[STATES][lane, :, self._padding :], strict=True)
        return {name: each.ravel() for name, each in states}

    def described(self, fit: Fit, position: Array, rules: Rules) -> Fit:
        """Add the states' variance to the standard errors. That of a derived one is not known.

        A series keeps the parameters' part alone, under a name that starts with ``_``.
        """
        fit = super().described(fit, position, rules)
        series = {n: each for n, each in fit.standard_errors.items() if np.ndim(each)}
        has_single = len(series) < len(fit.standard_errors)
        variances = self.program.state_variances(position, self.lane) if has_single else {}
        errors = {
            name: float(np.sqrt(fit.standard_errors[name] ** 2 + max(variance, 0)))
            for name, variance in variances.items()
        }
        parts = {f"_{name}": self._by_year(name, each[None])[0] for name, each in series.items()}
        return replace(fit, standard_errors=errors | parts)

    def _centre(self, fit: Fit, position: Array, residuals: Array, sds: Array) -> Centre:
        """Cancel the mean gradient over the model's own replicates.

        It is not zero, because the Laplace determinant pulls even when no residual does.
        """
        errors, spreads = fit.quantities[PROCESS][:, :, self._padding :].swapaxes(0, 1)
        residuals, sds = np.append(residuals, -errors), np.append(sds, spreads)
        centre = Centre(self.penalties, residuals, sds, self.layout.shapes, position)
        rng, width, gradients = np.random.default_rng(0), self.program.width, []
        model, data = self.model, self.data
        draw = built_in_sampler(model, fit, data) or partial(model.simulate, fit, data)
        for _ in range(_DRAWS // width):
            drawn = [check_data(draw(rng)) for _ in range(width)]
            rows = {name: np.stack([each[name] for each in drawn]) for name in drawn[0]}
            for name in rows.keys() & self.data.keys():
                if (
                    self.data[name].dtype.kind == "f"
                    and rows[name][0].shape == self.data[name].shape
                ):
                    rows[name] = np.where(np.isnan(self.data[name]), np.nan, rows[name])
            shifts = centre.shifts(rng.standard_normal((sds.size, width)))
            lanes = self.lanes(width) | self.simulated(rows) | self.placed({SHIFTS: shifts})
            gradients.append(self.program.slope(np.repeat(position[:, None], width, 1), lanes)[1])
        pull = np.ma.masked_invalid(np.hstack(gradients)).mean(axis=1).filled(0)
        if self.part is None:
            return replace(centre, pull=pull)
        part = partial(self.part.part, data=self.lanes(self.part.width))
        root = redrawing.linearised(part, position, np.asarray(fit.hessian), self.layout.free)[1]
        return replace(centre, pull=pull, root=root)


def _program(
    equations: Equations, state: Any, lane: Arrays
) -> tuple[MarginalProgram, Shapes, Program | None]:
    layout, found = equations.layout, dict[str, tuple[int, ...]]()

    def others(point: jax.Array, arrays: Data) -> list[Any]:
        terms = equations.fixed_terms(point, arrays)
        found.update(redrawing.normal_shapes(equations.model.name, terms))
        return redrawing.not_normal(terms)

    def look() -> tuple[Shapes, bool]:
        with jax.enable_x64(True):
            return found, bool(jax.eval_shape(others, np.zeros(layout.free.size), lane))

    def whole(outline: tuple[Shapes, bool]) -> tuple[Any, ...]:
        shapes, chain = outline[0], equations.chain(outline[0])

        def density(unknowns: Any, data: Data) -> Any:
            points, states = unknowns
            local = chain.local(points, data, states, [moved(state, 1) for state in states])
            flows = chain.flows(points, data, states)
            yearly = chain.yearly(points, data, [flow.sum(axis=1) for flow in flows])
            return local, flows, yearly, chain.fixed(points, data)

        def outputs(points: Any, data: Data) -> Any:
            slopes = with_slope(density)((points, list(data[STATES])), data)
            return slopes, equations.quantities(shapes, points, data)

        arrays = lane | {SHIFTS: _no_shifts(shapes)}
        lanes = {name: array[..., None] for name, array in arrays.items()}
        return outputs, np.zeros((layout.free.size, 1)), lanes

    def build(outline: tuple[Shapes, bool], key: str | Traced) -> Any:
        (shapes, has_others), part = outline, None
        if has_others:
            form = Form(layout.free.size, 0, can_score=False, shared={})
            own = f"{key} part" if isinstance(key, str) else key
            part = Program(lambda _: Problem(others, others, layout.natural), form, own)
        quantities = partial(equations.quantities, shapes)
        return MarginalProgram(equations.chain(shapes), quantities, key), shapes, part

    return remembered(equations.model, state, look, whole, build)


def _no_shifts(shapes: Shapes) -> Array:
    return np.zeros(sum(int(np.prod(shape)) for shape in shapes.values()))


def _guesses(model: "StateSpaceModel", data: Data, layout: Layout) -> Arrays:
    guesses = {name: np.asarray(each, dtype=float) for name, each in model.states(data).items()}
    shapes = {each.shape for each in guesses.values()}
    is_finite = all(np.isfinite(each).all() for each in guesses.values())
    if len(shapes) != 1 or len(shapes.pop()) != 1 or not is_finite:
        raise InputError(
            f"Model {model.name!r} must return from states a finite value of each state for each "
            "year, as in {'level': np.zeros(len(data['year']))}."
        )
    if shared := guesses.keys() & layout.shapes.keys():
        raise InputError(
            f"Model {model.name!r} has {listing(shared)} as a state and a parameter. Rename one."
        )
    return guesses


def bind_states(model: "StateSpaceModel", data: Data) -> StateBound:
    """Prepare a model for data sets of this form. All its data are inputs of the program."""
    layout = Layout(model.name, model.parameters(data))
    guesses, steps = _guesses(model, data, layout), whole_number("steps", model.steps, 1)
    names, years = list(guesses), len(next(iter(guesses.values())))
    padding, constants = (
        years_to_add(years, model._year_multiple() or 1, data),
        model._constants(data),
    )
    yearly = model.yearly(data)
    padded = Padding(padding, years + padding, list(yearly), model.observations)
    arrays = {name: padded.rows(name, each) for name, each in yearly.items()}
    for name in (name for name, each in arrays.items() if len(each) != years + padding):
        raise InputError(f"Model {model.name!r} needs a row of {name!r} for each of {years} years.")
    times = np.arange(-padding * steps, years * steps).reshape(-1, steps) / steps
    states = np.array([np.interp(times, np.arange(years), each) for each in guesses.values()])
    lane = arrays | {
        STATES: states,
        ERRORS: np.zeros(states.shape),
        CONSTANTS: np.array(list(constants.values()), dtype=float),
        PADDING: np.array(float(padding)),
        TILT: np.zeros((2, layout.free.size)),
    }
    equations = Equations(model, layout, names, list(arrays), list(constants))
    forms = {name: each.shape for name, each in lane.items()}
    state: Any = names, list(constants), forms, layout.structure, layout.priors
    if is_built_in(model):
        state = repr((model._equations(data), *state))
    program, shapes, part = _program(equations, state, lane)
    lane[SHIFTS] = _no_shifts(shapes)
    process: dict[str, tuple[int, ...]] = {}
    for name in names:
        process |= {model._first_name(name): (), f"errors of {name}": (years * steps - 1,)}
    joined = model, layout, program, {**shapes, **process}, lane, padded
    return StateBound(*joined, data, names, part, model._skipped(data))
