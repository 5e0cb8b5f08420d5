"""Which of a cube's fits can be stepped forward, and their states and draws, a block at a time."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing
from ccda_dask.core.seeds import generator
from ccda_dask.cube.schema import DIMS
from ccda_dask.population.dynamics import Dynamics
from ccda_dask.population.families import OF_BUILT_IN_TYPES, family
from ccda_dask.population.production import Continuous, Discrete

OWN_STEPS = "own_steps"
"""The key of a cube's ``encoding`` that holds its users' models' `Dynamics`, by name."""
OWN = "own"
"""What a store records as the dynamics of a model whose step is its own code."""

BLOCK = "pivot", "replicate", "candidate"
"""The axes of a block's arrays, before any age."""

SEED = 1
"""Of the process errors in interim years."""

_YEARS_DRAWN_AT_ONCE = 25


def _recorded(cube: xr.Dataset, key: str) -> dict[str, Any]:
    return dict(json.loads(cube.attrs.get(key, "{}")))


def _built_in_type(cube: xr.Dataset, name: str) -> str:
    model = _recorded(cube, "model_fingerprints").get(name, {})
    return "" if model.get("code") else str(model.get("type", ""))


def dynamics_of(cube: xr.Dataset) -> dict[str, Dynamics | None]:
    """Return the step of each candidate, or None if it has none."""
    stated, steps = _recorded(cube, "dynamics"), _recorded(cube, "steps")
    own, ages = cube.encoding.get(OWN_STEPS, {}), cube.indexes.get("age", ())
    # A store of release 0.2.0 records the steps in a year, but not the dynamics.
    stated |= {name: "production" for name in steps if steps[name] and not stated.get(name)}
    return {
        name: own.get(name)
        or family(stated.get(name, ""), steps.get(name, 0), ages)
        or OF_BUILT_IN_TYPES.get(_built_in_type(cube, name))
        for name in cube["candidate"].values.tolist()
    }


def is_production(cube: xr.Dataset) -> bool:
    """Say whether every candidate is a production model whose state the cube holds."""
    kinds = {type(dynamics) for dynamics in dynamics_of(cube).values()}
    return kinds <= {Discrete, Continuous} and not why_not_stepped(cube)


def _remedy(cube: xr.Dataset, name: str) -> str:
    model_type = _recorded(cube, "model_fingerprints").get(name, {}).get("type")
    if model_type == "StockSynthesis":
        return (
            "Stock Synthesis keeps its own forecast. Put the interim catches in forecast.ss, and "
            "choose the year with --quantity, as in OFLCatch_2030."
        )
    if _recorded(cube, "dynamics").get(name) == OWN:
        return (
            "That step is your code, which no store holds. Give the study with --study STUDY.toml, "
            "or in Python the models with ccda.with_steps(cube, models)."
        )
    if _built_in_type(cube, name) == "CatchAtAge":
        return (
            "An earlier release did not store each refit's numbers at age. Add them with `ccda run "
            "STUDY.toml --store STORE --complete`, which keeps every fit."
        )
    return "Give such a model a step_year method and --study, or leave it out with --models."


def why_not_stepped(cube: xr.Dataset) -> str:
    """Say what keeps a cube from being carried into later years, or nothing if nothing does."""
    lacking: dict[str, list[str]] = {}
    for name, dynamics in dynamics_of(cube).items():
        if dynamics is None:
            lacking.setdefault(_remedy(cube, name), []).append(name)
    if lacking:
        reasons = (f"There is none for {listing(names)}. {why}" for why, names in lacking.items())
        return f"A forecast needs each model's step from one year to the next. {' '.join(reasons)}"
    held = [name for name, values in cube.variables.items() if "replicate" in values.dims]
    missing = [name for name in _read(cube) if name not in held]
    return f"A forecast needs {listing(missing)}. Use the whole cube." if missing else ""


def _read(cube: xr.Dataset) -> list[str]:
    steps = filter(None, dynamics_of(cube).values())
    return sorted({name for dynamics in steps for name in dynamics.reads})


def checked_dynamics(cube: xr.Dataset) -> list[Dynamics]:
    """Return the step of each candidate, or refuse a cube in which one has none."""
    if reason := why_not_stepped(cube):
        raise InputError(reason)
    return list(filter(None, dynamics_of(cube).values()))


def state_names(cube: xr.Dataset) -> list[str]:
    """Name the variables that the candidates' steps read, and the last year's F/Fmsy."""
    return sorted({*_read(cube), *({"f_fmsy", "u_umsy"} & set(map(str, cube.data_vars)))})


class Fits(NamedTuple):
    """The fits of a block that share their ``dynamics``. ``places`` index the block's arrays."""

    dynamics: Dynamics
    state: dict[str, Array]
    places: tuple[Array, ...]


def families_in(
    block: Mapping[str, Array], candidates: Sequence[Dynamics], chosen: Array
) -> Iterator[Fits]:
    """Yield the ``chosen`` fits of a block, family by family, with their ``f_fmsy`` or NaN."""
    for dynamics in dict.fromkeys(candidates):
        places = np.nonzero(chosen & [dynamics == other for other in candidates])
        state = dynamics.prepared({name: block[name][places] for name in dynamics.reads})
        state["f_fmsy"] = np.full(places[0].size, np.nan)
        for name in {"f_fmsy", "u_umsy"} & block.keys():
            state["f_fmsy"] = np.fmax(state["f_fmsy"], block[name][places])
        yield Fits(dynamics, state, places)


@lru_cache(16)
def _futures(seed: int, pivot: str, replicates: tuple[int, ...], shape: tuple[int, int]) -> Array:
    streams = (generator(seed, f"future of {pivot}", number) for number in replicates)
    return np.stack([stream.standard_normal(shape) for stream in streams], axis=1)


def futures(seed: int, pivot: str, replicates: Array, years: int, draws: int) -> Array:
    """Return standard normal draws on (year, replicate, draw), from the first year after the data.

    Every candidate and every scenario meets the same future, whatever the chunks.
    """
    if not draws:
        return np.zeros((years, replicates.size, 0))
    shape = -(-years // _YEARS_DRAWN_AT_ONCE) * _YEARS_DRAWN_AT_ONCE, draws
    return _futures(seed, pivot, tuple(replicates.tolist()), shape)[:years]


Work = Callable[[Fits, Array], Mapping[str, Array]]
"""From some fits, and their draws on (year, fit, draw), to quantities of each."""


@np.errstate(all="ignore")
def _on_block(
    work: Work,
    candidates: Sequence[Dynamics],
    years: range,
    names: Sequence[str],
    shapes: Mapping[str, tuple[int, ...]],
    pivots: Array,
    replicates: Array,
    *arrays: Array,
) -> Any:
    block, size = dict(zip(names, arrays, strict=True)), arrays[0].shape[: len(BLOCK)]
    # What one family's step changes, another's may only read.
    results = {
        name: block[name].copy() if name in block else np.full(size + shape, np.nan)
        for name, shape in shapes.items()
    }
    for fits in families_in(block, candidates, np.ones(size, bool)):
        extent = replicates.ravel(), years.stop, fits.dynamics.draws
        draws = np.stack([futures(SEED, str(name), *extent) for name in pivots.ravel()], axis=1)
        is_fit = np.isfinite(fits.state["fmsy"] + fits.dynamics.biomass(fits.state))
        for name, values in work(
            fits, draws[years.start :, fits.places[0], fits.places[1]]
        ).items():
            if name in results:
                results[name][fits.places] = np.where(is_fit, values.T, np.nan).T
    return tuple(results.values()) if len(results) > 1 else results.popitem()[1]


def of_every_refit(
    cube: xr.Dataset, work: Work, years: range, shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, xr.DataArray]:
    """Return the quantities of ``work`` that have these ``shapes``, lazily if the cube is lazy.

    It is given the draws of these ``years``, counted from the first after the data.
    """
    candidates, names = checked_dynamics(cube), state_names(cube)
    states: Any = cube[names].transpose(*BLOCK, ...)
    labels = [xr.DataArray(cube[dim].values.tolist(), dims=dim) for dim in BLOCK[:2]]
    if states.chunks:
        whole = dict.fromkeys({"candidate", "age"} & set(states.dims), -1)
        states, *labels = xr.unify_chunks(states.chunk(whole), *(label.chunk() for label in labels))
    results = xr.apply_ufunc(
        partial(_on_block, work, candidates, years, names, shapes),
        *labels,
        *(states[name] for name in names),
        input_core_dims=[[], [], *(states[name].dims[2:] for name in names)],
        output_core_dims=[["candidate", *["age"] * len(shape)] for shape in shapes.values()],
        dask="parallelized",
        output_dtypes=[float] * len(shapes),
    )
    pairs = zip(shapes, results if len(shapes) > 1 else [results], strict=True)
    return {name: values.transpose(*DIMS, ...) for name, values in pairs}
