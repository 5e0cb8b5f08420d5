"""A state-space model as functions of many lanes: its quantities, priors and inputs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccda_dask.fitting.laplace.approximation import Chain, Lanes, lagged
from ccda_dask.fitting.laplace.paths import Path, by_year
from ccda_dask.fitting.solvers.derivatives import total_of
from ccda_dask.fitting.solvers.quasi_newton import STATES
from ccda_dask.fitting.terms import Penalty, as_terms
from ccda_dask.fitting.xla.libraries import jax, jnp
from ccda_dask.fitting.xla.tracing import with_gradient
from ccda_dask.models.engine import redrawing
from ccda_dask.models.engine.redrawing import RESIDUALS, SHIFTS, Shapes
from ccda_dask.models.terms.parameters import Layout
from ccda_dask.models.terms.specification import Paths, Specification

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
class StateEquations(ABC):
    """A model with the shape of each state in one step, and all that needs no density of them."""

    specification: Specification
    states: Any
    layout: Layout
    shapes: Shapes

    @abstractmethod
    def density(self, penalties: Shapes) -> Chain | Path:
        """Return the joint density, whose `Normal` penalties have these shapes."""

    @abstractmethod
    def _errors(self, points: Any, data: Lanes) -> Any:
        """Return the process errors and their sds, on (entry, 2, year, step, lane)."""

    def _inputs(self, lane: Lanes) -> dict[str, Any]:
        inputs = self.specification.inputs
        constants = dict(zip(inputs.others, lane[CONSTANTS], strict=True))
        return constants | {name: lane[name] for name in inputs.yearly}

    def fixed_terms(self, natural: Any, lane: Lanes) -> list[Any]:
        """Return one lane's terms that hold no state."""
        terms = as_terms(self.specification.terms(self.layout.split(natural), self._inputs(lane)))
        return terms + self.layout.prior_terms(natural)

    def outline(self, lane: Lanes) -> tuple[Shapes, bool]:
        """Return the shapes of the `Normal` penalties, and whether there are others."""
        terms = redrawing.traced_terms(self.fixed_terms, np.zeros(self.layout.free.size), lane)
        shapes = redrawing.normal_shapes(self.specification.name, terms)
        return shapes, bool(redrawing.not_normal(terms))

    def _fixed(self, penalties: Shapes, points: Any, data: Lanes) -> Any:
        def one(natural: Any, lane: Lanes) -> Any:
            return total_of(redrawing.shifted(self.fixed_terms(natural, lane), penalties, lane))

        terms = jax.vmap(one, -1)(self.layout.natural(points), data)
        return terms + redrawing.tilt(self.layout.bounded, points, data)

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

        values = jax.vmap(one, -1, -1)(self.layout.natural(points), data)
        kept = {
            STATES: data[STATES],
            CONSTANTS: data[CONSTANTS],
            PROCESS: self._errors(points, data),
        }
        return values | kept

    def whole(self, lane: Lanes, outline: tuple[Shapes, bool]) -> tuple[Any, ...]:
        """Return a function of all that the program computes, and then its arguments."""
        penalties, chain = outline[0], self.density(outline[0])

        def density(unknowns: Any, data: Lanes) -> Any:
            points, entries = unknowns
            if isinstance(chain, Path):
                setting, states = chain.prepare(points, data), by_year(jnp.stack(entries))
                own = isinstance(self.states, Paths) and self.states.curvature
                blocks = chain.curvature(setting, states, points[0]) if own else []
                return chain.joint(setting, states), blocks, chain.fixed(points, data)
            local = chain.local(points, data, entries, list(map(lagged, entries)))
            flows = chain.flows(points, data, entries)
            yearly = chain.yearly(points, data, [flow.sum(axis=1) for flow in flows])
            return local, flows, yearly, chain.fixed(points, data)

        def outputs(points: Any, data: Lanes) -> Any:
            gradients = with_gradient(density)((points, list(data[STATES])), data)
            return gradients, self.quantities(penalties, points, data)

        arrays = {**lane, SHIFTS: redrawing.no_shifts(penalties)}
        lanes = {name: array[..., None] for name, array in arrays.items()}
        return outputs, np.zeros((self.layout.free.size, 1)), lanes
