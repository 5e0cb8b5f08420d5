"""The second step: what is seen of the true stocks, in the form of the assessed data."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError, listing
from ccda_dask.core.seeds import generator
from ccda_dask.experiments.management.own_code import called, of_trial, stacked
from ccda_dask.experiments.management.survey_calendar import (
    SURVEYS,
    Calendar,
    by_series,
    recent_cells,
    survey_names,
)

Links = Mapping[str, Mapping[str, Array]]
"""For each assessed array and each of the truth's, the matrix from a row of that to one of this."""
Observe = Callable[[dict[str, Any], dict[str, Any], np.random.Generator], Mapping[str, Any]]


def _cells_of(truth: Calendar, source: str, at: int, array: str) -> Array:
    """Return what each cell of a true survey adds to an assessed one, on (year, cell, cell)."""
    series = by_series(source, truth.rows[source])[:, at]
    if source == array:
        return np.eye(series.shape[1]) * recent_cells(series) + np.zeros((len(series), 1, 1))
    # An index is the weight of the fish that a survey by age counts.
    weights = 1.0 if truth.real["fleet_ages"][at + 1, 0] < 0 else truth.rows["stock_weight"]
    return (weights * recent_cells(series) * np.ones(series.shape))[:, None]


def _survey_link(
    assessed: Calendar, array: str, at: int, truth: Calendar, source: str, own: int
) -> Array:
    """Return a survey's matrix, scaled so that the truth's past values give the assessed ones."""
    cells = _cells_of(truth, source, own, array)
    _, mine, theirs = np.intersect1d(assessed.rows["year"], truth.rows["year"], return_indices=True)
    values = by_series(source, truth.rows[source])[theirs, own, None]
    totals = np.where(cells[theirs] > 0, cells[theirs] * values, 0).sum(axis=-1)
    ratios = np.ma.masked_invalid(np.log(by_series(array, assessed.rows[array])[mine, at] / totals))
    return np.exp(ratios.mean(axis=0)).filled(0)[:, None] * cells[-1]


@np.errstate(all="ignore")
def links_between(
    assessed: Calendar, truth: Calendar, seen: Collection[str], *, is_completed: bool
) -> Links:
    """Match the surveys that go on to the truth's, by name. It gives the arrays that are ``seen``.

    What it lacks is refused, unless the observations are completed by a user's own step.
    """
    has_ages = np.array_equal(assessed.real.get("age", ()), truth.real.get("age", ()))
    seen = [name for name in seen if name in truth.rows]
    links, lacking = dict[str, dict[str, Array]](), []
    for array in (name for name, due in assessed.due.items() if name != "catch" and due.any()):
        shape, links[array] = by_series(array, assessed.rows[array]).shape[1:], {}
        if array not in SURVEYS:
            links[array] = {array: np.eye(shape[1])} if array in seen and has_ages else {}
            lacking += [] if links[array] else [array]
            continue
        sources = list(SURVEYS) if array == "index" else [array] * has_ages
        known = {
            name.casefold(): (source, own)
            for source in sources[::-1]
            for own, name in enumerate(survey_names(truth.real, source) if source in seen else ())
        }
        for at, name in assessed.running(array).items():
            if name.casefold() not in known:
                lacking.append(name)
                continue
            source, own = known[name.casefold()]
            blank = np.zeros(shape + by_series(source, truth.rows[source]).shape[1:])
            matrix = links[array].setdefault(source, blank)
            matrix[at, :, own] = _survey_link(assessed, array, at, truth, source, own)
            lacking += [] if matrix[at].any() else [name]
    if lacking and not is_completed:
        has = [
            name
            for source in SURVEYS
            if source in seen
            for name in survey_names(truth.real, source)
        ]
        raise InputError(
            f"The truth lacks {listing(lacking)}, which the assessed models fit. Its own surveys "
            f"are {listing(has)}. A survey needs the same name in both stores, with some years in "
            "common, and data by age need the same ages. Rename it, or name those that go on with "
            "--surveys, or choose another truth."
        )
    return links


@dataclass(frozen=True)
class Surveying:
    """How the truth is observed. Without ``links``, its arrays are those of the assessed data."""

    calendar: Calendar
    links: Links | None
    observe: Observe | None
    seed: int


class Observations:
    """The data of some trials, which grow by a year at a time."""

    def __init__(self, surveying: Surveying, trials: Array) -> None:
        self._calendar, self._links = surveying.calendar, surveying.links
        self._observe, self._count = surveying.observe, trials.size
        self._streams, self._own_streams = (
            [generator(surveying.seed, name, trial) for trial in trials.tolist()]
            for name in ("observations", "own observations")
        )
        self._rows = {name: self._copies(name) for name in self._calendar.due}

    def _copies(self, name: str) -> Array:
        return np.repeat(self._calendar.rows[name][None].astype(float), self._count, axis=0)

    def _drawn(self, year: Arrays, name: str) -> Array:
        """Return an array of the truth's with its errors, whose draws no rule can change."""
        medians = year[name].reshape(self._count, -1) if name == "index" else year[name]
        scores = np.array([rng.standard_normal(medians.shape[1:]) for rng in self._streams])
        if f"{name}_root" in year:
            scores = (year[f"{name}_root"] @ scores[..., None])[..., 0]
        log_sd = year.get(f"{name}_log_sd", np.zeros(self._count))
        return medians * np.exp(log_sd.T * scores.T).T

    def _usual(self, year: Arrays, row: int) -> Arrays:
        """Return each observed array's row, with NaN where nothing is due or nothing is seen."""
        due = {name: is_due[row] for name, is_due in self._calendar.due.items() if is_due.any()}
        same = {name: {name: np.eye(due[name].size)} for name in due if name in year}
        links = same if self._links is None else self._links
        sources = {"catch", *(source for link in links.values() for source in link)}
        drawn = {name: np.nan_to_num(self._drawn(year, name)) for name in sorted(sources)}
        usual = {"catch": drawn["catch"]}
        for name in due.keys() - {"catch"}:
            if name not in links and self._observe is None:
                raise InputError(f"The truth gives no {name!r}, which the assessed models fit.")
            values = np.zeros((self._count, due[name].size))
            for source, matrix in links.get(name, {}).items():
                if (flat := drawn[source].reshape(self._count, -1)).shape[1] * due[
                    name
                ].size != matrix.size:
                    raise InputError(f"The truth's {name!r} must have the shape {due[name].shape}.")
                values += flat @ matrix.reshape(due[name].size, -1).T
            values = values.reshape(self._count, *due[name].shape)
            usual[name] = np.where(due[name] & (values > 0), values, np.nan)
            if name.endswith("composition"):
                usual[name] /= np.nansum(usual[name], axis=1, keepdims=True)
        return usual

    def add(self, number: int, year: Arrays) -> None:
        """Observe the later year of this ``number``. A value that is real stays as it is."""
        row = self._calendar.caught + number
        new = self._usual(year, row)
        if self._observe is not None:
            year = year | {"year": np.full(self._count, self._calendar.rows["year"][row])}
            own = [
                called("observe", self._observe, of_trial(year, at), of_trial(new, at), rng)
                for at, rng in enumerate(self._own_streams)
            ]
            new |= stacked("observe", own, ())
        for name, values in new.items():
            real = self._calendar.rows.get(name)
            if real is None or values[0].size != real[row].size:
                raise InputError(
                    f"Your observe returns {name!r}, which must be one year's row of an array of "
                    f"the data, in its shape. Those arrays are {listing(self._calendar.rows)}."
                )
            if name not in self._rows:
                self._rows[name] = self._copies(name)
            values = values.reshape(self._count, *real[row].shape)
            is_real = ~np.isnan(real[row]) & (name in self._calendar.due)
            self._rows[name][:, row] = np.where(is_real, real[row], values)

    def data(self, known: int) -> tuple[Arrays, Arrays]:
        """Return what all trials share after ``known`` more catches, and their own arrays."""
        return self._calendar.template(known), self._calendar.cut(self._rows, known)
