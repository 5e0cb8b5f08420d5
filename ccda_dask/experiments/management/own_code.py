"""Calling the steps that users write, each of which is a plain function of one trial."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ccda_dask.compute.model_runs import Failure
from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError, listing


def of_trial(values: Mapping[str, Array], trial: int) -> dict[str, Any]:
    """Return copies of one trial's values, from arrays that have the trials first."""
    return {n: v[trial].copy() if v.ndim > 1 else v[trial].item() for n, v in values.items()}


def called(step: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function, and word any error as theirs."""
    try:
        return function(*arguments)
    except Exception as error:
        raise InputError(f"Your {step} raised {Failure.raised(error).message}.") from error


def stacked(step: str, results: Sequence[Any], needed: Sequence[str]) -> Arrays:
    """Join the dicts that a step returned for some trials, which have the ``needed`` keys."""
    try:
        names = dict.fromkeys([*needed, *results[0]])
        return {name: np.array([result[name] for result in results], float) for name in names}
    except (KeyError, TypeError, ValueError, IndexError) as error:
        keys = f", among them {listing(needed)}" if needed else ""
        raise InputError(
            f"Your {step} must return a dict of numbers or arrays by name{keys}, with the same "
            f"names and shapes in every trial. It returned {results[0]!r}."
        ) from error
