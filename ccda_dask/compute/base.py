"""The base fits: each model on the observed data, checked and turned into the store's record."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from ccda_dask.compute.model_runs import BaseFit, Caller, Failure, flattened
from ccda_dask.compute.task_queue import KILLED, TaskQueue
from ccda_dask.compute.tasks import fit_base
from ccda_dask.core.arrays import Arrays
from ccda_dask.core.errors import InputError, RunError, check_known, listing, suggestion, warn
from ccda_dask.core.status import Status
from ccda_dask.cube import schema
from ccda_dask.cube.manifest import Drawn, Dropped, Fingerprint, ModelRecord
from ccda_dask.models.fingerprint import digest


@dataclass(frozen=True)
class Base:
    """One model, ready for the bootstrap, with its replicate 0 and a guess at a refit's seconds."""

    caller: Caller
    record: ModelRecord
    drawn: Arrays
    seconds: float
    together: int = 1


def fit_bases(
    queue: TaskQueue,
    callers: Sequence[Caller],
    fingerprints: Sequence[Fingerprint],
    series: Sequence[str],
    droppable: Collection[str] = (),
) -> tuple[list[Base], dict[str, Dropped]]:
    """Fit every model to the observed data, or say which could not be fitted and why.

    A ``droppable`` model that fails is returned apart, if another is left.
    """
    crashed = Failure(Status.CRASHED, "Every worker that was given it died."), 0.0
    outcomes = queue.map(fit_base, [(caller,) for caller in callers])
    outcomes = [crashed if outcome is KILLED else outcome for outcome in outcomes]
    reasons = _failures(callers, [result for result, _ in outcomes])
    dropped = {
        caller.name: Dropped(fingerprint=fingerprint, reason=reasons[caller.name])
        for caller, fingerprint in zip(callers, fingerprints, strict=True)
        if caller.name in reasons and caller.name in droppable and len(reasons) < len(callers)
    }
    kept = [caller.name not in dropped for caller in callers]
    chosen: list[Any] = [list(compress(each, kept)) for each in (callers, fingerprints, outcomes)]
    return prepared_bases(chosen[0], chosen[1], chosen[2], series), dropped


def prepared_bases(
    callers: Sequence[Caller],
    fingerprints: Sequence[Fingerprint],
    outcomes: Sequence[tuple[Any, float]],
    series: Sequence[str],
) -> list[Base]:
    """Check the base fits, each with the seconds that it took, singly and against each other."""
    if reasons := _failures(callers, [result for result, _ in outcomes]):
        lines = [f"The base fit of model {name!r} failed: {why}" for name, why in reasons.items()]
        raise RunError("\n".join([*lines, "No bootstrap was started. Change or remove the model."]))
    bases = [
        _prepared(caller, fingerprint, *outcome, series)
        for caller, fingerprint, outcome in zip(callers, fingerprints, outcomes, strict=True)
    ]
    _check_together([base.record for base in bases], series)
    return bases


def _failures(callers: Sequence[Caller], results: Sequence[BaseFit | Failure]) -> dict[str, str]:
    reasons = {}
    for caller, result in zip(callers, results, strict=True):
        if isinstance(result, Failure) and result.bad_input:
            named = repr(caller.name) in result.message
            raise InputError(
                result.message if named else f"Model {caller.name!r}: {result.message}"
            )
        end = result if isinstance(result, Failure) else result.fit
        if end.status is not Status.CONVERGED:
            reasons[caller.name] = end.status.explained(end.message)
    return reasons


def _prepared(
    caller: Caller, fingerprint: Fingerprint, result: BaseFit, seconds: float, series: Sequence[str]
) -> Base:
    fit, data = result.fit, caller.data
    if not fit.quantities:
        raise InputError(f"Model {caller.name!r} gave no quantities. Return some, such as 'ofl'.")
    for name, values in fit.quantities.items():
        axis = schema.axis_of(name)
        if values.shape not in ((), data.get(axis, np.zeros(())).shape):
            raise InputError(
                f"Model {caller.name!r} gave {name!r} the shape {values.shape}. A quantity is one "
                f"number, or has a value for each entry of the data's `{axis}`."
            )
    for name, values in result.drawn.items():
        if name not in data:
            raise InputError(
                f"Model {caller.name!r} simulates {name!r}, which is not in the observed data. "
                + suggestion(name, data)
            )
        if values.shape != data[name].shape:
            raise InputError(
                f"Model {caller.name!r} simulates {name!r} with shape {values.shape}, but the "
                f"observed one has shape {data[name].shape}. Keep that, with NaN for gaps."
            )
    parameters = flattened(fit.parameters)
    fitted = result.fitted
    counted = sum(
        int(np.isfinite(each).sum()) for each in fitted.values() if each.dtype.kind != "U"
    )
    diagnostics: dict[str, Any] = {
        f"base_{name}": value
        for name in ("nll", "max_gradient", "min_eigenvalue", "message", "effective_parameters")
        if (value := getattr(fit, name)) is not None
    }
    record = ModelRecord(
        name=caller.name,
        fingerprint=fingerprint,
        quantities={name: values.tolist() for name, values in fit.quantities.items()},
        parameters=parameters,
        simulates={
            name: Drawn(shape=values.shape, dtype="str" if values.dtype.kind == "U" else "float64")
            for name, values in result.drawn.items()
        },
        n_parameters=len(parameters) if fit.n_parameters is None else fit.n_parameters,
        n_observations=counted if fit.n_observations is None else fit.n_observations,
        fitted_data=digest(fitted),
        fitted={name: np.asarray(values).tolist() for name, values in result.history.items()},
        standard_errors={
            name: float(error)
            for name, error in fit.standard_errors.items()
            if name in fit.quantities and not fit.quantities[name].shape
        },
        priors=dict(fit.priors),
        **result.statements,
        **diagnostics,
    )
    series = [*series, *record.carried]
    ready = replace(
        caller,
        packed=result.packed,
        keeps={n: v.shape for n, v in fit.quantities.items() if not v.shape or n in series},
        draws={name: values.shape for name, values in result.drawn.items()},
    )
    # The base fit of a batched model is nearly all compilation, and says nothing about a refit.
    return Base(ready, record, result.drawn, 0.0 if caller.batched else seconds, result.together)


def _check_together(records: Sequence[ModelRecord], series: Sequence[str]) -> None:
    forms: dict[str, bool] = {}
    for record in records:
        for name, value in record.quantities.items():
            if forms.setdefault(name, isinstance(value, list)) != isinstance(value, list):
                raise InputError(
                    f"{name!r} is a series in some models and one number in others, such as "
                    f"{record.name!r}. Give the two different names."
                )
    schema.check_quantity_names(forms)
    check_known(series, [name for name in forms if forms[name]], "No model gives a series named")
    redrawn = {name for record in records for name in record.simulates}
    for record in (each for each in records if each.simulates):
        if left := sorted(redrawn - record.simulates.keys()):
            warn(
                "not_redrawn",
                f"Model {record.name!r} does not redraw {listing(left)}, as other models do. Its "
                "replicates all keep the observed values, and so leave out that uncertainty.",
            )
