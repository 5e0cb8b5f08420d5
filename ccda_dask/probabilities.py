"""Checking the probabilities that users give to their models."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccda_dask.errors import InputError, listing

# Wide enough for three models at 0.33, and no wider.
_ROUNDING = 0.0101


def by_name(values: Any) -> Any:
    """Turn a pandas or xarray vector that is labelled with names into a dict of them."""
    if hasattr(values, "to_series") and values.ndim == 1:
        values = values.to_series()
    if hasattr(values, "to_dict") and all(isinstance(label, str) for label in values.index):
        return values.to_dict()
    return values


def checked_probabilities(p: Any, names: Sequence[str]) -> NDArray[np.float64]:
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
    if abs(values.sum() - 1) > _ROUNDING:
        raise InputError(
            f"The probabilities p sum to {values.sum():g}. Change them so that they sum to 1."
        )
    return values / values.sum()
