"""What constant catches would do, and the ICES rule, from the cube's production-model fits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.limits import Limits
from ccda_dask.analysis.mixture import Mixture
from ccda_dask.analysis.model_error import Error, even_draws
from ccda_dask.analysis.options import Options
from ccda_dask.analysis.selection import is_ofl
from ccda_dask.analysis.stored_options import completed, options_behind, study_of
from ccda_dask.analysis.tables import with_ra
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing, whole_number
from ccda_dask.core.seeds import generator
from ccda_dask.cube.dynamics import missing_quantities, stocks_of, without_dynamics
from ccda_dask.cube.evidence import catches_of
from ccda_dask.cube.schema import DIMS
from ccda_dask.population.production import DEPLETED, Production, max_abc_share

_MOST_YEARS, _MOST_CATCHES = 100, 200
# With fewer replicates than this, each meets several draws of the model error.
_FEWEST_DRAWS = 250
_EVENTS = {
    "p_overfishing": "the chance that the year's fishing is above Fmsy",
    "p_overfished": "the chance that the biomass at the end of the year is below its threshold",
    "p_green": "the chance of neither",
}
# The ICES rule's share of Bmsy below which there is no fishing, and its percentile of the catch.
_LIMIT, _PERCENTILE = 0.3, 0.35


def why_not_projected(cube: xr.Dataset) -> str:
    """Say what a cube lacks for catch options, or nothing if it lacks nothing."""
    if lacking := without_dynamics(cube):
        return (
            "Catch options need each fit's r, k, shape and biomass, and the equations of a "
            "built-in schaefer, fox, pella-tomlinson or state-space model. The store lacks those "
            f"for {listing(lacking)}. Leave such models out with --models, or project an "
            "assessment by age with `ccda project`."
        )
    needed = missing_quantities(cube)
    return f"Catch options need {listing(needed)}. Use the whole cube." if needed else ""


@dataclass(frozen=True)
class _Fits:
    """Some fits of one number of steps, with standard normal ``draws`` on (fit, year, step).

    ``starts`` and the ``replicate`` place each in its pivot's sequence of model errors.
    """

    stock: tuple[Array, Array, Array, Array]
    biomass: Array
    draws: Array
    starts: Array
    replicate: Array

    def with_error(self, log_sd: float, repeats: int) -> "_Fits":
        """Return several stocks for each fit, whose depletion and size have the model error."""
        at = np.arange(self.biomass.size).repeat(repeats)
        numbers = repeats * self.replicate[at] + np.arange(at.size) % repeats
        in_biomass, in_msy = even_draws(numbers, self.starts[at], log_sd)
        size = np.exp(in_msy + Error.with_mean_one(log_sd).log_mean)
        r, k, n, sdb = (values[at] for values in self.stock)
        biomass = self.biomass[at] * size * np.exp(in_biomass)
        return _Fits((r, k * size, n, sdb), biomass, self.draws[at], self.starts[at], numbers)

    def in_year(self, year: int) -> Production:
        r, k, n, sdb = self.stock
        scale = sdb[:, None] / np.sqrt(max(self.draws.shape[-1], 1))
        return Production(r, k, n, sdb, scale * self.draws[:, year])


@np.errstate(all="ignore")
def _on_block(work: Callable[[_Fits], Array], years: int, seed: int, *inputs: Array) -> Array:
    arrays = np.broadcast_arrays(*inputs)
    usable, pivot, replicate, steps, biomass, *stock = (each.ravel() for each in arrays)
    names, owner = np.unique(pivot, return_inverse=True)
    starts = np.array([generator(seed, f"model error of {name}", 0).random(2) for name in names])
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
        part = work(
            _Fits((r, k, n, sdb), biomass[mine], draws, starts[owner[mine]], replicate[mine])
        )
        found = np.zeros((steps.size, *part.shape[1:]), part.dtype) if found is None else found
        found[mine] = part
    assert found is not None
    return found.reshape(arrays[0].shape + found.shape[1:])


def _projected(
    mixture: Mixture, work: Any, years: int, seed: int, sizes: dict[str, int], dtype: type
) -> xr.DataArray:
    """Apply a function of many fits to the usable ones, lazily if the cube is lazy."""
    cube = mixture.cube
    if reason := why_not_projected(cube):
        raise InputError(reason)
    pivots = xr.DataArray(cube["pivot"].values.tolist(), dims="pivot")
    labels = pivots, xr.DataArray(cube["replicate"].values, dims="replicate")
    inputs: Any = mixture.usable, *labels, *stocks_of(cube)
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


def _events(catches: Array, threshold: float, fits: _Fits) -> Array:
    events = np.zeros((fits.biomass.size, len(_EVENTS), catches.size, fits.draws.shape[1]), bool)
    for at, catch in enumerate(catches if fits.biomass.size else ()):
        biomass = fits.biomass
        for year in range(events.shape[-1]):
            stock = fits.in_year(year)
            overfishing = (catch > 0) & ~(catch <= stock.fished_at(stock.fmsy, biomass)[0])
            biomass = stock.after(np.full(biomass.size, catch), biomass)
            overfished = ~(biomass >= threshold * stock.bmsy)
            events[:, :, at, year] = np.c_[overfishing, overfished, ~overfishing & ~overfished]
    return events


def _chances(catches: Array, options: Options, repeats: int, fits: _Fits) -> Array:
    """Return each fit's chances of the events, over some draws of the model error."""
    events = _events(
        catches, options.overfished_below, fits.with_error(options.model_error, repeats)
    )
    if repeats == 1:
        return events
    return events.reshape(fits.biomass.size, repeats, *events.shape[1:]).mean(1, np.float32)


def _usual_catches(cube: xr.Dataset, result: xr.Dataset) -> dict[float, str]:
    if "ofl" not in result:
        raise InputError("Give the catches, or a result of advise from which to choose them.")
    result = with_ra(result)
    averse = result["ra"].values[result["ra"].values > 0][:1]
    if is_ofl(result.attrs["quantity"]):
        ofl, abcs = float(result["ofl"]), result["abc"].sel(ra=averse).values.tolist()
    else:
        # The result's "ofl" and "abc" are of another quantity, and so are no catches.
        options = options_behind(cube, result)
        cap = options.cap or completed(study_of(cube), {"quantity": "ofl"}).get("cap")
        limits = Limits(Analysis(cube, replace(options, quantity="ofl", cap=cap)))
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
        Of `advise`, `decide` or `average`. Its weights, the model error and the threshold for
        overfished are taken as in `stock_status`.
    catches
        By default nothing, the recent catch, the ABC, and some shares of the OFL.
    seed
        For the process errors of state-space models, and the draws of any model error.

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
    options, replicates = mixture.options, mixture.cube.sizes["replicate"]
    repeats = -(-_FEWEST_DRAWS // replicates) if options.model_error else 1
    work, dtype = partial(_chances, levels, options, repeats), np.float32 if repeats > 1 else bool
    chances = mixture.chance(_projected(mixture, work, years, seed, sizes, dtype))
    first = mixture.cube.attrs.get("next_year", 1)
    return xr.Dataset(
        {
            n: chances[at].drop_attrs().assign_attrs(long_name=_EVENTS[n])
            for at, n in enumerate(_EVENTS)
        }
        | {"label": ("catch", [named.get(each, "") for each in levels.tolist()])},
        {"catch": levels, "year": first + np.arange(years)},
        {
            "seed": seed,
            "model_error": options.model_error,
            "overfished_below": options.overfished_below,
        },
    )


def ices_advice(mixture: Mixture, b_bmsy: float) -> float:
    """Return the ICES rule's catch for the advice year, given the median B/Bmsy at its start."""
    if b_bmsy < _LIMIT:
        return 0.0
    work = partial(_catch_at, max_abc_share(b_bmsy))
    catches = _projected(mixture, work, 1, 1, {}, float)
    error = Error.with_mean_one(mixture.options.model_error)
    return float(mixture.quantiles(catches, {"advice": _PERCENTILE}, error).values[0])


def ices_reason(b_bmsy: float) -> str:
    """Say why the ICES rule fishes at less than Fmsy, if it does."""
    # Rounding down never shows a biomass at the level that it is said to be below.
    start = f"The median B/Bmsy, {np.floor(1000 * b_bmsy) / 1000:.3f}, is below"
    if b_bmsy < _LIMIT:
        return f"{start} the rule's limit of {_LIMIT:g}, where it allows no fishing."
    if b_bmsy < DEPLETED:
        return f"{start} {DEPLETED:g}, so the rule fishes at {max_abc_share(b_bmsy):.0%} of Fmsy."
    return ""


def _catch_at(share_of_fmsy: float, fits: _Fits) -> Array:
    stock = fits.in_year(0)
    return stock.fished_at(share_of_fmsy * stock.fmsy, fits.biomass)[0]
