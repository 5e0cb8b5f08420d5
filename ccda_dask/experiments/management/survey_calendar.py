"""The real data with room for later years, and when each survey goes on to be made."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError, check_known, listing
from ccda_dask.models.bases.surveys import BY_INDEX, NEXT, yearly_names

SURVEYS = {"index": "index_names", "survey_at_age": "survey_names"}
"""The arrays that hold several surveys, with those that name them."""
_CATCHES = ("catch", "catch_at_age")
OBSERVED = (*_CATCHES, *SURVEYS, "fishery_composition", "survey_composition")
_RECENT = 5
_TURNS_MISSED = 2


def survey_names(data: Arrays, array: str) -> list[str]:
    """Name the surveys of one of `SURVEYS`, or none if the data lack that array."""
    count = by_series(array, data[array]).shape[1] if array in data else 0
    return [str(name) for name in np.ravel(data.get(SURVEYS[array], range(1, count + 1)))][:count]


def by_series(name: str, values: Array) -> Array:
    """Return a view of a yearly array on (year, series, cell), where a survey is one series."""
    series = values.shape[1] if name in SURVEYS and values.ndim > 1 else 1
    return values.reshape(len(values), series, -1)


def recent_cells(series: Array) -> Array:
    """Mark the cells that a series on (year, cell) has had in any of its last few observations."""
    is_seen = ~np.isnan(series)
    return np.any(is_seen[is_seen.any(axis=1)][-_RECENT:], axis=0)


def _last_known(values: Array, count: int = 1) -> Array:
    """Return the median of each cell's last few values, or NaN if it has none."""
    is_known = ~np.isnan(values)
    is_recent = is_known & (is_known[::-1].cumsum(axis=0)[::-1] <= count)
    return np.ma.filled(np.ma.median(np.ma.masked_array(values, ~is_recent), axis=0), np.nan)


def _later_row(name: str, values: Array) -> Array:
    """Return what an array that is not observed holds in a later year."""
    if values.dtype.kind != "f":
        return values[-1]
    if values.ndim == 1 and name not in BY_INDEX:  # As in a forecast, a covariate is at its mean.
        return np.asarray(np.nanmean(values))
    return _last_known(values, _RECENT if name == "index_se" else 1)


def _turns(years: Array, caught: int, rows: int, is_chosen: bool | None) -> Array:
    """Mark the later rows of a series that was seen in these, if it is chosen or still running."""
    if not years.size or is_chosen is False:
        return np.zeros(rows, bool)
    gap = int(np.median(np.diff(years)[-_RECENT:])) if years.size > 1 else 1
    is_running = is_chosen or (caught - 1 - years[-1]) // gap <= _TURNS_MISSED
    since = np.arange(rows) - years[-1]
    return is_running & (since > 0) & (since % gap == 0) & (np.arange(rows) >= caught)


@dataclass(frozen=True)
class Calendar:
    """A stock's ``real`` data, of which the first ``caught`` rows are the years of catch.

    Attributes
    ----------
    rows
        Each yearly array, to one year past the last. What is observed is NaN in the later years.
    due
        For each array that is observed, the cells that later years fill.
    leads
        For each of those, how many years ahead of the catch each of its cells is reported.
    """

    real: Arrays
    caught: int
    rows: Arrays
    due: Arrays
    leads: Arrays

    @classmethod
    def of(
        cls,
        data: Arrays,
        next_year: int | None,
        years: int,
        observed: Collection[str] = (),
        surveys: Sequence[str] | None = None,
        later_rows: Mapping[str, Array] | None = None,
    ) -> Self:
        """Add ``years``, in which the ``observed`` arrays and, of those, some ``surveys`` go on."""
        if "catch" not in data or np.isnan(data["catch"].astype(float)).all():
            raise InputError("A closed loop adds a catch each year, so the data need a `catch`.")
        data = {"year": np.arange(1, len(data["catch"]) + 1)} | data
        length, first = len(data["year"]), int(data["year"][0])
        caught, count = length if next_year is None else next_year - first, length + years + 1
        rows = {}
        for name in yearly_names(data):
            values = data[name].astype(float) if name in OBSERVED else data[name]
            if name in BY_INDEX and f"next_{name}" in data:
                values = np.concatenate(
                    [values, data[f"next_{name}"].reshape(1, *values.shape[1:])]
                )
            later = np.nan if name in OBSERVED else _later_row(name, values)
            rows[name] = np.resize(values, (count, *values.shape[1:]))
            rows[name][len(values) :] = later
        for name, row in (later_rows or {}).items():
            rows[name] = np.vstack([rows[name][:caught], np.tile(row, (count - caught, 1))])
        rows["year"] = first + np.arange(count)

        names = [n for array in SURVEYS if array in observed for n in survey_names(data, array)]
        check_known(surveys or (), names, "The assessed data have no survey")
        due, leads = {}, {}
        for name in (name for name in OBSERVED if name in rows and name in {"catch", *observed}):
            due[name], leads[name] = (np.zeros(rows[name].shape, kind) for kind in (bool, int))
            for at, series in enumerate(by_series(name, rows[name]).swapaxes(0, 1)):
                seen, is_chosen = np.flatnonzero(~np.isnan(series).all(axis=1)), None
                if name in SURVEYS and surveys is not None:
                    is_chosen = survey_names(data, name)[at] in surveys
                turns = _turns(seen, caught, count, is_chosen)
                turns |= (name in _CATCHES) & (np.arange(count) >= caught)
                by_series(name, due[name])[:, at] = turns[:, None] & recent_cells(series)
                by_series(name, leads[name])[:, at] = seen.max(initial=caught - 1) - caught + 1
        calendar = cls(data, caught, rows, due, leads)
        if names and not any(map(calendar.running, SURVEYS)):
            raise InputError(
                f"None of the surveys {listing(names)} is still running, so no later assessment "
                "would see the stock. Name those that will be made, with --surveys."
            )
        return calendar

    def running(self, array: str) -> dict[int, str]:
        """Return the positions and the names of an array's surveys that go on."""
        if array not in self.due:
            return {}
        goes_on: Any = by_series(array, self.due[array]).any(axis=(0, 2))
        return {at: name for at, name in enumerate(survey_names(self.real, array)) if goes_on[at]}

    @property
    def has_lead(self) -> bool:
        """Whether a survey that goes on is reported ahead of the catch."""
        return any((self.leads[name][is_due] > 0).any() for name, is_due in self.due.items())

    def cut(self, arrays: Arrays, known: int) -> Arrays:
        """Return arrays on (trial, year, ...) as they are once ``known`` later catches are in."""
        length, cut = len(self.real["year"]) + known, {}
        for name, values in arrays.items():
            if name in self.leads:
                row = np.indices(self.leads[name].shape)[0]
                values = np.where(row < self.caught + known + self.leads[name], values, np.nan)
            cut[name] = values[:, :length]
            if name in BY_INDEX and NEXT in self.real:
                cut[f"next_{name}"] = values[:, length].reshape(len(values), -1)
        return cut

    def template(self, known: int) -> Arrays:
        """Return the data after ``known`` more catches, with the last real values for new ones.

        A model is set up on these, so that no trial's fit depends on which others share its batch.
        """
        rows = dict(self.rows)
        for name, is_due in self.due.items():
            positive = np.where(rows[name] > 0, rows[name], np.nan)
            rows[name] = np.where(is_due, _last_known(positive), rows[name])
        cut = self.cut({name: values[None] for name, values in rows.items()}, known)
        return self.real | {name: values[0] for name, values in cut.items()}

    def with_later_row(self) -> Arrays:
        """Return the data with one more year, whose row is like that of any later one."""
        rows = {n: v[: len(self.real["year"]) + 2] for n, v in self.rows.items()}
        return {n: v for n, v in self.real.items() if not n.startswith("next_")} | rows
