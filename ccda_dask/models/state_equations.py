"""Spreading a state-space model's equations for one step over the years, steps and lanes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ccda_dask.core.errors import InputError, listing
from ccda_dask.fitting.derivatives import value_of
from ccda_dask.fitting.laplace import Chain, Lanes, States, moved
from ccda_dask.fitting.libraries import jax, jnp
from ccda_dask.fitting.quasi_newton import STATES
from ccda_dask.fitting.terms import Penalty, as_terms
from ccda_dask.models import redrawing
from ccda_dask.models.binding import RESIDUALS, of_penalties
from ccda_dask.models.parameters import Layout

if TYPE_CHECKING:
    from ccda_dask.models.state_space import StateSpaceModel

# A lane's further inputs: the model's constants; the years of padding; and, like the states, what
# is added to the target of each process error.
CONSTANTS, PADDING, ERRORS = "_constants", "_padding", "_errors"
# The process errors and their standard deviations, among the quantities.
PROCESS = "_process"


@dataclass(frozen=True)
class Equations:
    """A model with the names of its states, its yearly arrays and its constants.

    A step of padding, like the first real one, is drawn from the initial distribution. It has no
    observations and no later step depends on it, so it integrates to 1.
    """

    model: "StateSpaceModel"
    layout: Layout
    names: Sequence[str]
    arrays: Sequence[str]
    constants: Sequence[str]

    def _inputs(self, lane: Lanes) -> dict[str, Any]:
        constants = dict(zip(self.constants, lane[CONSTANTS], strict=True))
        return constants | {name: lane[name] for name in self.arrays}

    def _spread(
        self, function: Callable[..., Any], points: Any, data: Lanes, values: Any, lag: int | None
    ) -> Any:
        """Apply ``function(parameters, values, now)``, where now is ``lag`` steps before.

        Without a lag, the values are on (year, lane) and have no steps.
        """
        steps, given = self.model.steps, self._inputs(data)
        rows = {name: given.pop(name) for name in self.arrays}
        mapped = jax.vmap(
            lambda p, each, now, step: function(p, each, now | step), (-1, -1, -1, None), -1
        )
        parameters = self.layout.split(self.layout.natural(points))

        def in_year(values: Any, row: Any, before: Any) -> Any:
            def in_step(each: Any, step: Any) -> Any:
                now = row
                if lag:
                    now = {name: jnp.where(step == 0, before[name], row[name]) for name in row}
                return mapped(parameters, each, given | now, {"step": (step - lag) % steps})

            if lag is None:
                return mapped(parameters, values, given | row, {})
            return jax.vmap(in_step)(values, np.arange(steps))

        earlier = {name: jnp.concatenate([each[:1], each[:-1]]) for name, each in rows.items()}
        return jax.vmap(in_year)(values, rows, earlier)

    def _named(self, states: Any) -> dict[str, Any]:
        return dict(zip(self.names, states, strict=True))

    def _sum(self, method: Callable[..., Any]) -> Callable[..., Any]:
        def total(*arguments: Any) -> Any:
            terms = as_terms(method(*arguments))
            if any(isinstance(each, Penalty) for each in terms):
                raise InputError(
                    f"Model {self.model.name!r} returns a Penalty among its observations. Return "
                    "it from nll, and give a prior on a state in first."
                )
            return sum(map(value_of, terms), jnp.zeros(()))

        return total

    def _moments(self, method: str, found: Any) -> list[list[Any]]:
        try:
            pairs = [[jnp.asarray(x, float).reshape(()) for x in found[n]] for n in self.names]
            return [[mean, sd] for mean, sd in pairs]
        except (KeyError, TypeError, ValueError, IndexError):
            raise InputError(
                f"Model {self.model.name!r} must return from {method} a mean and a standard "
                f"deviation for each of {listing(self.names)}, as in {{name: (mean, sd)}}."
            ) from None

    def _process(self, points: Any, data: Lanes, states: States, before: States) -> list[Any]:
        """Return each state's errors and their standard deviations."""
        model, (years, steps, _) = self.model, states[0].shape
        is_first = np.arange(years * steps).reshape(years, steps, 1) <= steps * data[PADDING]

        def first(p: Any, _: Any, now: Any) -> Any:
            return self._moments("first", model.first(p, now))

        def later(p: Any, state: Any, now: Any) -> Any:
            return self._moments("transition", model.transition(p, state, now))

        # The first step has none before it, and a transition from zero might be NaN.
        has_none = np.arange(years * steps).reshape(years, steps, 1) == 0
        before = [
            jnp.where(has_none, jax.lax.stop_gradient(own), each)
            for own, each in zip(states, before, strict=True)
        ]
        moments = jax.tree.map(
            lambda a, b: jnp.where(is_first, a, b),
            self._spread(first, points, data, states, 0),
            self._spread(later, points, data, self._named(before), 1),
        )
        return [(x - mean, sd) for x, (mean, sd) in zip(states, moments, strict=True)]

    def _local(self, points: Any, data: Lanes, states: States, before: States) -> Any:
        total = self._spread(self._sum(self.model.observe), points, data, self._named(states), 0)
        errors = zip(self._process(points, data, states, before), data[ERRORS], strict=True)
        for (error, sd), target in errors:
            total += ((error - target) / sd) ** 2 / 2 + jnp.log(sd) + np.log(2 * np.pi) / 2
        return total

    def fixed_terms(self, natural: Any, lane: Lanes) -> list[Any]:
        """Return one lane's terms that hold no state."""
        terms = as_terms(self.model.nll(self.layout.split(natural), self._inputs(lane)))
        return terms + self.layout.prior_terms(natural)

    def chain(self, shapes: redrawing.Shapes) -> Chain:
        """Return the joint density, whose `Normal` penalties have these shapes."""
        totals: list[str] = []

        def flows(points: Any, data: Lanes, states: States) -> list[Any]:
            found = self._spread(self.model.flows, points, data, self._named(states), 0)
            totals[:] = found
            return list(found.values())

        def yearly(points: Any, data: Lanes, sums: list[Any]) -> Any:
            if not sums:
                return 0.0
            named = dict(zip(totals, sums, strict=True))
            return self._spread(self._sum(self.model.observe_totals), points, data, named, None)

        def fixed(points: Any, data: Lanes) -> Any:
            def one(natural: Any, lane: Lanes) -> Any:
                terms = redrawing.shifted(self.fixed_terms(natural, lane), shapes, lane)
                return sum(map(value_of, terms), jnp.zeros(()))

            terms = jax.vmap(one, -1)(self.layout.natural(points), data)
            return terms + redrawing.tilt(self.layout.bounded, points, data)

        # Each derivative then starts from one trace of the model, not from its Python.
        return Chain(jax.jit(self._local), jax.jit(flows), jax.jit(yearly), jax.jit(fixed))

    def quantities(self, shapes: redrawing.Shapes, points: Any, data: Lanes) -> dict[str, Any]:
        """Return the model's quantities in every lane, and those that describe the fit."""

        def one(natural: Any, lane: Lanes) -> dict[str, Any]:
            states = self._named(each.ravel() for each in lane[STATES])
            inputs = self._inputs(lane) | {PADDING: lane[PADDING]}
            found = dict(self.model.quantities(self.layout.split(natural) | states, inputs))
            marked = [each for each in self.fixed_terms(natural, lane) if isinstance(each, Penalty)]
            found[RESIDUALS] = jnp.zeros((2, 0))
            if marked:
                found |= of_penalties(
                    redrawing.shifted(marked, shapes, lane), len(self.layout.priors)
                )
            return {name: jnp.asarray(value, dtype=float) for name, value in found.items()}

        states = list(data[STATES])
        process = self._process(points, data, states, [moved(each, 1) for each in states])
        found = jax.vmap(one, -1, -1)(self.layout.natural(points), data)
        return found | {
            STATES: data[STATES],
            CONSTANTS: data[CONSTANTS],
            PROCESS: jnp.array(process),
        }
