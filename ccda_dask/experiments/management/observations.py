"""The second step: what is seen of the true stocks, in the form of the assessed data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError, listing
from ccda_dask.core.seeds import generator
from ccda_dask.experiments.management.own_code import called, of_trial, stacked
from ccda_dask.experiments.management.survey_calendar import Calendar
from ccda_dask.experiments.management.survey_links import Links

Observe = Callable[[dict[str, Any], dict[str, Any], np.random.Generator], Mapping[str, Any]]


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
                if drawn[source][0].size * due[name].size != matrix.size:
                    raise InputError(f"The truth's {name!r} must have the shape {due[name].shape}.")
                cells = drawn[source].reshape(self._count, -1)
                values += cells @ matrix.reshape(due[name].size, -1).T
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
