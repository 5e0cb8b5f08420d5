"""Models written as a JAX likelihood, which the batched optimiser fits."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.rules import in_force
from ccda_dask.models.contract import Data, Fit, check_data, promise_of
from ccda_dask.models.engine.base_fit import base_fit
from ccda_dask.models.engine.programs import bind
from ccda_dask.models.engine.remembering import refitting
from ccda_dask.models.terms.parameters import Layout, Parameter
from ccda_dask.models.terms.specification import Inputs, Specification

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
    quantity_axes
        The axes of the quantities that are not one number, as in ``{"ssb": ("year",)}``. Padding is
        taken off those that begin with ``"year"`` or ``"step"``. Where a quantity is left out, its
        name and its length decide.
    """

    name: str
    observations: tuple[str, ...] = ("index",)
    pad_years: ClassVar[int] = 0
    quantity_axes: ClassVar[Mapping[str, tuple[str, ...]]] = {}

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

    def restart(self, fit: Fit) -> Mapping[str, Any]:
        """Return the values from which a refit starts, given the fit to the observed data."""
        return fit.parameters

    def specify(self, data: Data) -> Specification:
        """State the model on these data. The engine reads nothing else."""
        numbers = {name: array for name, array in data.items() if array.dtype.kind != "U"}
        dated = [data[name] for name in ("year", *self.observations[:1]) if name in data]
        years = dated[0].shape[:1] if dated else ()
        yearly = {name: array for name, array in numbers.items() if array.shape[:1] == years != ()}
        return Specification(
            name=self.name,
            data=data,
            parameters=self.parameters(data),
            terms=self.nll,
            quantities=self.quantities,
            axes=self.quantity_axes,
            inputs=Inputs(
                observations=self.observations,
                pad_years=self.pad_years,
                yearly=yearly,
                others={name: array for name, array in numbers.items() if name not in yearly},
            ),
            starts=partial(self.starts, data),
            restart=self.restart,
            derived=None if is_inherited(self.derived, LikelihoodModel.derived) else self.derived,
            is_possible=self.is_possible,
            sampler=lambda fit: partial(self.simulate, fit, data),
            source=self,
            promise=promise_of(self),
        )

    def fit(self, data: Data, start: Fit | None = None) -> Fit:
        """Fit to ``data``: from ``start`` if given, else from several starts, keeping the best."""
        with refitting(start is not None):
            bound, (rules, replicate) = bind(self.specify(check_data(data))), in_force()
        return base_fit(bound, rules) if start is None else bound.refit(start, rules, replicate)


def is_inherited(method: Any, function: Any) -> bool:
    """Say whether a bound method is this function, and not one that overrides it."""
    return getattr(method, "__func__", None) is function


def is_batched(model: Any) -> bool:
    """Say whether fitting a model's specification is all that its ``fit`` does."""
    fit: Any = getattr(model, "fit", None)
    return is_inherited(fit, LikelihoodModel.fit) and fit.__self__ is model
