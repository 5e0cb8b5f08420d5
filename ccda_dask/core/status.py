"""How a fit ended, and the convergence rule. Fitting and analysis share both."""

from enum import IntEnum
from typing import Any

import numpy as np

MAX_GRADIENT = 0.01
MIN_EIGENVALUE = 1e-4


class Status(IntEnum):
    """The codes of the cube's ``status``. Stores hold the numbers, so they never change."""

    PENDING = 0
    CONVERGED = 1
    NOT_CONVERGED = 2
    NOT_FINITE = 3
    LARGE_GRADIENT = 4
    FLAT_HESSIAN = 5
    ITERATION_LIMIT = 6
    ERROR = 7
    TIMEOUT = 8
    CRASHED = 9
    IMPOSSIBLE = 10

    @property
    def label(self) -> str:
        """The word used in ``flag_meanings`` and in tables."""
        return self.name.lower()

    @property
    def reason(self) -> str:
        """The status in plain words."""
        return _REASONS[self]

    def explained(self, message: str) -> str:
        """Return the reason, followed by what the fit itself said."""
        return f"{self.reason}. {message}".strip()


_REASONS = {
    Status.PENDING: "the fit has not been run",
    Status.CONVERGED: "the fit converged",
    Status.NOT_CONVERGED: "the model reported that it did not converge",
    Status.NOT_FINITE: "the likelihood or an estimate is not finite",
    Status.LARGE_GRADIENT: "the search stopped where the gradient is still large",
    Status.FLAT_HESSIAN: "the likelihood is flat in some direction, so it has no interior optimum",
    Status.ITERATION_LIMIT: "the parameters were still drifting at the iteration limit",
    Status.ERROR: "the model raised an exception",
    Status.TIMEOUT: "the fit ran past its time limit",
    Status.CRASHED: "the fit killed its process",
    Status.IMPOSSIBLE: "the estimates are impossible, as is an OFL above the biomass",
}


def verdict(finite: Any, max_gradient: Any, min_eigenvalue: Any) -> Any:
    """Apply the convergence rule (Thompson 2019, step 2f). A NaN diagnostic is not tested.

    The paper asks only for a positive definite Hessian. A parameter that drifts to its bound
    passes that test, with an eigenvalue just above zero, hence the threshold.
    """
    status = np.where(abs(max_gradient) > MAX_GRADIENT, Status.LARGE_GRADIENT, Status.CONVERGED)
    status = np.where(min_eigenvalue < MIN_EIGENVALUE, Status.FLAT_HESSIAN, status)
    return np.where(finite, status, Status.NOT_FINITE).astype(np.int8)
