"""The terms that a negative log-likelihood is made of."""

from typing import Any, NamedTuple


class Normal(NamedTuple):
    """Independent normal observations: one term of a negative log-likelihood.

    The three fields broadcast together. An observation that is NaN is missing, and adds nothing.
    A likelihood made only of these is searched by Fisher scoring, at a fraction of the cost of
    the exact Hessian, which then only confirms the optimum.
    """

    observed: Any
    mean: Any
    sd: Any
