"""A cube that is moved on through years whose catches are assumed. Nothing is refitted.

Each fit is stepped under those catches, and its limits and status are taken afresh. The result is
a cube like any other, so that every analysis applies to it.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing
from ccda_dask.cube import schema
from ccda_dask.cube.dynamics import (
    Fits,
    checked_dynamics,
    families_in,
    is_production,
    of_every_refit,
    state_names,
)
from ccda_dask.population.dynamics import Dynamics

MOVED = ("ofl", "max_abc", "biomass", "b_bmsy", "f_fmsy", "u_umsy")
"""The quantities that are taken afresh after the interim years."""
SHORT = "interim_short"
"""The variable that is 1 for a refit that could not supply some interim catch, and otherwise 0."""
IN_FULL = 1 - 1e-6
"""A catch counts as taken if this share of it is."""
AGREEMENT = 1e-3
"""A step reproduces a fit's quantity if it comes within this share of it."""


def interim_of(cube_or_result: xr.Dataset) -> tuple[float, ...]:
    """Return the catches through which a cube has been moved on, or the cube behind a result."""
    return tuple(np.atleast_1d(cube_or_result.attrs.get("interim", ())).astype(float).tolist())


def stepped(catches: Sequence[Any], fits: Fits, draws: Array) -> dict[str, Array]:
    """Return all that changes in some fits. What a step gives itself comes before `limits`."""
    dynamics, state = fits.dynamics, fits.state
    changes: dict[str, Array] = {}
    is_short = np.zeros(fits.places[0].size, bool)
    for catch, of_year in zip(catches, draws, strict=True):
        f = dynamics.f_for(state, np.full(is_short.size, catch), of_year)
        of_step, caught = dynamics.step(state, f, of_year)
        is_short |= ~(caught >= IN_FULL * catch)
        changes = {**of_step, **dict.fromkeys(("f_fmsy", "u_umsy"), f / state["fmsy"])}
        state = state | changes
    return dynamics.limits(state) | changes | {SHORT: 1.0 * is_short}


@np.errstate(all="ignore")
def _stepped_bases(
    cube: xr.Dataset, candidates: Sequence[Dynamics], catches: Sequence[float]
) -> dict[str, Array]:
    """Return what changes in each pivot's base fit, which meets no process error.

    An imported cube may have no base fits. They are then NaN, and show only what would change.
    """
    by_name = dict(zip(cube["candidate"].values.tolist(), candidates, strict=True))
    pivots = [by_name[name] for name in cube["pivot"].values.tolist()]
    # Every family is stepped, even one of no pivot, so that all that can change is known.
    members, bases = [*pivots, *candidates], {}
    for name in state_names(cube):
        shape = (cube.sizes["age"],) if "age" in cube[name].dims else ()
        bases[name] = np.full((len(members), *shape), np.nan)
        bases[name][: len(pivots)] = cube.get(f"base_{name}", np.nan)
    moved: dict[str, Array] = {}
    for fits in families_in(bases, members, np.ones(len(members), bool)):
        calm = np.zeros((len(catches), fits.places[0].size, fits.dynamics.draws))
        for name, values in stepped(catches, fits, calm).items():
            if name not in moved:
                absent = np.full((len(members), *values.shape[1:]), np.nan)
                moved[name] = bases.get(name, absent).copy()
            moved[name][fits.places] = values
    return {name: values[: len(pivots)] for name, values in moved.items()}


def _with_changes(
    cube: xr.Dataset, catches: Sequence[float], bases: Mapping[str, Array]
) -> xr.Dataset:
    """Step the refits, lazily if the cube is lazy, and replace the variables that ``bases`` has."""
    years, shapes = range(len(catches)), {name: base.shape[1:] for name, base in bases.items()}
    variables: dict[str, Any] = of_every_refit(cube, partial(stepped, catches), years, shapes)
    for name, base in bases.items():
        variable = schema.estimate(name, series=base.ndim > 1)
        variables[name].attrs = variable.attrs
        if name != SHORT and np.isfinite(base).any():
            variables[f"base_{name}"] = ("pivot", *variable.dims[3:]), base
    return cube.assign(variables)


def taken_afresh(cube: xr.Dataset, name: str) -> xr.Dataset:
    """Return the cube with one of `Dynamics.limits` worked out from the stored states."""
    return _with_changes(cube, (), {name: _stepped_bases(cube, checked_dynamics(cube), ())[name]})


def with_max_abc(cube: xr.Dataset) -> xr.Dataset:
    """Add the ``max_abc`` of production models whose store is from before they gave one."""
    is_whole = "max_abc" in cube and not np.any(np.isnan(cube.get("base_max_abc", 0.0)))
    return cube if is_whole or not is_production(cube) else taken_afresh(cube, "max_abc")


def _otherwise_defined(cube: xr.Dataset, candidates: Sequence[Dynamics]) -> dict[str, list[str]]:
    """Name the models whose base fit gives a quantity that their step does not reproduce."""
    own, names = _stepped_bases(cube, candidates, ()), cube["pivot"].values
    differing = {}
    for name in own.keys() & MOVED:
        stored = np.asarray(cube.get(f"base_{name}", own[name]))
        # A model may give no biomass, since its step knows it, but one with no limit gets none.
        is_absent = np.isnan(stored) & np.isfinite(own[name]) & (name == "max_abc")
        if (is_other := is_absent | (abs(own[name] - stored) > AGREEMENT * abs(stored))).any():
            differing[name] = names[is_other].tolist()
    return differing


def moved_on(cube: xr.Dataset, catches: Sequence[float]) -> xr.Dataset:
    """Return the cube as it is after these catches, unless it already is.

    Its attribute ``moved`` names the quantities that are of the later year, and can be analysed.
    """
    if tuple(catches) == interim_of(cube):
        return cube
    if interim_of(cube):
        raise InputError("That cube has been moved on under other catches. Use the store's own.")
    candidates, cube = checked_dynamics(cube), with_max_abc(cube)
    differing = _otherwise_defined(cube, candidates)
    if "ofl" in differing:
        raise InputError(
            f"The OFL of {listing(differing['ofl'])} is not the catch that its step takes at Fmsy, "
            "so it cannot be taken afresh in a later year. Make the two agree."
        )
    bases = _stepped_bases(cube, candidates, catches)
    unasked = {"ofl", "max_abc", "u_umsy"} - set(cube.data_vars)
    stale = (differing.keys() - set(state_names(cube))) | unasked
    bases = {name: values for name, values in bases.items() if name not in stale}
    # A standard error is of the estimate at the end of the data.
    outdated = [*stale, *(f"base_{name}" for name in stale), *(f"base_{name}_se" for name in bases)]
    later = _with_changes(cube, catches, bases).drop_vars(outdated, errors="ignore")
    years = (
        {"next_year": cube.attrs["next_year"] + len(catches)} if "next_year" in cube.attrs else {}
    )
    return later.assign_attrs(interim=list(catches), moved=" ".join(bases), **years)
