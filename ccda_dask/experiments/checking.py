"""A check that users can run on a model of their own, before spending a cluster on it."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.compute.base import prepared_bases
from ccda_dask.compute.model_runs import Caller, Failure
from ccda_dask.core.errors import InputError, listing, warn, whole_number
from ccda_dask.core.rules import Replicate
from ccda_dask.core.status import Status
from ccda_dask.cube.manifest import Fingerprint
from ccda_dask.models.contract import Data, Model, check_data, check_models

_LEAST_SHARE_CONVERGED = 0.2
# A model that simulates what it fits is seldom biased by more than one standard deviation.
_LARGEST_BIAS = 2.0


def check_model(model: Model, data: Data, *, replicates: int = 30, seed: int = 1) -> xr.Dataset:
    """Check a model in this process, and raise `InputError` at the first thing that is wrong.

    It checks the contract, that the model survives being sent to a worker, that a seed gives the
    same data and the same fit again, and that refits to the model's own simulations recover the
    parameters and quantities from which they were simulated.

    Returns
    -------
    xarray.Dataset
        On ``estimate``: the ``truth``, the refits' ``median`` and ``sd``, and the ``bias`` in
        standard deviations. The attribute ``converged`` is the share of refits that did.
    """
    (model,), arrays = check_models([model]), check_data(data)
    replicates, seed = whole_number("replicates", replicates, 10), whole_number("seed", seed, 0)
    caller = Caller.of(model, arrays, seed)
    (base,) = prepared_bases([caller], [Fingerprint()], [(caller.attempt("base"), 0.0)], ())
    caller = replace(base.caller, keeps_parameters=True)

    def refit(replicate: int) -> dict[str, Any]:
        drawn, label = caller.attempt("simulate", replicate), Replicate(seed, model.name, replicate)
        cell = drawn if isinstance(drawn, Failure) else caller.attempt("refit", drawn, label)
        if isinstance(cell, Failure):
            raise InputError(
                f"Model {model.name!r} raised in replicate {replicate}: {cell.message}"
            )
        return cell

    cells = [refit(replicate) for replicate in range(replicates)]
    names = list(caller.keeps)
    first, again = ([cell.get(name, np.nan) for name in names] for cell in (cells[0], refit(0)))
    if not np.allclose(first, again, rtol=1e-8, atol=0, equal_nan=True):
        raise InputError(
            f"Model {model.name!r} gave two different fits to the same data. Seed any random "
            "starts, and keep no state from one fit to the next."
        )
    good = [cell for cell in cells if cell["status"] == Status.CONVERGED]
    if len(good) < _LEAST_SHARE_CONVERGED * replicates:
        failed = next(cell for cell in cells if cell["status"] != Status.CONVERGED)
        raise InputError(
            f"Only {len(good)} of {replicates} refits of model {model.name!r} to its own "
            f"simulations converged. In one, "
            f"{Status(failed['status']).explained(failed['message'])}"
        )
    if len(good) < 0.7 * replicates:
        warn(
            "few_usable",
            f"Only {len(good)} of {replicates} refits of model {model.name!r} converged, so a "
            f"run will have few usable replicates.",
        )
    truth = {**base.record.parameters, **{name: base.record.quantities[name] for name in names}}
    values = np.array(
        [[(cell["parameters"] | cell).get(name, np.nan) for name in truth] for cell in good]
    )
    return _recovery(model.name, truth, values, len(good) / replicates)


def _recovery(model: str, truth: dict[str, Any], values: Any, converged: float) -> xr.Dataset:
    names, true = np.array(list(truth)), np.array(list(truth.values()))
    median, sd = np.median(values, axis=0), values.std(axis=0, ddof=1)
    rounding = 1e-6 * np.abs(true) + 1e-300
    if (sd <= rounding).all():
        raise InputError(
            f"Model {model!r} gives the same estimates for every data set. Have fit use the `data` "
            "that it is given, and the arrays that simulate redraws."
        )
    bias = (median - true) / np.maximum(sd, rounding)
    if (wrong := np.abs(bias) > _LARGEST_BIAS).any():
        worst = np.nanargmax(np.abs(bias))
        raise InputError(
            f"Model {model!r} does not recover {listing(names[wrong])} from its own simulations: "
            f"{names[worst]} was {true[worst]:.4g}, and refits give {median[worst]:.4g} with a "
            f"standard deviation of {sd[worst]:.2g}. Check that simulate and fit describe one "
            f"model."
        )
    variables = {"truth": true, "median": median, "sd": sd, "bias": bias}
    return xr.Dataset(
        {name: ("estimate", each) for name, each in variables.items()},
        {"estimate": names},
        {"model": model, "converged": converged},
    )
