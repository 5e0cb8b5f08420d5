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


def as_terms(likelihood: Any) -> list[Any]:
    """Return an array, a `Normal` or a list of those as a list."""
    several = isinstance(likelihood, list | tuple) and not isinstance(likelihood, Normal)
    return list(likelihood) if several else [likelihood]
