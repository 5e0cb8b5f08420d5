"""Spreading a state-space model's equations for one step over the years, steps and lanes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ccda_dask.core.errors import InputError, listing
from ccda_dask.fitting.laplace.approximation import Chain, Lanes, lagged
from ccda_dask.fitting.laplace.blocks import inverted
from ccda_dask.fitting.laplace.paths import Path, differentiated
from ccda_dask.fitting.solvers.derivatives import value_of
from ccda_dask.fitting.solvers.quasi_newton import STATES
from ccda_dask.fitting.terms import Penalty, as_terms
from ccda_dask.fitting.xla.libraries import jax, jnp
from ccda_dask.fitting.xla.logarithm import log
from ccda_dask.models.engine.redrawing import Shapes
from ccda_dask.models.engine.state_equations import ERRORS, PADDING, StateEquations, by_name
from ccda_dask.models.terms.specification import States

# `band` writes out every pair of entries, which is quicker than dense blocks only for a few.
_MOST_WRITTEN_OUT = 4


@dataclass(frozen=True)
class StepEquations(StateEquations):
    """The equations of one step. The density sees the states' entries one by one.

    A step of padding, like the first real one, is drawn from the initial distribution. It has no
    observations and no later step depends on it, so it integrates to 1.
    """

    states: States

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
                given = (0, 1) if method == "first" and pairs[name] is None else pairs[name]
                pair = [jnp.squeeze(jnp.asarray(moment, float)) for moment in given]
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
        """Return each entry's errors, their standard deviations, and where they count."""
        flat: set[str] = set()
        years, steps, _ = entries[0].shape
        step = np.arange(years * steps).reshape(years, steps, 1)

        def first(p: Any, _: Any, now: Any) -> Any:
            moments = self._moments("first", pairs := self.states.first(p, now))
            flat.update(name for name in self.shapes if pairs[name] is None)
            return moments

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
        return [
            (entry - mean, sd, step != steps * data[PADDING] if name in flat else True)
            for entry, (mean, sd), name in zip(entries, moments, self._owners, strict=True)
        ]

    @property
    def _owners(self) -> list[str]:
        return [name for name, shape in self.shapes.items() for _ in np.ndindex(shape)]

    def _errors(self, points: Any, data: Lanes) -> Any:
        entries = list(data[STATES])
        process = self._process(points, data, entries, list(map(lagged, entries)))
        return jnp.array([(counts * error, counts * sd) for error, sd, counts in process])

    def _correlated(self, points: Any, data: Lanes, scores: list[Any]) -> Any:
        """Return what correlations add to the density of these standardised errors."""
        assert self.states.correlations is not None
        years, steps, _ = scores[0].shape
        parameters = self.layout.split(self.layout.natural(points))
        total, named = jnp.zeros(()), self._named(scores)
        for name, matrix in jax.vmap(self.states.correlations, -1, -1)(parameters).items():
            if matrix.shape[:-1] != 2 * (self.shapes.get(name) or (0,)):
                raise InputError(
                    f"Model {self.specification.name!r} must return from correlations a square "
                    f"matrix with a row for each entry of a vector state, but not so for {name!r}."
                )
            (inverse, pivots), score = inverted(matrix), named[name]
            weighted = (inverse * score[:, :, None]).sum(axis=3)
            total += ((weighted - score) * score + jnp.log(pivots)).sum(axis=2) / 2
        is_later = np.arange(years * steps).reshape(years, steps, 1) > steps * data[PADDING]
        return is_later * total

    def _local(self, points: Any, data: Lanes, entries: list[Any], before: list[Any]) -> Any:
        observed = partial(self._total, self.states.observe)
        total = self._spread(observed, points, data, self._named(entries), 0)
        errors = zip(self._process(points, data, entries, before), data[ERRORS], strict=True)
        scores = []
        for (error, sd, counts), target in errors:
            scores.append((error - target) / sd)
            term = scores[-1] ** 2 / 2 + log(sd) + np.log(2 * np.pi) / 2
            total += term if counts is True else counts * term
        return total + self._correlated(points, data, scores) if self.states.correlations else total

    def _path(self, penalties: Shapes) -> Path:
        @jax.jit
        def joint(setting: Any, states: Any) -> Any:
            points, data = setting
            entries = list(states.swapaxes(0, 1).reshape(data[STATES].shape))
            before = list(map(lagged, entries))
            return self._local(points, data, entries, before).sum(axis=(0, 1))

        fixed = partial(self._fixed, penalties)
        return Path(lambda *setting: setting, joint, differentiated(joint, 1), fixed)

    def density(self, penalties: Shapes) -> Chain | Path:
        """Return the joint density, whose `Normal` penalties have these shapes."""
        if len(self._owners) > _MOST_WRITTEN_OUT and not self.states.has_totals:
            return self._path(penalties)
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

        # Each derivative then starts from one trace of the model, not from its Python.
        local = jax.jit(lambda *arguments: self._local(*arguments))
        fixed = jax.jit(lambda *arguments: self._fixed(penalties, *arguments))
        return Chain(local, jax.jit(flows), jax.jit(yearly), fixed)
