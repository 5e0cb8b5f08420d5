"""Models with random effects: states that follow one another, and are integrated out."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ccda_dask.models.contract import Data
from ccda_dask.models.likelihood import LikelihoodModel
from ccda_dask.models.state_binding import StateBound, bind_states

Values = Mapping[str, Any]


class StateSpaceModel(LikelihoodModel):
    """A likelihood model whose states are integrated out by the Laplace approximation.

    Write `parameters`, `states`, `first`, `transition`, `observe`, `quantities` and `simulate`.
    The middle three are for one step: each state is a number, and ``now`` holds that year's row
    of each `yearly` array, and ``step``, which counts from 0 within the year. In `quantities`,
    ``parameters`` also holds the states, with a value for each step, as ``Fit.states`` does.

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
        """Name the states, with a rough value for each year, on a scale where 1 is much."""

    @abstractmethod
    def first(self, parameters: Values, now: Data) -> Mapping[str, tuple[Any, Any]]:
        """Return the mean and the standard deviation of each state at the first step."""

    @abstractmethod
    def transition(
        self, parameters: Values, state: Values, now: Data
    ) -> Mapping[str, tuple[Any, Any]]:
        """Return the mean and the standard deviation of each state at the next step."""

    @abstractmethod
    def observe(self, parameters: Values, state: Values, now: Data) -> Any:
        """Return the terms of this step's observations, as `nll` would: NaN is a missing one."""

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
        return {
            name: each
            for name, each in data.items()
            if each.shape[:1] == (years,) and each.dtype.kind != "U"
        }

    def _yearly_of(self, data: Data, rows: Data) -> Values:
        """Return the `yearly` arrays that differ among some data sets, with those on the last axis.

        ``rows`` has their own arrays, with the data sets on the first.
        """
        each = zip(*rows.values(), strict=True)
        years = [self.yearly({**data, **dict(zip(rows, one, strict=True))}) for one in each]
        return {name: np.stack([one[name] for one in years], -1) for name in years[0]}

    def _constants(self, data: Data) -> Mapping[str, float]:
        """Return the single numbers that the equations see. Refits keep the base fit's."""
        single = {name: each for name, each in data.items() if np.ndim(each) == 0}
        return {name: float(each) for name, each in single.items() if each.dtype.kind != "U"}

    def _skipped(self, data: Data) -> int:
        """Return how many of the data's years come before the states. Series are NaN in them."""
        return 0

    def _first_name(self, state: str) -> str:
        """Name the penalty that is a state's distribution at the first step."""
        return f"first {state}"

    def _bound_to(self, data: Data, redrawn: Sequence[str] = ()) -> StateBound:
        return bind_states(self, data)
