"""Maximum likelihood for a batch of lanes, each ending with a verdict."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccda_dask.fitting.derivatives import Program
from ccda_dask.fitting.search import search
from ccda_dask.status import Status, verdict

Array = NDArray[Any]


class Budget(NamedTuple):
    """The iterations allowed with the Fisher information, and then with the exact Hessian."""

    scoring: int
    exact: int


REFIT = Budget(45, 10)
FIRST_FIT = Budget(150, 50)


@dataclass(frozen=True)
class Solution:
    """Where each lane ended.

    ``min_eigenvalue`` is NaN in a lane that never came to rest: away from an optimum the Hessian
    proves nothing, and a later change of thresholds must not let such a fit in.
    """

    position: Array
    hessian: Array
    objective: Array
    max_gradient: Array
    min_eigenvalue: Array
    status: Array
    quantities: dict[str, Array]


def _smallest_eigenvalue(hessian: Array, free: Array, wanted: Array) -> Array:
    matrices = np.moveaxis(hessian, -1, 0)[wanted]
    diagonal = np.arange(len(free))
    entries = matrices[:, diagonal, diagonal]
    # No eigenvalue of the free parameters' block is smallest if it exceeds a diagonal entry.
    ceiling = np.abs(entries).max(axis=1, keepdims=True, initial=0)
    matrices[:, diagonal, diagonal] = np.where(free.T[wanted], entries, ceiling)
    result = np.full(wanted.size, np.nan)
    result[wanted] = np.linalg.eigvalsh(matrices)[:, 0]
    return result


def minimise(
    program: Program, start: Array, free: Array, data: Mapping[str, Array], budget: Budget
) -> Solution:
    """Minimise from ``start`` (parameters, lanes), changing only the ``free`` parameters."""
    run = partial(search, free=free, data=data, width=program.width)
    iterations = sum(budget)
    if program.can_score:
        near, _ = run(program.scoring, start, iterations=budget.scoring, exact=False)
        start, iterations = near.position, budget.exact
    end, at_rest = run(program.exact, start, iterations=iterations, exact=True)

    quantities = program.quantities(end.position, data)
    finite = np.ones(at_rest.size, bool)
    for values in (*end, *quantities.values()):
        finite &= np.isfinite(values).reshape(-1, finite.size).all(axis=0)
    max_gradient = np.abs(end.gradient).max(axis=0)
    min_eigenvalue = _smallest_eigenvalue(end.curvature, free, finite & at_rest)
    status = verdict(finite, max_gradient, min_eigenvalue)
    status[finite & ~at_rest] = Status.ITERATION_LIMIT
    return Solution(
        end.position, end.curvature, end.value, max_gradient, min_eigenvalue, status, quantities
    )
