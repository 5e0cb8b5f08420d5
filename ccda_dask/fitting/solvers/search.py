"""Feeding many searches through a few lanes, each refilled as it finishes. JAX compiles it all."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ccda_dask.fitting.solvers.newton import Point, State, iterate
from ccda_dask.fitting.xla.libraries import jax, jnp

_IN_RANGE: dict[str, Any] = {"allow_negative_indices": False}


class Limits(NamedTuple):
    """How many searches are real, the iterations of each, and the ``settle`` of `iterate`."""

    count: Any
    iterations: Any
    settle: Any


class _Lanes(NamedTuple):
    """Where the search in each lane stands. One that is not ``busy`` has none left to take."""

    state: State
    trial: Any
    age: Any
    at_rest: Any
    busy: Any


def _blank(size: int, count: int) -> Point:
    shapes = (size, count), (count,), (size, count), (size, size, count)
    return Point(*(jnp.zeros(shape) for shape in shapes))


def _copied(target: Any, to: Any, source: Any, at: Any, axis: int) -> Any:
    """Copy one entry from ``axis`` of each source, 0 or -1, to the other end of each target."""

    def one(into: Any, values: Any) -> Any:
        entry = jax.lax.dynamic_slice_in_dim(values, at, 1, axis, **_IN_RANGE)
        entry = jnp.expand_dims(entry.squeeze(axis), -1 - axis)
        return jax.lax.dynamic_update_slice_in_dim(into, entry, to, -1 - axis, **_IN_RANGE)

    return jax.tree.map(one, target, source)


def search(
    evaluate: Callable[[Any, Mapping[str, Any]], Any],
    start: Any,
    free: Any,
    data: Mapping[str, Any],
    limits: Limits,
    *,
    width: int,
    exact: bool,
) -> tuple[Point, Any]:
    """Minimise from each start; return the best points, and which searches came to rest.

    The arguments and the results have the searches on their first axis. ``evaluate`` gives the
    value, gradient and curvature of ``width`` lanes, which are on the last.
    """
    room, size = start.shape
    lane = jnp.arange(width)

    def is_done(now: _Lanes) -> Any:
        return now.busy & (now.at_rest | (now.age > limits.iterations))

    def next_to_finish(carry: Any) -> Any:
        now, job, inputs, ends, waiting = carry

        def advance(now: _Lanes) -> _Lanes:
            point = Point(now.trial, *evaluate(now.trial, inputs[1]))
            state, trial, at_rest = iterate(
                now.state, point, inputs[0], now.age == 0, exact, limits.settle
            )
            return _Lanes(state, trial, now.age + 1, at_rest, now.busy)

        now = jax.lax.while_loop(lambda now: ~is_done(now).any(), advance, now)
        done = jnp.where(is_done(now), lane, 0).max()
        ends = _copied(ends, job[done], (now.state.best, now.at_rest), done, -1)
        trial, inputs = _copied((now.trial, inputs), done, (start, (free, data)), waiting, 0)
        others = lane != done
        busy = jnp.where(others, now.busy, waiting < limits.count)
        now = _Lanes(now.state, trial, now.age * others, now.at_rest & others, busy)
        return now, jnp.where(others, job, waiting), inputs, ends, waiting + 1

    point, zeros = _blank(size, width), jnp.zeros(width, int)
    state = State(point, point, jnp.zeros(width), zeros, point.curvature)
    queues = start, (free, data)
    trial, inputs = jax.tree.map(lambda queue: jnp.moveaxis(queue[:width], 0, -1), queues)
    now = _Lanes(state, trial, zeros, zeros > 0, lane < limits.count)
    ends = jax.tree.map(
        lambda array: jnp.zeros((room, *array.shape[:-1]), array.dtype), (point, now.busy)
    )
    carry = now, lane, inputs, ends, width
    return jax.lax.while_loop(lambda carry: carry[0].busy.any(), next_to_finish, carry)[3]
