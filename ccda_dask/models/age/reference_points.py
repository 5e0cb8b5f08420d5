"""Reference points and catch limits from a stock's state, for many fits at once."""

from collections.abc import Mapping

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.population.equilibrium import schedules


def reference_points(state: Mapping[str, Array]) -> dict[str, Array]:
    """Return reference points at the mean weights, and limits for the year after the data.

    Both use the last year's selectivity. ``state`` has the fits on its first axis.
    """
    r0, steepness, numbers = state["r0"], state["steepness"], state["numbers_at_age"]
    usual, coming = schedules(state)
    with np.errstate(all="ignore"):
        fmsy, f40 = usual.fmsy(steepness), usual.f_at_spr(0.4)
        b40 = state["mean_recruitment"] * usual.spawning_per_recruit(f40)
        max_f = coming.tier_3_f(numbers, f40, b40)
        bmsy = usual.recruits(fmsy, r0, steepness) * usual.spawning_per_recruit(fmsy)
        return {
            "ofl": coming.catch(fmsy, numbers),
            "max_abc": coming.catch(max_f, numbers),
            "projected_spawning_biomass": coming.spawning_biomass(max_f, numbers),
            "fmsy": fmsy,
            "msy": usual.sustainable_yield(fmsy, r0, steepness),
            "bmsy": bmsy,
            "b_bmsy": coming.spawning_biomass(fmsy, numbers) / bmsy,
            "f_fmsy": state["_fishing"][:, -1].mean(axis=-1) / fmsy,
            "f40": f40,
            "b40": b40,
        }
