"""A likelihood and its exact derivatives, in every lane at once."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ccda_dask.fitting.terms import Normal, as_terms
from ccda_dask.fitting.xla.libraries import jax, jnp
from ccda_dask.fitting.xla.logarithm import log

LaneFunction = Callable[[Any, Mapping[str, Any]], Any]
Transform = Callable[[Any], Any]

ROWS = 32
"""A large Hessian is made this many rows at a time, so that its work stays in the cache."""


class Problem(NamedTuple):
    """What to compile.

    ``likelihood`` and ``quantities`` take one lane's parameters and data. ``transform`` maps the
    optimiser's points to those parameters, entry by entry. ``tilt`` is any further term, of all
    lanes' points and data. ``part`` is some of the likelihood, for a Hessian of its own.
    """

    likelihood: LaneFunction
    quantities: LaneFunction
    transform: Transform
    tilt: LaneFunction | None = None
    part: LaneFunction | None = None


PRIORS = "_priors"
"""A lane's lognormal priors: each parameter's log median, and 1 / log-sd, which is 0 for none."""


def across_lanes(function: LaneFunction) -> LaneFunction:
    """Make a function of one lane into one of every lane."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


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
        return cls(jnp.where(seen, term.observed - term.mean, 0.0), 1 / sd, log(sd), count)

    def squares(self) -> Any:
        return _by_sd(self.residual**2, self.count) * self.precision**2

    def value(self) -> Any:
        by_sd = self.squares() / 2 + self.count * (self.log_sd + np.log(2 * np.pi) / 2)
        return _flat(by_sd).sum(axis=0)


def value_of(term: Any) -> Any:
    """Return what one lane's term adds to the objective."""
    term = jax.tree.map(lambda field: jnp.asarray(field, float)[..., None], _aligned(term))
    return (_Standardised.of(term).value() if isinstance(term, Normal) else term)[0]


def total_of(terms: Sequence[Any]) -> Any:
    """Return what many small terms of one lane add. As one `Normal`, they compile far quicker."""
    normal = [jnp.broadcast_arrays(*term) for term in terms if isinstance(term, Normal)]
    fields = [jnp.hstack(list(map(jnp.ravel, field))) for field in zip(*normal, strict=True)]
    others = [term for term in terms if not isinstance(term, Normal)]
    return sum(map(value_of, [*others, Normal(*fields)] if fields else others), jnp.zeros(()))


def _by_sd(values: Any, sd: Any) -> Any:
    return values.sum([axis for axis, size in enumerate(sd.shape[:-1]) if size == 1], keepdims=True)


def _flat(values: Any) -> Any:
    return values.reshape(-1, values.shape[-1])


def _terms(problem: Problem, natural: Any, data: Any) -> list[Any]:
    """Return the terms in every lane. From here on the lanes stay on the last axis."""

    def one_lane(parameters: Any, lane: Mapping[str, Any]) -> list[Any]:
        return [_aligned(term) for term in as_terms(problem.likelihood(parameters, lane))]

    terms = across_lanes(one_lane)(natural, data)
    # Left to itself, XLA moves the lanes off the last axis here, and loses its vectors.
    terms = [jax.lax.optimization_barrier(t) if isinstance(t, Normal) else t for t in terms]
    return [_Standardised.of(term) if isinstance(term, Normal) else term for term in terms]


def _total(terms: list[Any]) -> Any:
    return sum(term.value() if isinstance(term, _Standardised) else term for term in terms)


def prior_residuals(natural: Any, priors: Any) -> tuple[Any, Any]:
    """Return the parameters' standardised distances from their priors, and what those add."""
    centre, precision = priors
    residuals = (log(jnp.where(precision > 0, natural, 1.0)) - centre) * precision
    scale = jnp.where(precision > 0, np.sqrt(2 * np.pi) / precision, 1.0)
    return residuals, (residuals**2 / 2 + log(scale)).sum(axis=0)


def _differentiated(function: Callable[[Any], Any], points: Any, axis: int) -> Any:
    """Return a function's values and its derivatives, with the parameters on ``axis``.

    Mapping over parameters outside the map over lanes keeps the lanes innermost, which runs
    up to twice as fast as the usual order.
    """

    def along(direction: jax.Array) -> Any:
        return jax.jvp(function, (points,), (jnp.broadcast_to(direction[:, None], points.shape),))

    return jax.vmap(along, out_axes=(None, axis))(jnp.eye(len(points)))


def value_and_gradient(problem: Problem, points: Any, data: Any) -> Any:
    """Return the value and the gradient."""

    def objective(at: Any) -> Any:
        natural = problem.transform(at)
        tilt = problem.tilt(at, data) if problem.tilt else 0
        priors = prior_residuals(natural, data[PRIORS])[1] if PRIORS in data else 0
        return _total(_terms(problem, natural, data)) + tilt + priors

    value, pull_back = jax.vjp(objective, points)
    return value, pull_back(jnp.ones_like(value))[0]


def _one_by_one(function: Callable[[Any], Any], points: Any) -> Any:
    """Differentiate in one pass a function of which each entry has only its own parameter."""
    return jax.jvp(function, (points,), (jnp.ones_like(points),))


def _with_priors(plain: Any, problem: Problem, points: Any, data: Any, *, is_exact: bool) -> Any:
    """Add the priors to a value, a gradient and a curvature."""
    if PRIORS not in data:
        return plain
    value, gradient, curvature = plain

    def added() -> Any:
        first = partial(
            _one_by_one, lambda at: prior_residuals(problem.transform(at), data[PRIORS])
        )
        ((residuals, priors), (gradients, _)), (_, (curvatures, _)) = _one_by_one(first, points)
        diagonal = gradients**2 + (residuals * curvatures if is_exact else 0)
        identity = jnp.eye(len(points))[..., None]
        return value + priors, gradient + residuals * gradients, curvature + identity * diagonal

    # The branch also makes XLA keep these results, and not work them out anew at each use.
    return jax.lax.cond(data[PRIORS][1].any(), added, lambda: plain)


def exact(problem: Problem, points: Any, data: Any) -> Any:
    """Return the value, the gradient and the Hessian."""
    without_priors = {name: array for name, array in data.items() if name != PRIORS}
    plain = partial(value_and_gradient, problem, data=without_priors)
    (value, gradient), (_, hessian) = _differentiated(plain, points, 0)
    return _with_priors((value, gradient, hessian), problem, points, data, is_exact=True)


def exact_rows(problem: Problem, points: Any, data: Any, rows: Any) -> Any:
    """As `exact`, but with only these ``rows`` of the Hessian, at the cost of only those.

    They come in groups of `ROWS`, and are filled out with -1.
    """
    (value, gradient), along = jax.linearize(
        partial(value_and_gradient, problem, data=data), points
    )

    def row(at: Any) -> Any:
        direction = jnp.broadcast_to(jnp.arange(len(points))[:, None] == at, points.shape)
        # Without the barrier, XLA works out each entry anew in the slow loop that stores it.
        return jax.lax.optimization_barrier(along(direction.astype(float))[1])

    def add(group: Any, hessian: Any) -> Any:
        return hessian.at[group].set(jax.vmap(row)(rows[group]))

    blank = jnp.zeros((*rows.shape, *points.shape))
    hessian = jax.lax.fori_loop(0, (rows[:, 0] >= 0).sum(), add, blank)
    return value, gradient, hessian.reshape(-1, *points.shape)


def scoring(problem: Problem, points: Any, data: Any) -> Any:
    """Return the value, the gradient and the Fisher information, from first derivatives.

    Each mean and each sd gives one row, whose derivative is scaled to unit information. Those
    rows times their scores sum to the gradient, and their cross-product is the information.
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

    # The transform's derivative is applied to the sums, which are fewer than the rows.
    natural, scale = _one_by_one(problem.transform, points)
    (_, (scores, value)), (jacobians, _) = _differentiated(rows, natural, -2)
    size, width = points.shape
    sums = jnp.zeros((size, width)), jnp.zeros((size, size, width))

    def add_row(so_far: Any, row: Any) -> Any:
        gradients, score = row
        return (so_far[0] + gradients * score, so_far[1] + gradients[:, None] * gradients), None

    for scored in zip(jacobians, scores, strict=True):
        sums, _ = jax.lax.scan(add_row, sums, scored, unroll=8)
    plain = value, sums[0] * scale, sums[1] * scale * scale[:, None]
    return _with_priors(plain, problem, points, data, is_exact=False)
