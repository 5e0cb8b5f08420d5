"""The Laplace approximation for states that are long vectors, whose Hessian has dense blocks.

The objective is that of `approximation`. Here the states are one array on (year, entry, lane).
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from ccda_dask.core.arrays import Array
from ccda_dask.fitting.laplace import blocks
from ccda_dask.fitting.laplace.approximation import Lanes, Stop, descended
from ccda_dask.fitting.xla.libraries import jax, jnp
from ccda_dask.fitting.xla.logarithm import log


class Path(NamedTuple):
    """A joint density of all the years' states.

    Attributes
    ----------
    prepare
        From the optimiser's points and the lanes' data to a setting: any nest of float arrays.
    joint
        Of a setting and the states: each lane's negative log density.
    curvature
        Of those, and the weight in each lane of the terms that Gauss-Newton leaves out: the
        Hessian's blocks on (year, entry, entry, lane). The first ties a year to itself, the next
        to the year after, and so on.
    fixed
        Of the points and the data: the terms that hold no state.
    """

    prepare: Callable[[Any, Lanes], Any]
    joint: Callable[[Any, Any], Any]
    curvature: Callable[[Any, Any, Any], list[Any]]
    fixed: Callable[[Any, Lanes], Any]


def by_year(states: Any) -> Any:
    """Turn (entry, year, step, lane), as the lanes' data hold states, to (step, entry, lane)."""
    return states.reshape(len(states), -1, states.shape[-1]).swapaxes(0, 1)


def differentiated(joint: Callable[[Any, Any], Any], lags: int) -> Callable[..., list[Any]]:
    """Return the ``curvature`` of a density that ties each year to this many others on each side.

    Years that are further apart than twice that share a product with the Hessian.
    """
    period = 2 * lags + 1

    def curvature(setting: Any, states: Any, _: Any) -> list[Any]:
        years, size, _ = states.shape
        slope = jax.grad(lambda at: joint(setting, at).sum())

        def product(turn: Any, entry: Any) -> Any:
            is_moved = (np.arange(years)[:, None] % period == turn) & (np.arange(size) == entry)
            move = jnp.broadcast_to(is_moved[..., None], states.shape).astype(float)
            return jax.jvp(slope, (states,), (move,))[1]

        by_entry = jax.vmap(product, (None, 0), 2)
        products = jax.vmap(by_entry, (0, None))(np.arange(period), np.arange(size))
        year = np.arange(years)
        return [products[(year + lag) % period, year] for lag in range(lags + 1)]

    return curvature


def _hessian(path: Path, setting: Any, states: Any, exact: Any = 1.0) -> tuple[Any, Any]:
    own, *later = path.curvature(setting, states, exact)
    return own, jnp.concatenate(later, axis=2)


def _slope(path: Path, setting: Any, states: Any) -> tuple[Any, Any]:
    value, pull_back = jax.vjp(lambda at: path.joint(setting, at), states)
    return value, pull_back(jnp.ones_like(value))[0]


def rows_of(path: Path, points: Any, data: Lanes, states: Any) -> Any:
    """Return the exact Hessian in the states: the two arrays of `blocks`, side by side."""
    return jnp.concatenate(_hessian(path, path.prepare(points, data), by_year(states)), axis=2)


def followed(path: Path, points: Any, data: Lanes, states: Any, moves: Any) -> Any:
    """Return the settled states after each of some tiny moves of the points, on a first axis.

    One step of Newton's method is exact to first order, so all the moves share one factorisation.
    """
    mode = by_year(states)
    factors = blocks.factored(*_hessian(path, path.prepare(points, data), mode))[0]

    def follow(move: Any) -> Any:
        step = blocks.solved(factors, _slope(path, path.prepare(points + move, data), mode)[1])
        return (mode - step).swapaxes(0, 1).reshape(states.shape)

    return jax.lax.map(follow, moves)


def settle(
    path: Path, points: Any, data: Lanes, states: Any, force: Any, stop: Stop
) -> tuple[Any, Any]:
    """Do as `approximation.settle`, for states on (entry, year, step, lane)."""
    setting = path.prepare(points, data)

    def newton(trial: list[Any], exact: Any) -> tuple[Any, list[Any], Any]:
        value, gradient = _slope(path, setting, *trial)
        factors, pivots = blocks.factored(*_hessian(path, setting, trial[0], exact.astype(float)))
        step = blocks.solved(factors, gradient - by_year(force))
        return value, [step], pivots.min(axis=(0, 1)) > 0

    (mode,), is_cut = descended(newton, [by_year(states)], [by_year(force)], stop)
    return mode.swapaxes(0, 1).reshape(states.shape), is_cut


def value_and_gradient(path: Path, points: Any, data: Lanes, states: Any) -> tuple[Any, Any]:
    """Return the objective and its gradient, at states that have settled.

    The log determinant's derivative in the Hessian is the inverse, which is needed only within the
    band. The states follow the parameters, which by the implicit function theorem costs one solve.
    """
    states = by_year(states)
    (setting, fixed), to_points = jax.vjp(
        lambda at: (path.prepare(at, data), path.fixed(at, data)), points
    )

    def expanded(at: Any, mode: Any) -> Any:
        return path.joint(at, mode), *_hessian(path, at, mode)

    (value, *hessian), pull_back = jax.vjp(expanded, setting, states)
    factors, pivots = blocks.factored(*hessian)
    own, across = blocks.selected_inverse(factors)
    ones = jnp.ones_like(value)
    direct, through_states = pull_back((ones, own / 2, across))
    follow = blocks.solved(factors, through_states)

    def along(at: Any) -> Any:
        return jax.jvp(lambda mode: path.joint(at, mode), (states,), (follow,))[1].sum()

    total = jax.tree.map(jnp.subtract, direct, jax.grad(along)(setting))
    volume = log(pivots / (2 * np.pi)).sum(axis=(0, 1))
    return value + fixed + volume / 2, to_points((total, ones))[0]


def deviations(rows: Array, most: int) -> Iterator[Array]:
    """Yield the columns of a root of one fit's inverse Hessian, on (year, entry, column).

    They come ``most`` at a time. A linear function of the states has the variance that is the sum
    of its squares over them all.
    """
    years, size, columns = rows.shape
    band = np.zeros((columns, years * size + columns))
    year, entry, column = np.indices(rows.shape)
    is_upper = column >= entry
    band[(columns - 1 + entry - column)[is_upper], (year * size + column)[is_upper]] = rows[
        is_upper
    ]
    root = scipy.linalg.cholesky_banded(band[:, : years * size])
    for first in range(0, years * size, most):
        units = np.eye(years * size, min(most, years * size - first), -first)
        yield scipy.linalg.solve_banded((0, columns - 1), root, units).reshape(years, size, -1)
