"""ICES's advice rule for stocks by age, and the chance that one is below a user's Blim."""

import numpy as np
import scipy
import xarray as xr

from ccda_dask.analysis.mixture import Mixture
from ccda_dask.analysis.selection import gives
from ccda_dask.cube.dynamics import dynamics_of, why_not_stepped
from ccda_dask.forecast.ices_rule import after_fishing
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


def _chance_below_blim(mixture: Mixture) -> float:
    """Give the biomass all of the model error, since Blim is a known weight."""
    ratios, log_sd = mixture.cube["biomass"] / mixture.cube["blim"], mixture.options.model_error
    below = scipy.special.ndtr(-np.log(ratios) / log_sd) if log_sd else ratios < 1
    return float(mixture.chance(below))


def ices_by_age(mixture: Mixture) -> xr.Dataset:
    """Return ``ices_advice``, and ``p_below_blim`` if every model has a Blim."""
    cube, result = mixture.cube, xr.Dataset()

    def margin(share: float) -> float:
        return mixture.median(after_fishing(mixture, share, "left") / cube["blim"]) - 1

    share, reason = min(mixture.median(cube["biomass"] / cube["btrigger"]), 1), ""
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
    catch = mixture.median(after_fishing(mixture, share, "catch")) if share else 0.0
    about = {"long_name": "the catch by the ICES rule", "rule": _RULE, "reason": reason}
    return result.assign(ices_advice=((), catch, about))
