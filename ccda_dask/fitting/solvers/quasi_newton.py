"""A search from gradients alone (BFGS), in lanes that are refilled as they finish."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.fitting.solvers.newton import GRADIENT_GOAL, dot

STATES = "_states"
"""The entry of the lanes' data that an evaluation starts from, and improves."""

Evaluate = Callable[[Array, Arrays], tuple[Array, Array, Array]]
"""From points and their lanes' data to the values, the gradients and the states."""

_LONGEST_STEP = 1.0
_LARGEST_INVERSE = 1e10
# A search has stalled if no step this long, in proportion to a gradient of up to 1, goes downhill.
_STALLED = 1e-4


class Search(NamedTuple):
    """Where searches stand, on the last axis. ``inverse`` is zero for a fixed parameter."""

    position: Array
    value: Array
    gradient: Array
    inverse: Array


def _updated(inverse: Array, step: Array, change: Array, usable: Array) -> Array:
    """Learn from a step. Where the curvature along it is negative, lengthen the next."""
    along, image = dot(step, change), dot(inverse, change)
    mixed = step * (1 + dot(image, change) / along) / 2 - image
    learnt = inverse + (mixed[:, None] * step + step[:, None] * mixed) / along
    is_convex = along > 1e-10 * np.sqrt(dot(step, step) * dot(change, change))
    learnt = np.where(is_convex, learnt, 2 * inverse)
    return np.where(usable & (abs(learnt) < _LARGEST_INVERSE).all(axis=(0, 1)), learnt, inverse)


def _moved(now: Search, trial: Array, value: Array, gradient: Array) -> tuple[Search, Array]:
    """Return the searches after an evaluation, and which of them took its point."""
    step, is_finite = trial - now.position, np.isfinite(value + gradient.sum(axis=0))
    # The margin is the noise in the value, below which only the gradient is a guide.
    taken = is_finite & ~(value > now.value + 1e-11 * (100 + abs(now.value)))
    change = gradient - now.gradient
    usable = is_finite & (taken | (dot(step, change) > 0)) & (value < now.value + 10)
    inverse = _updated(now.inverse, step, change, usable & step.any(axis=0))
    kept = [np.where(taken, *pair) for pair in zip((trial, value, gradient), now, strict=False)]
    return Search._make([*kept, inverse]), taken


@np.errstate(all="ignore")
def descend(
    evaluate: Evaluate,
    searches: Search,
    data: Arrays,
    jobs: Array,
    *,
    width: int,
    iterations: int,
    tolerance: float,
) -> Array:
    """Advance some searches in place, with their states, and return which came to rest.

    One is at rest when its gradient vanishes, or its next step is within ``tolerance``. One whose
    value is NaN has not been evaluated, and stays so if its start is impossible.
    """
    at_rest = np.zeros(searches.value.size, bool)
    job, busy = np.resize(jobs, width), np.arange(width) < jobs.size
    waiting = jobs[width:]
    now = Search(*(array.take(job, axis=-1) for array in searches))
    lanes = {name: array.take(job, axis=-1) for name, array in data.items()}
    radius, age = np.full(width, _LONGEST_STEP), np.zeros(width, int)
    while busy.any():
        full = -dot(now.inverse, now.gradient)
        length = abs(full).max(axis=0)
        is_new = np.isnan(now.value)
        steepest = abs(now.gradient).max(axis=0)
        rests = (steepest <= GRADIENT_GOAL) | (radius < _STALLED * np.minimum(steepest, 1))
        rests = np.where(is_new, age > 0, rests | (length < tolerance) & (age > 0))
        if (done := np.flatnonzero(busy & (rests | (age > iterations)))).size:
            at_rest[job[done]], data[STATES][..., job[done]] = rests[done], lanes[STATES][..., done]
            refilled = done[: waiting.size]
            fresh, waiting = waiting[: done.size], waiting[done.size :]
            for stored, mine in zip(searches, now, strict=True):
                stored[..., job[done]] = mine[..., done]
                mine[..., refilled] = stored[..., fresh]
            for name, array in data.items():
                lanes[name][..., refilled] = array[..., fresh]
            job[refilled], radius[refilled], age[refilled] = fresh, _LONGEST_STEP, 0
            busy[done[fresh.size :]] = False
            continue
        step = np.where(is_new | ~busy, 0, full * np.minimum(1, radius / length))
        # An idle lane is given an impossible point, for which nothing is waited.
        trial = np.where(busy, now.position + step, np.nan)
        value, gradient, states = evaluate(trial, lanes)
        now, taken = _moved(now, trial, value, gradient * now.inverse.any(axis=0))
        lanes[STATES] = np.where(taken, states, lanes[STATES])
        length = abs(step).max(axis=0)
        radius = np.where(taken, np.clip(2 * length, radius, _LONGEST_STEP), length / 3)
        age += 1
    return at_rest[jobs]
