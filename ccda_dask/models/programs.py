"""Finding a likelihood model's program, and the inputs that make it this model on these data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import whole_number
from ccda_dask.fitting.derivatives import PRIORS, Problem, prior_residuals
from ccda_dask.fitting.libraries import jax, jnp
from ccda_dask.fitting.program import Form, Program
from ccda_dask.fitting.terms import Normal, Penalty, as_terms
from ccda_dask.fitting.tracing import Traced, with_slope
from ccda_dask.models import redrawing
from ccda_dask.models.binding import PENALTIES, Bound, of_penalties
from ccda_dask.models.contract import Data, is_built_in
from ccda_dask.models.padding import IS_YEAR, PEELED, Padding, slots_of, years_to_add
from ccda_dask.models.parameters import Layout, Parameter
from ccda_dask.models.redrawing import SHIFTS, TILT, Shapes
from ccda_dask.models.remembering import remembered

if TYPE_CHECKING:
    from ccda_dask.models.likelihood import LikelihoodModel

_Outline = tuple[Shapes, bool, bool]


@dataclass(frozen=True)
class _Equations:
    """A model as functions of one lane's parameters, and of the arrays that it is given."""

    model: "LikelihoodModel"
    layout: Layout
    constants: Data

    def _data(self, shared: Data, lane: Data) -> Data:
        own = {name: each for name, each in lane.items() if name not in (PRIORS, SHIFTS, TILT)}
        return {**self.constants, **shared, **own}

    def terms(self, shared: Data, point: Any, lane: Data) -> list[Any]:
        return as_terms(self.model.nll(self.layout.split(point), self._data(shared, lane)))

    def look(self, shared: Arrays, lane: Arrays) -> _Outline:
        """Return the `Normal` penalties, if there are others, and if all terms are `Normal`."""
        found: list[Any] = []

        def look(*arguments: Any) -> None:
            terms = self.terms(*arguments)
            plain = (each.term if isinstance(each, Penalty) else each for each in terms)
            found.append(redrawing.normal_shapes(self.model.name, terms))
            found.append(bool(redrawing.not_normal(terms)))
            found.append(all(isinstance(each, Normal) for each in plain))

        with jax.enable_x64(True):
            jax.eval_shape(look, shared, np.zeros(self.layout.free.size), lane)
        return tuple(found)

    def problem(self, shapes: Shapes, is_tilted: bool, shared: Data) -> Problem:
        terms = partial(self.terms, shared)

        def quantities(point: Any, lane: Data) -> Any:
            found = dict(self.model.quantities(self.layout.split(point), self._data(shared, lane)))
            marked = (
                [t for t in terms(point, lane) if isinstance(t, Penalty)]
                if shapes or is_tilted
                else []
            )
            found |= of_penalties(redrawing.shifted(marked, shapes, lane), 0)
            found[PENALTIES] = [prior_residuals(point, lane[PRIORS])[1], found[PENALTIES][1]]
            return {name: jnp.asarray(value, dtype=float) for name, value in found.items()}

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


def _blank(size: int, outline: _Outline) -> Arrays:
    """Return the inputs that leave the penalties as written."""
    (shapes, is_tilted, _), blank = outline, {}
    if shapes:
        blank[SHIFTS] = np.zeros(sum(int(np.prod(shape)) for shape in shapes.values()))
    if is_tilted:
        blank[TILT] = np.zeros((2, size))
    return blank


def _program(
    equations: _Equations, state: Any, shared: Arrays, lane: Arrays, is_large: bool
) -> tuple[Program, Shapes, Arrays]:
    """Return the program, its `Normal` penalties, and the inputs that leave them as written."""
    size = equations.layout.free.size

    def whole(outline: _Outline) -> tuple[Any, ...]:
        def outputs(point: Any, lane: Data, shared: Data) -> Any:
            problem = equations.problem(*outline[:2], shared)
            natural = problem.transform(point[:, None])[:, 0]

            def terms(at: Any) -> Any:
                both = problem.likelihood(at, lane), problem.part and problem.part(at, lane)
                return jax.tree.map(lambda term: jnp.asarray(term, float), both)

            return with_slope(terms)(natural), problem.quantities(natural, lane)

        return outputs, np.zeros(size), lane | _blank(size, outline), shared

    def build(outline: _Outline, key: str | Traced) -> tuple[Program, Shapes, Arrays]:
        (shapes, is_tilted, can_score), blank = outline, _blank(size, outline)
        entries = sum(each.size for each in (lane | blank).values())
        form = Form(size, entries, can_score, {name: shared[name].shape for name in sorted(shared)})
        family = partial(equations.problem, shapes, is_tilted)
        return Program(family, form, key, is_large), shapes, blank

    return remembered(equations.model, state, partial(equations.look, shared, lane), whole, build)


def _longer(parameter: Parameter, years: int) -> Parameter:
    start = np.asarray(parameter.start)
    start = np.concatenate([np.repeat(start[:1], years, axis=0), start])
    return replace(parameter, start=start, fixed=False)


def _priors(layout: Layout, slots: Any, size: int) -> Array:
    priors, owners = np.zeros((2, size)), np.array(layout.owners)
    for name, (median, log_sd) in layout.priors.items():
        priors[:, np.arange(size)[slots][owners == name]] = [[np.log(median)], [1 / log_sd]]
    return priors


def _inputs(model: "LikelihoodModel", data: Data, traced: Sequence[str]) -> tuple[Arrays, Padding]:
    """Return the arrays that a model which pads its years takes as inputs, or else the traced."""
    multiple = whole_number("pad_years", model._year_multiple(), 0)
    yearly, others = model._inputs(data) if multiple else ({}, {})
    if not multiple or not {*traced} <= {*yearly, *others}:
        return {name: np.asarray(data[name], dtype=float) for name in traced}, Padding()
    years = len(next(iter(yearly.values())))
    added = years_to_add(years, multiple, data)
    padding = Padding(added, years + added, list(yearly), model.observations)
    arrays = {name: padding.rows(name, each) for name, each in {**yearly, **others}.items()}
    return arrays | {IS_YEAR: 1.0 * (np.arange(years + added) >= added)}, padding


def bind(model: "LikelihoodModel", data: Data, redrawn: Sequence[str]) -> Bound:
    """Prepare a model for data sets that differ from ``data`` only in the ``redrawn`` arrays."""
    declared: Mapping[str, Parameter] = model.parameters(data)
    layout = padded = Layout(model.name, declared)
    traced = sorted({*redrawn, *(name for name in model.observations if name in data)})
    shared, padding = _inputs(model, data, traced)
    lane, by_year = (
        {name: shared.pop(name) for name in traced},
        model._by_year() if padding.total else (),
    )
    if by_year:
        added = {n: padding.total - layout.shapes[n][0] for n in by_year if n in declared}
        longer = {name: _longer(declared[name], rows) for name, rows in added.items()}
        padded = Layout(model.name, {**declared, **longer})
        padding = replace(padding, parameters=slots_of(padded.shapes, added))
    lane[PRIORS] = _priors(layout, padding.parameters, padded.free.size)
    constants = {
        name: each
        for name, each in data.items()
        if name not in (*traced, PEELED)
        if not padding.total or each.dtype.kind == "U" or name in model._compiled_in
    }
    forms = [{name: each.shape for name, each in part.items()} for part in (lane, shared)]
    state: Any = constants, forms, padded.structure
    if padding.total and is_built_in(model):
        state = repr((model._equations(data), forms, padded.structure))
    equations = _Equations(model, padded, constants)
    program, shapes, blank = _program(equations, state, shared, lane, bool(by_year))
    padding = replace(padding, shifts=slots_of(shapes, dict.fromkeys(by_year, padding.added)))
    penalties = {
        name: (shape[0] - padding.added, *shape[1:]) if name in by_year else shape
        for name, shape in shapes.items()
    }
    for name in penalties.keys() & layout.priors.keys():
        raise redrawing.named_twice(model.name, name)
    penalties |= {name: layout.shapes[name] for name in layout.priors}
    program = program.given(shared, padding.parameters, padding.trimmed)
    return Bound(model, layout, program, penalties, lane | blank, padding)
