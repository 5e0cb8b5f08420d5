"""The production models in a cube, whose stocks can be stepped forward with no model code."""

import json

import numpy as np
import xarray as xr

from ccda_dask.core.arrays import Array
from ccda_dask.population.production import Production, max_abc_share

PROJECTED = ("r", "k", "n", "umsy", "sdb", "biomass")
"""The quantities that a step reads."""

_DISCRETE = ("Schaefer", "Fox", "PellaTomlinson")


def steps_of(cube: xr.Dataset) -> dict[str, int]:
    """Return the steps in a year of each model that can be projected, or 0 if it is discrete."""
    models, steps, dynamics = (
        json.loads(cube.attrs.get(key, "{}")) for key in ("model_fingerprints", "steps", "dynamics")
    )
    # A store of release 0.2.0 does not record its models' dynamics.
    return {
        name: steps.get(name, 0)
        for name, model in models.items()
        if dynamics.get(name)
        or steps.get(name)
        or (not model["code"] and model["type"] in _DISCRETE)
    }


def without_dynamics(cube: xr.Dataset) -> list[str]:
    """Name the candidates that cannot be projected."""
    steps = steps_of(cube)
    return [name for name in cube["candidate"].values.tolist() if name not in steps]


def missing_quantities(cube: xr.Dataset, prefix: str = "") -> list[str]:
    """Name what a step reads and the cube lacks: of the refits, or of the ``base_`` fits."""
    steps = steps_of(cube)
    is_continuous = [steps.get(name, 0) > 0 for name in cube["candidate"].values]
    needed = [
        "biomass",
        "k",
        "r",
        *["n"] * any(is_continuous),
        *["umsy"] * (not all(is_continuous)),
    ]
    return [prefix + name for name in needed if prefix + name not in cube]


def stocks_of(cube: xr.Dataset, prefix: str = "") -> tuple[xr.DataArray, ...]:
    """Return the steps, biomass, r, k, shape and process error of the refits or ``base_`` fits."""
    known, dim = steps_of(cube), "pivot" if prefix else "candidate"
    steps = xr.DataArray([known[name] for name in cube[dim].values], dims=dim)
    biomass, r, k = (cube[prefix + name] for name in ("biomass", "r", "k"))
    shape = xr.where(steps > 0, cube.get(f"{prefix}n", 1.0), r / cube.get(f"{prefix}umsy", 1.0))
    return steps, biomass, r, k, shape, xr.where(steps > 0, cube.get(f"{prefix}sdb", 0.0), 0.0)


@np.errstate(all="ignore")
def _max_abc(*arrays: Array) -> Array:
    steps, biomass, r, k, n, sdb = np.broadcast_arrays(*arrays)
    catches = np.full(steps.shape, np.nan)
    for count in np.unique(steps).tolist():
        mine = (steps == count) & np.isfinite(biomass)
        stock = Production(r[mine], k[mine], n[mine], sdb[mine], np.zeros((mine.sum(), count)))
        f = stock.fmsy * max_abc_share(biomass[mine] / stock.bmsy)
        catches[mine] = stock.fished_at(f, biomass[mine])[0]
    return catches


def with_max_abc(cube: xr.Dataset) -> xr.Dataset:
    """Add the ``max_abc`` of production models whose store is from before they gave one."""
    is_whole = "max_abc" in cube and not np.any(np.isnan(cube.get("base_max_abc", 0.0)))
    if is_whole or without_dynamics(cube):
        return cube
    return cube.assign(
        {
            f"{prefix}max_abc": xr.apply_ufunc(
                _max_abc, *stocks_of(cube, prefix), dask="parallelized", output_dtypes=[float]
            ).transpose(*cube[f"{prefix}biomass"].dims)
            for prefix in ("", "base_")
            if not missing_quantities(cube, prefix)
        }
    )
