"""The decision table: what each catch level costs if each model is the true one."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ccda_dask.analysis.loss import deviation, loss_scale
from ccda_dask.analysis.selection import is_ofl
from ccda_dask.analysis.tables import with_ra
from ccda_dask.core.errors import InputError


def decision_table(result: xr.Dataset, catches: Mapping[str, float] | None = None) -> xr.Dataset:
    """Return the loss of each catch against each pivot's target, for a result of any analysis.

    ``catches`` are by name. By default they are the advice, and 80% and 120% of its largest.

    Returns
    -------
    xarray.Dataset
        ``catch`` on ``level``; ``loss`` on (ra, pivot, level), in the units of ``risk``;
        ``expected_loss``, its mean under ``p``; and ``excess``, the share above the target.
    """
    result = with_ra(result).compute()
    levels = _usual_levels(result) if catches is None else dict(catches)
    catch = xr.DataArray(np.array(list(levels.values()), float), {"level": list(levels)})
    ras = result["ra"].values
    if not catch.size or not np.isfinite(catch).all() or (ras.any() and (catch <= 0).any()):
        raise InputError(f"Give catches above 0 by name, as in {{'low': 80}}, not {catches!r}.")
    targets = result["pivot_optimum"].transpose("ra", "pivot")
    losses = [
        loss_scale(target, ra) * deviation(catch.values, target, ra) ** 2
        for ra, target in zip(ras, targets.values[..., None], strict=True)
    ]
    excess = (catch - targets) / abs(targets)
    found = xr.Dataset({"catch": catch, "target": targets, "excess": excess})
    found["loss"] = ("ra", "pivot", "level"), losses
    found["expected_loss"] = (found["loss"] * result["p"]).sum("pivot")
    return found.transpose("ra", "pivot", "level")


def _usual_levels(result: xr.Dataset) -> dict[str, float]:
    levels = {f"ra = {ra:g}": result["optimum"].sel(ra=ra).item() for ra in result["ra"].values}
    if "abc" in result and is_ofl(result.attrs["quantity"]):
        abcs = result["abc"].dropna("ra")
        levels = {f"ABC, ra = {ra:g}": abcs.sel(ra=ra).item() for ra in abcs["ra"].values}
        levels |= {"OFL": result["ofl"].item(), "P* rule": result["sigma_abc"].item()}
    levels = {name: value for name, value in levels.items() if np.isfinite(value)}
    top = max(levels, key=levels.__getitem__)
    levels |= {f"{share:.0%} of {top}": share * levels[top] for share in (0.8, 1.2)}
    return dict(sorted(levels.items(), key=lambda pair: pair[1]))
