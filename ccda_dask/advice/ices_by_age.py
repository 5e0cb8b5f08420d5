"""ICES's advice rule for stocks by age, and the chance that one is below a user's Blim."""

from functools import partial

import numpy as np
import scipy
import xarray as xr

from ccda_dask.analysis.mixture import Mixture
from ccda_dask.analysis.selection import gives
from ccda_dask.core.arrays import Array
from ccda_dask.cube.dynamics import Fits, dynamics_of, of_every_refit, why_not_stepped
from ccda_dask.cube.interim import interim_of
from ccda_dask.population.stock_by_age import ByAge

NEEDS = "biomass", "blim"
"""The quantities that the rule reads, besides those of the step."""
_RULE = (
    "the median catch at Fmsy, with less fishing below Btrigger, and no more than leaves the next "
    "year's median spawning biomass at any Blim"
)
_TOLERANCE = 1e-4


def has_trigger(cube: xr.Dataset) -> bool:
    """Say whether every candidate is a stock by age with a Btrigger, whose state the cube holds."""
    kinds = {type(dynamics) for dynamics in dynamics_of(cube).values()}
    return kinds == {ByAge} and not why_not_stepped(cube) and "biomass" in cube


def _median(mixture: Mixture, values: xr.DataArray) -> float:
    return float(mixture.quantiles(values, {"median": 0.5}).values[0])


def _fished(share_of_fmsy: float, fits: Fits, draws: Array) -> dict[str, Array]:
    changes, catch = fits.dynamics.step(fits.state, share_of_fmsy * fits.state["fmsy"], draws[0])
    return {"catch": catch, "left": fits.dynamics.biomass({**fits.state, **changes})}


def _chance_below_blim(mixture: Mixture) -> float:
    """Give the biomass all of the model error, since Blim is a known weight."""
    ratios, log_sd = mixture.cube["biomass"] / mixture.cube["blim"], mixture.options.model_error
    below = scipy.special.ndtr(-np.log(ratios) / log_sd) if log_sd else ratios < 1
    return float(mixture.chance(below))


def ices_by_age(mixture: Mixture) -> xr.Dataset:
    """Return ``ices_advice``, and ``p_below_blim`` if every model has a Blim."""
    cube, year, result = mixture.cube, len(interim_of(mixture.cube)), xr.Dataset()

    def after(share: float, name: str) -> xr.DataArray:
        work = partial(_fished, share)
        return of_every_refit(cube, work, range(year, year + 1), {name: ()})[name]

    def margin(share: float) -> float:
        return _median(mixture, after(share, "left") / cube["blim"]) - 1

    share, reason = min(_median(mixture, cube["biomass"] / cube["btrigger"]), 1), ""
    if share < 1:
        percent = f"{np.floor(100 * share):.0f}%"
        reason = f"It fishes at {percent} of Fmsy, as the median spawning biomass is of Btrigger."
    if gives(cube, "blim").all():
        meaning = "the chance that the spawning biomass is below Blim"
        result["p_below_blim"] = (), _chance_below_blim(mixture), {"long_name": meaning}
        if margin(0) <= 0:
            share, reason = 0, "Even then, the next year's median spawning biomass is below Blim."
        elif margin(share) < 0:
            share = scipy.optimize.brentq(margin, 0, share, xtol=_TOLERANCE)
            reason = (
                f"It fishes at {share:.0%} of Fmsy, which leaves the next year's median spawning "
                "biomass at Blim."
            )
    catch = _median(mixture, after(share, "catch")) if share else 0.0
    about = {"long_name": "the catch by the ICES rule", "rule": _RULE, "reason": reason}
    return result.assign(ices_advice=((), catch, about))
