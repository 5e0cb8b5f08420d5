"""Many searches from gradients alone (BFGS), which take their steps together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.fitting.solvers.newton import GRADIENT_GOAL

STATES = "_states"
"""The entry of the lanes' data that an evaluation starts from, and improves."""

Evaluate = Callable[[Array, Arrays, Array], tuple[Array, Array, Array]]
"""From points, the data and each point's lane, to the values, the gradients and the states."""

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


def _dot(left: Array, right: Array) -> Array:
    """Sum in order. NumPy's own sum rounds a lane differently when it has no others beside it."""
    return np.cumsum(left * right, axis=-2)[..., -1, :]


def _updated(inverse: Array, step: Array, change: Array, usable: Array) -> Array:
    """Learn from a step. Where the curvature along it is negative, lengthen the next."""
    along, image = _dot(step, change), _dot(inverse, change)
    mixed = step * (1 + _dot(image, change) / along) / 2 - image
    learnt = inverse + (mixed[:, None] * step + step[:, None] * mixed) / along
    is_convex = along > 1e-10 * np.sqrt(_dot(step, step) * _dot(change, change))
    learnt = np.where(is_convex, learnt, 2 * inverse)
    return np.where(usable & (abs(learnt) < _LARGEST_INVERSE).all(axis=(0, 1)), learnt, inverse)


def _moved(now: Search, trial: Array, value: Array, gradient: Array) -> tuple[Search, Array]:
    """Return the searches after an evaluation, and which of them took its point."""
    step, is_finite = trial - now.position, np.isfinite(value + gradient.sum(axis=0))
    # The margin is the noise in the value, below which only the gradient is a guide.
    taken = is_finite & ~(value > now.value + 1e-11 * (100 + abs(now.value)))
    change = gradient - now.gradient
    usable = is_finite & (taken | (_dot(step, change) > 0)) & (value < now.value + 10)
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
    count, busy = searches.value.size, jobs
    at_rest, age = np.zeros(count, bool), np.zeros(count, int)
    radius = np.full(count, _LONGEST_STEP)
    while True:
        gradient, is_new = searches.gradient[:, busy], np.isnan(searches.value[busy])
        full = -_dot(searches.inverse[..., busy], gradient)
        length, steepest = abs(full).max(axis=0), abs(gradient).max(axis=0)
        rests = (steepest <= GRADIENT_GOAL) | (radius[busy] < _STALLED * np.minimum(steepest, 1))
        has_begun = age[busy] > 0
        at_rest[busy] = np.where(is_new, has_begun, rests | (length < tolerance) & has_begun)
        step = np.where(is_new, 0, full * np.minimum(1, radius[busy] / length))
        # A batch waits for the states of its slowest lane, so steps of like length go together.
        order = np.lexsort((-abs(step).max(axis=0), ~is_new))
        order = order[~at_rest[busy[order]] & (age[busy[order]] <= iterations)]
        if not (busy := busy[order]).size:
            return at_rest[jobs]
        # Those that would not fill a batch wait for a later one.
        lanes = busy[: busy.size - busy.size % width or None]
        now, step = Search(*(array[..., lanes] for array in searches)), step[:, order[: lanes.size]]
        value, gradient, states = evaluate(trial := now.position + step, data, lanes)
        now, taken = _moved(now, trial, value, gradient * now.inverse.any(axis=0))
        for stored, moved in zip(searches, now, strict=True):
            stored[..., lanes] = moved
        data[STATES][..., lanes[taken]] = states.compress(taken, axis=-1)
        length = abs(step).max(axis=0)
        longer = np.clip(2 * length, radius[lanes], _LONGEST_STEP)
        radius[lanes] = np.where(taken, longer, length / 3)
        age[lanes] += 1
