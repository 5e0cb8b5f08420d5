"""All that the engine knows of a model: a frozen statement of it, for one data set."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, Protocol

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError
from ccda_dask.models.contract import Data, Fit, Promise, Sampler
from ccda_dask.models.terms.parameters import Parameter, Prior

Values = Mapping[str, Any]
Estimator = Callable[[Mapping[str, Array]], Mapping[str, Array]]
"""From a grid of values of some single parameters to the quantities at each point."""


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """The arrays that a program is given, and that therefore cost no new compilation.

    Attributes
    ----------
    observations
        The arrays that replicates redraw. They are NaN in any padding.
    varying
        Any others in which the fits of one batch may differ.
    pad_years
        The multiple to which the years are padded. At zero, a model without states is given only
        those two kinds, and the rest of its data are compiled in.
    yearly, others
        The arrays whose first axis is the year, and the rest, which are single numbers if there
        are states.
    compiled_in
        The arrays of the data that stay constants although the years are padded, as text does.
    by_year
        The parameters and `Normal` penalties that have a row for each year, or for fewer.
    """

    observations: Sequence[str]
    varying: Sequence[str] = ()
    pad_years: int = 0
    yearly: Data = field(default_factory=dict)
    others: Data = field(default_factory=dict)
    compiled_in: Sequence[str] = ()
    by_year: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class RandomStates:
    """What the engine knows of random states, however their equations are given.

    Attributes
    ----------
    guesses
        A rough value of each state, on (year) or on (year, entry).
    yearly_of
        From redrawn arrays, with the data sets on the first axis, to the yearly inputs that differ
        among those, with the data sets on the last.
    skipped
        How many of the data's years come before the states. Series are NaN in them.
    first_names
        The name of the prior that is each state's first distribution, if it has one.
    correlations
        From the parameters to the correlation matrix of the process errors of any vector state.
    """

    guesses: Values
    steps: int = 1
    yearly_of: Callable[[Data], Values]
    skipped: int = 0
    first_names: Mapping[str, str] = field(default_factory=dict)
    correlations: Callable[[Values], Values] | None = None

    @property
    def equations(self) -> list[Callable[..., Any]]:
        """The functions that are compiled."""
        functions = (getattr(self, key.name) for key in fields(self) if key.name != "yearly_of")
        return list(filter(callable, functions))


@dataclass(frozen=True, kw_only=True)
class States(RandomStates):
    """States with the equations of one step, which `StateSpaceModel` describes.

    Without ``has_totals``, the ``flows`` are none.
    """

    first: Callable[..., Any]
    transition: Callable[..., Any]
    observe: Callable[..., Any]
    flows: Callable[..., Any]
    observe_totals: Callable[..., Any]
    has_totals: bool = True


@dataclass(frozen=True, kw_only=True)
class Paths(RandomStates):
    """States whose equations take all the years, and many fits, at once.

    Every array has the fits on a further, last axis. The states are on (year, entry, fit), with the
    entries of ``guesses`` end to end. Years of padding must add nothing to anything.

    Attributes
    ----------
    prepare
        From the parameters and the inputs to all that the others need, as a nest of float arrays.
        The inputs include ``year_number``, which is 0 in the first real year, and ``targets``,
        which the bootstrap takes from the process errors.
    joint
        Of that and the states: each fit's negative log density of the states and the observations.
    errors
        Of the same: the process errors and their standard deviations, both 0 where there is none.
    lags
        How many years apart two states can be that one term holds.
    curvature
        Of the same and a weight for each fit, which is 1 for the exact Hessian in the states and
        0 for Gauss-Newton's. It gives the blocks on (year, entry, entry, fit) that tie a year to
        itself and to each of the next ``lags``. By default ``joint`` is differentiated.
    """

    prepare: Callable[[Values, Data], Any]
    joint: Callable[[Any, Any], Any]
    errors: Callable[[Any, Any], tuple[Any, Any]]
    lags: int = 1
    curvature: Callable[[Any, Any, Any], list[Any]] | None = None


@dataclass(frozen=True, kw_only=True)
class Specification:
    """A model on one data set. Change one with `dataclasses.replace`.

    A field that is not listed holds what `LikelihoodModel` describes under the same name.

    Attributes
    ----------
    terms
        The function `LikelihoodModel.nll`.
    axes
        The axes of each quantity that is not one number.
    further_starts
        Finds starts by looking at the quantities of many parameter values.
    priors
        The lognormal priors that ``terms`` applies itself, under the names of their penalties.
    remedies
        Given the parameters that a fit leaves in doubt, yields changes that might settle them:
        each in a study file's words, with the changed model.
    sampler
        Does for a fit what all its replicates share, and returns a function that draws one.
    dynamics
        The family whose step carries the fits into later years: ``"production"`` or ``"ages"``.
    remarks
        From a base fit to what the advice must say of it. ``bases`` words the rate of fishing of
        each catch limit, ``status`` what the status is held against, and ``points`` has any
        reference points by name, with None for one that does not exist.
    source, promise
        The object that holds the functions' settings, and what `self_contained` says of its class.
    key
        If there is a promise, all that the equations depend on besides their code and their
        arguments. By default that is all of ``source``, and the data that are compiled in.
    """

    name: str
    data: Data
    parameters: Mapping[str, Parameter]
    terms: Callable[[Values, Data], Any]
    quantities: Callable[[Values, Data], Values]
    axes: Mapping[str, tuple[str, ...]]
    inputs: Inputs
    starts: Callable[[], Sequence[Values]]
    further_starts: Callable[[Estimator], Sequence[Values]] = lambda _: ()
    restart: Callable[[Fit], Values]
    derived: Callable[[Mapping[str, Array]], Mapping[str, Array]] | None
    is_possible: Callable[[Mapping[str, Array]], Any]
    priors: Mapping[str, Prior] = field(default_factory=dict)
    remedies: Callable[[Sequence[str]], Iterable[tuple[str, "Specifier"]]] = lambda _: ()
    sampler: Callable[[Fit], Sampler]
    states: States | Paths | None = None
    dynamics: Literal["", "production", "ages", "catch-at-age"] = ""
    remarks: Callable[[Fit], Mapping[str, Any]] | None = None
    source: Any
    promise: Promise | None
    key: Any = None

    def __post_init__(self) -> None:
        for name, axes in self.axes.items():
            if isinstance(axes, str) or {"year", "step"} & set(axes[1:]):
                raise InputError(
                    f"Model {self.name!r} gives {name!r} the axes {axes!r}. Give a tuple of names, "
                    "with any 'year' or 'step' first."
                )

    @property
    def equations(self) -> list[Callable[..., Any]]:
        """The functions that are compiled."""
        return [self.terms, self.quantities, *(self.states.equations if self.states else ())]


class Specifier(Protocol):
    """A model that the engine can fit."""

    def specify(self, data: Data) -> Specification:
        """State the model on these data."""
