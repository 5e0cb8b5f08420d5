"""Searching for hundreds of parameters, where one Hessian costs as much as fifty gradients.

Fits go one at a time. A refit runs L-BFGS in coordinates in which the base fit's Hessian is the
identity, and then needs the exact Hessian only once, for its verdict. A first fit takes
such coordinates from the Hessian after a rough search.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import linalg, optimize

from ccda_dask.core.arrays import Array
from ccda_dask.fitting.solvers.newton import GRADIENT_GOAL, Point
from ccda_dask.fitting.solvers.program import Program
from ccda_dask.fitting.xla.libraries import jax

_ROUGH_ITERATIONS, _QUASI_NEWTON_ITERATIONS = 80, 400
# When Newton's step promises less than this, the Hessian will not change on the way.
_ARRIVED = 1e-7


class Lane:
    """One data set's objective, as a function of the free parameters."""

    def __init__(self, program: Program, start: Array, free: Array, data: Any) -> None:
        self._program, self._start, self._free = program, start, free
        self._last: dict[bytes, list[Array]] = {}
        with jax.enable_x64(True):
            self._data = jax.device_put(data)

    def full(self, x: Array) -> Array:
        point = self._start.copy()
        point[self._free] = x
        return point[:, None]

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        # Each stage of a search starts at the point where the one before it ended.
        if (key := x.tobytes()) not in self._last:
            self._last = {key: self._program.evaluate("gradient", self.full(x), self._data)}
        value, gradient = self._last[key]
        if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
            return 1e100, np.zeros(x.size)
        return value[0], gradient[self._free, 0]

    def hessian(self, x: Array) -> Array:
        hessian = self._program.evaluate("exact", self.full(x), self._data)[2][..., 0]
        block = hessian if self._free.all() else hessian[np.ix_(self._free, self._free)]
        return np.nan_to_num(block)


def whitening(hessian: Array, free: Array) -> Array:
    """Return the matrix that maps coordinates of unit curvature to the free parameters."""
    return _basis(hessian[np.ix_(free, free)])


def _basis(hessian: Array) -> Array:
    values, vectors = np.linalg.eigh(hessian)
    return vectors / np.sqrt(np.maximum(np.abs(values), 1e-2))


@lru_cache(maxsize=32)
def _known_basis(hessian: bytes, free: bytes) -> Array:
    """Keep a base fit's basis for all its refits. At 300 parameters it costs a fifth of one."""
    chosen = np.frombuffer(free, bool)
    return whitening(np.frombuffer(hessian).reshape(chosen.size, -1), chosen)


def _quasi_newton(lane: Lane, start: Array, basis: Array, iterations: int) -> Array:
    def whitened(z: Array) -> tuple[float, Array]:
        value, gradient = lane.value_and_gradient(start + basis @ z)
        return value, gradient @ basis

    options = {"maxiter": iterations, "maxcor": 30, "ftol": 0, "gtol": 3e-5}
    optimum = optimize.minimize(whitened, 0 * start, jac=True, method="L-BFGS-B", options=options)
    return start + basis @ optimum.x


def _polished(lane: Lane, x: Array, hessian: Array) -> Array | None:
    """Finish with steps from this Hessian, or return None if the optimum is not at hand."""
    try:
        factor = linalg.cho_factor(hessian, check_finite=False)
    except linalg.LinAlgError:
        return None
    for _ in range(6):
        gradient = lane.value_and_gradient(x)[1]
        if np.abs(gradient).max() <= GRADIENT_GOAL:
            return x
        step = linalg.cho_solve(factor, gradient, check_finite=False)
        if step @ gradient > _ARRIVED:
            break
        x = x - step
    return None


def _search(
    lane: Lane, x: Array, basis: Array | None, iterations: int
) -> tuple[Array, Array, bool]:
    """Return the best point, the Hessian there, and whether the search came to rest."""
    if basis is None:
        x = _quasi_newton(lane, x, np.eye(x.size), _ROUGH_ITERATIONS)
        basis = _basis(lane.hessian(x))
    x = _quasi_newton(lane, x, basis, _QUASI_NEWTON_ITERATIONS)
    hessian = lane.hessian(x)
    end, at_rest = _polished(lane, x, hessian), True
    if end is None and hessian.any():
        options = {"maxiter": iterations, "gtol": GRADIENT_GOAL}
        optimum = optimize.minimize(
            lane.value_and_gradient,
            x,
            jac=True,
            hess=lane.hessian,
            method="trust-exact",
            options=options,
        )
        x, hessian, at_rest = optimum.x, optimum.hess, optimum.nit < iterations
        end = _polished(lane, x, hessian)
    return x if end is None else end, hessian, at_rest


def search_large(
    program: Program,
    start: Array,
    free: Array,
    data: Mapping[str, Array],
    *,
    hessians: Sequence[Array | None],
    iterations: int,
) -> tuple[Point, Array]:
    """As `search`, with the Hessian of a similar fit for each lane that has one."""
    size, count = start.shape
    # Each Hessian is contiguous in memory, though the lanes are on the last axis.
    curvature = np.tile(np.eye(size), (count, 1, 1)).transpose(1, 2, 0)
    end = Point(start.copy(), np.zeros(count), np.zeros_like(start), curvature)
    at_rest = np.zeros(count, bool)
    first = {name: array[..., :1] for name, array in data.items()}
    program.prepare(("exact", "gradient", "quantities"), start[:, :1], first)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        for k in range(count):
            mine = free[:, k]
            inputs = {name: array[..., k : k + 1] for name, array in data.items()}
            lane = Lane(program, start[:, k], mine, inputs)
            known = hessians[k]
            basis = None if known is None else _known_basis(known.tobytes(), mine.tobytes())
            x, hessian, at_rest[k] = _search(lane, start[mine, k], basis, iterations)
            value, gradient = lane.value_and_gradient(x)
            end.position[mine, k], end.gradient[mine, k] = x, gradient
            end.value[k] = value if value < 1e100 else np.nan
            curvature[..., k][np.outer(mine, mine)] = hessian.ravel()
    return end, at_rest
