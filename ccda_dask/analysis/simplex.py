"""Small quadratic programmes on the simplex.

SciPy's general solvers stop at about 1e-6, and not at the same point for every order of the
models. An active-set method ends on the exact solution, and starts from the last one for free.
"""

import numpy as np

from ccda_dask.core.arrays import Array

_RIDGE = 1e-10
# Candidates whose estimates differ by less than the root of this, relatively, count as the same.
_SAME = 1e-12


def quadratic_minimum(hessian: Array, gradient: Array, start: Array) -> Array:
    """Minimise ``g'(v - start) + (v - start)' H (v - start) / 2``, for a positive definite H."""
    weights, free = start.copy(), start > 0
    scale = np.sqrt(np.diag(hessian))
    for _ in range(10 * len(start) + 20):
        at = np.flatnonzero(free)
        slope = gradient + hessian @ (weights - start)
        border = scale[at].min() / scale[at]
        system = np.zeros((at.size + 1, at.size + 1))
        system[:-1, :-1] = hessian[at[:, None], at] / (scale[at, None] * scale[at])
        system[-1, :-1] = system[:-1, -1] = border
        solution = np.linalg.solve(system, np.append(-slope[at] / scale[at], 0))
        step = solution[:-1] / scale[at]
        room = np.divide(weights[at], -step, out=np.full(at.size, np.inf), where=step < 0)
        if room.min() < 1:
            weights[at] = np.maximum(weights[at] + room.min() * step, 0)
            blocking = at[room.argmin()]
            weights[blocking], free[blocking] = 0, False
            continue
        weights[at] += step
        slope = gradient + hessian @ (weights - start)
        gain = np.where(free, 0, (slope + solution[-1] * scale[at].min()) / scale)
        if gain.min() >= -1e-13 * np.abs(slope / scale).max():
            break
        free[gain.argmin()] = True
    weights = np.maximum(weights, 0)
    return weights / weights.sum()


def newton_target(weights: Array, value: float, gradient: Array, hessian: Array) -> Array:
    """Return the minimum of a convex local model of a positive function on the simplex.

    The derivatives are those along the edges from ``weights`` to each vertex.
    """
    # Leaving out weights that want to stay at zero keeps their curvature from slowing the rest.
    at = np.flatnonzero((weights > 0) | (gradient < 0))
    block = hessian[at[:, None], at]
    scale = np.sqrt(np.abs(np.diag(block)) + value)
    values, vectors = np.linalg.eigh(block / (scale[:, None] * scale))
    convex = (vectors * (np.abs(values) + _RIDGE)) @ vectors.T * (scale[:, None] * scale)
    target = np.zeros_like(weights)
    target[at] = quadratic_minimum(convex, gradient[at], weights[at])
    return target


def idle_directions(gram: Array, size: float) -> Array:
    """Return an orthonormal basis of the changes in weights that change no weighted average.

    ``gram`` is the mean outer product of the estimates less a baseline common to each
    replicate, and ``size`` is that baseline's mean square.
    """
    scale = np.sqrt(np.diag(gram) + 1e-6 * (size or np.diag(gram).max() or 1))
    border = scale.min() / scale
    values, vectors = np.linalg.eigh(gram / (scale[:, None] * scale) + border[:, None] * border)
    return np.linalg.qr(vectors[:, values < _SAME] / scale[:, None])[0]


def smallest_norm(weights: Array, idle: Array) -> Array:
    """Of the weights that differ from these only in ``idle`` directions, return the most even."""
    if not idle.size:
        return weights
    along = idle @ idle.T
    penalised = np.eye(len(weights)) + 1e9 * (np.eye(len(weights)) - along)
    move = quadratic_minimum(penalised, along @ weights, weights) - weights
    # The penalty finds which weights end at zero. With those known, the rest are solved exactly.
    zero = weights + move < 1e-9
    left, values, right = np.linalg.svd(idle[zero])
    held = right[: np.count_nonzero(values > 1e-7)]
    change = -held.T @ (left[:, : len(held)].T @ weights[zero] / values[: len(held)])
    loose = idle @ right[len(held) :].T
    even = weights + idle @ change
    even = np.where(zero, 0, np.maximum(even - loose @ (loose.T @ even), 0))
    return even / even.sum()
