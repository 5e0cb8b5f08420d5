"""What the store keeps of a base fit besides its estimates, for figures, checks and forecasts."""

import json
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ccda_dask.compute.own_steps import check_step, has_step
from ccda_dask.core.arrays import Arrays
from ccda_dask.core.errors import InputError, listing
from ccda_dask.cube.dynamics import OWN
from ccda_dask.cube.schema import FITTED, axis_of
from ccda_dask.models.bases.built_in import BuiltIn, Constrained
from ccda_dask.models.bases.likelihood import LikelihoodModel
from ccda_dask.models.contract import Fit, built_in, promise_of
from ccda_dask.population.families import NAMES, family


def history_of(model: Any, fit: Fit, data: Arrays) -> Arrays:
    """Return all of a self-contained model's course, or another model's predicted indices."""
    if promise_of(model) and hasattr(model, "fit") and hasattr(model, "history"):
        course = model.history(fit, data)
        if not isinstance(course, dict) or course.keys() - FITTED.keys():
            raise InputError(
                f"Model {model.name!r} is self-contained, so its history(fit, data) is stored. "
                f"Return a dict of some of {listing(FITTED)}, or rename that method."
            )
    elif "index" in data and callable(getattr(model, "predicted_index", None)):
        course = _predictions(model, fit, data)
    else:
        return {}
    if isinstance(model, BuiltIn):
        years, (expected, log_sd) = len(data["index"]), model.index_expectations(fit, data)
        course["expected"], course["log_sd"] = expected[:years], log_sd[:years]
        if len(expected) > years:
            course["next_predicted"] = model.index_medians(fit, data)[years]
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


def settings_of(model: Any) -> dict[str, Any]:
    """Return the arguments that make a built-in model of a stock again, or nothing for another."""
    if not (isinstance(model, Constrained) and promise_of(model) is built_in):
        return {}
    values = asdict(model)
    arguments = {key.name: values[key.name] for key in fields(model) if key.init}
    return json.loads(json.dumps(arguments, default=lambda value: np.asarray(value).tolist()))


def statements_of(model: Any, fit: Fit, data: Arrays) -> dict[str, Any]:
    """Return what a model says of itself, as fields of its record.

    The remarks give the year and the basis of each quantity, where the model's user chooses them.
    """
    remarks = model.quantity_remarks(fit) if hasattr(model, "quantity_remarks") else {}
    stated = model.specify(data) if isinstance(model, LikelihoodModel) else None
    if stated and stated.remarks:
        remarks = {"is_likelihood": True, **stated.remarks(fit), **remarks}
    for name, axes in stated.axes.items() if stated else ():
        if not name.startswith("_") and axes not in ((), (axis_of(name),)):
            raise InputError(
                f"Model {model.name!r} gives {name!r} the axes {axes}. A store keeps quantities by "
                "year, and by age if their names end in _at_age. Or begin its name with _."
            )
    by_age = [name for name in fit.quantities if axis_of(name) == "age" and name[0] != "_"]
    if has_step(model):
        check_step(model, list(fit.quantities))
        return {"remarks": remarks, "dynamics": OWN, "carried": by_age}
    if stated is None or not stated.dynamics:
        return {"remarks": remarks}
    steps = stated.states.steps if stated.states else 0
    dynamics = family(stated.dynamics, steps, data.get("age", ()))
    if dynamics is None or set(dynamics.reads) - fit.quantities.keys():
        needs = f"the quantities {listing(sorted(dynamics.reads))}" if dynamics else ""
        raise InputError(
            f"Model {model.name!r} states the dynamics {stated.dynamics!r}, which needs "
            f"{needs or f'to be one of {listing(NAMES)}, and for those by age the data on `age`'}."
        )
    carried = [name for name in by_age if name in dynamics.reads]
    return {"remarks": remarks, "dynamics": stated.dynamics, "steps": steps, "carried": carried}
