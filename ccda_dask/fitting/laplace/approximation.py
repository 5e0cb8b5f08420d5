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


def moved(values: Any, steps: int) -> Any:
    """Give each step the values of the one before it (1) or after it (-1), or zero."""
    flat = values.reshape(-1, values.shape[-1])
    edges = [(steps, -steps, 0), (0, 0, 0)]
    return jax.lax.pad(flat, 0.0, edges).reshape(values.shape)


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


def joint(chain: Chain, points: Any, data: Lanes, states: States) -> Any:
    """Return each lane's negative log joint density, without the terms that hold no state."""
    local = chain.local(points, data, states, [moved(state, 1) for state in states])
    yearly = chain.yearly(points, data, _totals(chain, points, data, states))
    return (local.sum(axis=1) + yearly).sum(axis=0)


def _ends(states: States, totals: Sequence[Any]) -> Any:
    years, steps, _ = states[0].shape
    return np.arange(years * steps)[:, None] % steps == steps - 1 if totals else None


def _expanded(
    chain: Chain, points: Any, data: Lanes, states: States, exact: Any = 1.0
) -> tuple[States, Band]:
    """Return the joint density's gradient and Hessian in the states, on (step, lane).

    In lanes that are not ``exact``, the Hessian takes the totals for linear (Gauss-Newton).
    """
    size, (_, steps, width) = len(states), states[0].shape
    totals, yearly = _totals(chain, points, data, states), partial(chain.yearly, points, data)
    prices = _gradients(yearly, totals) if totals else []

    def local(both: list[Any], share: Any = 1.0) -> Any:
        flows = zip(prices, chain.flows(points, data, both[:size]), strict=True)
        paid = sum(price[:, None] * flow for price, flow in flows)
        return chain.local(points, data, both[:size], both[size:]) + share * paid

    both = states + [moved(state, 1) for state in states]
    gradients, is_end = _gradients(local, both), np.arange(steps)[:, None] == steps - 1
    pairs = zip(gradients[:size], gradients[size:], strict=True)
    parts = (
        [now + moved(later, -1) for now, later in pairs],
        _curvatures(partial(local, share=exact), both),
        [
            _gradients(lambda at, k=k: chain.flows(points, data, at)[k], states)  # type: ignore[misc]
            for k in range(len(totals))
        ],
        {key: jnp.where(is_end, w[:, None], 0) for key, w in _curvatures(yearly, totals).items()},
    )
    gradient, *hessian = jax.tree.map(lambda part: part.reshape(-1, width), parts)
    return gradient, Band._make([*hessian, _ends(states, totals)])


def solved(hessian: Band, vector: States, like: States) -> tuple[States, Any]:
    """Return the inverse Hessian times a vector, and whether it is positive definite."""
    by_step = [entry.reshape(-1, entry.shape[-1]) for entry in vector]
    solution, positive = band.solve(hessian, by_step)
    return [entry.reshape(like[0].shape) for entry in solution], positive


def settle(
    chain: Chain, points: Any, data: Lanes, states: Any, force: Any, tolerance: Any
) -> tuple[Any, Any]:
    """Find the states by Newton's method, and say in which lanes they were found.

    ``force`` times the states is taken from the joint density, which moves them by the inverse
    Hessian times it. The last step is within ``tolerance``.
    """

    def newton(trial: States, exact: Any) -> tuple[Any, States, Any]:
        gradients, hessian = _expanded(chain, points, data, trial, exact)
        gradient = [g - f.reshape(g.shape) for g, f in zip(gradients, force, strict=True)]
        return joint(chain, points, data, trial), *solved(hessian, gradient, trial)

    mode, is_found = descended(newton, list(states), list(force), tolerance)
    return jnp.stack(mode), is_found


def descended(
    step_at: Callable[[States, Any], tuple[Any, States, Any]],
    states: States,
    force: States,
    tolerance: Any,
) -> tuple[States, Any]:
    """Take damped steps. A lane that has settled stands still, so that no other affects its result.

    Given states and the lanes that want the exact Hessian, ``step_at`` returns the joint density,
    Newton's step, and whether that Hessian is positive definite.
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
        done |= better & exact & positive & (size < tolerance)
        exact = better & ~is_wild & (size < _NEAR)
        return best, step, jnp.where(better, value, lowest), length, exact, done, count + 1

    def is_busy(carry: Any) -> Any:
        _, _, lowest, length, _, done, count = carry
        hopeless = (count > 0) & jnp.isinf(lowest) | (length < _STUCK)
        return (count < _ITERATIONS) & ~(done | hopeless).all()

    ones = jnp.ones(states[0].shape[-1])
    start = states, list(map(jnp.zeros_like, states)), np.inf * ones, ones, ones > 0, ones < 0, 0
    best, step, *_, done, _ = jax.lax.while_loop(is_busy, iterate, start)
    return [x - jnp.where(done, move, 0) for x, move in zip(best, step, strict=True)], done


def value_and_gradient(chain: Chain, points: Any, data: Lanes, states: Any) -> tuple[Any, Any]:
    """Return the objective and its gradient, at states that have settled.

    The states follow the parameters, which by the implicit function theorem costs one solve.
    """
    states = list(states)
    count = len(states) * states[0].shape[0] * states[0].shape[1]

    def expanded(at: Any, path: States) -> Any:
        value = joint(chain, at, data, path) + chain.fixed(at, data)
        return value, _expanded(chain, at, data, path)[1]._replace(ends=None)

    (value, hessian), pull_back = jax.vjp(expanded, points, states)
    hessian = hessian._replace(ends=_ends(states, hessian.flows))
    volume, gradients = band.log_determinant(hessian, len(states))
    halves = jax.tree.map(lambda part: part / 2, gradients._replace(ends=None))
    direct, through_states = pull_back((jnp.ones_like(value), halves))
    follow = solved(hessian, through_states, states)[0]

    def along(at: Any) -> Any:
        return jax.jvp(partial(joint, chain, at, data), (states,), (follow,))[1].sum()

    indirect = jax.grad(along)(points)
    return value + (volume - count * np.log(2 * np.pi)) / 2, direct - indirect
