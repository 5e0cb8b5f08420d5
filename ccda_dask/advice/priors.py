"""The base fits' priors, and how far the estimate depends on each."""

import json
from typing import Any

import numpy as np
import xarray as xr


def priors_of(cube: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Return each lognormal prior's record, by its name and then by model."""
    stored = json.loads(cube.attrs.get("priors", "{}"))
    found: dict[str, dict[str, Any]] = {}
    for model in cube["pivot"].values.tolist():
        for name, record in stored.get(model, {}).items():
            found.setdefault(name, {})[model] = record
    return found


def prior_rows(cube: xr.Dataset) -> list[tuple[str, str, float, float]]:
    """Return a name, its models, a median and a log-sd for each different prior."""
    rows = []
    for name, records in priors_of(cube).items():
        sharing: dict[tuple[float, float], list[str]] = {}
        for model, record in records.items():
            sharing.setdefault((record["median"], record["log_sd"]), []).append(model)
        for prior, models in sharing.items():
            users = "all" if len(models) == cube.sizes["pivot"] else ", ".join(models)
            rows.append((name, users, *prior))
    return rows


def prior_changes(cube: xr.Dataset, quantity: str, p: Any) -> dict[str, tuple[float, float]]:
    """Return for each prior the factor on its median that moves the mean base estimate most.

    With it comes that relative change. A model that failed under the other prior counts as unmoved.
    """
    changes = {}
    for name, records in priors_of(cube).items():
        base = cube[f"base_{quantity}"].values
        moved = (records.get(model, {}).get("moved", {}) for model in cube["pivot"].values)
        pairs = [quantities.get(quantity, [np.nan] * 2) for quantities in moved]
        with np.errstate(all="ignore"):
            change = p @ np.nan_to_num(np.array(pairs, dtype=float) - base[:, None]) / abs(p @ base)
        side, factor = int(abs(change).argmax()), max(each["factor"] for each in records.values())
        changes[name] = factor ** (2 * side - 1), float(change[side])
    return changes
