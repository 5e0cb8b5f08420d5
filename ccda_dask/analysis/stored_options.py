"""An option that is left out comes from the ``[analysis]`` of the study that a store holds."""

import inspect
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import xarray as xr

from ccda_dask.analysis.options import Options
from ccda_dask.core.errors import InputError, listing
from ccda_dask.cube.interim import MOVED, interim_of

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def study_of(cube: Any) -> str:
    """Return the text of a cube's study file, or nothing if it has none."""
    if isinstance(cube, xr.Dataset) and "status" in cube:
        # The cube's own attribute may be lost, or a user may have put a label in its place.
        for holder in (cube, cube["status"]):
            with suppress(KeyError, TypeError, AttributeError, tomllib.TOMLDecodeError):
                tomllib.loads(holder.attrs["study"])
                return str(holder.attrs["study"])
    return ""


def completed(study: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that were given, over those of a study file. None is not given."""
    stated = tomllib.loads(study).get("analysis", {})
    if unknown := stated.keys() - {option.name for option in fields(Options)}:
        raise InputError(
            f"The store's study sets {listing(sorted(unknown))} under [analysis], which this "
            "release of ccda-dask cannot apply. Upgrade to a newer release."
        )
    if given.get("method") == "ccda":
        stated.pop("target", None)  # It is CCMA's.
    if given.get("quantity") not in (None, stated.get("quantity", "ofl")):
        stated.pop("cap", None)  # It is in the units of the study's own quantity.
        if given["quantity"] not in MOVED:
            stated.pop("interim", None)  # A parameter is the same in every year.
    return stated | {name: value for name, value in given.items() if value is not None}


def options_behind(cube: xr.Dataset, result: xr.Dataset) -> Options:
    """Return the options of a result of `advise`, `decide` or `average` on a cube.

    Those that only `advise` takes come from the study, if the result does not state them.
    """
    attrs, weights = result.attrs, None
    if attrs.get("weights") != "optimal":
        weights = result["weight"]
        if "ofl_weight" in result and 0 not in result["ra"].values:
            neutral = result["ofl_weight"].expand_dims(ra=[0.0])
            neutral = neutral if "pivot" in weights.dims else neutral.isel(pivot=0, drop=True)
            weights = xr.concat([neutral, weights], "ra")
    stated = {option.name: attrs[option.name] for option in fields(Options) if option.name in attrs}
    stated.pop("sigma", None)  # It may be the one that the ensemble implies, which can be NaN.
    own = {
        "ra": result["ra"].values,
        "p": result["p"].data.reshape(-1, result.sizes["pivot"])[0],
        "weights": weights,
        "interim": interim_of(result),
        "cap_at_median": bool(attrs.get("cap_at_median")),
    }
    return Options(**completed(study_of(cube), stated) | own)


def with_stored_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Have a function of a ``cube`` take its defaults from the study, before its signature."""
    signature = inspect.signature(function)

    @wraps(function)
    def call(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        given = signature.bind(*positional, **named).arguments
        options = completed(study_of(given["cube"]), given)
        accepted = {name: options[name] for name in options.keys() & signature.parameters}
        return function(**{"cube": given["cube"]} | accepted)  # type: ignore[call-arg]

    return call
