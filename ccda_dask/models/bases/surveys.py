"""The indices as models fit them: with their times, and with any survey after the last catch."""

from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.models.contract import Data

NEXT = "next_index"
"""An entry of the data: each index in the year after the last catch, or NaN."""
# The arrays in the shape of the index. Each may have a further row, under `next_` and its name.
BY_INDEX = ("index", "index_se", "index_timing")
NEXT_ARRAYS = tuple(f"next_{name}" for name in BY_INDEX)
_NOT_YEARLY = (
    "age", "index_names", "covariate_names", "survey_names", "survey_times", "fleet_ages",
    *NEXT_ARRAYS,
)  # fmt: skip


def yearly_names(data: Data) -> list[str]:
    """Name the arrays that have a row for each year."""
    years = data["year"].shape
    return [name for name in data if data[name].shape[:1] == years and name not in _NOT_YEARLY]


def by_survey(data: Data, name: str = "index") -> Any:
    """Return one of `BY_INDEX` on (year, index), with the next year if that has a survey.

    For NumPy or JAX.
    """
    values = data[name].reshape(len(data["catch"]), -1)
    if NEXT not in data:
        return values
    last = data.get(f"next_{name}", values[-1])
    return values.__array_namespace__().concatenate([values, last.reshape(1, -1)])


def parted(values: Array, data: Data, name: str = "index") -> dict[str, Array]:
    """Undo `by_survey`."""
    years = len(data["catch"])
    parts = {name: values[:years].reshape(data["index"].shape)}
    return parts | ({f"next_{name}": values[years]} if NEXT in data else {})


def timings(data: Data, own: Any = 0.0) -> Array:
    """Return each observation's share of its year, as `by_survey` would.

    A model's ``own`` timing of an index, unless zero, comes before that of the data.
    """
    shape = len(data["catch"]) + (NEXT in data), data["index"].size // len(data["catch"])
    given = by_survey(data, "index_timing") if "index_timing" in data else np.zeros(shape)
    return np.where(np.asarray(own) > 0, own, given)


def problem_with(data: Data) -> str | None:
    """Say what is wrong with the timings or the next year's survey, if anything."""
    index = data["index"]
    if "index_timing" in data and data["index_timing"].shape != index.shape:
        return f"needs index_timing in the shape of the index, {index.shape}."
    for name in NEXT_ARRAYS:
        if name in data and data[name].shape != (count := index.size // len(index),):
            return f"needs {name} to have one value for each of the {count} indices."
    if (by_survey(data) <= 0).any() or np.isinf(by_survey(data)).any():
        return "needs positive indices. Use NaN for a missing year."
    if not ((timings(data) >= 0) & (timings(data) <= 1)).all():
        return "needs an index_timing from 0 to 1 in every year."
    return None
