"""maxABC from averaged inputs, as the North Pacific's Plan Team and SSC proposed in 2018.

Thompson's 2019 slides give the steps, and contrast them with averaging the output.
"""

from typing import Any

import xarray as xr

from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.options import Options
from ccda_dask.analysis.selection import ensemble, gives, quantities
from ccda_dask.analysis.stored_options import completed, study_of
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError
from ccda_dask.cube.interim import interim_of, with_max_abc
from ccda_dask.population.equilibrium import schedules, tier_3_rule

_INPUTS = (
    "m", "spawning_timing", "selectivity_at_age", "maturity_at_age", "weight_at_age",
    "mean_weight_at_age", "numbers_at_age", "mean_recruitment", "projected_spawning_biomass",
    "f40", "b40",
)  # fmt: skip


def has_inputs(cube: xr.Dataset) -> bool:
    """Say whether every model of a cube is a catch-at-age model."""
    return "max_abc" in cube and all(
        f"base_{name}" in cube and bool(cube[f"base_{name}"].notnull().all()) for name in _INPUTS
    )


def has_max_abc(cube: xr.Dataset) -> bool:
    """Say whether every model of a cube gives a maxABC."""
    cube = with_max_abc(cube)
    return "max_abc" in quantities(cube) and bool(gives(cube, "max_abc").all())


def compare_max_abc(cube: xr.Dataset, p: Any = None, **options: Any) -> xr.DataArray:
    """Return the ``ensemble``'s risk-neutral maxABC, the ``plan_team``'s and the ``ssc``'s.

    Both bodies average the base fits' inputs, here with the weights ``p``. The Plan Team also
    averages F40% and B40%, where the SSC works them out from the averaged inputs. ``options`` are
    those of `advise`.
    """
    if not has_inputs(ensemble(cube)):
        raise InputError("Averaging the inputs of maxABC needs a cube of catch-at-age models only.")
    options.pop("quantiles", None)  # An argument of `decide` that changes none of these.
    given = options | {"quantity": "max_abc", "ra": 0, "p": p}
    return max_abc_by_approach(Analysis(cube, Options(**completed(study_of(cube), given))))


def max_abc_by_approach(analysis: Analysis) -> xr.DataArray:
    """Return the result of `compare_max_abc`, under an analysis of any quantity.

    It has only the ensemble's, unless the models are by age and there are no interim years.
    """
    neutral = analysis.of("max_abc").solve(0)
    limits = {"ensemble": neutral.optimum}
    if has_inputs(analysis.cube) and not interim_of(analysis.cube):
        limits |= _from_inputs(analysis.cube, neutral.p)
    return xr.DataArray(list(limits.values()), {"approach": list(limits)}, name="max_abc")


def _from_inputs(cube: xr.Dataset, p: Array) -> dict[str, float]:
    mean = {name: p @ cube[f"base_{name}"].values for name in _INPUTS}
    usual, coming = schedules(mean)
    f40 = usual.f_at_spr(0.4)
    points = {
        "plan_team": (mean["f40"], mean["b40"]),
        "ssc": (f40, mean["mean_recruitment"] * usual.spawning_per_recruit(f40)),
    }
    limits = {}
    for body, each in points.items():
        f = tier_3_rule(mean["projected_spawning_biomass"], *each)
        limits[body] = float(coming.catch(f, mean["numbers_at_age"]))
    return limits
