"""Maximum likelihood for a batch of lanes, each ending with a verdict."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.rules import Rules
from ccda_dask.core.status import Status, verdict
from ccda_dask.fitting.laplace.marginal import MarginalProgram
from ccda_dask.fitting.solvers.program import Program


class Budget(NamedTuple):
    """The iterations allowed with the Fisher information, and then with the exact Hessian.

    ``settle`` is that of `iterate`.
    """

    scoring: int
    exact: int
    settle: bool = True


def budget_for(rules: Rules, *, refit: bool) -> Budget:
    """Return the iterations allowed. They only guard against a search that never ends."""
    if rules.is_format_1:
        return Budget(*((45, 10) if refit else (150, 50)), settle=False)
    return Budget(300, 150) if refit else Budget(600, 300)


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


def estimates_at(
    program: Program | MarginalProgram, points: Array, data: Mapping[str, Array]
) -> dict[str, Array]:
    """Return the program's quantities, with the lanes first."""
    return {n: np.moveaxis(v, -1, 0) for n, v in program.quantities(points, data).items()}


def minimise(
    program: Program | MarginalProgram,
    start: Array,
    free: Array,
    data: Mapping[str, Array],
    budget: Budget,
    hessians: Sequence[Array | None],
    completed: Callable[[dict[str, Array]], dict[str, Array]],
) -> Solution:
    """Minimise from ``start`` (parameters, lanes), changing only the ``free`` parameters.

    ``hessians`` holds, for each lane, the Hessian of a similar fit if there is one. ``completed``
    turns the program's quantities into the solution's. Both have the lanes on their first axis.
    """
    if isinstance(program, MarginalProgram):
        end, at_rest = program.search(start, free, dict(data), hessians, budget.scoring)
    elif program.is_large:
        # Only this needs SciPy's optimisers.
        from ccda_dask.fitting.solvers.large import search_large

        end, at_rest = search_large(
            program, start, free, data, hessians=hessians, iterations=budget.scoring + budget.exact
        )
    else:
        stages = {"scoring": budget.scoring, "exact": budget.exact}
        stages = stages if program.can_score else {"exact": sum(stages.values())}
        end, at_rest = program.search(start, free, dict(data), stages, budget.settle)

    quantities = completed(estimates_at(program, end.position, data))
    finite = np.ones(at_rest.size, bool)
    for values in (*(np.moveaxis(part, -1, 0) for part in end), *quantities.values()):
        finite &= np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    max_gradient = np.abs(end.gradient).max(axis=0)
    min_eigenvalue = _smallest_eigenvalue(end.curvature, free, finite & at_rest)
    status = verdict(finite, max_gradient, min_eigenvalue)
    status[finite & ~at_rest] = Status.ITERATION_LIMIT
    return Solution(
        end.position, end.curvature, end.value, max_gradient, min_eigenvalue, status, quantities
    )
