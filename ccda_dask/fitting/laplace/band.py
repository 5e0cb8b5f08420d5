"""Gaussian elimination of a state-space model's Hessian, at a cost linear in its steps.

The Hessian is block tridiagonal, plus a term of low rank for each year whose totals are observed.
Carrying the year's running totals beside the states keeps each block small, however many steps a
year has. Each entry is its own array on (year, step, lane), so all is arithmetic across lanes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ccda_dask.fitting.xla.compiler import one_kernel
from ccda_dask.fitting.xla.libraries import jax, jnp
from ccda_dask.fitting.xla.logarithm import log

Entries = dict[tuple[int, int], Any]
"""The upper triangle of a symmetric matrix. An entry that is left out is zero."""


class Band(NamedTuple):
    """A Hessian in the states.

    Attributes
    ----------
    blocks
        Each step's part, in its own states and then those of the step before.
    flows
        For each total, its derivative in each of the step's states.
    weights
        The Hessian in the totals, at the last step of a year, and zero at the others.
    ends
        Which steps are the last of a year; None if there are no totals.
    """

    blocks: Entries
    flows: Sequence[Sequence[Any]]
    weights: Entries
    ends: Any


def _add(entries: Entries, row: int, column: int, value: Any) -> None:
    key = min(row, column), max(row, column)
    entries[key] = entries[key] + value if key in entries else value


def _by_step(arrays: Any) -> Any:
    """Join the years' steps. Outside a kernel, XLA would lose its vectors in all that led here."""
    return jax.tree.map(lambda array: array.reshape(-1, array.shape[-1]), arrays)


def _sweep(band: Band, gradient: Sequence[Any], size: int) -> tuple[Any, Any]:
    """Eliminate the steps from the last to the first, and return the pivots and the multipliers.

    The variables of a step are its states, the earlier states, the earlier running totals, and
    the constant 1, whose column is the gradient.
    """
    totals, one = len(band.flows), 2 * size + len(band.flows)
    kept = [(a, b) for a in range(size, one) for b in range(a, one + bool(gradient))]

    def step(later: Entries, inputs: Any) -> tuple[Entries, Any]:
        (blocks, flows, weights, is_end), gradient = inputs
        form = dict(blocks) | {(a, one): entry for a, entry in enumerate(gradient)}
        # What the later steps call earlier states and totals, in this step's variables.
        parts = {size + a: {a: 1.0} for a in range(size)} | {one: {one: 1.0}}
        for k in range(totals):
            parts[2 * size + k] = {2 * size + k: 1.0, **dict(enumerate(flows[k]))}
        for (a, b), value in later.items():
            if any(2 * size <= variable < one for variable in (a, b)):
                value = jnp.where(is_end, weights.get((a - 2 * size, b - 2 * size), 0.0), value)
            for row, left in parts[a].items():
                for column, right in parts[b].items():
                    if a != b or row <= column:
                        twice = 2.0 if a != b and row == column else 1.0
                        _add(form, row, column, twice * left * right * value)
        pivots, rows = [], []
        for a in range(size):
            pivots.append(form[a, a])
            # Where the Hessian is not positive definite, this still gives a step downhill.
            inverse = 1 / jnp.abs(form[a, a])
            rows.append({b: entry * inverse for (r, b), entry in form.items() if r == a < b})
            for b, factor in rows[-1].items():
                for c in (c for c in rows[-1] if c >= b and b != one):
                    _add(form, b, c, -factor * form[a, c])
        return {key: form[key] for key in kept}, (pivots, rows if gradient else [])

    nothing = dict.fromkeys(kept, jnp.zeros(band.blocks[0, 0].shape[-1]))
    # For a derivative, doing each step again is quicker than keeping all that it worked out.
    repeated = jax.checkpoint(step, prevent_cse=False)
    return jax.lax.scan(repeated, nothing, _by_step((band, list(gradient))), reverse=True)[1]


def log_determinant(band: Band, size: int) -> tuple[Any, Band]:
    """Return each lane's log determinant, or NaN, and its derivative in each entry."""

    @one_kernel
    def both(band: Band) -> Any:
        pivots, pull_back = jax.vjp(
            lambda *parts: _sweep(Band._make([*parts, band.ends]), (), size)[0], *band[:3]
        )
        return pivots, pull_back([1 / pivot for pivot in pivots])

    pivots, gradients = both(band)
    return sum(log(pivot).sum(axis=0) for pivot in pivots), Band._make([*gradients, band.ends])


@one_kernel
def solve(band: Band, vector: Sequence[Any]) -> tuple[list[Any], Any]:
    """Return the inverse times a vector, and in which lanes the Hessian is positive definite.

    Like the blocks, the vector has each step's part in its own states and in those before.
    """
    size, totals = len(vector) // 2, len(band.flows)
    pivots, rows = _sweep(band, vector, size)

    def step(earlier: list[Any], inputs: Any) -> tuple[list[Any], list[Any]]:
        multipliers, flows, is_end = inputs
        values = [None] * size + [*earlier, -1.0]
        for a in reversed(range(size)):
            values[a] = -sum(factor * values[b] for b, factor in multipliers[a].items())
        states = values[:size]
        sums = [
            jnp.where(is_end, 0, so_far + sum(f * x for f, x in zip(flow, states, strict=True)))
            for so_far, flow in zip(earlier[size:], flows, strict=True)
        ]
        return states + sums, states

    start = [jnp.zeros(vector[0].shape[-1])] * (size + totals)
    solution = jax.lax.scan(step, start, (rows, *_by_step((band.flows, band.ends))))[1]
    solution = [entry.reshape(vector[0].shape) for entry in solution]
    return solution, jnp.all(jnp.stack([(pivot > 0).all(axis=0) for pivot in pivots]), axis=0)
