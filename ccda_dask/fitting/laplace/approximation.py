"""The Laplace approximation to a state-space model's likelihood, and its exact derivatives.

With ``J`` the negative log joint density, ``u`` the states that minimise it and ``H`` its Hessian
there, the objective is ``J + ln det H / 2``, less ``ln 2 pi / 2`` for each state. States are a list
of arrays on (year, step, lane).
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ccda_dask.fitting.laplace import band
from ccda_dask.fitting.laplace.band import Band, Entries
from ccda_dask.fitting.xla.libraries import jax, jnp

Lanes = Mapping[str, Any]
States = list[Any]

SETTLED = 3e-6
"""Newton's method converges quadratically, so the step after one this short is about 1e-11."""
_STUCK = 1e-9
_NEAR = 0.3
_LONGEST_STEP = 2.0
_ITERATIONS = 40


class Chain(NamedTuple):
    """A joint density in pieces. Each takes the optimiser's points and the lanes' data first.

    Attributes
    ----------
    local
        Of the states and those a step before: each step's terms.
    flows
        Of the states: what each step adds to each of its year's totals.
    yearly
        Of those totals: each year's terms.
    fixed
        The terms that hold no state.
    """

    local: Callable[[Any, Lanes, States, States], Any]
    flows: Callable[[Any, Lanes, States], list[Any]]
    yearly: Callable[[Any, Lanes, list[Any]], Any]
    fixed: Callable[[Any, Lanes], Any]


class Stop(NamedTuple):
    """The longest last step, and how many lanes may be left unfinished."""

    tolerance: Any
    spare: Any


def lagged(values: Any) -> Any:
    """Give each step the values of the one before it, or zero."""
    flat = values.reshape(-1, values.shape[-1])
    return jax.lax.pad(flat, 0.0, [(1, -1, 0), (0, 0, 0)]).reshape(values.shape)


def _gradients(function: Callable[[list[Any]], Any], values: list[Any]) -> list[Any]:
    """Return the derivatives of a function that acts entry by entry."""
    return jax.grad(lambda at: jnp.sum(function(at)))(values)


def _curvatures(function: Callable[[list[Any]], Any], values: list[Any]) -> Entries:
    entries: Entries = {}
    for a, value in enumerate(values):

        def gradients(one: Any, a: int = a) -> list[Any]:
            return _gradients(function, [*values[:a], one, *values[a + 1 :]])[a:]

        row = jax.jvp(gradients, (value,), (jnp.ones_like(value),))[1]
        entries |= {(a, b): entry for b, entry in enumerate(row, a)}
    return entries


def _totals(chain: Chain, points: Any, data: Lanes, states: States) -> list[Any]:
    return [flow.sum(axis=1) for flow in chain.flows(points, data, states)]


def _paired(states: States) -> States:
    """Return the states, and then those of the step before."""
    return states + list(map(lagged, states))


def _joint(chain: Chain, points: Any, data: Lanes, both: States) -> Any:
    """Return each lane's negative log joint density, without the terms that hold no state."""
    states = both[: len(both) // 2]
    local = chain.local(points, data, states, both[len(states) :])
    yearly = chain.yearly(points, data, _totals(chain, points, data, states))
    # XLA works out a product's operands in vectors, but the terms of a sum one at a time.
    return jnp.tensordot(jnp.ones(local.shape[:2]), local) + jnp.atleast_1d(yearly).sum(axis=0)


def _ends(states: States, totals: Sequence[Any]) -> Any:
    years, steps, _ = states[0].shape
    return np.indices((years, steps, 1))[1] == steps - 1 if totals else None


def _expanded(
    chain: Chain, points: Any, data: Lanes, both: States, exact: Any = 1.0
) -> tuple[States, Band]:
    """Return the joint density's gradient and Hessian in the `_paired` states.

    In lanes that are not ``exact``, the Hessian takes the totals for linear (Gauss-Newton).
    """
    states = both[: (size := len(both) // 2)]
    totals, yearly = _totals(chain, points, data, states), partial(chain.yearly, points, data)
    prices = _gradients(yearly, totals) if totals else []

    def local(both: list[Any], share: Any = 1.0) -> Any:
        flows = zip(prices, chain.flows(points, data, both[:size]), strict=True)
        paid = sum(price[:, None] * flow for price, flow in flows)
        return chain.local(points, data, both[:size], both[size:]) + share * paid

    ends = _ends(states, totals)
    return _gradients(local, both), Band(
        _curvatures(partial(local, share=exact), both),
        [
            _gradients(lambda at, k=k: chain.flows(points, data, at)[k], states)  # type: ignore[misc]
            for k in range(len(totals))
        ],
        {key: jnp.where(ends, w[:, None], 0) for key, w in _curvatures(yearly, totals).items()},
        ends,
    )


def settle(
    chain: Chain, points: Any, data: Lanes, states: Any, force: Any, stop: Stop
) -> tuple[Any, Any]:
    """Find the states by Newton's method, and return what `descended` does.

    ``force`` times the states is taken from the joint density, which moves them by the inverse
    Hessian times it.
    """

    def newton(trial: States, exact: Any) -> tuple[Any, States, Any]:
        gradient, hessian = _expanded(chain, points, data, both := _paired(trial), exact)
        gradient[: len(trial)] = map(jnp.subtract, gradient, force)
        return _joint(chain, points, data, both), *band.solve(hessian, gradient)

    mode, is_cut = descended(newton, list(states), list(force), stop)
    return jnp.stack(mode), is_cut


def descended(
    step_at: Callable[[States, Any], tuple[Any, States, Any]],
    states: States,
    force: States,
    stop: Stop,
) -> tuple[States, Any]:
    """Take damped steps. A lane that has settled stands still, so that no other affects its result.

    Given states and the lanes that want the exact Hessian, ``step_at`` returns the joint density,
    Newton's step, and whether that Hessian is positive definite. The result is the states, which
    are NaN where they were not found, and which lanes were cut short.
    """

    def iterate(carry: Any) -> Any:
        best, step, lowest, length, exact, done, count = carry
        trial = [x - length * move for x, move in zip(best, step, strict=True)]
        work = sum((f * x).sum(axis=(0, 1)) for f, x in zip(force, trial, strict=True))
        density, newton, positive = step_at(trial, exact)
        value = density - work
        # While a total misses its observation, the exact Hessian can be far from positive definite.
        is_wild = exact & ~positive
        newton = [jnp.where(is_wild, 0, move) for move in newton]
        size = jnp.max(jnp.stack([abs(move).max(axis=(0, 1)) for move in newton]), axis=0)
        better = (value <= lowest + 1e-9) & jnp.isfinite(size) & ~done & (length >= _STUCK)
        best, step = (
            [jnp.where(better, a, b) for a, b in zip(new, old, strict=True)]
            for new, old in ((trial, best), (newton, step))
        )
        shorter = length / jnp.where(done, 1, 4)
        length = jnp.where(better, jnp.minimum(1, _LONGEST_STEP / size), shorter)
        done |= better & exact & positive & (size < stop.tolerance)
        exact = better & ~is_wild & (size < _NEAR)
        return best, step, jnp.where(better, value, lowest), length, exact, done, count + 1

    def is_busy(carry: Any) -> Any:
        _, _, lowest, length, _, done, count = carry
        hopeless = (count > 0) & jnp.isinf(lowest) | (length < _STUCK)
        return (count < _ITERATIONS) & ~(done | hopeless)

    ones = jnp.ones(states[0].shape[-1])
    start = states, list(map(jnp.zeros_like, states)), np.inf * ones, ones, ones > 0, ones < 0, 0
    end = jax.lax.while_loop(lambda carry: is_busy(carry).sum() > stop.spare, iterate, start)
    best, step, *_, done, _ = end
    mode = [jnp.where(done, x - move, jnp.nan) for x, move in zip(best, step, strict=True)]
    return mode, is_busy(end)


def value_and_gradient(chain: Chain, points: Any, data: Lanes, states: Any) -> tuple[Any, Any]:
    """Return the objective and its gradient, at states that have settled.

    The states follow the parameters, which by the implicit function theorem costs one solve.
    """
    states = list(states)
    both, count = _paired(states), len(states) * states[0].shape[0] * states[0].shape[1]

    def expanded(at: Any, path: States) -> Any:
        value = _joint(chain, at, data, path) + chain.fixed(at, data)
        return value, _expanded(chain, at, data, path)[1]._replace(ends=None)

    (value, hessian), pull_back = jax.vjp(expanded, points, both)
    hessian = hessian._replace(ends=_ends(states, hessian.flows))
    volume, gradients = band.log_determinant(hessian, len(states))
    halves = jax.tree.map(lambda part: part / 2, gradients._replace(ends=None))
    direct, through_states = pull_back((jnp.ones_like(value), halves))
    follow = band.solve(hessian, through_states)[0]

    def along(at: Any) -> Any:
        return jax.jvp(partial(_joint, chain, at, data), (both,), (_paired(follow),))[1].sum()

    indirect = jax.grad(along)(points)
    return value + (volume - count * np.log(2 * np.pi)) / 2, direct - indirect
