"""The probability that each model is the true one (step 2g)."""

from typing import Any

import dask
import numpy as np
import xarray as xr

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing
from ccda_dask.core.probabilities import checked_probabilities


def model_probabilities(base: xr.Dataset, names: list[str], p: Any) -> Any:
    """Return the pivots' probabilities, as a delayed value if they need something that is lazy."""
    needed = base if p is None or isinstance(p, str) else None
    if dask.is_dask_collection(needed) or dask.is_dask_collection(p):
        return dask.delayed(_resolved, pure=False)(needed, names, p)
    return _resolved(base, names, p)


def _resolved(base: xr.Dataset, names: list[str], p: Any) -> Array:
    if p is None and "p" in base and not np.isnan(base["p"].values).any():
        stated = base["p"].values
        if not stated.sum() > 0:
            raise InputError(f"The study gives {listing(names)} no probability at all. Pass p.")
        return stated / stated.sum()  # They sum to less than 1 after some models are selected.
    if p is None or (isinstance(p, str) and p == "equal"):
        return np.full(len(names), 1 / len(names))
    if isinstance(p, str):
        criterion = information_criterion(base, names, p.upper())
        support = np.exp((criterion.min() - criterion) / 2)
        return support / support.sum()
    return checked_probabilities(p, names)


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
    return 2 * base["base_nll"].values + price * base["n_parameters"].values
