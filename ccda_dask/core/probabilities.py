"""Checking the probabilities that users give: to their models, and of overfishing."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing

# Wide enough for three models at 0.33, and no wider.
ROUNDING = 0.0101

NamedRule = Literal["equal", "aic", "bic", "updated"]


def checked_rule(p: Any) -> Any:
    """Return the name of a rule for the probabilities in lower case, and anything else as it is."""
    if isinstance(p, str) and p.lower() not in get_args(NamedRule):
        raise InputError(
            f"p must be {listing(get_args(NamedRule))}, or a probability for each model, but is "
            f"{p!r}."
        )
    return p.lower() if isinstance(p, str) else p


def by_name(values: Any) -> Any:
    """Turn a pandas or xarray vector that is labelled with names into a dict of them."""
    if hasattr(values, "to_series") and values.ndim == 1:
        values = values.to_series()
    if hasattr(values, "to_dict") and all(isinstance(label, str) for label in values.index):
        return values.to_dict()
    return values


def checked_probabilities(p: Any, names: Sequence[str]) -> Array:
    """Return a sequence, or a mapping by name, as probabilities in the order of ``names``."""
    p = by_name(p)
    if isinstance(p, Mapping):
        given = {str(name): value for name, value in p.items()}
        if set(given) != set(names):
            raise InputError(
                f"p names the models {listing(given)}, but the models are {listing(names)}. "
                "Give one probability for each."
            )
        p = [given[name] for name in names]
    try:
        values = np.asarray(p, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The probabilities p must be numbers, but are {p!r}.") from error
    if values.shape != (len(names),):
        raise InputError(
            f"p has {values.size} probabilities for {len(names)} models. "
            f"Give one for each of {listing(names)}, in that order."
        )
    for name, value in zip(names, values, strict=True):
        if not 0 <= value <= 1:
            raise InputError(
                f"The probability p of model {name!r} is {value:g}. Give a number from 0 to 1."
            )
    if abs(values.sum() - 1) > ROUNDING:
        raise InputError(
            f"The probabilities p sum to {values.sum():g}. Change them so that they sum to 1."
        )
    return values / values.sum()


def checked_p_star(p_star: float) -> float:
    """Refuse a probability of overfishing that the P* rule does not allow."""
    if not 0 < p_star <= 0.5:
        raise InputError(f"P* must be above 0 and at most 0.5, such as 0.45, but is {p_star!r}.")
    return p_star


def checked_sigma(sigma: float) -> float:
    """Refuse what cannot be a standard deviation."""
    if not 0 <= sigma < np.inf:
        raise InputError(f"sigma must be zero or more, such as 0.5, but is {sigma!r}.")
    return sigma
