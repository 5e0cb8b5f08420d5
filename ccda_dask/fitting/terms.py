"""The terms that a negative log-likelihood is made of."""

from dataclasses import dataclass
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


@dataclass(frozen=True)
class Penalty:
    """Marks a term as a prior or a penalty, not as the likelihood of data.

    The bootstrap redraws it, and `Fit.nll` and AIC leave it out.

    Attributes
    ----------
    name
        Terms of the same name and shape get the same draws in every candidate. A parameter's
        own ``prior`` has the parameter's name.
    term
        A `Normal`, or a number to add to the objective.
    """

    name: str
    term: Any


def as_terms(likelihood: Any) -> list[Any]:
    """Return one term, or a list of them, as a list."""
    several = isinstance(likelihood, list | tuple) and not isinstance(likelihood, Normal)
    return list(likelihood) if several else [likelihood]
