"""What the store keeps of a base fit's yearly course, for figures and the checks of fit."""

from typing import Any

import numpy as np

from ccda_dask.core.arrays import Arrays
from ccda_dask.core.errors import InputError
from ccda_dask.models.contract import Fit, is_built_in


def history_of(model: Any, fit: Fit, data: Arrays) -> Arrays:
    """Return all of a built-in stock model's course, or another model's predicted indices."""
    if is_built_in(model) and hasattr(model, "fit") and hasattr(model, "history"):
        course = model.history(fit, data)
    elif "index" in data and callable(getattr(model, "predicted_index", None)):
        course = _predictions(model, fit, data)
    else:
        return {}
    if hasattr(model, "_expected_index"):
        years, (expected, log_sd) = len(data["index"]), model._expected_index(fit, data)
        course["expected"], course["log_sd"] = expected[:years], log_sd[:years]
        if len(expected) > years:
            course["next_predicted"] = model._predicted(fit, data)[years]
            course["next_expected"], course["next_log_sd"] = expected[years], log_sd[years]
    return course


def _predictions(model: Any, fit: Fit, data: Arrays) -> Arrays:
    given, years = model.predicted_index(fit, data), len(data["index"])
    if given is None:
        return {}
    predicted, shape = np.asarray(given, dtype=float), data["index"].reshape(years, -1).shape
    if predicted.shape not in (shape, data["index"].shape) or (predicted <= 0).any():
        raise InputError(
            f"Model {model.name!r} must return from predicted_index positive values in the shape "
            f"of the index, {data['index'].shape}, with NaN where it has none. They have the shape "
            f"{predicted.shape}, and the least is {np.nanmin(predicted, initial=np.inf):g}."
        )
    return {"predicted": predicted.reshape(shape)}


def steps_of(model: Any) -> int:
    """Return the steps in a year of a built-in model with states, or else zero."""
    return getattr(model, "steps", 0) if is_built_in(model) else 0


def remarks_of(model: Any, fit: Fit) -> dict[str, Any]:
    """Return the year and the basis of each quantity, for a model whose user chooses them."""
    return model._remarks(fit) if hasattr(model, "_remarks") else {}
