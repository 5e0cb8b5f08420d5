"""What constant catches would do, and the ICES rule, from the cube's production-model fits."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.limits import Limits
from ccda_dask.analysis.mixture import Mixture
from ccda_dask.analysis.options import options_behind
from ccda_dask.analysis.selection import is_ofl
from ccda_dask.analysis.tables import with_ra
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing, whole_number
from ccda_dask.core.seeds import generator
from ccda_dask.cube.evidence import catches_of
from ccda_dask.cube.schema import DIMS
from ccda_dask.population.production import Production

PROJECTED = ("r", "k", "n", "umsy", "sdb", "biomass")
_DISCRETE = ("Schaefer", "Fox", "PellaTomlinson")
_MOST_YEARS, _MOST_CATCHES = 100, 200
_EVENTS = {
    "p_overfishing": "the chance that the year's fishing is above Fmsy",
    "p_overfished": "the chance that the biomass at the end of the year is below Bmsy",
    "p_green": "the chance of neither",
}
# The ICES rule: F falls below the trigger and stops below the limit, both as shares of Bmsy.
_TRIGGER, _LIMIT, _PERCENTILE = 0.5, 0.3, 0.35


def _steps(cube: xr.Dataset) -> dict[str, int]:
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


def why_not_projected(cube: xr.Dataset) -> str:
    """Say what a cube lacks for catch options, or nothing if it lacks nothing."""
    steps = _steps(cube)
    lacking = [name for name in cube["candidate"].values if name not in steps]
    if lacking:
        return (
            "Catch options need each fit's r, k, shape and biomass, and the equations of a "
            "built-in schaefer, fox, pella-tomlinson or state-space model. The store lacks those "
            f"for {listing(lacking)}. Leave such models out with --models, or project an "
            "assessment by age with `ccda project`."
        )
    needed = {"r", "k", "biomass", "n" if any(steps.values()) else "umsy"} - set(cube.data_vars)
    return f"Catch options need {listing(sorted(needed))}. Use the whole cube." if needed else ""


@dataclass(frozen=True)
class _Fits:
    """Some fits of one number of steps, with standard normal ``draws`` on (fit, year, step)."""

    stock: tuple[Array, Array, Array, Array]
    biomass: Array
    draws: Array

    def in_year(self, year: int) -> Production:
        r, k, n, sdb = self.stock
        scale = sdb[:, None] / np.sqrt(max(self.draws.shape[-1], 1))
        return Production(r, k, n, sdb, scale * self.draws[:, year])


@np.errstate(all="ignore")
def _on_block(work: Callable[[_Fits], Array], years: int, seed: int, *inputs: Array) -> Array:
    arrays = np.broadcast_arrays(*inputs)
    usable, steps, pivot, replicate, biomass, *stock = (each.ravel() for each in arrays)
    found = None
    for count in np.unique(steps).tolist():
        mine = np.flatnonzero((steps == count) & usable)
        draws = np.zeros((mine.size, years, count))
        if count and mine.size:
            # Every candidate and every catch meets the same future, whatever the chunks.
            labels = list(zip(pivot[mine].tolist(), replicate[mine].tolist(), strict=True))
            futures = {
                (name, at): generator(seed, f"future of {name}", at).standard_normal((years, count))
                for name, at in set(labels)
            }
            draws[:] = [futures[label] for label in labels]
        r, k, n, sdb = (each[mine] for each in stock)
        part = work(_Fits((r, k, n, sdb), biomass[mine], draws))
        found = np.zeros((steps.size, *part.shape[1:]), part.dtype) if found is None else found
        found[mine] = part
    assert found is not None
    return found.reshape(arrays[0].shape + found.shape[1:])


def _projected(
    mixture: Mixture, work: Any, years: int, seed: int, sizes: dict[str, int], dtype: type
) -> xr.DataArray:
    """Apply a function of many fits to the usable ones, lazily if the cube is lazy."""
    cube, known = mixture.cube, _steps(mixture.cube)
    if reason := why_not_projected(cube):
        raise InputError(reason)
    steps = xr.DataArray([known[name] for name in cube["candidate"].values], dims="candidate")
    shape = xr.where(steps > 0, cube.get("n", 1.0), cube["r"] / cube.get("umsy", 1.0))
    sdb = xr.where(steps > 0, cube.get("sdb", 0.0), 0.0)
    pivots = xr.DataArray(cube["pivot"].values.tolist(), dims="pivot")
    labels = steps, pivots, xr.DataArray(cube["replicate"].values, dims="replicate")
    inputs: Any = mixture.usable, *labels, cube["biomass"], cube["r"], cube["k"], shape, sdb
    if any(each.chunks for each in inputs):
        inputs = xr.unify_chunks(*(each.chunk() for each in inputs))
    return xr.apply_ufunc(
        partial(_on_block, work, years, seed),
        *inputs,
        output_core_dims=[list(sizes)],
        dask="parallelized",
        output_dtypes=[dtype],
        dask_gufunc_kwargs={"output_sizes": sizes},
    ).transpose(*DIMS, ...)


def _events(catches: Array, fits: _Fits) -> Array:
    events = np.zeros((fits.biomass.size, len(_EVENTS), catches.size, fits.draws.shape[1]), bool)
    for at, catch in enumerate(catches if fits.biomass.size else ()):
        biomass = fits.biomass
        for year in range(events.shape[-1]):
            stock = fits.in_year(year)
            overfishing = (catch > 0) & ~(catch <= stock.fished_at(stock.fmsy, biomass)[0])
            biomass = stock.after(np.full(biomass.size, catch), biomass)
            overfished = ~(biomass >= stock.bmsy)
            events[:, :, at, year] = np.c_[overfishing, overfished, ~overfishing & ~overfished]
    return events


def _usual_catches(cube: xr.Dataset, result: xr.Dataset) -> dict[float, str]:
    if "ofl" not in result:
        raise InputError("Give the catches, or a result of advise from which to choose them.")
    result = with_ra(result)
    averse = result["ra"].values[result["ra"].values > 0][:1]
    if is_ofl(result.attrs["quantity"]):
        ofl, abcs = float(result["ofl"]), result["abc"].sel(ra=averse).values.tolist()
    else:
        # The result's "ofl" and "abc" are of another quantity, and so are no catches.
        limits = Limits(Analysis(cube, replace(options_behind(result), quantity="ofl")))
        ofl, abcs = limits.ofl, [limits.abc(ra)[0] for ra in averse.tolist()]
    levels = {share * ofl: f"{share:.0%} of the OFL" for share in (0.5, 0.75, 1.25)}
    levels[float(catches_of(cube).get("recent_catch", 0))] = "the recent catch"
    levels |= dict.fromkeys(abcs, "ABC")
    return dict(sorted((levels | {0.0: "no fishing", ofl: "OFL"}).items()))


def catch_options(
    cube: xr.Dataset,
    result: xr.Dataset,
    catches: Sequence[float] | None = None,
    years: int = 10,
    *,
    seed: int = 1,
) -> xr.Dataset:
    """Project every fit under each constant catch: the Kobe strategy matrix. Nothing is refitted.

    Parameters
    ----------
    result
        Of `advise`, `decide` or `average`. Its weights are taken as in `stock_status`.
    catches
        By default nothing, the recent catch, the ABC, and some shares of the OFL.
    seed
        For the process errors of state-space models. Other models have none.

    Returns
    -------
    xarray.Dataset
        ``p_overfishing`` in the year, ``p_overfished`` at its end, and ``p_green`` for neither,
        on (catch, year). The first year is that of the advice. It is lazy when the cube is.
    """
    mixture, seed = Mixture.behind(cube, result), whole_number("seed", seed, 0)
    if whole_number("years", years, 1) > _MOST_YEARS:
        raise InputError(f"{years} years is too far ahead. Ask for at most {_MOST_YEARS}.")
    named: Mapping[float, str] = _usual_catches(mixture.cube, result) if catches is None else {}
    try:
        levels = np.unique(np.asarray(list(named) or catches, dtype=float))
    except (TypeError, ValueError):
        levels = np.zeros(0)
    if not (0 < levels.size <= _MOST_CATCHES and ((levels >= 0) & (levels < np.inf)).all()):
        raise InputError(f"Give 1 to {_MOST_CATCHES} catches of zero or more, not {catches!r}.")
    sizes = {"event": len(_EVENTS), "catch": levels.size, "year": years}
    chances = mixture.chance(
        _projected(mixture, partial(_events, levels), years, seed, sizes, bool)
    )
    first = mixture.cube.attrs.get("next_year", 1)
    return xr.Dataset(
        {
            n: chances[at].drop_attrs().assign_attrs(long_name=_EVENTS[n])
            for at, n in enumerate(_EVENTS)
        }
        | {"label": ("catch", [named.get(each, "") for each in levels.tolist()])},
        {"catch": levels, "year": first + np.arange(years)},
        {"seed": seed},
    )


def ices_advice(mixture: Mixture, b_bmsy: float) -> float:
    """Return the ICES rule's catch for the advice year, given the median B/Bmsy at its start."""
    if b_bmsy < _LIMIT:
        return 0.0
    work = partial(_catch_at, min(1, b_bmsy / _TRIGGER))
    catches = _projected(mixture, work, 1, 1, {}, float)
    return float(mixture.quantiles(catches, {"advice": _PERCENTILE}).values[0])


def _catch_at(share_of_fmsy: float, fits: _Fits) -> Array:
    stock = fits.in_year(0)
    return stock.fished_at(share_of_fmsy * stock.fmsy, fits.biomass)[0]
