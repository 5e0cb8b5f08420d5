"""Feeding many searches through a fixed number of lanes, refilling each as it finishes."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import jax
import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.fitting.compiler import compiled
from ccda_dask.fitting.newton import Point, State, iterate


def _blank(size: int, count: int) -> Point:
    shapes = (size, count), (count,), (size, count), (size, size, count)
    return Point(*(np.zeros(shape) for shape in shapes))


@cache
def _iteration(size: int, width: int) -> tuple[Any, State]:
    """Return the compiled iteration, which serves every model of one size, and a first state."""
    point = _blank(size, width)
    state = State(point, point, np.zeros(width), np.zeros(width, np.int64), point.curvature)
    flags = np.zeros((size, width), bool), np.zeros(width, bool), np.False_, np.False_
    return compiled(iterate, state, point, *flags), state


def search(
    evaluate: Callable[[Array, Mapping[str, Array]], Any],
    start: Array,
    free: Array,
    data: Mapping[str, Array],
    *,
    width: int,
    iterations: int,
    exact: bool,
    settle: bool,
) -> tuple[Point, Array]:
    """Minimise from each start; return the best points, and which searches came to rest.

    ``start`` and ``free`` have shape (parameters, searches), and the arrays of ``data`` end in
    the same axis. ``evaluate`` gives the value, gradient and curvature of ``width`` lanes.
    """
    size, count = start.shape
    advance, state = _iteration(size, width)
    end, came_to_rest = _blank(size, count), np.zeros(count, bool)

    modes = np.bool_(exact), np.bool_(settle)
    job = np.minimum(np.arange(width), count - 1)
    busy = np.arange(width) < count
    age = np.zeros(width, int)
    waiting = min(width, count)
    trial, lane_free = start.take(job, axis=-1), free.take(job, axis=-1)
    lane_data = {name: values.take(job, axis=-1) for name, values in data.items()}
    with jax.enable_x64(True):
        while busy.any():
            point = Point(trial, *evaluate(trial, lane_data))
            state, proposal, at_rest = advance(state, point, lane_free, age == 0, *modes)
            # These wait for the result, after which the input buffers are free to be refilled.
            trial, at_rest = np.array(proposal), np.asarray(at_rest)
            age += 1
            done = np.flatnonzero(busy & (at_rest | (age > iterations)))
            if not done.size:
                continue
            finished = job[done]
            came_to_rest[finished] = at_rest[done]
            for target, part in zip(end, state.best, strict=True):
                target[..., finished] = np.asarray(part)[..., done]

            refilled = done[: count - waiting]
            busy[done[refilled.size :]] = False
            jobs = slice(waiting, waiting + refilled.size)
            job[refilled], age[refilled], waiting = np.arange(waiting, jobs.stop), 0, jobs.stop
            trial[:, refilled], lane_free[:, refilled] = start[:, jobs], free[:, jobs]
            for name, values in data.items():
                lane_data[name][..., refilled] = values[..., jobs]
    return end, came_to_rest
