"""MSY, Bmsy, Fmsy, K and r, in each model and in the ensemble of the stock's status."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
import xarray as xr

from ccda_dask.analysis.mixture import LEVELS, Mixture
from ccda_dask.analysis.model_error import SHARE_ON_BIOMASS, Error
from ccda_dask.analysis.selection import Selection, held_in_memory, quantities
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import listing


class Point(NamedTuple):
    """A reference point: its name for a reader, and the quantities that may hold it.

    One that ``is_weight`` grows with the size of the stock, and so has the model error of MSY.
    """

    label: str
    sources: tuple[str, ...]
    is_weight: bool


POINTS = {
    "msy": Point("MSY", ("msy",), True),
    "bmsy": Point("Bmsy", ("bmsy", "xmsy", "ssb_msy"), True),
    "fmsy": Point("Fmsy", ("fmsy", "umsy"), False),
    "k": Point("K", ("k", "b0"), True),
    "r": Point("r", ("r",), False),
}
_OF_SPAWNERS = ("ssb_series", "spawning_biomass_series", "ssb_msy")
# With fewer refits, the 5th and the 95th percentile are only the least and the greatest of them.
_FEWEST_FOR_TAILS = 20


def _unknown(cube: xr.Dataset) -> xr.DataArray:
    return xr.full_like(cube["pivot"], np.nan, float)


def _has_base(cube: xr.Dataset, name: str) -> Array:
    base = cube.get(f"base_{name}", _unknown(cube)).notnull()
    return base.any([dim for dim in base.dims if dim != "pivot"]).values


def _is_by_age(cube: xr.Dataset) -> Array:
    """Mark the models whose biomass is that of the spawners."""
    return np.any([_has_base(cube, name) for name in _OF_SPAWNERS], axis=0)


def _sources(cube: xr.Dataset, point: str) -> list[str]:
    return [name for name in POINTS[point].sources if name in quantities(cube)]


def _givers(cube: xr.Dataset) -> dict[str, Array]:
    """Mark the models that give each point, for the points that some model gives."""
    givers = {}
    for point in (point for point in POINTS if _sources(cube, point)):
        is_held = values_of(cube, point).notnull().any(("pivot", "replicate"))
        givers[point] = is_held.sel(candidate=cube["pivot"].values).values
        if point in ("k", "r"):
            # In a model that has no MSY, those letters may stand for anything.
            givers[point] &= givers.get("msy", False)
    return {point: marks for point, marks in givers.items() if marks.any()}


def values_of(cube: xr.Dataset, point: str, prefix: str = "") -> xr.DataArray:
    """Return a point in every refit, or with the prefix ``base_`` in every base fit, or NaN."""
    held = [cube[prefix + name] for name in _sources(cube, point) if prefix + name in cube]
    return reduce(xr.DataArray.fillna, held) if held else _unknown(cube)


def _own_refits(mixture: Mixture, point: str, is_given: Array) -> Array:
    """Return the quantiles of each model's usable refits to its own simulations."""
    values, rows = values_of(mixture.cube, point), np.full((is_given.size, len(LEVELS)), np.nan)
    for at in np.flatnonzero(is_given):
        name = mixture.cube["pivot"].values[at]
        own = values.sel(pivot=name, candidate=name).values[mixture.usable[at].values]
        if (own := own[np.isfinite(own)]).size:
            rows[at] = np.quantile(own, list(LEVELS.values()), method="averaged_inverted_cdf")
    return rows


def _by_probability(mixture: Mixture) -> Mixture:
    """Return the mixture in which each model is fitted only to its own simulations."""
    shares = mixture.shares.sum("candidate") * (mixture.cube["pivot"] == mixture.cube["candidate"])
    selection = Selection(mixture.cube, mixture.options.quantity, mixture.options.rule)
    return Mixture(selection, shares.values, mixture.options)


def _why_not_pooled(mixture: Mixture, point: str, is_given: Array) -> str:
    cube = mixture.cube
    if not is_given.all():
        return f"it is not given by {listing(cube['pivot'].values[~is_given])}"
    if point != "msy" and len(set(_is_by_age(cube))) > 1:
        return "it means one thing in the models by age, and another in the rest"
    values = values_of(cube, point)
    is_whole = (((values >= 0) & (values < np.inf)) | ~mixture.usable).all()
    return "" if is_whole else "some usable refits lack it, or have it below zero"


def reference_points(cube: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """Give MSY, Bmsy, Fmsy, K and r, for a result of `advise`, `decide` or `average`.

    The ensemble is that of `stock_status`, whose weights suit the OFL. They can pass over a
    probable model whose other estimates differ, so the models are also mixed by their probabilities
    alone. In both, a model error widens MSY, Bmsy and K by the half of its variance that is in the
    size of the stock, and leaves Fmsy and r. It computes at once.

    Returns
    -------
    xarray.Dataset
        On ``point``, for those that some model gives. ``base`` is each model's base fit.
        ``refits`` is the median and 90% interval of each model's refits to its own simulations,
        with no model error. ``by_probability`` and ``ensemble`` are those of the two mixtures,
        and are NaN unless all the models give the point and mean the same by it. The attribute
        ``notes`` has a line for each thing that a reader must know.
    """
    names = [name for point in POINTS.values() for name in point.sources]
    mixture = Mixture.behind(held_in_memory(cube, [*names, "status"]), result.compute())
    cube, log_sd = mixture.cube, SHARE_ON_BIOMASS * mixture.options.model_error
    given, unpooled = _givers(cube), list[str]()
    shape = len(given), cube.sizes["pivot"], len(LEVELS)
    base, refits = np.full(shape[:2], np.nan), np.full(shape, np.nan)
    pooled = np.full((2, *shape[::2]), np.nan)
    mixtures = _by_probability(mixture), mixture
    for at, (point, is_given) in enumerate(given.items()):
        base[at] = np.where(is_given, values_of(cube, point, "base_"), np.nan)
        refits[at] = _own_refits(mixture, point, is_given)
        if reason := _why_not_pooled(mixture, point, is_given):
            unpooled.append(f"{POINTS[point].label} is not pooled, since {reason}.")
            continue
        # A value that the user set is no estimate, and has no error.
        is_set = np.ptp(refits[at]) == 0 and mixture.usable.sum() > 1
        error = Error(0, log_sd * (POINTS[point].is_weight and not is_set))
        values = values_of(cube, point)
        pooled[:, at] = [mixed.quantiles(values, LEVELS, error).values for mixed in mixtures]
    variables = {
        "base": (("point", "model"), base, "the estimate from the observed data"),
        "refits": (("point", "model", "statistic"), refits, "the model's refits to its own data"),
        "by_probability": (("point", "statistic"), pooled[0], "those, mixed by the probabilities"),
        "ensemble": (("point", "statistic"), pooled[1], "all the refits, under the OFL's weights"),
    }
    return xr.Dataset(
        {name: (*array, {"long_name": words}) for name, (*array, words) in variables.items()},
        {"point": list(given), "model": cube["pivot"].values, "statistic": list(LEVELS)},
        {"notes": "\n".join([*_notes(mixture, list(given)), *unpooled])},
    )


def _joined(words: list[str], conjunction: str) -> str:
    return f" {conjunction} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _notes(mixture: Mixture, given: list[str]) -> Iterator[str]:
    cube, log_sd = mixture.cube, SHARE_ON_BIOMASS * mixture.options.model_error
    names, is_by_age = cube["pivot"].values, _is_by_age(cube)

    def whose(marks: Array) -> str:
        return "every model" if marks.all() else listing(names[marks])

    def labels(is_weight: bool) -> str:
        return _joined([POINTS[n].label for n in given if POINTS[n].is_weight == is_weight], "and")

    if not log_sd:
        yield "No interval allows for an error that all the models share: the model error is 0."
    if log_sd and labels(True):
        yield (
            f"Where the models are pooled, the model error widens {labels(True)} by a log-sd of "
            f"{log_sd:.2f}, which is its part in the size of the stock. No single model's interval "
            "includes it."
        )
    if log_sd and labels(False):
        yield (
            f"The model error is not applied to {labels(False)}, so there even the pooled "
            "intervals have only the models' own uncertainty, and are probably too narrow."
        )
    if (fewest := int(mixture.usable.sum("replicate").min())) < _FEWEST_FOR_TAILS:
        yield (
            f"A model has only {fewest} usable replicates, which are too few for a 90% interval. "
            "Run more before you quote these intervals."
        )
    if (is_discrete := _has_base(cube, "umsy") & ~_has_base(cube, "fmsy")).any():
        yield (
            f"In {whose(is_discrete)}, Fmsy is a harvest rate: the share of the biomass that is "
            "caught in a year."
        )
    if is_by_age.any() and "bmsy" in given:
        unfished = ", and K is the unfished one" * bool(_has_base(cube, "b0").any())
        yield f"In {whose(is_by_age)}, Bmsy is a spawning biomass{unfished}."
    shapes = (values_of(cube, "r", "base_") / values_of(cube, "fmsy", "base_")).dropna("pivot")
    if "r" in given and shapes.size and shapes.max() > 1.01 * shapes.min():
        yield (
            "The production curves differ in shape, and r is Fmsy times the shape parameter. So "
            "compare the models by Fmsy, and not by r."
        )
    if absent := [POINTS[point].label for point in POINTS if point not in given]:
        yield f"No model gives {_joined(absent, 'or')}."
