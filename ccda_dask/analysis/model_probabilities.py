"""The probability that each model is the true one (step 2g)."""

import json
from contextlib import suppress
from typing import Any

import dask
import numpy as np
import xarray as xr

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing
from ccda_dask.core.probabilities import checked_groups, checked_probabilities, is_grouped


def model_probabilities(base: xr.Dataset, names: list[str], p: Any) -> Any:
    """Return the pivots' probabilities, as a delayed value if they need something that is lazy."""
    needed = base if p is None or isinstance(p, str) or is_grouped(p) else None
    if dask.is_dask_collection(needed) or dask.is_dask_collection(p):
        return dask.delayed(_resolved, pure=False)(needed, names, p)
    return _resolved(base, names, p)


def _stated(base: xr.Dataset, names: list[str]) -> Array:
    """Return the study's probabilities, or equal ones if it has none."""
    if "p" not in base or np.isnan(base["p"].values).any():
        return np.ones(len(names))
    if not base["p"].values.sum() > 0:
        raise InputError(f"The study gives {listing(names)} no probability at all. Pass p.")
    return base["p"].values


def _resolved(base: xr.Dataset, names: list[str], p: Any) -> Array:
    if is_grouped(p):
        chances = np.zeros(len(names))
        for share, mask in checked_groups(p, names):
            members = np.array(names)[mask].tolist()
            within = _resolved(base.isel(pivot=mask), members, "aic") if len(members) > 1 else 1
            chances[mask] = share * within
        return chances
    if not isinstance(p, str | None):
        return checked_probabilities(p, names)
    support = _stated(base, names) if p in (None, "updated") else np.ones(len(names))
    if p in ("aic", "bic", "updated"):
        criterion = information_criterion(base, names, "BIC" if p == "bic" else "AIC")
        criterion = np.where(support > 0, criterion, np.inf)
        support = support * np.exp((criterion.min() - criterion) / 2)
    return support / support.sum()


def keeps_penalties(cube: xr.Dataset) -> bool:
    """Say whether a store of format 1 has built-in models with priors or penalties.

    Its refits all kept the same ones, and its AIC takes no account of them.
    """
    models = json.loads(cube.attrs.get("model_fingerprints", "{}")).values()
    return cube.attrs.get("ccda_format_version") == 1 and any(
        "priors" in each["settings"] or each["type"] == "CatchAtAge" for each in models
    )


def aic_differences(cube: xr.Dataset) -> Array:
    """Return each base fit's AIC less the lowest, or NaN where they cannot be compared."""
    with suppress(InputError):
        if not keeps_penalties(cube):
            criterion = information_criterion(cube, cube["pivot"].values.tolist(), "AIC")
            return criterion - criterion.min()
    return np.full(cube.sizes["pivot"], np.nan)


def parameter_counts(base: xr.Dataset) -> Array:
    """Return the effective number of parameters where there are penalties, else the number."""
    counts = np.broadcast_to(base.get("n_parameters", 0), base.sizes["pivot"])
    effective = np.asarray(base.get("base_effective_parameters", np.nan))
    return np.where(np.isnan(effective), counts, effective)


def information_criterion(base: xr.Dataset, names: list[str], kind: str) -> Array:
    """Return the base fits' AIC or BIC, or say why they cannot be compared."""
    remedy = "Give the probabilities yourself, or use p = 'equal'."
    needs = {"base_nll": "nll", "n_parameters": "parameters or n_parameters"}
    needs |= {"n_observations": "n_observations"} if kind == "BIC" else {}
    for variable, field in needs.items():
        values = base[variable].values if variable in base else np.full(len(names), np.nan)
        unknown = ~np.isfinite(values) if variable == "base_nll" else ~(values > 0)
        if unknown.any():
            raise InputError(
                f"{kind} needs each base fit's {field}, which is not known for "
                f"{listing(np.array(names)[unknown])}. {remedy}"
            )
    known = [base[name].values for name in ("fitted_data", "n_observations") if name in base]
    groups: dict[tuple[Any, ...], list[str]] = {}
    for name, *fitted in zip(names, *known, strict=True):
        groups.setdefault(tuple(fitted), []).append(name)
    if len(groups) > 1:
        raise InputError(
            f"{kind} compares only models that were fitted to the same data, but these groups were "
            f"fitted to different data: {'; '.join(map(listing, groups.values()))}. {remedy}"
        )
    price = 2 if kind == "AIC" else np.log(base["n_observations"].values)
    return 2 * base["base_nll"].values + price * parameter_counts(base)
