"""Spreading a state-space model's equations for one step over the years, steps and lanes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ccda_dask.core.errors import InputError, listing
from ccda_dask.fitting.laplace.approximation import Chain, Lanes, moved
from ccda_dask.fitting.solvers.derivatives import value_of
from ccda_dask.fitting.solvers.quasi_newton import STATES
from ccda_dask.fitting.terms import Penalty, as_terms
from ccda_dask.fitting.xla.libraries import jax, jnp
from ccda_dask.fitting.xla.tracing import with_gradient
from ccda_dask.models.engine import redrawing
from ccda_dask.models.engine.redrawing import RESIDUALS, SHIFTS, Shapes
from ccda_dask.models.terms.parameters import Layout
from ccda_dask.models.terms.specification import Specification, States

# A lane's further inputs: the model's constants; the years of padding; and, like the states, what
# is added to the target of each process error.
CONSTANTS, PADDING, ERRORS = "_constants", "_padding", "_errors"
# The process errors and their standard deviations, among the quantities.
PROCESS = "_process"


def by_name(shapes: Shapes, entries: Sequence[Any], axis: int) -> dict[str, Any]:
    """Name the entries of the states, for NumPy or JAX. A vector's are joined on a new ``axis``."""
    rest, stack = iter(entries), entries[0].__array_namespace__().stack
    return {
        name: stack([next(rest) for _ in range(shape[0])], axis) if shape else next(rest)
        for name, shape in shapes.items()
    }


@dataclass(frozen=True)
class Equations:
    """A model with the shape of each state in one step. The chain sees their entries one by one.

    A step of padding, like the first real one, is drawn from the initial distribution. It has no
    observations and no later step depends on it, so it integrates to 1.
    """

    specification: Specification
    states: States
    layout: Layout
    shapes: Shapes

    def _inputs(self, lane: Lanes) -> dict[str, Any]:
        inputs = self.specification.inputs
        constants = dict(zip(inputs.others, lane[CONSTANTS], strict=True))
        return constants | {name: lane[name] for name in inputs.yearly}

    def _spread(
        self, function: Callable[..., Any], points: Any, data: Lanes, values: Any, lag: int | None
    ) -> Any:
        """Apply ``function(parameters, values, now)``, where now is ``lag`` steps before.

        Without a lag, the values are on (year, lane) and have no steps.
        """
        steps, given = self.states.steps, self._inputs(data)
        rows = {name: given.pop(name) for name in self.specification.inputs.yearly}
        mapped = jax.vmap(
            lambda p, state, now, step: function(p, state, now | step), (-1, -1, -1, None), -1
        )
        parameters = self.layout.split(self.layout.natural(points))

        def in_year(values: Any, row: Any, before: Any) -> Any:
            def in_step(state: Any, step: Any) -> Any:
                now = row
                if lag:
                    now = {name: jnp.where(step == 0, before[name], row[name]) for name in row}
                return mapped(parameters, state, given | now, {"step": (step - lag) % steps})

            if lag is None:
                return mapped(parameters, values, given | row, {})
            return jax.vmap(in_step)(values, np.arange(steps))

        earlier = {name: jnp.concatenate([rows[name][:1], rows[name][:-1]]) for name in rows}
        return jax.vmap(in_year)(values, rows, earlier)

    def _named(self, entries: Sequence[Any]) -> dict[str, Any]:
        return by_name(self.shapes, entries, -2)

    def _total(self, observe: Callable[..., Any], *arguments: Any) -> Any:
        terms = as_terms(observe(*arguments))
        if any(isinstance(term, Penalty) for term in terms):
            raise InputError(
                f"Model {self.specification.name!r} returns a Penalty among its observations. "
                "Return it from nll, and give a prior on a state in first."
            )
        return sum(map(value_of, terms), jnp.zeros(()))

    def _moments(self, method: str, pairs: Any) -> list[tuple[Any, Any]]:
        """Return the mean and the standard deviation of each entry."""
        moments: list[tuple[Any, Any]] = []
        try:
            for name, shape in self.shapes.items():
                pair = [jnp.squeeze(jnp.asarray(moment, float)) for moment in pairs[name]]
                mean, sd = (jnp.broadcast_to(moment, shape) for moment in pair)
                moments += zip(mean, sd, strict=True) if shape else [(mean, sd)]
        except (KeyError, TypeError, ValueError, IndexError):
            raise InputError(
                f"Model {self.specification.name!r} must return from {method} a mean and a "
                f"standard deviation for each of {listing(self.shapes)}, as in "
                "{name: (mean, sd)}. Each is one number, or has the length of its state."
            ) from None
        return moments

    def _process(self, points: Any, data: Lanes, entries: list[Any], before: list[Any]) -> Any:
        """Return each entry's errors and their standard deviations."""
        years, steps, _ = entries[0].shape
        step = np.arange(years * steps).reshape(years, steps, 1)

        def first(p: Any, _: Any, now: Any) -> Any:
            return self._moments("first", self.states.first(p, now))

        def later(p: Any, state: Any, now: Any) -> Any:
            return self._moments("transition", self.states.transition(p, state, now))

        # The first step has none before it, and a transition from zero might be NaN.
        before = [
            jnp.where(step == 0, jax.lax.stop_gradient(own), earlier)
            for own, earlier in zip(entries, before, strict=True)
        ]
        moments = jax.tree.map(
            partial(jnp.where, step <= steps * data[PADDING]),
            self._spread(first, points, data, entries, 0),
            self._spread(later, points, data, self._named(before), 1),
        )
        return [(entry - mean, sd) for entry, (mean, sd) in zip(entries, moments, strict=True)]

    def _local(self, points: Any, data: Lanes, entries: list[Any], before: list[Any]) -> Any:
        observed = partial(self._total, self.states.observe)
        total = self._spread(observed, points, data, self._named(entries), 0)
        errors = zip(self._process(points, data, entries, before), data[ERRORS], strict=True)
        for (error, sd), target in errors:
            total += ((error - target) / sd) ** 2 / 2 + jnp.log(sd) + np.log(2 * np.pi) / 2
        return total

    def fixed_terms(self, natural: Any, lane: Lanes) -> list[Any]:
        """Return one lane's terms that hold no state."""
        terms = as_terms(self.specification.terms(self.layout.split(natural), self._inputs(lane)))
        return terms + self.layout.prior_terms(natural)

    def outline(self, lane: Lanes) -> tuple[Shapes, bool]:
        """Return the shapes of the `Normal` penalties, and whether there are others."""
        terms = redrawing.traced_terms(self.fixed_terms, np.zeros(self.layout.free.size), lane)
        shapes = redrawing.normal_shapes(self.specification.name, terms)
        return shapes, bool(redrawing.not_normal(terms))

    def chain(self, penalties: Shapes) -> Chain:
        """Return the joint density, whose `Normal` penalties have these shapes."""
        totals: list[str] = []

        def flows(points: Any, data: Lanes, entries: list[Any]) -> list[Any]:
            parts = self._spread(self.states.flows, points, data, self._named(entries), 0)
            totals[:] = parts
            return list(parts.values())

        def yearly(points: Any, data: Lanes, sums: list[Any]) -> Any:
            if not sums:
                return 0.0
            observed = partial(self._total, self.states.observe_totals)
            return self._spread(observed, points, data, dict(zip(totals, sums, strict=True)), None)

        def fixed(points: Any, data: Lanes) -> Any:
            def one(natural: Any, lane: Lanes) -> Any:
                terms = redrawing.shifted(self.fixed_terms(natural, lane), penalties, lane)
                return sum(map(value_of, terms), jnp.zeros(()))

            terms = jax.vmap(one, -1)(self.layout.natural(points), data)
            return terms + redrawing.tilt(self.layout.bounded, points, data)

        # Each derivative then starts from one trace of the model, not from its Python.
        local = jax.jit(lambda *arguments: self._local(*arguments))
        return Chain(local, jax.jit(flows), jax.jit(yearly), jax.jit(fixed))

    def quantities(self, penalties: Shapes, points: Any, data: Lanes) -> dict[str, Any]:
        """Return the model's quantities in every lane, and those that describe the fit."""

        def one(natural: Any, lane: Lanes) -> dict[str, Any]:
            states = by_name(self.shapes, [entry.ravel() for entry in lane[STATES]], -1)
            inputs = self._inputs(lane) | {PADDING: lane[PADDING]}
            unknowns = self.layout.split(natural) | states
            values = dict(self.specification.quantities(unknowns, inputs))
            values[RESIDUALS], terms = jnp.zeros((2, 0)), self.fixed_terms(natural, lane)
            if any(isinstance(term, Penalty) for term in terms):
                values |= redrawing.described(terms, penalties, lane, len(self.layout.priors))
            return {name: jnp.asarray(value, dtype=float) for name, value in values.items()}

        entries = list(data[STATES])
        process = self._process(points, data, entries, [moved(entry, 1) for entry in entries])
        values = jax.vmap(one, -1, -1)(self.layout.natural(points), data)
        kept = {STATES: data[STATES], CONSTANTS: data[CONSTANTS], PROCESS: jnp.array(process)}
        return values | kept

    def whole(self, lane: Lanes, outline: tuple[Shapes, bool]) -> tuple[Any, ...]:
        """Return a function of all that the program computes, and then its arguments."""
        penalties, chain = outline[0], self.chain(outline[0])

        def density(unknowns: Any, data: Lanes) -> Any:
            points, entries = unknowns
            local = chain.local(points, data, entries, [moved(entry, 1) for entry in entries])
            flows = chain.flows(points, data, entries)
            yearly = chain.yearly(points, data, [flow.sum(axis=1) for flow in flows])
            return local, flows, yearly, chain.fixed(points, data)

        def outputs(points: Any, data: Lanes) -> Any:
            gradients = with_gradient(density)((points, list(data[STATES])), data)
            return gradients, self.quantities(penalties, points, data)

        arrays = {**lane, SHIFTS: redrawing.no_shifts(penalties)}
        lanes = {name: array[..., None] for name, array in arrays.items()}
        return outputs, np.zeros((self.layout.free.size, 1)), lanes
