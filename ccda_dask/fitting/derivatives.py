"""Compiling a likelihood, its exact derivatives and its quantities for batches of lanes."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.fitting.compiler import compiled
from ccda_dask.fitting.terms import Normal, as_terms

LaneFunction = Callable[[Any, Mapping[str, Any]], Any]
Transform = Callable[[Any], Any]


class Problem(NamedTuple):
    """What to compile.

    ``likelihood`` and ``quantities`` take one lane's parameters and data. ``transform`` maps the
    optimiser's points to those parameters, for all lanes at once. ``tilt`` is any further term,
    of all lanes' points and data. ``part`` is some of the likelihood, for a Hessian of its own.
    """

    likelihood: LaneFunction
    quantities: LaneFunction
    transform: Transform
    tilt: LaneFunction | None = None
    part: LaneFunction | None = None


_PROGRAMS_KEPT = 64
_MOST_IN_LANES = 40
_programs: OrderedDict[str, "Program"] = OrderedDict()
_lock = threading.RLock()


def _across_lanes(function: LaneFunction, transform: Transform) -> LaneFunction:
    """Make a function of one lane's natural parameters into one of every lane's points."""
    mapped = jax.vmap(function, in_axes=-1, out_axes=-1)
    return lambda points, data: mapped(transform(points), data)


def _aligned(term: Any) -> Any:
    """Give one lane's term a fixed form: a number, or a `Normal` whose fields have equal rank."""
    if not isinstance(term, Normal):
        return jnp.sum(term, dtype=float)
    shape = jnp.broadcast_shapes(*(jnp.shape(field) for field in term))
    sd = jnp.reshape(term.sd, (1,) * (len(shape) - jnp.ndim(term.sd)) + jnp.shape(term.sd))
    return Normal(jnp.broadcast_to(term.observed, shape), jnp.broadcast_to(term.mean, shape), sd)


class _Standardised(NamedTuple):
    """A `Normal` term in every lane. ``count`` is how many observations share each sd."""

    residual: Any
    precision: Any
    log_sd: Any
    count: Any

    @classmethod
    def of(cls, term: Normal) -> "_Standardised":
        seen = ~jnp.isnan(term.observed)
        count = _by_sd(seen.astype(float), term.sd)
        # Masking comes first: a NaN that is masked only afterwards still poisons the derivatives.
        sd = jnp.where(count > 0, term.sd, 1.0)
        return cls(jnp.where(seen, term.observed - term.mean, 0.0), 1 / sd, jnp.log(sd), count)

    def squares(self) -> Any:
        return _by_sd(self.residual**2, self.count) * self.precision**2

    def value(self) -> Any:
        each = self.squares() / 2 + self.count * (self.log_sd + np.log(2 * np.pi) / 2)
        return _flat(each).sum(axis=0)


def value_of(term: Any) -> Any:
    """Return what one lane's term adds to the objective."""
    term = jax.tree.map(lambda each: jnp.asarray(each, float)[..., None], _aligned(term))
    return (_Standardised.of(term).value() if isinstance(term, Normal) else term)[0]


def _by_sd(values: Any, sd: Any) -> Any:
    return values.sum([axis for axis, size in enumerate(sd.shape[:-1]) if size == 1], keepdims=True)


def _flat(values: Any) -> Any:
    return values.reshape(-1, values.shape[-1])


def _terms(problem: Problem, points: Any, data: Any) -> list[Any]:
    """Return the terms in every lane. From here on the lanes stay on the last axis."""

    def one_lane(natural: Any, lane: Mapping[str, Any]) -> list[Any]:
        return [_aligned(term) for term in as_terms(problem.likelihood(natural, lane))]

    terms = _across_lanes(one_lane, problem.transform)(points, data)
    terms += [problem.tilt(points, data)] if problem.tilt else []
    return [_Standardised.of(term) if isinstance(term, Normal) else term for term in terms]


def _total(terms: list[Any]) -> Any:
    return sum(term.value() if isinstance(term, _Standardised) else term for term in terms)


def _differentiated(function: Callable[[Any], Any], points: Any) -> Any:
    """Return a function's values and its derivatives, with axes (..., parameter, lane).

    Mapping over parameters outside the map over lanes keeps the lanes innermost, which runs
    up to twice as fast as the usual order.
    """

    def along(direction: jax.Array) -> Any:
        return jax.jvp(function, (points,), (jnp.broadcast_to(direction[:, None], points.shape),))

    return jax.vmap(along, out_axes=(None, -2))(jnp.eye(len(points)))


def _slope(problem: Problem, points: Any, data: Any) -> Any:
    """Return the value and the gradient."""
    value, pull_back = jax.vjp(lambda at: _total(_terms(problem, at, data)), points)
    return value, pull_back(jnp.ones_like(value))[0]


def _exact(problem: Problem, points: Any, data: Any) -> Any:
    """Return the value, the gradient and the Hessian."""
    (value, gradient), (_, hessian) = _differentiated(partial(_slope, problem, data=data), points)
    return value, gradient, hessian


def _scoring(problem: Problem, points: Any, data: Any) -> Any:
    """Return the value, the gradient and the Fisher information, from first derivatives.

    Each mean and each sd gives one row, whose derivative is scaled to unit information. The
    cross-product of those rows, bordered by their scores, holds both gradient and information.
    """

    def rows(at: Any) -> Any:
        terms = _terms(problem, at, data)
        parts, scores = [], []
        for term in terms:
            standard = term.residual * jax.lax.stop_gradient(term.precision)
            root = jnp.sqrt(2 * jnp.maximum(term.count, 1))
            parts += [standard, root * term.log_sd]
            scores += [standard, (term.count - term.squares()) / root]
        return list(map(_flat, parts)), jax.lax.stop_gradient(
            (list(map(_flat, scores)), _total(terms))
        )

    (_, (scores, value)), (jacobians, _) = _differentiated(rows, points)
    size, width = points.shape
    product = jnp.zeros((size + 1, size, width))
    for jacobian, score in zip(jacobians, scores, strict=True):
        product, _ = jax.lax.scan(
            lambda so_far, row: (so_far + row[:, None] * row[:-1], None),
            product,
            jnp.concatenate([jacobian, score[:, None]], axis=1),
            unroll=8,
        )
    return value, product[-1], product[:-1]


class Program:
    """A likelihood and its quantities, compiled for ``width`` lanes when first needed.

    Each method takes points of shape (parameters, width) and the lanes' data.
    """

    def __init__(self, problem: Problem, *lane: Any) -> None:
        likelihood, quantities, transform, _, part = problem
        self.is_large = lane[0].size > _MOST_IN_LANES
        # About 8,000 Hessian entries a batch keep the working arrays in the processor's cache.
        lanes = 2 ** np.clip(np.floor(np.log2(8192 / lane[0].size ** 2)), 0, 7)
        self.width = 1 if self.is_large else int(lanes)
        terms = as_terms(jax.eval_shape(likelihood, *lane))
        self.can_score = all(isinstance(term, Normal) for term in terms)
        self._functions: dict[str, LaneFunction] = {
            "scoring": partial(_scoring, problem),
            "slope": partial(_slope, problem),
            "exact": partial(_exact, problem),
            "part": partial(_exact, Problem(part or likelihood, quantities, transform)),
            "quantities": _across_lanes(quantities, transform),
        }
        self._executables: dict[str, Any] = {}

    def _call(self, name: str, points: Array, data: Mapping[str, Array]) -> Any:
        with _lock:
            if name not in self._executables:
                function = self._functions[name]
                hot = name == ("scoring" if self.can_score else "exact") and not self.is_large
                self._executables[name] = compiled(function, points, data, hot=hot)
        return self._executables[name](points, data)

    def scoring(self, points: Array, data: Mapping[str, Array]) -> Any:
        """Return the value, the gradient and the Fisher information. Needs `can_score`."""
        return self._call("scoring", points, data)

    def slope(self, points: Array, data: Mapping[str, Array]) -> Any:
        """Return the value and the gradient."""
        return self._call("slope", points, data)

    def exact(self, points: Array, data: Mapping[str, Array]) -> Any:
        """Return the value, the gradient and the Hessian."""
        return self._call("exact", points, data)

    def part(self, points: Array, data: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return the mean gradient and Hessian of the problem's part, over 2^n points."""
        points = np.tile(points, max(self.width // points.shape[-1], 1))
        gradient = hessian = np.zeros(())
        with jax.enable_x64(True):
            for batch in np.split(points, points.shape[-1] // self.width, axis=-1):
                _, first, second = map(np.asarray, self._call("part", batch, data))
                gradient, hessian = gradient + first.sum(-1), hessian + second.sum(-1)
        return gradient / points.shape[-1], hessian / points.shape[-1]

    def quantities(self, points: Array, data: Mapping[str, Array]) -> dict[str, Array]:
        """Return the quantities at any number of points."""
        with jax.enable_x64(True):
            return in_batches(partial(self._call, "quantities"), self.width, points, data)


def in_batches(
    function: Any, width: int, points: Array, data: Mapping[str, Array], lanes: Array | None = None
) -> Any:
    """Apply a function of ``width`` lanes to any number of points, each with its lane of data."""
    count, batches = points.shape[-1], []
    lanes = np.arange(count) if lanes is None else lanes
    for first in range(0, count, width):
        at = np.minimum(np.arange(first, first + width), count - 1)
        batch = {name: each.take(lanes[at], axis=-1) for name, each in data.items()}
        batches.append(function(points.take(at, axis=-1), batch))
    return jax.tree.map(lambda *parts: np.concatenate(parts, -1)[..., :count], *batches)


def program_for(problem: Problem, size: int, data: Mapping[str, Array]) -> Program:
    """Return the program of a problem with ``size`` parameters and one lane's ``data``.

    Problems that trace to the same operations and constants share one program. So a family of
    models that differ only in which parameters are fixed compiles once in each process.
    """

    def both(point: jax.Array, lane: Mapping[str, Any]) -> Any:
        natural = problem.transform(point[:, None])[:, 0]
        part = problem.part and problem.part(natural, lane)
        return problem.likelihood(natural, lane), problem.quantities(natural, lane), part

    with _lock, jax.enable_x64(True):
        lane = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), (np.zeros(size), dict(data))
        )
        lowered = jax.jit(both, keep_unused=True).lower(*lane)
        key = hashlib.sha256(
            f"{lowered.in_tree}{lowered.out_tree}{lowered.as_text()}".encode()
        ).hexdigest()
        if key not in _programs:
            _programs[key] = Program(problem, *lane)
            if len(_programs) > _PROGRAMS_KEPT:
                _programs.popitem(last=False)
        return _programs[key]
