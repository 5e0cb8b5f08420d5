"""Checking the probabilities that users give: to their models, and in judging risk."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing

# Wide enough for three models at 0.33, and no wider.
ROUNDING = 0.0101
_LARGEST_MODEL_ERROR, _HIGHEST_THRESHOLD = 3.0, 2.0

NamedRule = Literal["equal", "aic", "bic", "updated"]


def checked_rule(p: Any) -> Any:
    """Return the name of a rule for the probabilities in lower case, and anything else as it is."""
    if isinstance(p, str) and p.lower() not in get_args(NamedRule):
        raise InputError(
            f"p must be {listing(get_args(NamedRule))}, or a probability for each model, but is "
            f"{p!r}."
        )
    return p.lower() if isinstance(p, str) else p


def is_grouped(p: Any) -> bool:
    """Say whether probabilities are given to groups of models, within which AIC shares them."""
    return isinstance(p, list | tuple) and any(isinstance(group, Mapping) for group in p)


def checked_groups(groups: Any, names: Sequence[str]) -> list[tuple[float, Array]]:
    """Return the probability of each group that has some of these models, with a mask of them.

    Groups that name none of them are of another ensemble, and leave them all in one.
    """
    for group in groups:
        is_whole = isinstance(group, Mapping) and group.keys() == {"p", "models"}
        if not is_whole or not isinstance(group["models"], list | tuple):
            raise InputError(
                f"{group!r} is not a group of models. Write one as in "
                "{'p': 0.5, 'models': ['a', 'b']}."
            )
    labels = [", ".join(map(str, group["models"])) for group in groups]
    shares = checked_probabilities([group["p"] for group in groups], labels)
    masks = np.array([np.isin(names, group["models"]) for group in groups])
    if not masks.any():
        return [(1.0, np.ones(len(names), bool))]
    if (misplaced := np.array(names)[masks.sum(axis=0) != 1]).size:
        raise InputError(f"The groups of p must hold {listing(misplaced)} once. Put each in one.")
    if not (total := shares[masks.any(axis=1)].sum()):
        raise InputError(f"The groups of p give {listing(names)} no probability at all. Pass p.")
    return [(share / total, mask) for share, mask in zip(shares, masks, strict=True) if mask.any()]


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


def checked_model_error(log_sd: Any) -> float:
    """Refuse what cannot be the log-sd of an error that the models share."""
    if not (isinstance(log_sd, numbers.Real) and 0 <= float(log_sd) <= _LARGEST_MODEL_ERROR):
        raise InputError(
            f"The model error is a log-scale standard deviation from 0 to "
            f"{_LARGEST_MODEL_ERROR:g}, such as 0.6, but is {log_sd!r}."
        )
    return float(log_sd)


def checked_threshold(share: Any) -> float:
    """Refuse what cannot be the share of Bmsy below which a stock is overfished."""
    if not (isinstance(share, numbers.Real) and 0 < float(share) <= _HIGHEST_THRESHOLD):
        raise InputError(
            f"The threshold for overfished is a share of Bmsy above 0 and at most "
            f"{_HIGHEST_THRESHOLD:g}, such as 0.5, but is {share!r}."
        )
    return float(share)


def checked_sigma(sigma: float) -> float:
    """Refuse what cannot be a standard deviation."""
    if not 0 <= sigma < np.inf:
        raise InputError(f"sigma must be zero or more, such as 0.5, but is {sigma!r}.")
    return sigma
