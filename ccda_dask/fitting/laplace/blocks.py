"""Gaussian elimination of a Hessian of dense blocks, at a cost linear in the years.

The Hessian is two arrays on (year, entry, column, lane). The columns of ``own`` are the year's own
states, and those of ``across`` the next year's, and then those of any later years tied to it.
Nothing here calls LAPACK, whose batched calls can deadlock, and all is arithmetic across lanes.
"""

from typing import Any

from ccda_dask.fitting.xla.compiler import one_kernel
from ccda_dask.fitting.xla.libraries import jax, jnp


def _entry(values: Any, at: Any, axis: int) -> Any:
    return jax.lax.dynamic_index_in_dim(values, at, axis, allow_negative_indices=False)


def _product(left: Any, right: Any) -> Any:
    """Multiply matrices. Written out, the sum stays in registers."""
    return sum(left[:, at, None] * right[at] for at in range(len(right)))


def _padded(values: Any, *ends: int) -> Any:
    return jnp.pad(values, [(0, end) for end in ends] + [(0, 0)])


def inverted(rows: Any) -> tuple[Any, Any]:
    """Turn ``[S, B]`` into ``[S⁻¹, S⁻¹ B]`` by Gauss-Jordan steps, and return the pivots too."""
    size, columns, _ = rows.shape
    row, column = jnp.arange(size)[:, None, None], jnp.arange(columns)[:, None]

    def eliminate(at: Any, carry: Any) -> Any:
        matrix, pivots = carry
        leading = _entry(matrix, at, 0)
        pivot = _entry(leading, at, 1)
        # Where the Hessian is not positive definite, this still gives a step downhill.
        unit = jnp.where(column == at, 1, leading) * (1 / jnp.abs(pivot))
        others = jnp.where(column == at, 0, matrix) - _entry(matrix, at, 1) * unit
        return jnp.where(row == at, unit, others), jnp.where(row == at, pivot, pivots)

    # XLA copies the matrix at each pass, so two steps a pass halve the copies.
    matrix, pivots = jax.lax.fori_loop(0, size, eliminate, (rows, rows[:, :1]), unroll=2)
    return matrix, pivots[:, 0]


@one_kernel
def factored(own: Any, across: Any) -> tuple[Any, Any]:
    """Eliminate the years in order. Return each one's result of `inverted`, and the pivots."""
    _, size, reach, lanes = across.shape

    def year(owed: Any, blocks: Any) -> Any:
        diagonal, ties = blocks[0] - owed[:size, :size], blocks[1]
        ties = ties - _padded(owed[:size, size:], 0, size) if reach > size else ties
        factor, pivots = inverted(jnp.concatenate([diagonal, ties], axis=1))
        update = _product(ties.swapaxes(0, 1), factor[:, size:])
        still_owed = _padded(owed[size:, size:], size, size) if reach > size else 0
        return update + still_owed, (factor, pivots)

    return jax.lax.scan(year, jnp.zeros((reach, reach, lanes)), (own, across))[1]


@one_kernel
def solved(factors: Any, vector: Any) -> Any:
    """Return the inverse Hessian times a vector on (year, entry, lane)."""
    _, size, columns, lanes = factors.shape

    def forward(owed: Any, inputs: Any) -> Any:
        factor, own = inputs
        # The inverse is symmetric, so one product serves this year and the later ones.
        parts = _product((own - owed[:size])[None], factor)[0]
        return parts[size:] + _padded(owed[size:], size), parts[:size]

    def backward(later: Any, inputs: Any) -> Any:
        factor, own = inputs
        solution = own - _product(factor[:, size:], later[:, None])[:, 0]
        return jnp.concatenate([solution, later[:-size]]), solution

    nothing = jnp.zeros((columns - size, lanes))
    partial = jax.lax.scan(forward, nothing, (factors, vector))[1]
    return jax.lax.scan(backward, nothing, (factors, partial), reverse=True)[1]


@one_kernel
def selected_inverse(factors: Any) -> tuple[Any, Any]:
    """Return the inverse Hessian where the rows have entries: in a year, and with later ones."""
    _, size, columns, lanes = factors.shape
    reach = columns - size

    def year(later: Any, factor: Any) -> Any:
        gain = factor[:, size:]
        across = -_product(gain, later)
        own = factor[:, :size] - _product(across, gain.swapaxes(0, 1))
        if reach == size:
            return own, (own, across)
        kept = across[:, :-size]
        below = jnp.concatenate([kept.swapaxes(0, 1), later[:-size, :-size]], axis=1)
        return jnp.concatenate([jnp.concatenate([own, kept], axis=1), below]), (own, across)

    return jax.lax.scan(year, jnp.zeros((reach, reach, lanes)), factors, reverse=True)[1]
