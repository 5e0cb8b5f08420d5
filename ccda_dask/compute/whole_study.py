"""Letting a study stand for the ``models`` and ``data`` that a function takes."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Protocol, overload, runtime_checkable

import xarray as xr

from ccda_dask.core.errors import InputError
from ccda_dask.models.contract import Data, Model

Rest = ParamSpec("Rest")


@runtime_checkable
class Runnable(Protocol):
    """What a run needs of a `Study`, which is defined in a layer above this one."""

    @property
    def models(self) -> Iterable[Model]: ...
    @property
    def data(self) -> Data: ...
    @property
    def run(self) -> Mapping[str, Any]: ...


class TakesAStudy(Protocol[Rest]):
    """The two ways to call such a function."""

    @overload
    def __call__(
        self, study: Runnable, /, *rest: Rest.args, **named: Rest.kwargs
    ) -> xr.Dataset: ...
    @overload
    def __call__(
        self, models: Iterable[Model], data: Data, *rest: Rest.args, **named: Rest.kwargs
    ) -> xr.Dataset: ...


def also_taking_a_study(
    function: Callable[Concatenate[Iterable[Model], Data, Rest], xr.Dataset],
) -> TakesAStudy[Rest]:
    """Have a function take a study first. An argument left out, or None, is then the study's."""
    signature = inspect.signature(function)

    @wraps(function)
    def call(*positional: Any, **named: Any) -> xr.Dataset:
        if positional and isinstance(positional[0], Runnable):
            study, *rest = positional
            if "data" in named or (rest and isinstance(rest[0], Mapping)):
                raise InputError(
                    "A study brings its own data. Leave the data out, or give study.models in "
                    "place of the study."
                )
            arguments = signature.bind(study.models, study.data, *rest, **named).arguments
            unset = {key: value for key, value in study.run.items() if arguments.get(key) is None}
            positional, named = (), arguments | unset
        return function(*positional, **named)

    return call
