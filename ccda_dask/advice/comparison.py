"""Why the advice changed: from an old store to a new one, a step at a time."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.advice.data_changes import Change, check_same_stock, data_changes
from ccda_dask.advice.stock_status import biomass_of, status_of, without_status
from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.limits import LADDER, Limits
from ccda_dask.analysis.mixture import LEVELS
from ccda_dask.analysis.options import Options
from ccda_dask.analysis.selection import held_in_memory, is_ofl
from ccda_dask.analysis.stored_options import completed, study_of
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import CcdaError, InputError, check_known, listing, warn
from ccda_dask.cube.dynamics import why_not_stepped
from ccda_dask.cube.evidence import catches_of, part_of
from ccda_dask.cube.interim import interim_of, moved_on, with_max_abc
from ccda_dask.cube.reading import open_cube

MEASURES = ("ofl", "abc", "b_bmsy", "f_fmsy", "p_overfished", "p_overfishing")
PARTS = ("expected", "new_data_or_models", "new_weights")
_STATUS = ("b_bmsy", "f_fmsy", "u_umsy")
_GROUPS = 10

Source = str | os.PathLike[str] | xr.Dataset


def _catches_since(old: Analysis, new: Analysis) -> list[float] | None:
    """Return the catches from the end of the old data to the new advice, or None if not known."""
    first, last = old.source.attrs.get("next_year"), new.source.attrs.get("next_year")
    if first is None or last is None:
        return None
    if last < first:
        raise InputError(
            f"The old store's data end in {first - 1}, after the new one's in {last - 1}. Give the "
            "older store first."
        )
    series = catches_of(new.source).get("catch_series", xr.DataArray([], {"year": []}))
    catches = [*series.reindex(year=np.arange(first, last)).values, *new.options.interim]
    return None if np.isnan(catches).any() else catches


def _with_weights_of(old: Analysis, cube: xr.Dataset, options: Options) -> Analysis | None:
    """Analyse a cube with the old probabilities and weights of the models that it still has."""
    ras = sorted({0, *(ra for ra in LADDER if ra < max(options.ra)), *options.ra})
    solved = [old.solve(ra) for ra in ras]
    models = {dim: old.cube[dim].values for dim in ("pivot", "candidate")}
    weights = xr.DataArray([one.weights[one.problem] for one in solved], {"ra": ras, **models})
    now = {dim: cube[dim].values for dim in models}
    p = xr.DataArray(solved[0].p, {"pivot": models["pivot"]}).reindex(pivot=now["pivot"]).fillna(0)
    weights = weights.reindex(now).fillna(0)
    # Where no model that had weight is left, each pivot stands for itself.
    own = weights["pivot"] == weights["candidate"]
    weights = (weights / weights.sum("candidate")).fillna(own)
    if not p.sum():
        return None
    stated = {"p": p.values / p.values.sum(), "weights": weights}
    return Analysis(cube, replace(options, method="ccma", target="mean", interim=(), **stated))


def _expected(old: Analysis, new: Analysis) -> Analysis | None:
    """Return the old fits and weights in the new advice's year, if they can get there."""
    catches = _catches_since(old, new)
    if catches is not None and tuple(catches) == old.options.interim:
        return old
    reason = "The stores do not give the years and the catches in between."
    if catches is None or (reason := why_not_stepped(old.source) * bool(catches)):
        warn(
            "not_stepped",
            "The old fits cannot be carried to the new advice's year, so what was expected is "
            f"counted with the new data. {reason}",
        )
        return None
    return _with_weights_of(old, moved_on(old.source, catches), old.options)


def _measures(analysis: Analysis, ra: float) -> Array:
    """Return the `MEASURES`."""
    limits, status = Limits(analysis), [np.nan] * 4
    if not without_status(analysis.cube):
        numbers = status_of(analysis.mixture(_STATUS)).sel(statistic="median").compute()
        status = [float(numbers[name]) for name in MEASURES[2:]]
    return np.array([limits.ofl, limits.abc(ra)[0] if ra > 0 else np.nan, *status])


@np.errstate(all="ignore")
def _changes(levels: Array) -> Array:
    """Return the steps along the last axis: log ratios, or for chances differences."""
    # Rounding is no change.
    return np.concatenate([np.diff(np.log(levels[:4])), np.diff(levels[4:])]).round(12) + 0.0


@np.errstate(all="ignore")
def _errors_of_change(old: Analysis, new: Analysis, ra: float) -> Array:
    """Return the Monte Carlo error of each whole change, by a jackknife of groups of replicates.

    A group has the same numbers in both stores, since with one seed they share part of their draws.
    The weights and the caps are found anew each time, which matters where a few refits steer them.
    """
    groups = min(_GROUPS, *(analysis.cube.sizes["replicate"] for analysis in (old, new)))
    levels = np.full((len(MEASURES), groups, 2), np.nan)
    for store, analysis in enumerate((old, new)):
        options = replace(analysis.options, interim=())
        needed = {options.quantity, options.cap, *_STATUS, *options.rule.needs}
        cube = held_in_memory(with_max_abc(analysis.cube), filter(None, needed))
        cube = cube.drop_vars([n for n, v in cube.items() if v.ndim > 2 and n not in needed])
        for group in range(groups):
            kept = np.flatnonzero(cube["replicate"].values % groups != group)
            with suppress(CcdaError):  # A pivot may have no other usable replicate.
                rest = Analysis(cube.isel(replicate=kept), options)
                levels[:, group, store] = _measures(rest, ra)
    return np.sqrt((groups - 1) * _changes(levels)[..., 0].var(axis=1))


def _biomass(analysis: Analysis) -> xr.DataArray:
    """Return the ensemble's biomass by year, or else the base fits' mean, with no interval."""
    series = biomass_of(analysis.mixture())
    if series is not None:
        return series.compute()
    fits, p = part_of(analysis.cube, "fits"), analysis.solve(0).p
    if "biomass" not in fits:
        return xr.DataArray(np.zeros((len(LEVELS), 0)), {"statistic": list(LEVELS), "year": []})
    shares = xr.DataArray(p, {"model": analysis.cube["pivot"].values}).sel(model=fits["model"])
    mean = fits["biomass"].weighted(shares).mean("model").dropna("year")
    return mean.expand_dims(statistic=["median"]).reindex(statistic=list(LEVELS))


def comparison_of(old: Analysis, new: Analysis, *, same_stock: bool = False) -> xr.Dataset:
    """Return the result of `compare`."""
    if not (is_ofl(old.options.quantity) and is_ofl(new.options.quantity)):
        raise InputError("A comparison is of the OFL, and of no other quantity.")
    if not same_stock:
        check_same_stock(old.source, new.source)
    ra = next((ra for ra in new.options.ra if ra > 0), 0)
    if old.options.ra != new.options.ra:
        old = Analysis(old.source, replace(old.options, ra=new.options.ra))
    expected, refitted = _expected(old, new), _with_weights_of(old, new.cube, new.options)
    stages = {"old": old, PARTS[0]: expected, PARTS[1]: refitted or new, PARTS[2]: new}
    known = {name: analysis for name, analysis in stages.items() if analysis is not None}
    levels = np.array([_measures(analysis, ra) for analysis in known.values()]).T
    changes, errors = _changes(levels), _errors_of_change(old, new, ra)
    rows = data_changes(old.source, new.source)
    series = xr.align(_biomass(old), _biomass(new), join="outer")
    before, after = (set(analysis.cube["pivot"].values.tolist()) for analysis in (old, new))
    variables = {
        "old": ((), levels[0, 0], "the old OFL"),
        "new": ((), levels[0, -1], "the new OFL"),
        "parts": ("part", changes[0], "the parts of ln(new/old)"),
        "monte_carlo_error": ((), errors[0], "the standard error of ln(new/old)"),
        "level": (("measure", "stage"), levels, "each measure at first, and after each part"),
        "change": (("measure", "part"), changes, "its log ratio, or a chance's difference"),
        "change_error": ("measure", errors, "the Monte Carlo error of its whole change"),
        **{
            f"data_{key}": ("row", [getattr(row, key) for row in rows], key)
            for key in Change._fields
        },
    }
    result = xr.Dataset(
        {
            name: (dims, values, {"long_name": words})
            for name, (dims, values, words) in variables.items()
        },
        {"measure": list(MEASURES), "stage": list(known), "part": list(known)[1:]},
        {"ra": ra, "models_added": listing(sorted(after - before)) * bool(after - before)},
    )
    result["biomass"] = xr.concat(series, xr.DataArray(["old", "new"], dims="store", name="store"))
    result.attrs["models_removed"] = listing(sorted(before - after)) * bool(before - after)
    for age, analysis in ("old", old), ("new", new):
        if "next_year" in analysis.cube.attrs:
            result.attrs[f"{age}_year"] = analysis.cube.attrs["next_year"]
        if interim := interim_of(analysis.cube):
            result.attrs[f"{age}_interim"] = list(interim)
    return result


def compare(
    old: Source,
    new: Source,
    *,
    interim: float | Sequence[float] | None = None,
    old_interim: float | Sequence[float] | None = None,
    same_stock: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Split the change in the OFL, the ABC and the status between two stores into its causes.

    The parts are, in turn: ``expected``, the old fits stepped on under the catches since;
    ``new_data_or_models``, the new fits under the old probabilities and weights; and
    ``new_weights``, the new probabilities and weights. It computes at once, and refits nothing.

    Parameters
    ----------
    old, new
        Stores, or their cubes.
    interim, old_interim
        The interim catches of each piece of advice, by default those of its study.
    same_stock
        Go on although the catches look like those of two stocks.
    options
        Others of `advise`, for both stores. By default each has its own study's.

    Returns
    -------
    xarray.Dataset
        The OFLs ``old`` and ``new``, the ``parts`` of ``ln(new/old)``, and its
        ``monte_carlo_error``. ``level``, ``change`` and ``change_error`` have the same for each
        ``measure``. It also has both series of ``biomass``, and a ``row`` for each change in the
        data.
    """
    check_known(options, [option.name for option in fields(Options)], "compare has no option")
    cubes = (
        source if isinstance(source, xr.Dataset) else open_cube(source) for source in (old, new)
    )
    earlier, later = (
        Analysis(cube, Options(**completed(study_of(cube), options | {"interim": catches})))
        for cube, catches in zip(cubes, (old_interim, interim), strict=True)
    )
    return comparison_of(earlier, later, same_stock=same_stock)
