"""What in the catches and indices themselves moves the advice."""

from collections.abc import Iterator

import numpy as np

from ccda_dask.advice.wording import amount
from ccda_dask.core.arrays import Array

# A slipped decimal point gives a factor of 10, which a trend in the catches can hide a part of.
_ODD_FACTOR, _NEIGHBOURS = 4.0, 2
# In an erratic fishery, a catch must also be this many of its usual yearly changes away.
_USUAL_CHANGES = 3
# Catches below this share of the second largest cannot move the advice, however erratic they are.
_SMALL_CATCH = 0.1
_MOST_NAMED = 5
STALE_YEARS = 5


def odd_catches(years: Array, catches: Array) -> Iterator[str]:
    """Name the catches that are far above, or far below, all of the two on each side."""
    years, catches, odd = years[~np.isnan(catches)], catches[~np.isnan(catches)], []
    if (catches > 0).sum() <= 2 * _NEIGHBOURS:
        return
    usual_change = np.median(abs(np.diff(np.log(catches[catches > 0]))))
    factor = max(_ODD_FACTOR, np.exp(_USUAL_CHANGES * usual_change))
    small = _SMALL_CATCH * np.sort(catches)[-2]
    for at, (year, catch) in enumerate(zip(years, catches, strict=True)):
        around = np.r_[catches[:at][-_NEIGHBOURS:], catches[at + 1 :][:_NEIGHBOURS]]
        low, high = around.min(), around.max()
        # A fishery's first catch is often small.
        is_dip = at > 0 and low > max(factor * catch, small)
        if is_dip or catch > max(factor * high, small):
            odd.append(f"{amount(catch)} in {year:g}, among {amount(low)} to {amount(high)}")
    if odd:
        others = f"; and {len(odd) - _MOST_NAMED} more" * (len(odd) > _MOST_NAMED)
        yield (
            f"A catch is far from those of the years around it: {'; '.join(odd[:_MOST_NAMED])}"
            f"{others}. One wrong catch can move the advice a long way, so check its digits and "
            "its units."
        )


def stale_indices(years: Array, catches: Array, indices: Array) -> Iterator[str]:
    """Say if every index ended long before the catches. They may have a row for the year after."""
    is_surveyed = ~np.isnan(indices).all(axis=1)
    surveyed = np.append(years, years[-1] + 1)[: is_surveyed.size][is_surveyed]
    fished = years[~np.isnan(catches)]
    if surveyed.size and fished.size and (gap := fished[-1] - surveyed[-1]) >= STALE_YEARS:
        yield (
            f"The last index is of {surveyed[-1]:g}, {gap:g} years before the last catch. Since "
            "then the biomass is a projection from the catches, which no observation has checked. "
            "Add a recent index, or allow for that with a larger model error."
        )
