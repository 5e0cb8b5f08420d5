"""The two layouts of a Lowestoft file: one table by year and age, and a series of surveys."""

from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError
from ccda_dask.readers.lowestoft.lines import Line, check_aligned, read_lines
from ccda_dask.readers.tables import numerals

_TITLES = 2
# Whether a table of each type has a row for each year, and a column for each age.
_TYPES = {1: (True, True), 2: (False, True), 3: (False, False), 5: (True, False)}
_MOST_YEARS, _OLDEST = 2000, 200


@dataclass(frozen=True)
class AgeTable:
    """Values on (year, age), and the line of each year. A biomass index has the one age -1."""

    years: range
    ages: range
    values: Array
    header: Line
    rows: list[Line]

    def on(self, years: range, ages: range) -> Array:
        """Return the values of these years and ages, with NaN where there are none."""
        values = np.full((len(years), len(ages)), np.nan)
        row, column = np.isin(years, self.years), np.isin(ages, self.ages)
        mine = np.ix_(np.isin(self.years, years), np.isin(self.ages, ages))
        values[np.ix_(row, column)] = self.values[mine]
        return values


@dataclass(frozen=True)
class Survey:
    """A survey's index for each unit of effort, and the middle of its time in the year."""

    name: str
    timing: float
    table: AgeTable

    @property
    def is_biomass(self) -> bool:
        """Whether this is an index of biomass, and so has no ages."""
        return self.table.ages[0] < 0


def span(values: range | Array) -> str:
    """Word a run of years or ages."""
    return f"{values[0]} to {values[-1]}" if len(values) > 1 else str(values[0])


def _years(line: Line) -> range:
    first, last = line.whole_numbers(2, "the first and the last year")
    if not 0 < first <= last < first + _MOST_YEARS:
        raise line.error(f"expected the first and the last year, but found {first} and {last}.")
    return range(first, last + 1)


def _ages(line: Line, *, may_be_biomass: bool = False) -> range:
    first, last = line.whole_numbers(2, "the first and the last age")
    if may_be_biomass and first < 0 and last < 0:
        return range(-1, 0)
    if not 0 <= first <= last <= _OLDEST:
        raise line.error(
            f"expected the first and the last age, but found {first} and {last}. Check that the "
            "file starts with just two lines of text."
        )
    return range(first, last + 1)


def _values(rows: list[Line], years: range, columns: int, what: str) -> Array:
    values = np.array([row.values(columns, what) for row in rows])
    if len(years) > 1 and values[:, 0].tolist() == list(years):
        raise rows[0].error("each row starts with its year. Remove that column.")
    check_aligned(rows, columns)
    return values


def _miscounted(header: Line, rows: list[Line], years: range, wanted: int) -> InputError:
    ending = f", up to line {rows[-1].number}" if rows else ""
    return header.error(
        f"the years {span(years)} need {wanted} row{'s' * (wanted > 1)} here, but there are "
        f"{len(rows)}{ending}. Correct the years, or the rows."
    )


def read_table(path: Path) -> AgeTable:
    """Read a file of one table: two lines of text, the years, the ages, a type, and the rows."""
    lines = read_lines(path, _TITLES)
    if len(lines) < 4:
        raise InputError(
            f"{path} ends too soon, at line {lines[-1].number if lines else _TITLES}. After two "
            "lines of text it needs the years, the ages, a type code and the values."
        )
    years, ages, rows = _years(lines[0]), _ages(lines[1]), lines[3:]
    (kind,) = lines[2].whole_numbers(1, "the type code")
    if kind not in _TYPES:
        raise lines[2].error(
            f"{kind} is not a type code. Write 1 for a full table, 2 for one row, 3 for one number "
            "or 5 for one column."
        )
    by_year, by_age = _TYPES[kind]
    if len(rows) != (wanted := len(years) if by_year else 1):
        raise _miscounted(lines[0], rows, years, wanted)
    what = f"a value for each of the ages {span(ages)}" if by_age else "a value"
    values = _values(rows, years, len(ages) if by_age else 1, what)
    full = np.broadcast_to(values, (len(years), len(ages)))
    return AgeTable(years, ages, full, lines[0], rows * (len(years) // wanted))


def _survey(lines: list[Line]) -> Survey:
    name = " ".join(lines[0].text.strip('\t ;,"').split())
    if lines[0].is_numeric or len(lines) < 4:
        raise lines[0].error(
            "expected a survey: its name, its years, a line that ends with its two times, its "
            "ages, and a row for each year."
        )
    years, ages = _years(lines[1]), _ages(lines[3], may_be_biomass=True)
    start, end = lines[2].values(4, "two unused numbers and the survey's two times")[2:]
    if not (0 <= start <= 1 and 0 <= end <= 1):
        raise lines[2].error(f"the times of {name!r} must be shares of the year, from 0 to 1.")
    wanted = "the index" if ages[0] < 0 else f"an index for each of the ages {span(ages)}"
    rows = list(takewhile(lambda row: row.is_numeric, lines[4:]))
    stopped_at = lines[4 + len(rows) :][:1]
    if len(rows) < len(years) and stopped_at and numerals.is_number(stopped_at[0].cells[0]):
        stopped_at[0].values(1 + len(ages), f"the effort and {wanted}")
    if len(rows) != len(years):
        raise _miscounted(lines[1], rows, years, len(years))
    values = _values(rows, years, 1 + len(ages), f"the effort and {wanted}")
    effort, index = values[:, :1], values[:, 1:]
    per_effort = np.where(index > 0, index, np.nan) / np.where(effort > 0, effort, np.nan)
    return Survey(name, (start + end) / 2, AgeTable(years, ages, per_effort, lines[1], rows))


def read_surveys(path: Path) -> list[Survey]:
    """Read every survey of a file, whatever count its second line gives."""
    lines, surveys = read_lines(path, _TITLES), []
    while lines:
        surveys.append(_survey(lines))
        lines = lines[4 + len(surveys[-1].table.years) :]
    if not surveys:
        raise InputError(f"{path} has no survey after its two lines of text. The model needs one.")
    return surveys
