"""`evaluate`: a simulation test of the weighting methods against a known truth."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.analysis.loss import deviation
from ccda_dask.analysis.options import Options
from ccda_dask.compute.request import checked_replicates
from ccda_dask.compute.runner import run
from ccda_dask.core.errors import InputError, RunError, listing, suggestion, warn, whole_number
from ccda_dask.core.probabilities import checked_probabilities, is_grouped
from ccda_dask.core.status import Status
from ccda_dask.experiments.whole_method import METHODS, WholeMethod, answer_names
from ccda_dask.models.contract import Data, Model, check_models

_ABOVE = {f"above_{n}": (n, "lower" if n == 5 else f"p{n}") for n in (5, 25, 45, 50)}
MEASURES = {
    "bias": "mean relative error of the OFL",
    "rmse": "root mean square relative error of the OFL",
    "loss": "mean loss of the ABC at ra, in units of the true OFL",
    "coverage": "share of 90% intervals that hold the true OFL",
    "overfishing": "share of ABCs above the true OFL",
    **{name: f"share of {n}th percentiles above the true OFL" for name, (n, _) in _ABOVE.items()},
    "mse_gap": "mean square relative error, less CCDA's on the same data sets",
    "loss_gap": "loss, less CCDA's on the same data sets",
}


def evaluate(
    models: Iterable[Model],
    data: Data,
    store: str | os.PathLike[str],
    trials: int = 200,
    replicates: int = 100,
    *,
    truths: Iterable[Model] | None = None,
    quantity: str = "ofl",
    ra: float | Sequence[float] = 2,
    p: Any = None,
    sigma: float = 0.5,
    p_star: float = 0.45,
    model_error: float = 0.0,
    **options: Any,
) -> xr.Dataset:
    """Draw data sets from known truths, and score each method's advice on them.

    The methods are CCDA, CCDA with AIC probabilities, CCMA, equal weights, AIC weights, the best
    model by AIC, the P* rule, and CCDA with the ABC and the ``model_error`` of `advise`. Running
    again into the same store resumes, or adds trials.
    ``options``, such as ``redraw``, are passed to `run`.

    Parameters
    ----------
    trials
        The number of data sets, shared evenly among the truths and rounded up.
    replicates
        The size of the bootstrap within each trial.
    truths
        Models whose fits to ``data`` are taken as true; by default ``models``. They count equally,
        and need not be in the ensemble.
    ra
        Of the ABC. The same fits serve a list, and the measures of the ABC are then on ``ra`` too.
    p
        The probabilities that CCDA and CCMA use, as in `decide`.
    sigma, p_star
        For the P* rule.

    Returns
    -------
    xarray.Dataset
        On ``approach``: ``bias``, ``rmse``, ``loss``, ``coverage``, ``overfishing``; ``above_5``,
        ``above_25``, ``above_45`` and ``above_50``, for percentiles; and the paired differences
        from CCDA ``mse_gap`` and ``loss_gap``. Each has a Monte Carlo error, as in
        ``bias_se``, and a value for each truth, as in ``truth_bias``.
    """
    stated = getattr(models, "p", None)
    p = stated if p is None else p
    members = check_models(models)
    known = members if truths is None else check_models(truths)
    names = [model.name for model in members]
    # Refuse these before any trial is run.
    ras = Options(ra=ra, p=p, p_star=p_star, sigma=sigma, model_error=model_error).ra
    if p is not None and not isinstance(p, str) and not is_grouped(p):
        p = dict(zip(names, checked_probabilities(p, names).tolist(), strict=True))
    if min(ras) <= 0:
        raise InputError(f"The ABC needs each ra above 0, such as 2, but it is {ra!r}.")
    method = WholeMethod(
        tuple(members),
        quantity,
        checked_replicates(whole_number("replicates", replicates, 2), len(members)),
        ras[0],
        p,
        float(sigma),
        p_star,
        stated if isinstance(p, str) and p.lower() == "updated" else None,
        model_error=float(model_error),
        further_ra=tuple(ras[1:]),
    )
    each = max(-(-whole_number("trials", trials, 2) // len(known)), 2)
    cube = run(known, data, store, each, jobs=[method], **options)
    found = scores(cube.compute(scheduler="threads").isel(candidate=0), quantity, ras, len(members))
    found = found if np.ndim(ra) else found.isel(ra=0, drop=True)
    settings = {
        "quantity": quantity,
        "ra": ras if np.ndim(ra) else ra,
        "sigma": sigma,
        "p_star": p_star,
    }
    settings |= {"redraw": cube.attrs["redraw"], "replicates": replicates}
    return found.assign_attrs(settings, trials_run=cube.encoding.get("fits_run", 0))


def scores(cube: xr.Dataset, quantity: str, ras: Sequence[float], models: int) -> xr.Dataset:
    """Reduce the trials, on (pivot, replicate). Each truth is a stratum of equal weight."""
    truth = cube.get(f"base_{quantity}", np.nan * cube["base_nll"])
    if (bad := truth["pivot"].values[~(truth.values > 0)]).size:
        given = [str(name)[5:] for name in cube if str(name).startswith("base_")]
        raise InputError(
            f"The truths {listing(bad)} give no {quantity!r} above 0. {suggestion(quantity, given)}"
        )
    usable = cube["status"] == Status.CONVERGED
    count = usable.sum("replicate")
    if (few := count["pivot"].values[count.values < 2]).size:
        raise RunError(
            f"Fewer than two trials of {listing(few)} gave advice. `ccda status` on the store "
            "says why."
        )
    if failed := int((~usable).sum()):
        warn(
            "failed_trials",
            f"{failed} of the {usable.size} trials gave no advice, and are left out for all "
            f"methods.",
        )
    if short := int((usable & (cube["models_kept"] < models)).sum()):
        warn(
            "failed_trials",
            f"In {short} trials a base fit failed, and every method went without that model.",
        )
    methods = {key: label for key, label in METHODS.items() if f"{key}_ofl" in cube}
    if "aic" not in methods:
        warn(
            "aic", "The models' AICs cannot be compared, so the P* rule starts from equal weights."
        )
    labels = xr.DataArray(list(methods.values()), dims="approach", name="approach")
    absent = np.nan * usable  # A store of format 1 has no percentiles but the interval's ends.
    answers = {
        name: xr.concat([cube.get(f"{key}_{name}", absent) for key in methods], labels) / truth
        for name in answer_names(len(ras))
    }
    ofl, lower, upper = (answers[name] for name in ("ofl", "lower", "upper"))
    abcs, by_ra = [answers[n] for n in answers if n.startswith("abc")], xr.Variable("ra", ras)
    trials = xr.Dataset({"bias": ofl - 1, "rmse": (ofl - 1) ** 2})
    losses: Any = [deviation(abc, 1.0, ra) ** 2 for abc, ra in zip(abcs, ras, strict=True)]
    trials["loss"], trials["coverage"] = xr.concat(losses, by_ra), (lower <= 1) & (upper >= 1)
    trials["overfishing"] = xr.concat(abcs, by_ra) > 1
    for name, (_, level) in _ABOVE.items():
        trials[name] = (answers[level] > 1).where(answers[level].notnull())
    for gap, name in ("mse_gap", "rmse"), ("loss_gap", "loss"):
        trials[gap] = trials[name] - trials[name].sel(approach="CCDA", drop=True)
    trials = trials.where(usable)
    by_truth = trials.mean("replicate")
    mean = by_truth.mean("pivot")
    error = ((trials.var("replicate", ddof=1) / count).sum("pivot")) ** 0.5 / count.size
    by_truth["rmse"], mean["rmse"] = by_truth["rmse"] ** 0.5, mean["rmse"] ** 0.5
    error["rmse"] = error["rmse"] / (2 * mean["rmse"])
    found = xr.Dataset({"trials": count, "true_value": truth})
    for name, meaning in MEASURES.items():
        found[name] = mean[name].assign_attrs(long_name=meaning)
        found[f"{name}_se"], found[f"truth_{name}"] = error[name], by_truth[name]
    return found.reset_coords(drop=True).rename(pivot="truth")
