"""Projections of the OFL and spawning biomass (Privitera-Johnson 2019, equations 2.1 to 2.7)."""

import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, get_args

import dask
import dask.array as da
import numpy as np
import xarray as xr

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, check_known, listing, suggestion, warn, whole_number
from ccda_dask.core.seeds import generator
from ccda_dask.core.version import __version__
from ccda_dask.population.ages import aged, beverton_holt
from ccda_dask.population.assessment import Assessment
from ccda_dask.pstar.matching_units import DOUBTFUL

Recruitment = Literal["deterministic", "future", "past-and-future"]

QUANTITIES = {
    "ofl": "the landed catch at the target F",
    "dead_catch": "that catch with the discards that die, which is Stock Synthesis's OFL",
    "spawning_biomass": "the weight of mature females",
    "spawning_output": "what sets recruitment, in the assessment's own units",
}
SPR_TARGETS = {"rockfish": 0.5, "roundfish": 0.45, "flatfish": 0.3}
_PAST_YEARS = 10
# The draws depend on this, so it must not change.
_CHUNK = 1000


def spr_multiplier(assessment: Assessment, at: int, target: float) -> float:
    """Return the multiple of a year's F that leaves this share of spawning output per recruit."""
    f = assessment.schedule(at).f_at_spr(target, assessment.sex_ratio(at))
    if np.isnan(f):
        raise assessment.error(
            f"cannot be fished down to an SPR of {target:g} with the selectivity of "
            f"{assessment.years[at]}. Check the selectivity and the maturity."
        )
    return float(f)


def _errors(stream: np.random.Generator, sd: Array, count: int) -> Array:
    """Return lognormal factors with a mean of 1, on (year, replicate)."""
    return np.exp(sd * stream.standard_normal((count, sd.size)) - sd**2 / 2).T


def _survivors(assessment: Assessment, at: int, factors: Array) -> Array:
    """Return the numbers after a year, had the last recruitments been these multiples."""
    multiple = np.ones((factors.shape[1], *assessment.numbers.shape[1:]))
    for year in range(max(at + 1 - len(factors), 0), at + 1):
        multiple[..., 0] = factors[year - at - 1, :, None]
        usual, changed = assessment.survivors(year), assessment.survivors(year, multiple)
        multiple = np.divide(changed, usual, out=np.ones(changed.shape), where=usual > 0)
    return multiple * assessment.survivors(at)


def _trajectories(assessment: Assessment, at: int, f: float, past: Array, future: Array) -> Array:
    """Return the quantities on (quantity, year, replicate)."""
    *catches, biomass, output = (
        assessment.schedule(at, each)
        for each in ("landings", "deaths", "mature_weight", "fecundity")
    )
    lag, total = int(assessment.ages[0]), assessment.natural_mortality[at] + f * output.selectivity
    parents = [
        assessment.schedule(year).spawning_biomass(1.0, assessment.numbers[year]).sum()
        for year in range(at + 1 - lag, at + 1)
    ]
    curve = assessment.r0, assessment.unfished_output, assessment.steepness
    numbers, rows = _survivors(assessment, at, past), []
    for year, factor in enumerate(future):
        spawners = parents[year] if lag else output.spawning_biomass(f, numbers).sum(axis=1)
        recruits = beverton_holt(spawners, *curve) * factor
        numbers[..., 0] = recruits[:, None] * assessment.sex_ratio(at)
        spawning = (each.spawning_biomass(f, numbers) for each in (biomass, output))
        rows.append(np.sum([*(each.catch(f, numbers) for each in catches), *spawning], axis=-1))
        parents.append(rows[-1][-1])
        numbers = aged(numbers, np.exp(-total))
    return np.stack(rows, axis=1)


def _block(
    assessment: Assessment,
    starts: Mapping[int, float],
    recruitment: Recruitment,
    years: int,
    seed: int,
    chunk: int,
    count: int,
) -> Array:
    """Return the quantities on (quantity, start year, projection year, replicate)."""
    past_sd = assessment.recruitment_se[-_PAST_YEARS:][: _PAST_YEARS * ("past" in recruitment)]
    sds = {
        "past": past_sd,
        "future": np.full(years, assessment.sigma_r * ("future" in recruitment)),
    }
    parts = []
    for at, f in starts.items():
        key = [assessment.stock, assessment.name, int(assessment.years[at])]
        errors = (
            _errors(generator(seed, json.dumps([*key, when]), chunk), sd, count)
            for when, sd in sds.items()
        )
        parts.append(_trajectories(assessment, at, f, *errors))
    return np.stack(parts, axis=1)


def _target(spr: Any, stock: str) -> float:
    if isinstance(spr, Mapping):
        check_known([stock], spr, "There is no SPR target for")
        spr = spr[stock]
    target = SPR_TARGETS.get(spr, spr)
    if isinstance(target, str) or not 0 < target < 1:
        raise InputError(
            f"An SPR target is a share, such as 0.45, or one of {listing(SPR_TARGETS)}; "
            f"not {spr!r}."
        )
    return target


def _position(assessment: Assessment, year: int) -> int:
    first, last = assessment.years[0] + max(assessment.ages[0] - 1, 0), assessment.years[-1]
    if first > last:
        raise assessment.error(
            f"has too few years for recruits of age {assessment.ages[0]}. Add more."
        )
    if not first <= year <= last:
        raise assessment.error(f"cannot start in {year}. Choose a year from {first} to {last}.")
    at = int(year - assessment.years[0])
    if not assessment.fishing_mortality[at].any():
        raise assessment.error(f"has no fishing in {year}, so no selectivity. Choose another year.")
    if year in assessment.doubts:
        warn("assessment", f"The {assessment}: {assessment.doubts[year]}")
    return at


def _check(assessments: Sequence[Assessment], recruitment: Recruitment) -> None:
    if recruitment not in get_args(Recruitment):
        raise InputError(
            f"{recruitment!r} is no kind of recruitment. "
            + suggestion(recruitment, get_args(Recruitment))
        )
    if not assessments:
        raise InputError("There is nothing to project. Give at least one assessment.")
    seen, sexes = set(), dict[str, int]()
    for each in assessments:
        if (each.stock, each.name) in seen:
            raise each.error("is given twice. Give each its own name, or its own folder.")
        seen.add((each.stock, each.name))
        if sexes.setdefault(each.stock, each.numbers.shape[1]) != each.numbers.shape[1]:
            warn(
                "assessment",
                f"The assessments of {each.stock!r} differ in their number of sexes. Check that "
                "each counts only females in its spawning biomass.",
            )
        if "past" in recruitment and np.isnan(each.recruitment_se[-_PAST_YEARS:]).any():
            raise each.error(
                f"lacks a standard error for one of its last {_PAST_YEARS} recruitments. Run it "
                "with a Hessian, or project with future error alone."
            )


def _doubt_units(assessments: Sequence[Assessment]) -> None:
    """Warn of assessments of a stock whose sizes suggest other units, or another stock."""
    for first, second in itertools.combinations(assessments, 2):
        if first.stock != second.stock:
            continue
        for name in ("mature_weight", "landed_weight"):
            low, high = sorted(each.r0 * getattr(each, name).max() for each in (first, second))
            if high > np.exp(DOUBTFUL) * low:
                warn(
                    "units",
                    f"Assessments {first.name!r} and {second.name!r} of {first.stock!r} differ "
                    "greatly in scale. Sigma among them means nothing unless they are of one "
                    "stock, in the same units.",
                )
                break


def project(
    assessments: Iterable[Assessment],
    spr: float | str | Mapping[str, float | str] | None = None,
    start_years: Sequence[int] | None = None,
    *,
    years: int = 25,
    recruitment: Recruitment = "deterministic",
    replicates: int | None = None,
    seed: int = 1,
    f_multiplier: float | None = None,
) -> xr.Dataset:
    """Project each assessment at a constant F, from each start year. The result is lazy.

    Parameters
    ----------
    spr, f_multiplier
        Give one. The target is a spawning potential ratio, or ``"rockfish"`` (0.5),
        ``"roundfish"`` (0.45) or ``"flatfish"`` (0.3), for all stocks or by stock; or else a
        multiple of the start year's F.
    start_years
        The years whose selectivity, biology and mix of fleets are held. Projection year 1 is the
        year after. By default, the last year that every assessment has.
    recruitment
        ``"deterministic"``, with ``"future"`` error, or with ``"past-and-future"`` error.
    replicates
        100 by default, or 1 without error.

    Returns
    -------
    xarray.Dataset
        ``ofl``, ``dead_catch``, ``spawning_biomass`` and ``spawning_output`` on (stock, assessment,
        start_year, projection_year, replicate), NaN where an assessment is not ``present``; and
        the ``f_multiplier`` of each start year's F.
    """
    members = list(assessments)
    _check(members, recruitment)
    _doubt_units(members)
    if (spr is None) == (f_multiplier is None):
        raise InputError("Give either an SPR target, such as 0.45, or a multiple of F.")
    if f_multiplier is not None and not 0 < f_multiplier < np.inf:
        raise InputError(f"The multiple of F must be above 0, but is {f_multiplier!r}.")
    if recruitment == "deterministic" and replicates not in (None, 1):
        raise InputError("Replicates need error. Set recruitment to future or past-and-future.")
    usual = 1 if recruitment == "deterministic" else 100
    count = whole_number("replicates", usual if replicates is None else replicates, 1)
    years, seed = whole_number("years", years, 1), whole_number("seed", seed, 0)
    asked = [min(each.years[-1] for each in members)] if start_years is None else start_years
    starts = sorted({whole_number("A start year", each, 0) for each in np.ravel(asked).tolist()})
    if not starts:
        raise InputError("Give at least one start year.")

    stocks = list(dict.fromkeys(each.stock for each in members))
    names = list(dict.fromkeys(each.name for each in members))
    sizes = [min(_CHUNK, count - first) for first in range(0, count, _CHUNK)]
    shape = len(QUANTITIES), len(starts), years
    absent = da.full((*shape, count), np.nan, chunks=(*shape, _CHUNK))
    cells = [[absent] * len(names) for _ in stocks]
    multipliers = np.full((len(stocks), len(names), len(starts)), np.nan)
    for each in members:
        fishing = {
            at: f_multiplier or spr_multiplier(each, at, _target(spr, each.stock))
            for at in (_position(each, year) for year in starts)
        }
        task = dask.delayed(partial(_block, each, fishing, recruitment, years, seed), name=None)
        blocks = [
            da.from_delayed(task(chunk, size), (*shape, size), float)
            for chunk, size in enumerate(sizes)
        ]
        row, column = stocks.index(each.stock), names.index(each.name)
        cells[row][column] = da.concatenate(blocks, axis=-1)
        multipliers[row, column] = list(fishing.values())

    values = da.stack([da.stack(row, axis=1) for row in cells], axis=1)
    labels = {
        "stock": np.array(stocks, object),
        "assessment": np.array(names, object),
        "start_year": starts,
        "projection_year": np.arange(1, years + 1),
        "replicate": np.arange(count),
    }
    dims = tuple(labels)
    variables: dict[str, Any] = {
        name: (dims, values[at], {"long_name": meaning})
        for at, (name, meaning) in enumerate(QUANTITIES.items())
    }
    variables["f_multiplier"] = dims[:3], multipliers
    variables["present"] = dims[:2], ~np.isnan(multipliers[..., 0])
    settings = {"recruitment": recruitment, "seed": seed, "ccda_dask_version": __version__}
    targets = {} if spr is None else {stock: _target(spr, stock) for stock in stocks}
    return xr.Dataset(variables, labels, settings | {"spr": json.dumps(targets)})
