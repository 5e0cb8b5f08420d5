"""Reading a stock's yearly series out of the data, for the built-in models."""

from typing import Any

import numpy as np

from ccda_dask.errors import InputError, listing
from ccda_dask.models.contract import Array, Data

# With fewer, catchability and the stock's trend fit an index exactly, and its variance is zero.
_FEWEST_OBSERVATIONS = 3


def index_columns(data: Data) -> Any:
    """Return the indices with shape (year, series), whether there is one or several."""
    return data["index"].reshape(len(data["catch"]), -1)


def checked_series(model: str, data: Data) -> tuple[Array, Array]:
    """Return the catch and the index columns, or say why the model cannot use them."""
    for name in ("catch", "index"):
        if name not in data:
            raise InputError(
                f"Model {model!r} needs the data to have {name!r}, but they have {listing(data)}. "
                f"Add that column."
            )
    catch, index = np.asarray(data["catch"], dtype=float), np.asarray(data["index"], dtype=float)
    if catch.ndim != 1 or index.ndim not in (1, 2) or len(index) != len(catch):
        raise InputError(
            f"Model {model!r} needs a catch and a row of indices for each year, but their shapes "
            f"are {catch.shape} and {index.shape}. Use NaN for a year without an index."
        )
    if not (np.isfinite(catch).all() and (catch >= 0).all() and catch.any()):
        raise InputError(
            f"Model {model!r} needs a catch of zero or more in every year, and some above zero."
        )
    index = index.reshape(len(catch), -1)
    if (index <= 0).any() or np.isinf(index).any():
        raise InputError(f"Model {model!r} needs positive indices. Use NaN for a missing year.")
    names = data.get("index_names", range(1, index.shape[1] + 1))
    for name, count in zip(names, np.isfinite(index).sum(axis=0), strict=True):
        if count < _FEWEST_OBSERVATIONS:
            raise InputError(
                f"Index {str(name)!r} has {count} observations, and model {model!r} needs at "
                f"least {_FEWEST_OBSERVATIONS} to estimate its variance. Leave that index out."
            )
    return catch, index


def redrawn_index(data: Data, median: Array, log_sd: Any, rng: np.random.Generator) -> Data:
    """Draw lognormal indices, with the observed shape and the same years missing."""
    observed = data["index"]
    drawn = (median * np.exp(log_sd * rng.standard_normal(median.shape))).reshape(observed.shape)
    return {"index": np.where(np.isnan(observed), np.nan, drawn)}
