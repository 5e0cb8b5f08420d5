"""Finding a specification's program, and the inputs that make it this model on these data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError, whole_number
from ccda_dask.fitting.solvers.derivatives import PRIORS, Problem, prior_residuals
from ccda_dask.fitting.solvers.program import Form, Program
from ccda_dask.fitting.terms import Normal, Penalty, as_terms
from ccda_dask.fitting.xla.libraries import jax, jnp
from ccda_dask.fitting.xla.tracing import with_gradient
from ccda_dask.models.contract import Data
from ccda_dask.models.engine import redrawing
from ccda_dask.models.engine.binding import Bound
from ccda_dask.models.engine.padding import IS_YEAR, PEELED, Padding, slots_of, years_to_add
from ccda_dask.models.engine.redrawing import PENALTIES, SHIFTS, TILT, Shapes
from ccda_dask.models.engine.remembering import identified
from ccda_dask.models.engine.state_binding import bind_states
from ccda_dask.models.terms.parameters import Layout, Parameter
from ccda_dask.models.terms.specification import Specification


class _Outline(NamedTuple):
    """The `Normal` penalties, whether there are others, and whether all the terms are `Normal`."""

    shapes: Shapes
    is_tilted: bool
    can_score: bool

    def blank(self, size: int) -> Arrays:
        """Return the inputs that leave the penalties as written."""
        shifts = {SHIFTS: redrawing.no_shifts(self.shapes)} if self.shapes else {}
        return shifts | ({TILT: np.zeros((2, size))} if self.is_tilted else {})


@dataclass(frozen=True)
class _Equations:
    """A model as functions of one lane's parameters, and of the arrays that it is given."""

    specification: Specification
    layout: Layout
    constants: Data

    def _arguments(self, shared: Data, point: Any, lane: Data) -> tuple[Data, Data]:
        own = {name: lane[name] for name in lane if name not in (PRIORS, SHIFTS, TILT)}
        return self.layout.split(point), {**self.constants, **shared, **own}

    def terms(self, shared: Data, point: Any, lane: Data) -> list[Any]:
        return as_terms(self.specification.terms(*self._arguments(shared, point, lane)))

    def outline(self, shared: Arrays, lane: Arrays) -> _Outline:
        point = np.zeros(self.layout.free.size)
        terms = redrawing.traced_terms(self.terms, shared, point, lane)
        plain = (term.term if isinstance(term, Penalty) else term for term in terms)
        return _Outline(
            redrawing.normal_shapes(self.specification.name, terms),
            bool(redrawing.not_normal(terms)),
            all(isinstance(term, Normal) for term in plain),
        )

    def problem(self, outline: _Outline, shared: Data) -> Problem:
        terms, (shapes, is_tilted, _) = partial(self.terms, shared), outline

        def quantities(point: Any, lane: Data) -> Any:
            values = dict(self.specification.quantities(*self._arguments(shared, point, lane)))
            penalties = terms(point, lane) if shapes or is_tilted else []
            values |= redrawing.described(penalties, shapes, lane, 0)
            values[PENALTIES] = [prior_residuals(point, lane[PRIORS])[1], values[PENALTIES][1]]
            return {name: jnp.asarray(value, dtype=float) for name, value in values.items()}

        problem = Problem(
            lambda point, lane: redrawing.shifted(terms(point, lane), shapes, lane),
            quantities,
            self.layout.natural,
        )
        if not is_tilted:
            return problem
        return problem._replace(
            tilt=partial(redrawing.tilt, self.layout.bounded),
            part=lambda point, lane: redrawing.not_normal(terms(point, lane)),
        )

    def whole(self, shared: Arrays, lane: Arrays, outline: _Outline) -> tuple[Any, ...]:
        """Return a function of all that the program computes, and then its arguments."""

        def outputs(point: Any, lane: Data, shared: Data) -> Any:
            problem = self.problem(outline, shared)
            natural = problem.transform(point[:, None])[:, 0]

            def terms(at: Any) -> Any:
                both = problem.likelihood(at, lane), problem.part and problem.part(at, lane)
                return jax.tree.map(lambda term: jnp.asarray(term, float), both)

            return with_gradient(terms)(natural), problem.quantities(natural, lane)

        size = self.layout.free.size
        return outputs, np.zeros(size), lane | outline.blank(size), shared


def _longer(parameter: Parameter, years: int) -> Parameter:
    start = np.asarray(parameter.start)
    start = np.concatenate([np.repeat(start[:1], years, axis=0), start])
    return replace(parameter, start=start, fixed=False)


def _priors(layout: Layout, slots: Any, size: int) -> Array:
    priors, owners = np.zeros((2, size)), np.array(layout.owners)
    for name, (median, log_sd) in layout.priors.items():
        priors[:, np.arange(size)[slots][owners == name]] = [[np.log(median)], [1 / log_sd]]
    return priors


def _inputs(specification: Specification, varying: Sequence[str]) -> tuple[Arrays, Padding]:
    """Return the inputs of a model that pads its years, or else only the ``varying`` arrays."""
    inputs, data = specification.inputs, specification.data
    multiple = whole_number("pad_years", inputs.pad_years, 0)
    given = {**inputs.yearly, **inputs.others}
    if multiple and not inputs.yearly:
        raise InputError(f"Model {specification.name!r} pads its years, so the data need a `year`.")
    if not multiple or not given.keys() >= set(varying):
        arrays = {name: np.asarray(data[name], dtype=float) for name in varying}
        return arrays, Padding(specification)
    years = len(next(iter(inputs.yearly.values())))
    added = years_to_add(years, multiple, data)
    padding = Padding(specification, added, years + added)
    arrays = {name: padding.rows(name, array) for name, array in given.items()}
    return arrays | {IS_YEAR: 1.0 * (np.arange(years + added) >= added)}, padding


def bind(specification: Specification, redrawn: Sequence[str] = ()) -> Bound:
    """Prepare a model for data sets that differ from its own only in the ``redrawn`` arrays."""
    if specification.states is not None:
        return bind_states(specification)
    declared, inputs, data = specification.parameters, specification.inputs, specification.data
    layout = padded = Layout(specification.name, declared)
    varying = sorted({*redrawn, *data.keys() & {*inputs.observations, *inputs.varying}})
    shared, padding = _inputs(specification, varying)
    lane = {name: shared.pop(name) for name in varying}
    if by_year := inputs.by_year if padding.total else ():
        added = {n: padding.total - layout.shapes[n][0] for n in by_year if n in declared}
        longer = {name: _longer(declared[name], rows) for name, rows in added.items()}
        padded = Layout(specification.name, {**declared, **longer})
        padding = replace(padding, parameters=slots_of(padded.shapes, added))
    size = padded.free.size
    lane[PRIORS] = _priors(layout, padding.parameters, size)
    constants = {
        name: array
        for name, array in data.items()
        if name not in (*varying, PEELED)
        if not padding.total or array.dtype.kind == "U" or name in inputs.compiled_in
    }
    equations = _Equations(specification, padded, constants)
    forms = [{name: part[name].shape for name in sorted(part)} for part in (lane, shared)]
    # A key that a model states covers only the constants that it expects.
    stated = specification if padding.total else replace(specification, promise=None)
    outline, identity = identified(
        stated,
        (forms, padded.structure),
        constants,
        partial(equations.outline, shared, lane),
        partial(equations.whole, shared, lane),
    )
    lane |= outline.blank(size)
    form = Form(size, sum(array.size for array in lane.values()), outline.can_score, forms[1])
    family = partial(equations.problem, outline)
    program = Program(family, form, identity, bool(by_year), shared, padding.parameters)

    shifts = slots_of(outline.shapes, dict.fromkeys(by_year, padding.added))
    penalties = {
        name: (shape[0] - padding.added, *shape[1:]) if name in by_year else shape
        for name, shape in outline.shapes.items()
    }
    if twice := penalties.keys() & layout.priors.keys():
        raise redrawing.named_twice(specification.name, min(twice))
    penalties |= {name: layout.shapes[name] for name in layout.priors}
    return Bound(specification, layout, program, penalties, lane, replace(padding, shifts=shifts))
