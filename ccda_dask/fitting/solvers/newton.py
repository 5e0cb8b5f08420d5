"""One iteration of a damped Newton search, in every lane at once. JAX compiles all of it."""

from typing import Any, NamedTuple

from ccda_dask.fitting.xla.libraries import jax, jnp

# A lane is at rest below this gradient, or when its step is lost in rounding.
GRADIENT_GOAL = 1e-6
_SMALLEST_STEP = 1e-12
# Below this curvature along its step, a lane is sliding towards a bound, and is stopped.
_FLAT = 1e-6
# One step changes a parameter on the log or logit scale by a factor of e at most.
_LONGEST_STEP = 1.0
# The likelihoods of production models are narrow curved valleys. A full step lands on the wall
# and the next comes back down much further along, so a few steps uphill are allowed.
_UPHILL_STEPS = 3
_UPHILL_HEIGHT = 100.0
# The secant correction is learnt only where the likelihood is nearly quadratic.
_NEAR = 0.01


class Point(NamedTuple):
    """Positions, with the objective's value, gradient and curvature there."""

    position: Any
    value: Any
    gradient: Any
    curvature: Any


class State(NamedTuple):
    """The search in each lane. ``current`` is the ``best`` point unless ``uphill`` is above 0."""

    current: Point
    best: Point
    damping: Any
    uphill: Any
    correction: Any


def dot(left: Any, right: Any) -> Any:
    """Multiply a vector, or each row of a matrix, by a vector."""
    return (left * right).sum(axis=-2)


def _either(condition: Any, this: Point, otherwise: Point) -> Point:
    return Point(*(jnp.where(condition, a, b) for a, b in zip(this, otherwise, strict=True)))


def solve(matrix: Any, vector: Any) -> tuple[Any, Any]:
    """Solve symmetric systems, and say in which lanes the matrix is positive definite.

    Elsewhere each negative pivot is made positive, so that a Newton step still leads downhill.
    This is Gauss-Jordan elimination, since batched LAPACK calls can deadlock under JAX.
    """
    size = len(vector)
    rows = jnp.arange(size)[:, None, None]

    def eliminate(row: Any, carry: Any) -> Any:
        system, positive = carry
        pivot = system[row, row]
        unit = system[row] / jnp.abs(pivot)
        reduced = system - system[:, row, None] * unit
        return jnp.where(rows == row, unit, reduced), positive & (pivot > 0)

    system = jnp.concatenate([matrix, vector[:, None]], axis=1)
    # XLA copies the system at each pass, so two rows a pass halve the copies.
    system, positive = jax.lax.fori_loop(
        0, size, eliminate, (system, jnp.ones_like(vector[0], bool)), unroll=2
    )
    return system[:, size], positive


def _pinned(point: Point, free: Any) -> Point:
    """Give fixed parameters no gradient, and uncouple them from the rest."""
    identity = jnp.eye(len(free))[..., None]
    return point._replace(
        gradient=jnp.where(free, point.gradient, 0),
        curvature=jnp.where(free & free[:, None], point.curvature, identity),
    )


def _corrected(state: State, trial: Point, step: Any) -> Any:
    """Update the estimate of the Hessian minus the cheap curvature (symmetric rank one).

    Fisher scoring alone converges linearly, and slowly along a poorly determined direction.
    """
    expected = (state.current.curvature + trial.curvature) / 2 + state.correction
    error = trial.gradient - state.current.gradient - dot(expected, step)
    along = dot(error, step)
    stable = along**2 > 1e-16 * dot(step, step) * dot(error, error)
    return state.correction + jnp.where(stable, error[:, None] * (error / along), 0)


def _moved(state: State, trial: Point, fresh: Any, exact: Any) -> State:
    """Move each lane to its trial point, or back to its best point with more damping."""
    step = trial.position - state.current.position
    decrease = -dot(step, state.current.gradient)
    finite = jnp.isfinite(trial.value + dot(trial.gradient, trial.gradient))
    rise = jnp.where(finite, trial.value - state.best.value, jnp.inf)
    better = fresh | (rise < 1e-12 * (10 + jnp.abs(state.best.value)))
    failed = ~better & ((rise > _UPHILL_HEIGHT) | (state.uphill >= _UPHILL_STEPS))
    learning = ~(exact | fresh | failed) & (decrease < _NEAR)
    damping = jnp.where(better, state.damping / 5, state.damping)
    damping = jnp.where(failed, jnp.fmax(8 * damping, decrease / dot(step, step)), damping)
    return State(
        current=_either(failed, state.best, trial),
        best=_either(better, trial, state.best),
        damping=jnp.where(fresh, jnp.where(exact, 1e-8, 0.1), damping),
        uphill=jnp.where(better | failed, 0, state.uphill + 1),
        correction=jnp.where(learning, _corrected(state, trial, step), 0),
    )


def iterate(
    state: State, trial: Point, free: Any, fresh: Any, exact: Any, settle: Any
) -> tuple[State, Any, Any]:
    """Take in the evaluated ``trial``; return the new state, the next trial, and who is at rest.

    Parameters
    ----------
    trial
        Where its value is not finite, the point is impossible and the search backs away.
    free
        Which parameters may move, with shape (parameters, lanes).
    fresh
        The lanes whose ``trial`` is the start of a new search.
    exact
        Whether the curvature is the Hessian. If not, a secant correction is added to it.
    settle
        Whether a step from a valley's wall is damped, so that it comes down to the floor and does
        not also run on along it. That follows a curved valley about four times as fast.
    """
    state = _moved(state, _pinned(trial, free), fresh, exact)
    position, value, gradient, curvature = state.current
    on_wall = jnp.where(settle & (state.uphill > 0), jnp.sqrt(dot(gradient, gradient)), 0)
    damped = curvature + jnp.eye(len(free))[..., None] * (state.damping + on_wall)
    step, positive = solve(damped + state.correction, -gradient)
    step = jax.lax.cond(
        positive.all(), lambda: step, lambda: jnp.where(positive, step, solve(damped, -gradient)[0])
    )
    state = state._replace(correction=jnp.where(positive, state.correction, 0))

    length = jnp.abs(step).max(axis=0)
    flat = -dot(step, gradient) < jnp.minimum(_FLAT * dot(step, step), 1e-3)
    small = (jnp.abs(gradient).max(axis=0) <= GRADIENT_GOAL) | (length < _SMALLEST_STEP)
    at_rest = (state.uphill == 0) & (small | flat) | ~jnp.isfinite(value)
    return state, position + step * jnp.minimum(1, _LONGEST_STEP / length), at_rest
