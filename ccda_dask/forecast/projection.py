"""Projecting every usable refit under some scenarios, as a lazy reduction over a cube's blocks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from ccda_dask.analysis.mixture import LEVELS, Mixture
from ccda_dask.analysis.model_error import Error, even_draws
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError
from ccda_dask.core.seeds import generator
from ccda_dask.cube.dynamics import BLOCK, Fits, checked_dynamics, families_in, futures, state_names
from ccda_dask.cube.interim import IN_FULL, interim_of
from ccda_dask.forecast.scenarios import Scenario
from ccda_dask.forecast.summaries import Summary, condensed, merged
from ccda_dask.population.dynamics import Dynamics, State, some_of

EVENTS = {
    "p_overfishing": "the chance that the year's fishing is above Fmsy",
    "p_overfished": "the chance that the biomass at the end of the year is below its threshold",
    "p_green": "the chance of neither",
    "p_short": "the chance that the year's catch cannot be taken in full",
}
VALUES = {
    "caught": "the catch that is taken in the year",
    "biomass": "the biomass at the end of the year, or the spawning biomass of a model by age",
    "b_bmsy": "that biomass over its level at MSY",
    "f": "the year's rate of fishing",
    "f_fmsy": "that rate over its level at MSY",
}

# With fewer replicates than this, each meets several draws of the model error.
_FEWEST_DRAWS = 250
_BLOCK_REPLICATES, _MERGED_AT_ONCE = 500, 8
ABOVE_FMSY = 1 + 1e-7
"""An F that is found from the catch at Fmsy is Fmsy only to within the search's tolerance."""


@dataclass(frozen=True)
class _Plan:
    """All that the blocks of one projection share. ``values`` names those that get intervals."""

    candidates: Sequence[Dynamics]
    interim: Sequence[float]
    scenarios: Sequence[Scenario]
    values: Sequence[str]
    seed: int
    model_error: float
    repeats: int
    overfished_below: float


def in_error(
    dynamics: Dynamics, state: State, in_biomass: Array, in_msy: Array, model_error: float
) -> tuple[dict[str, Array], Array]:
    """Return fits as they are with these log errors in B/Bmsy and MSY, and each one's true size.

    A stock that is twice as large gives twice the catch at any F, so its state need not change.
    """
    size = np.exp(in_msy + Error.with_mean_one(model_error).log_mean)
    return dynamics.scaled(state, np.exp(in_biomass)), size


def _with_error(plan: _Plan, fits: Fits, pivot: str, numbers: Array) -> tuple[Fits, Array]:
    """Return several stocks for each fit, with the model error, and how large each really is."""
    copies = np.arange(numbers.size).repeat(plan.repeats)
    numbers = plan.repeats * numbers[copies] + np.arange(copies.size) % plan.repeats
    start = generator(plan.seed, f"model error of {pivot}", 0).random(2)
    in_biomass, in_msy = even_draws(numbers, start, plan.model_error)
    errors = in_biomass, in_msy, plan.model_error
    state, size = in_error(fits.dynamics, some_of(fits.state, copies), *errors)
    state["f_fmsy"] *= np.exp(-in_biomass - in_msy)
    return Fits(fits.dynamics, state, tuple(places[copies] for places in fits.places)), size


def _moved(catch: float, before: Array, after: Array) -> Array:
    """Move a catch in proportion to a limit. A limit that has risen from zero no longer binds."""
    return np.where(before > 0, catch * after / before, np.where(after > 0, np.inf, 0))


def _years_of(
    scenario: Scenario, dynamics: Dynamics, state: State, size: Array, draws: Array
) -> Iterator[tuple[State, Array, Array]]:
    """Yield each year's last state, with its ``f_fmsy``; its catch; and which fits fell short."""
    sets_f = scenario.kind in ("fmsy", "last_f")
    unit = state["fmsy"] * (state["f_fmsy"] if scenario.kind == "last_f" else 1)
    first = dynamics.limits(state) if scenario.follows else {}
    for year, (level, of_year) in enumerate(zip(scenario.levels, draws, strict=True)):
        wanted = np.full(size.size, 0.0 if sets_f else level)
        if scenario.follows and year:
            now = dynamics.limits(state)
            moved = [_moved(catch, first[name], now[name]) for name, catch in scenario.follows]
            wanted = np.nan_to_num(np.min(moved, axis=0), posinf=0)
        f = level * unit if sets_f else dynamics.f_for(state, wanted / size, of_year)
        changes, caught = dynamics.step(state, f, of_year)
        state = {**state, **changes, "f_fmsy": f / state["fmsy"]}
        is_short = size * caught < IN_FULL * wanted
        yield state, np.where(sets_f | is_short, size * caught, wanted), is_short


def _summary(plan: _Plan, fits: Fits, size: Array, draws: Array, masses: Array) -> Summary:
    """Take some stocks through the interim years, and from there through each scenario."""
    dynamics, interim = fits.dynamics, Scenario("catch", np.array(plan.interim))
    before, after = np.split(draws, [len(plan.interim)])
    start: State = fits.state
    for state, _, _ in _years_of(interim, dynamics, fits.state, size, before):
        start = state
    chances, points = [], []
    for scenario in plan.scenarios:
        for state, caught, is_short in _years_of(scenario, dynamics, start, size, after):
            biomass, f_fmsy = dynamics.biomass(state), state["f_fmsy"]
            b_bmsy = biomass / state["bmsy"]
            overfishing = is_short | ~(f_fmsy <= ABOVE_FMSY)
            overfished = ~(b_bmsy >= plan.overfished_below)
            events = overfishing, overfished, ~overfishing & ~overfished, is_short
            chances.append(np.array(events) @ masses / masses.sum())
            rates = f_fmsy * state["fmsy"], f_fmsy
            values = dict(zip(VALUES, (caught, size * biomass, b_bmsy, *rates), strict=True))
            asked = np.reshape([values[name] for name in plan.values], (-1, masses.size))
            points.append(condensed(asked, masses))
    return Summary(masses.sum(), np.array(chances), np.array(points))


@np.errstate(all="ignore")
def _of_block(
    plan: _Plan,
    pivot: str,
    replicates: Array,
    shares: Array,
    usable: Array,
    block: Mapping[str, Array],
) -> Summary | None:
    """Summarise one pivot's block. A fit's mass is its cell's share, as yet undivided."""
    years, summaries = len(plan.interim) + plan.scenarios[0].levels.size, []
    for family in families_in(block, plan.candidates, usable[..., None] & (shares[:, None] > 0)):
        if family.places[0].size:
            fits, size = _with_error(plan, family, pivot, replicates[family.places[1]])
            draws = futures(plan.seed, pivot, replicates, years, fits.dynamics.draws)
            masses = shares[0, fits.places[2]]
            summaries.append(_summary(plan, fits, size, draws[:, fits.places[1]], masses))
    return merged(summaries)


def _of_ensemble(shares: Array, *of_pivots: Summary | None) -> tuple[Array, Array]:
    """Give each pivot its probability, however many of its replicates are usable."""
    pairs = zip(of_pivots, shares.sum(axis=1), strict=True)
    whole = merged([summary._replace(mass=p) for summary, p in pairs if summary is not None])
    assert whole is not None
    return whole.chances.clip(max=1), whole.quantiles(list(LEVELS.values()))


def _reduced(plan: _Plan, cube: xr.Dataset, mixture: Mixture) -> Any:
    chunks = {"pivot": 1, "replicate": _BLOCK_REPLICATES}
    inputs = cube[state_names(cube)].assign(_usable=mixture.usable).transpose(*BLOCK, ...)
    inputs = inputs.chunk(dict.fromkeys(inputs.dims, -1) | chunks)
    blocks = {
        str(name): values.data.to_delayed(optimize_graph=False).reshape(inputs.sizes["pivot"], -1)
        for name, values in inputs.items()
    }
    shares, replicates = da.asarray(mixture.shares.data), cube["replicate"].values
    rows = shares.rechunk((1, -1)).to_delayed(optimize_graph=False).ravel()
    shared, of_pivots = dask.delayed(plan, traverse=False), []
    for row, pivot in enumerate(cube["pivot"].values.tolist()):
        parts = []
        for column, first in enumerate(range(0, replicates.size, _BLOCK_REPLICATES)):
            block = {name: arrays[row, column] for name, arrays in blocks.items()}
            labels = pivot, replicates[first : first + _BLOCK_REPLICATES]
            work = shared, *labels, rows[row], block.pop("_usable"), block
            parts.append(dask.delayed(_of_block)(*work))
        while len(parts) > 1:
            groups = range(0, len(parts), _MERGED_AT_ONCE)
            parts = [dask.delayed(merged)(parts[at : at + _MERGED_AT_ONCE]) for at in groups]
        of_pivots += parts
    return dask.delayed(_of_ensemble)(shares, *of_pivots)


def projected(
    cube: xr.Dataset,
    mixture: Mixture,
    scenarios: Sequence[Scenario],
    seed: int,
    values: Sequence[str] = tuple(VALUES),
) -> xr.Dataset:
    """Return the `EVENTS` on (scenario, year), and these `VALUES` on ``statistic`` too.

    ``cube`` has the ``mixture``'s fits at the end of the data. The model error is theirs from
    then on, so an interim year is like any other. The result is lazy if the cube is.
    """
    options, years = mixture.options, scenarios[0].levels.size
    if any(scenario.kind == "last_f" for scenario in scenarios) and not interim_of(mixture.cube):
        rates = [cube.get(f"base_{name}", 1.0) for name in ("f_fmsy", "u_umsy") if name in cube]
        if not rates or np.isnan(np.fmax(rates[0], rates[-1])).any():
            raise InputError("The last F needs every model's f_fmsy or u_umsy. Use --f instead.")
    repeats = -(-_FEWEST_DRAWS // cube.sizes["replicate"]) if options.model_error else 1
    asked = checked_dynamics(cube), interim_of(mixture.cube), scenarios, values, seed
    plan = _Plan(*asked, options.model_error, repeats, options.overfished_below)
    ensemble, shape = _reduced(plan, cube, mixture), (len(scenarios), years)
    sizes = (len(EVENTS),), (len(values), len(LEVELS))
    chances, quantiles = (
        da.from_delayed(ensemble[at], (shape[0] * years, *size), float).reshape(*shape, *size)
        for at, size in enumerate(sizes)
    )
    dims = "scenario", "year", "statistic"
    result = xr.Dataset(
        {n: (dims[:2], chances[..., at], {"long_name": EVENTS[n]}) for at, n in enumerate(EVENTS)}
        | {n: (dims, quantiles[:, :, at], {"long_name": VALUES[n]}) for at, n in enumerate(values)},
        {"year": mixture.cube.attrs.get("next_year", 1) + np.arange(years), dims[2]: list(LEVELS)},
    )
    is_lazy = cube[state_names(cube)].chunks or mixture.usable.chunks or mixture.shares.chunks
    return result if is_lazy else result.compute(scheduler="sync")
