"""Models written as a JAX likelihood, which the batched optimiser fits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError
from ccda_dask.core.rules import in_force
from ccda_dask.models import base_fit
from ccda_dask.models.binding import Bound
from ccda_dask.models.contract import Data, Fit, check_data
from ccda_dask.models.parameters import Layout, Parameter, Prior
from ccda_dask.models.prior_effects import prior_effects
from ccda_dask.models.programs import bind
from ccda_dask.models.remembering import refitting

Estimator = Callable[[Mapping[str, Array]], Mapping[str, Array]]

_RANDOM_STARTS = 31


class LikelihoodModel(ABC):
    """A model that is fitted by maximum likelihood, with exact derivatives and in batches.

    Write `parameters`, `nll`, `quantities` and `simulate`. The middle two are traced by JAX in
    float64, so write them with ``jax.numpy``, for one data set.

    Attributes
    ----------
    name
        The model's label in the cube.
    observations
        The arrays of the data that differ between replicates. They reach `nll` as JAX arrays;
        the rest stay NumPy arrays, and are compiled in as constants.
    pad_years
        Above zero, one program serves many data sets. Every array of numbers then arrives as a JAX
        array, and those with a row for each year are padded in front to a multiple of this many:
        the observations with NaN, and others with their first row. ``data["is_year"]`` is 0 there,
        and `nll` and `quantities` must make those years count for nothing.
    """

    name: str
    observations: tuple[str, ...] = ("index",)
    pad_years: ClassVar[int] = 0
    # The arrays that stay constants of a program whose years are padded.
    _compiled_in: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def parameters(self, data: Data) -> Mapping[str, Parameter]:
        """Declare the parameters, with starting values taken from the observed data."""

    @abstractmethod
    def nll(self, parameters: Mapping[str, Any], data: Data) -> Any:
        """Return the negative log-likelihood: a number, a `Normal`, or a list of terms to add.

        Wrap each prior or penalty in a `Penalty`, so that the bootstrap redraws it.
        NaN marks parameters that are impossible, such as those that empty the stock.
        """

    @abstractmethod
    def quantities(self, parameters: Mapping[str, Any], data: Data) -> Mapping[str, Any]:
        """Return the estimates by name: numbers, or series with a value for each year."""

    @abstractmethod
    def simulate(self, fit: Fit, data: Data, rng: np.random.Generator) -> Data:
        """Return the observed arrays redrawn from ``fit``, using no randomness but ``rng``."""

    def derived(self, quantities: Mapping[str, Array]) -> Mapping[str, Array]:
        """Return further quantities, worked out in NumPy from those of many fits at once.

        The fits are on the first axis. It suits what needs no derivative, such as a root.
        """
        return {}

    def is_possible(self, quantities: Mapping[str, Array]) -> Any:
        """Say which of many fits have estimates that could be true. No other has converged."""
        return True

    def starts(self, data: Data) -> Sequence[Mapping[str, Any]]:
        """Return values from which to start the first fit, besides the declared ones.

        By default they are scattered around the declared values, the same way every time.
        """
        layout = Layout(self.name, self.parameters(data))
        shifts = np.random.default_rng(0).normal(size=(_RANDOM_STARTS, layout.free.size))
        return [layout.unpack(layout.pack({}) + shift) for shift in shifts]

    def _further_starts(self, data: Data, estimates: Estimator) -> Sequence[Mapping[str, Any]]:
        """Return starts that are found by looking at the quantities of many parameter values."""
        return []

    def restart(self, fit: Fit) -> Mapping[str, Any]:
        """Return the values from which a refit starts, given the fit to the observed data."""
        return fit.parameters

    def _equations(self, data: Data) -> Any:
        """Return all that a built-in model's equations depend on, besides their arguments."""
        return self

    def _year_multiple(self) -> int:
        return self.pad_years

    def _inputs(self, data: Data) -> tuple[Data, Data]:
        """Return the inputs that have a row for each year, and the others."""
        numbers = {name: each for name, each in data.items() if each.dtype.kind != "U"}
        years = np.shape(data.get("year", data.get(self.observations[0])))[:1]
        yearly = {name: each for name, each in numbers.items() if each.shape[:1] == years != ()}
        if not yearly:
            raise InputError(f"Model {self.name!r} pads its years, so the data need a `year`.")
        return yearly, {name: each for name, each in numbers.items() if name not in yearly}

    def _by_year(self) -> tuple[str, ...]:
        """Name the parameters and the `Normal` penalties that have a row for each year.

        A parameter may have fewer rows, and is padded to the same number.
        """
        return ()

    def fit(self, data: Data, start: Fit | None = None) -> Fit:
        """Fit to ``data``: from ``start`` if given, else from several starts, keeping the best."""
        data = check_data(data)
        with refitting(start is not None):
            bound, (rules, replicate) = self._bound_to(data), in_force()
        if start is None:
            fit, weak = base_fit.search(bound, data, rules)
            if weak and rules.tries_remedies:
                remedy = base_fit.remedy(bound, data, rules, weak)
                fit = replace(fit, message=f"{fit.message} {remedy}")
            if fit.converged and rules.tries_remedies and not rules.are_first:
                fit = replace(
                    fit, priors=prior_effects(bound, fit, self._lognormal_priors(data), rules)
                )
            return fit
        lanes = bound.refit_lanes(start, rules, 1, [replicate] if replicate else [])
        point, free = bound.layout.pack(self.restart(start)), bound.layout.free
        return bound.fit_of(*bound.solve(point[:, None], free[:, None], lanes, rules, [start]), 0)

    def _bound_to(self, data: Data, redrawn: Sequence[str] = ()) -> Bound:
        return bind(self, data, redrawn)

    def _lognormal_priors(self, data: Data) -> Mapping[str, Prior]:
        """Return the lognormal priors, each under the name of its penalty."""
        return Layout(self.name, self.parameters(data)).priors

    def _remedies(self, data: Data, weak: Sequence[str]) -> Iterator[tuple[str, "LikelihoodModel"]]:
        """Yield changes that might determine the ``weak`` parameters: the keys, and the model."""
        yield from ()
