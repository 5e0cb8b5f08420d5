"""Martell and Stewart's experiment: four forms of selectivity against three true states."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.compute.cluster import LazyClient
from ccda_dask.compute.runner import run, run_tasks
from ccda_dask.core.errors import RunError, warn
from ccda_dask.core.rules import Rules, fitting_under, in_force
from ccda_dask.core.seeds import generator
from ccda_dask.experiments.papers.true_states import STATES, TrueState
from ccda_dask.experiments.reruns import estimates_of, peeled
from ccda_dask.experiments.retrospective import retrospective_statistics
from ccda_dask.fitting.solvers.large import Lane, whitening
from ccda_dask.fitting.solvers.posterior import Deviance, deviance_criterion
from ccda_dask.models.bases.built_in import BuiltIn
from ccda_dask.models.contract import Data, Fit, built_in
from ccda_dask.models.engine.programs import bind

POSTERIOR_DRAWS = 400
REFERENCE_POINTS = ("fmsy", "msy", "bmsy", "b0")
RESIDUALS = ("recruitment", "index", "fishery_composition", "survey_composition")


def _shortened(fit: Fit, model: BuiltIn, data: Data) -> Fit:
    """Return a start for a peel: a longer fit, without the rows of parameters that it has lost."""
    parameters, kept = {}, []
    for name, declared in model.parameters(data).items():
        values, rows = np.asarray(fit.parameters[name]), tuple(map(slice, np.shape(declared.start)))
        parameters[name] = values[rows]
        kept.append(np.arange(values.size) < parameters[name].size)
    chosen = np.concatenate(kept)
    return Fit({}, parameters, hessian=np.asarray(fit.hessian)[chosen][:, chosen])


@built_in
@dataclass(frozen=True)
class WithPeels:
    """The job of one trial: an assessment and its retrospective peels."""

    model: BuiltIn
    peels: int

    @property
    def name(self) -> str:
        """The model's name."""
        return self.model.name

    def __call__(self, data: Data, start: Fit | None = None) -> Fit:
        """Fit each peel from the base fit's, or else from the one before; afresh if that fails."""
        fits: list[Fit] = []
        rules = in_force()[0]._replace(tries_remedies=False)
        for peel in range(self.peels + 1):
            model, short = peeled(self.model, data, peel)
            near = start and start.parameters["peels"][peel]
            if near is None and fits:
                near = _shortened(fits[-1], model, short)
            with fitting_under(rules):
                fit = model.fit(short, near)
                fits.append(fit if fit.converged or near is None else model.fit(short))
            if not fits[-1].converged:
                return Fit({}, status=fits[-1].status, message=f"Peel {peel}. {fits[-1].message}")
        full, *others = (estimates_of(fit)["biomass"] for fit in fits)
        errors = np.array([series[-1] / full[len(series) - 1] - 1 for series in others])
        statistics, first = retrospective_statistics(errors), fits[0]
        kept = (*REFERENCE_POINTS, *(f"rmse_{name}" for name in RESIDUALS))
        quantities = {name: first.quantities[name] for name in kept}
        quantities |= {name: statistics[name] for name in ("mu1", "mu2", "omega")}
        return Fit(quantities, {"peels": fits}, first.nll, n_parameters=first.n_parameters)


def first_trial_dic(model: BuiltIn, truth: TrueState, data: Data, seed: int) -> Deviance:
    """Return DIC on a true state's first trial, as the paper does on a single realisation."""
    rng = generator(seed, truth.name, 0)
    data = {**data, **truth.simulate(truth(data), data, rng)}
    with fitting_under(Rules("observations", tries_remedies=False)):
        fit, bound = model.fit(data), bind(model.specify(data))
    if not fit.converged or fit.hessian is None:
        return Deviance(np.nan, np.nan)
    mode, free = bound.layout.pack(fit.parameters), bound.layout.free
    lane = Lane(bound.program, mode, free, bound.lanes(1))
    return deviance_criterion(lane, mode[free], whitening(fit.hessian, free), POSTERIOR_DRAWS, rng)


def selectivity_experiment(
    models: Sequence[BuiltIn],
    data: Data,
    store: str | os.PathLike[str],
    trials: int,
    cluster: LazyClient,
    peels: int = 4,
    **options: Any,
) -> xr.Dataset:
    """Run the trials into a store, and return the paper's Tables 4 to 6 and Figure 4.

    The true states are the pivots, the models the candidates, and the trials the replicates.
    ``options`` are passed to `run`.
    """
    truths: list[Any] = [TrueState(name) for name in STATES]
    trial = [WithPeels(model, peels) for model in models]
    options["redraw"] = "observations"  # No trial has a bootstrap of its own.
    cube = run(truths, data, store, trials, client=cluster, jobs=trial, **options)
    cube = cube.compute(scheduler="threads")
    tasks = [(model, truth, data, cube.attrs["seed"]) for model in models for truth in truths]
    dics = run_tasks("Posteriors", first_trial_dic, tasks, cluster, options.get("progress", True))
    deviances = np.reshape(dics, (len(models), len(truths), 2))
    tables = summarise(cube, deviances.swapaxes(0, 1))
    return tables.assign_attrs(fits_run=cube.encoding.get("fits_run", 0))


def summarise(cube: xr.Dataset, deviances: Any) -> xr.Dataset:
    """Reduce the trials, leaving out those in which any model failed, and rank the models."""
    usable = (cube["status"] == 1).all("candidate")
    if (failed := cube["pivot"].values[~usable.any("replicate").values]).size:
        raise RunError(
            f"Every trial of {failed[0]!r} has a failed fit. `ccda status` on its store says why."
        )
    fits, pair = cube.where(usable), ("pivot", "candidate")
    tables = xr.Dataset(
        {"trials": usable.sum("replicate"), "dic": (pair, deviances[..., 0])},
        {"candidate": cube["candidate"]},
    )
    tables["delta_dic"] = tables["dic"] - tables["dic"].min("candidate")
    tables["effective_parameters"] = pair, deviances[..., 1]
    for name in (*(f"rmse_{kind}" for kind in RESIDUALS), "mu1", "mu2", "omega"):
        tables[name] = fits[name].mean("replicate")
    tables["mad"] = abs(fits["mu2"] - tables["mu2"]).mean("replicate")
    for name in REFERENCE_POINTS:
        tables[f"bias_{name}"] = (fits[name] / cube[f"base_{name}"]).median("replicate") - 1
    criteria: dict[str, Any] = {
        "DIC": tables["dic"],
        "retrospective": tables["omega"],
        "FMSY": abs(np.log1p(tables["bias_fmsy"])),
        "MSY": abs(np.log1p(tables["bias_msy"])),
        "RMSE": tables["rmse_fishery_composition"],
    }
    if tables["dic"].isnull().any():
        warn(
            "failed_trials",
            "A model failed on a first trial, so it has no DIC, and is ranked last by it.",
        )
    orders = (score.transpose(*pair).values.argsort(axis=1) for score in criteria.values())
    ranks = [order.argsort(axis=1) + 1 for order in orders]
    tables = tables.assign(rank=(("criterion", *pair), ranks))
    tables = tables.assign_coords(criterion=list(criteria))
    return tables.transpose(..., *pair).rename(pivot="truth", candidate="model")
