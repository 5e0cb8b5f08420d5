"""Models with random effects: states that follow one another, and are integrated out."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ccda_dask.models.bases.likelihood import LikelihoodModel, is_inherited
from ccda_dask.models.contract import Data
from ccda_dask.models.terms.specification import Specification, States, Values


class StateSpaceModel(LikelihoodModel):
    """A likelihood model whose states are integrated out by the Laplace approximation.

    Write `parameters`, `states`, `first`, `transition`, `observe`, `quantities` and `simulate`.
    The middle three are for one step: each state is a number or a vector, and ``now`` holds that
    year's row of each `yearly` array, and ``step``, which counts from 0 within the year. In
    `quantities`, ``parameters`` also holds the states, with a row for each step, as in `Fit`.

    The bootstrap redraws the process errors as it does priors, so `simulate` redraws only the
    observations, around ``fit.states``.

    Attributes
    ----------
    steps
        The steps in a year.
    pad_years
        Pad the years in front to a multiple of this, so that few programs serve all stocks. The
        equations need no change, but `quantities` sees the padded states and arrays.
    """

    steps: int = 1

    @abstractmethod
    def states(self, data: Data) -> Values:
        """Name the states, with a rough value or row for each year, on a scale where 1 is much."""

    @abstractmethod
    def first(self, parameters: Values, now: Data) -> Mapping[str, tuple[Any, Any] | None]:
        """Return each state's mean and standard deviation at the first step, or None if flat."""

    @abstractmethod
    def transition(
        self, parameters: Values, state: Values, now: Data
    ) -> Mapping[str, tuple[Any, Any]]:
        """Return the mean and the standard deviation of each state at the next step."""

    @abstractmethod
    def observe(self, parameters: Values, state: Values, now: Data) -> Any:
        """Return the terms of this step's observations, as `nll` would: NaN is a missing one."""

    def correlations(self, parameters: Values) -> Values:
        """Return the correlation matrix of the errors in `transition`, for any vector state."""
        return {}

    def flows(self, parameters: Values, state: Values, now: Data) -> Values:
        """Return what this step adds to totals over the year, such as the catch, by name."""
        return {}

    def observe_totals(self, parameters: Values, totals: Values, now: Data) -> Any:
        """Return the terms of the observations of a year's totals."""
        return []

    def nll(self, parameters: Values, data: Data) -> Any:
        """Return any terms that hold no state, such as a `Penalty`."""
        return []

    def yearly(self, data: Data) -> Values:
        """Return the arrays that the equations see: by default, all with a row for each year."""
        years = len(next(iter(self.states(data).values())))
        numbers = {name: array for name, array in data.items() if array.dtype.kind != "U"}
        return {name: array for name, array in numbers.items() if array.shape[:1] == (years,)}

    def _yearly_of(self, data: Data, rows: Data) -> Values:
        data_sets = (dict(zip(rows, row, strict=True)) for row in zip(*rows.values(), strict=True))
        yearly = [self.yearly({**data, **drawn}) for drawn in data_sets]
        return {name: np.stack([arrays[name] for arrays in yearly], -1) for name in yearly[0]}

    def specify(self, data: Data) -> Specification:
        """State the model on these data. Refits keep the base fit's single numbers."""
        stated = super().specify(data)
        single = {name: array for name, array in stated.inputs.others.items() if not array.ndim}
        is_independent = is_inherited(self.correlations, StateSpaceModel.correlations)
        states = States(
            guesses=self.states(data),
            steps=self.steps,
            first=self.first,
            transition=self.transition,
            observe=self.observe,
            flows=self.flows,
            observe_totals=self.observe_totals,
            has_totals=not is_inherited(self.flows, StateSpaceModel.flows),
            correlations=None if is_independent else self.correlations,
            yearly_of=partial(self._yearly_of, data),
        )
        yearly = self.yearly(data) if states.guesses else {}
        inputs = replace(stated.inputs, yearly=yearly, others=single)
        return replace(stated, states=states, inputs=inputs)
