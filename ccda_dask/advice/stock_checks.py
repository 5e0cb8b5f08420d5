"""Warnings on the state of the stock, and on an ABC that is too high for it."""

from collections.abc import Iterator

import xarray as xr

from ccda_dask.advice.wording import amount
from ccda_dask.core.errors import listing
from ccda_dask.population.dynamics import DEPLETED

_TIMES_HIGHEST_BIOMASS = 5.0


def depleted(advice: xr.Dataset) -> Iterator[str]:
    """Say if the biomass is low enough that fishing should be cut."""
    if "b_bmsy" in advice and (median := advice["b_bmsy"].sel(statistic="median")) < DEPLETED:
        yield (
            f"The median B/Bmsy is only {float(median):.2g}. The OFL is the catch at Fmsy however "
            f"low the biomass is, but a stock that is depleted below {DEPLETED:g} of Bmsy should "
            "be fished more lightly, and may need a plan to rebuild it."
        )


def implausible(fits: xr.Dataset) -> Iterator[str]:
    """Name the base fits whose Bmsy is far above any biomass that they estimate."""
    if "b_bmsy" not in fits:
        return
    times = 1 / fits["b_bmsy"].max("year").to_series()
    if (far := times[times > _TIMES_HIGHEST_BIOMASS]).size:
        yield (
            f"Bmsy is up to {far.max():.0f} times the highest biomass in the years that are "
            f"fitted, for {listing(far.index)}. It is an extrapolation, and so are B/Bmsy and "
            "maxABC. Add earlier data, or a prior on the stock's size or on its recruitment. A "
            "state-space model by age takes other recruitment_years, or your own Btrigger."
        )


def _abcs_above(advice: xr.Dataset, limit: float) -> str:
    abcs = advice["abc"].to_series()
    above = abcs[abcs > limit + 1e-9 * abs(limit)]
    return " and ".join(f"{amount(abc)} at ra = {ra:g}" for ra, abc in above.items())


def above_max_abc(advice: xr.Dataset) -> Iterator[str]:
    """Say if an ABC exceeds what the models' own control rule allows."""
    if "max_abc" not in advice or advice.attrs["quantity"] != "ofl":
        return
    limit = advice["max_abc"].sel(approach="ensemble").item()
    if abcs := _abcs_above(advice, limit):
        yield (
            f"The ABC, {abcs}, is above the models' own maxABC of {amount(limit)}, which cuts the "
            "fishing on a depleted stock. Hold it to that with --cap max_abc."
        )


def above_median(advice: xr.Dataset) -> Iterator[str]:
    """Say if an ABC is more likely above the OFL than below it."""
    if abcs := _abcs_above(advice, median := advice["ofl_median"].item()):
        yield (
            f"The ABC, {abcs}, is above the median OFL of {amount(median)}, so most of the "
            "ensemble calls it overfishing. Use a higher ra, or --cap-at-median."
        )
