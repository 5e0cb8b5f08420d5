"""The model on fewer years or surveys. Every array keeps its padded shape, so nothing compiles."""

from dataclasses import replace

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.fitting.solvers.quasi_newton import STATES
from ccda_dask.models.age.state_space.model import StateSpaceAge
from ccda_dask.models.age.state_space.structure import observations_of
from ccda_dask.models.bases.surveys import yearly_names
from ccda_dask.models.contract import Fit
from ccda_dask.models.engine.padding import PEELED

_STATED_YEARS = ("selectivity_years", "biology_years", "recruitment_years")


def peeled_by_age(model: StateSpaceAge, data: Arrays, peel: int) -> tuple[StateSpaceAge, Arrays]:
    """Return the model and the data as they were ``peel`` years before.

    A survey that is ahead of the catch stays as far ahead. Any other ends with the catch.
    """
    years = np.arange(len(data["year"]))[:, None]
    last = np.where(np.isnan(observations_of(data)).all(axis=2), 0, years).max(axis=0)
    is_known = years <= np.maximum(last, last[0]) - peel
    known = np.where(is_known[..., None], observations_of(data), np.nan)
    whole = data | {"catch_at_age": known[:, 0], "survey_at_age": known[:, 1:]}
    short = whole | {name: whole[name][: years.size - peel] for name in yearly_names(data)}
    # Years that are stated for the reference points may be gone, and move no series.
    usual = {name: getattr(StateSpaceAge, name) for name in _STATED_YEARS}
    return replace(model.settled(data), **usual), short | {PEELED: np.array(peel)}


def only_surveys(data: Arrays, kept: Array) -> Arrays:
    """Return the data with every other survey missing."""
    return data | {"survey_at_age": np.where(kept[:, None], data["survey_at_age"], np.nan)}


def start_from(full: Fit, model: StateSpaceAge, data: Arrays) -> Fit | None:
    """Return the fit to all the data as a start for these, unless their parameters are fewer."""
    shapes = {name: np.shape(each.start) for name, each in model.parameters(data).items()}
    if shapes != {name: np.shape(values) for name, values in full.parameters.items()}:
        return None
    states, peel = full.quantities[STATES], int(data.get(PEELED, 0))
    # The years that a peel takes off the end become padding in front.
    earlier = states[:, np.maximum(np.arange(states.shape[1]) - peel, 0)]
    return replace(full, quantities={**full.quantities, STATES: earlier})
