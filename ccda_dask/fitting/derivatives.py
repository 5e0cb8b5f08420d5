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
from numpy.typing import NDArray

from ccda_dask.fitting.compiler import compiled
from ccda_dask.fitting.terms import Normal, as_terms

Array = NDArray[Any]
LaneFunction = Callable[[Any, Mapping[str, Any]], Any]
Transform = Callable[[Any], Any]


class Problem(NamedTuple):
    """What to compile.

    ``likelihood`` and ``quantities`` take one lane's parameters and data. ``transform`` maps the
    optimiser's points to those parameters, for all lanes at once.
    """

    likelihood: LaneFunction
    quantities: LaneFunction
    transform: Transform


_PROGRAMS_KEPT = 64
_programs: OrderedDict[str, "Program"] = OrderedDict()
_lock = threading.RLock()


def _seen(term: Normal) -> jax.Array:
    shape = jnp.broadcast_shapes(*(jnp.shape(field) for field in term))
    return jnp.broadcast_to(~jnp.isnan(term.observed), shape)


def _sum_to_shape(values: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    padded = (1,) * (values.ndim - len(shape)) + shape
    return values.sum([axis for axis, size in enumerate(padded) if size == 1]).reshape(shape)


def _standardised(term: Normal) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """Return the residuals, 1/sd, log sd and the number of observations that share each sd."""
    seen = _seen(term)
    count = _sum_to_shape(seen.astype(float), jnp.shape(term.sd))
    # Masking comes first: a NaN that is masked only afterwards still poisons the derivatives.
    sd = jnp.where(count > 0, term.sd, 1.0)
    return jnp.where(seen, term.observed - term.mean, 0.0), 1 / sd, jnp.log(sd), count


def total(likelihood: Any) -> jax.Array:
    """Add up a negative log-likelihood: an array, a `Normal`, or a list of those."""
    value = jnp.zeros(())
    for term in as_terms(likelihood):
        if isinstance(term, Normal):
            residual, precision, log_sd, count = _standardised(term)
            value += jnp.sum((residual * precision) ** 2) / 2
            value += jnp.sum(count * (log_sd + np.log(2 * np.pi) / 2))
        else:
            value += jnp.sum(term)
    return value


def _across_lanes(function: LaneFunction, transform: Transform) -> LaneFunction:
    """Make a function of one lane's natural parameters into one of every lane's points."""
    mapped = jax.vmap(function, in_axes=-1, out_axes=-1)
    return lambda points, data: mapped(transform(points), data)


def _differentiated(function: Callable[[Any], Any], points: Any) -> Any:
    """Return a function's values and its derivatives, with axes (..., parameter, lane).

    Mapping over parameters outside the map over lanes keeps the lanes innermost, which runs
    up to twice as fast as the usual order.
    """

    def along(direction: jax.Array) -> Any:
        return jax.jvp(function, (points,), (jnp.broadcast_to(direction[:, None], points.shape),))

    return jax.vmap(along, out_axes=(None, -2))(jnp.eye(len(points)))


def _exact(likelihood: LaneFunction, transform: Transform, points: Any, data: Any) -> Any:
    """Return the value, the gradient and the Hessian."""
    values = _across_lanes(lambda point, lane: total(likelihood(point, lane)), transform)

    def slope(at: Any) -> Any:
        value, pull_back = jax.vjp(lambda each: values(each, data), at)
        return value, pull_back(jnp.ones_like(value))[0]

    (value, gradient), (_, hessian) = _differentiated(slope, points)
    return value, gradient, hessian


def _scoring(likelihood: LaneFunction, transform: Transform, points: Any, data: Any) -> Any:
    """Return the value, the gradient and the Fisher information, from first derivatives.

    Each mean and each sd gives one row, whose derivative is scaled to unit information. The
    cross-product of those rows, bordered by their scores, holds both gradient and information.
    """

    def rows(point: Any, lane: Mapping[str, Any]) -> Any:
        terms = as_terms(likelihood(point, lane))
        parts, scores = [], []
        for term in terms:
            residual, precision, log_sd, count = _standardised(term)
            standard = residual * jax.lax.stop_gradient(precision)
            root = jnp.sqrt(2 * jnp.maximum(count, 1))
            parts += [standard, root * log_sd]
            scores += [standard, (count - _sum_to_shape(standard**2, count.shape)) / root]
        return total(terms), jnp.concatenate(parts, axis=None), jnp.concatenate(scores, axis=None)

    mapped = _across_lanes(rows, transform)
    (value, _, scores), (_, jacobian, _) = _differentiated(lambda at: mapped(at, data), points)
    bordered = jnp.concatenate([jacobian, scores[:, None]], axis=1)
    product, _ = jax.lax.scan(
        lambda partial_sum, row: (partial_sum + row[:, None] * row, None),
        jnp.zeros((bordered.shape[1], *bordered.shape[1:])),
        bordered,
        unroll=8,
    )
    return value, product[-1, :-1], product[:-1, :-1]


class Program:
    """A likelihood and its quantities, compiled for ``width`` lanes when first needed.

    Each method takes points of shape (parameters, width) and the lanes' data.
    """

    def __init__(self, problem: Problem, *lane: Any) -> None:
        likelihood, quantities, transform = problem
        # About 8,000 Hessian entries a batch keep the working arrays in the processor's cache.
        self.width = int(2 ** np.clip(np.floor(np.log2(8192 / lane[0].size ** 2)), 0, 7))
        terms = as_terms(jax.eval_shape(likelihood, *lane))
        self.can_score = all(isinstance(term, Normal) for term in terms)
        self._functions = {
            "scoring": partial(_scoring, likelihood, transform),
            "exact": partial(_exact, likelihood, transform),
            "quantities": _across_lanes(quantities, transform),
        }
        self._executables: dict[str, Any] = {}

    def _call(self, name: str, points: Array, data: Mapping[str, Array]) -> Any:
        with _lock:
            if name not in self._executables:
                function = self._functions[name]
                hot = name == ("scoring" if self.can_score else "exact")
                self._executables[name] = compiled(function, points, data, hot=hot)
        return self._executables[name](points, data)

    def scoring(self, points: Array, data: Mapping[str, Array]) -> Any:
        """Return the value, the gradient and the Fisher information. Needs `can_score`."""
        return self._call("scoring", points, data)

    def exact(self, points: Array, data: Mapping[str, Array]) -> Any:
        """Return the value, the gradient and the Hessian."""
        return self._call("exact", points, data)

    def quantities(self, points: Array, data: Mapping[str, Array]) -> dict[str, Array]:
        """Return the quantities at any number of points."""
        count = points.shape[-1]
        batches = []
        with jax.enable_x64(True):
            for first in range(0, count, self.width):
                lanes = np.minimum(np.arange(first, first + self.width), count - 1)
                batch = {name: values.take(lanes, axis=-1) for name, values in data.items()}
                batches.append(self._call("quantities", points.take(lanes, axis=-1), batch))
        return {
            name: np.concatenate([np.asarray(batch[name]) for batch in batches], -1)[..., :count]
            for name in batches[0]
        }


def program_for(problem: Problem, size: int, data: Mapping[str, Array]) -> Program:
    """Return the program of a problem with ``size`` parameters and one lane's ``data``.

    Problems that trace to the same operations and constants share one program. So a family of
    models that differ only in which parameters are fixed compiles once in each process.
    """

    def both(point: jax.Array, lane: Mapping[str, Any]) -> Any:
        natural = problem.transform(point[:, None])[:, 0]
        return problem.likelihood(natural, lane), problem.quantities(natural, lane)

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
