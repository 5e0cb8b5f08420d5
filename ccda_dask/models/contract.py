"""What a model must provide, and what a fit returns."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError
from ccda_dask.core.status import Status, verdict

Data = Mapping[str, Any]
Sampler = Callable[[np.random.Generator], Data]
Kind = TypeVar("Kind", bound=type)

PROMISE_ATTRIBUTE = "_ccda_promise"


def _is_finite(value: Any, may_start_late: bool) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    values = np.asarray(value, dtype=float)
    if may_start_late and values.ndim == 1 and values.size:
        values = values[np.isnan(values).argmin() :]
    return bool(np.isfinite(values).all())


@dataclass(frozen=True)
class Fit:
    """One model fitted to one data set.

    Attributes
    ----------
    quantities
        The estimates by name: numbers, series with a value for each year, or, under a name that
        ends in ``_at_age``, for each age. One whose name starts with ``_`` is not stored.
    parameters
        Numbers, arrays or text by name: all that ``simulate`` and a refit need to know.
    nll
        The negative log-likelihood of the data, without any prior or penalty.
    converged
        False if the model knows that the fit failed. It is set to False, too, if an estimate is
        not finite or a diagnostic breaks the convergence rule.
    max_gradient, min_eigenvalue
        The largest absolute gradient, and the smallest eigenvalue of the Hessian.
    n_parameters
        How many parameters were estimated; by default, all the numbers in ``parameters``.
    n_observations
        How many observations were fitted; by default, all that ``simulate`` redraws.
    message
        Anything that a user should be told about this fit.
    status
        Why the fit failed, or that it converged. It is worked out if left out.
    hessian
        The optimiser's Hessian, which speeds up the refits of a large likelihood model.
    standard_errors
        Those of any quantities, in their own units.
    effective_parameters
        How many parameters the data decide, where priors or penalties decide the rest.
    centre
        A likelihood model's penalties at this fit, around which its refits redraw them.
    states
        A state-space model's most likely states by name, with a value for each step.
    priors
        A likelihood model's lognormal priors by name, and how each moves the quantities.
    """

    quantities: Mapping[str, Any]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    nll: float | None = None
    converged: bool = True
    max_gradient: float | None = None
    min_eigenvalue: float | None = None
    n_parameters: int | None = None
    n_observations: int | None = None
    message: str = ""
    status: Status = Status.CONVERGED
    hessian: Array | None = field(default=None, repr=False, compare=False)
    standard_errors: Mapping[str, Any] = field(default_factory=dict)
    effective_parameters: float | None = None
    centre: Any = field(default=None, repr=False, compare=False)
    states: Mapping[str, Array] = field(default_factory=dict, repr=False, compare=False)
    priors: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.quantities, Mapping):
            raise InputError(
                f"A Fit's quantities must map names to numbers, as in {{'ofl': 1.2}}, "
                f"but are {self.quantities!r}."
            )
        status = Status(self.status)
        if status is Status.CONVERGED:
            given = self.nll, self.max_gradient, self.min_eigenvalue
            values = [*self.quantities.values(), *(value for value in given if value is not None)]
            # A series is NaN in any years before the states begin.
            if not all(_is_finite(value, bool(self.states)) for value in values):
                status = Status.NOT_FINITE
            elif not self.converged:
                status = Status.NOT_CONVERGED
            elif self.max_gradient is not None or self.min_eigenvalue is not None:
                diagnostics = np.array([self.max_gradient, self.min_eigenvalue], dtype=float)
                status = Status(int(verdict(True, *diagnostics)))
        if self.max_gradient is not None:
            object.__setattr__(self, "max_gradient", abs(self.max_gradient))
        object.__setattr__(self, "parameters", self.parameters or {})
        object.__setattr__(self, "status", status)
        object.__setattr__(self, "converged", status is Status.CONVERGED)

    @property
    def reason(self) -> str:
        """How the fit ended, in words."""
        return self.status.explained(self.message)


class Model(Protocol):
    """The contract of every model. A plain class with these three members is enough."""

    @property
    def name(self) -> str:
        """The model's label in the cube."""

    def fit(self, data: Data, start: Fit | None = None) -> Fit:
        """Fit to ``data``. On a refit, ``start`` is this model's fit to the observed data."""

    def simulate(self, fit: Fit, data: Data, rng: np.random.Generator) -> Data:
        """Return the observed arrays redrawn from ``fit``, using no randomness but ``rng``."""


class Job(Protocol):
    """Any work on one data set, which the runner does for each replicate in place of a refit."""

    @property
    def name(self) -> str:
        """The job's label among the cube's candidates."""

    def __call__(self, data: Data, start: Fit | None = None) -> Fit:
        """Return numbers by name. ``start`` is the job's result on the observed data."""


class Ensemble(list[Model]):
    """A study's models, which carry its probabilities and its text into the store.

    The default ensemble also carries its ``former`` self, to go on with a store that holds that.
    """

    former: "Ensemble | None" = None
    # The code and the words of each warning that reading the study's tables gave.
    assumptions: Sequence[tuple[str, str]] | None = None

    def __init__(
        self, models: Iterable[Model], p: Mapping[str, float] | None = None, study: str = ""
    ) -> None:
        super().__init__(models)
        self.p = p
        self.study = study


def check_models(models: Iterable[Any], jobs: Sequence[Job] = ()) -> list[Any]:
    """Return the models and then the jobs, or say which one breaks its contract.

    With jobs no model is refitted, so a callable that gives its true values can stand for one.
    """
    if not isinstance(models, Iterable) or isinstance(models, str | Mapping):
        raise InputError(f"The models must be a list, such as study.models, but are {models!r}.")
    checked = list(models)
    if not checked:
        raise InputError("There are no models. Give at least one.")
    names = set()
    for at, model in enumerate([*checked, *jobs]):
        if isinstance(model, type):
            raise InputError(f"{model.__name__} is a class. Pass an instance: {model.__name__}().")
        name = getattr(model, "name", None)
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"The model {model!r} has no name. Give it a text attribute `name`.")
        work: Any = getattr(model, "fit", model if jobs else None)
        is_job = at >= len(checked)
        for method, function in ("fit", work), ("simulate", getattr(model, "simulate", None)):
            if not callable(function) and (method == "fit" or not is_job):
                raise InputError(
                    f"Model {name!r} has no method `{method}`. A model needs "
                    "fit(data, start=None) and simulate(fit, data, rng)."
                )
        try:
            if is_job or not jobs:
                inspect.signature(work).bind(None, start=None)
        except TypeError:
            raise InputError(
                f"Model {name!r} cannot be refitted, since its fit takes no `start`. "
                "Write it as fit(self, data, start=None)."
            ) from None
        except ValueError:
            pass  # Compiled code has no signature to check.
        if name in names:
            raise InputError(f"Duplicate model name {name!r}. Give each model a name of its own.")
        names.add(name)
    return [*checked, *jobs]


def check_data(data: Any) -> dict[str, Array]:
    """Return the data as arrays of numbers or text, or say which entry is neither."""
    if not hasattr(data, "keys"):
        raise InputError(f"The data must map names to arrays, as study.data does, not {data!r}.")
    return {name: as_array(name, data[name]) for name in data.keys()}  # noqa: SIM118


def as_array(name: Any, values: Any) -> Array:
    """Return one entry of the data as an array of numbers or text."""
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "biuf":
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(values, dtype=object)
    if array.dtype.kind in "OT" and all(isinstance(item, str) for item in array.flat):
        array = np.array(array.tolist(), dtype=str)
    if not isinstance(name, str) or not name or array.dtype.kind not in "biufU":
        raise InputError(
            f"The data's entry {name!r} must have a name in text, and be a rectangular array of "
            "numbers or of text. Use NaN for a missing number."
        )
    return array


def checked_sampler(model: str, sampler: Sampler, data: Data) -> Callable[..., Arrays]:
    """Make a model's draws into arrays, in which what the data lack stays missing.

    A replicate with observations that were never made would look too informative.
    """
    missing = {name: np.isnan(array) for name, array in data.items() if array.dtype.kind == "f"}
    gaps = {name: is_missing for name, is_missing in missing.items() if is_missing.any()}

    def draw(rng: np.random.Generator) -> Arrays:
        drawn = sampler(rng)
        if not isinstance(drawn, Mapping):
            raise InputError(
                f"Model {model!r} returned {type(drawn).__name__} from simulate. "
                "Return a dict of the redrawn arrays, such as {'index': ...}."
            )
        arrays = {name: as_array(name, values) for name, values in drawn.items()}
        for name in gaps.keys() & arrays.keys():
            if arrays[name].shape == gaps[name].shape and arrays[name].dtype.kind != "U":
                arrays[name] = np.where(gaps[name], np.nan, arrays[name])
        return arrays

    return draw


@dataclass(frozen=True)
class Promise:
    """What `self_contained` says of a class. It is the decorator too."""

    version: str | None
    one_kernel: bool

    def __call__(self, kind: Kind) -> Kind:
        """Mark the class, but none that extends it."""
        setattr(kind, PROMISE_ATTRIBUTE, self)
        return kind


def self_contained(*, version: str | int | None = None, one_kernel: bool = False) -> Promise:
    """Return a class decorator that gives a model the speed of the built-in ones.

    It promises that the model's results depend only on its attributes, its arguments and the values
    that its code names, and that its methods change none of those. The model is then not copied
    for each call. If it has states or sets ``pad_years``, its programs are found on disk without
    tracing its code. A subclass makes no promise until it is decorated too.

    Parameters
    ----------
    version
        What a store knows the code by, in place of a digest. Change it whenever the results change.
    one_kernel
        Compile each search as one kernel, which is several times as fast. It suits plain arithmetic
        and ``jax.lax.scan``. Try it on one fit first, since XLA may abort on other operations.
    """
    return Promise(None if version is None else f"version {version}", one_kernel)


built_in = Promise("", one_kernel=True)
"""That of this package's models. A release that changes their results is caught by a base fit."""


def promise_of(model: Any) -> Promise | None:
    """Return what `self_contained` says of a model's own class, if anything."""
    return vars(type(model)).get(PROMISE_ATTRIBUTE)
