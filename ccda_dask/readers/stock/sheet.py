"""What marks each row of a stock's table: its year, its time within that, and its labels."""

import re
from functools import cache, cached_property

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing
from ccda_dask.readers.stock import names
from ccda_dask.readers.tables import times
from ccda_dask.readers.tables.numerals import is_missing, is_number
from ccda_dask.readers.tables.table import YEAR, Table, bare

MOST_YEARS = 5000
KEYS = {*YEAR, "date", *names.SPICT_TIMES}


def span(years: Array) -> str:
    """Word the first and the last of some years."""
    return f"{years.min()} to {years.max()}" if years.size > 1 else listing(years).strip("'")


def year_column(table: Table, given: str | None) -> str | None:
    """Return the column of years. Beside one, a `time` or a `date` is within the year."""
    remedy = 'Choose one with year = "..." under [data], or with --year.'
    column = None if given is None else table.find(given)
    for usual in ({*YEAR} - {"time"}, {"time"}, {"date"}):
        column = column or table.usual(usual, "year", remedy)
    return column or next((name for name in table.names if bare(name) in names.SPICT_TIMES), None)


class Sheet:
    """A table with its column of years. ``keys`` gathers the columns that mark its rows."""

    def __init__(self, table: Table, year: str | None, keys: set[str]) -> None:
        self.table, self._year, self.keys = table, year, keys
        self.numbers, self.text = cache(table.numbers), cache(table.text)
        self.is_long, self._shares = False, cache(self._read_shares)
        self.keys.add(year or "")

    @property
    def year(self) -> str:
        """The column of years."""
        if self._year is None:
            raise self.table.missing("year column", 'Name it "year", or give its name with --year.')
        return self._year

    @property
    def has_years(self) -> bool:
        """Whether there is a column of years."""
        return self._year is not None

    @cached_property
    def _moments(self) -> Array:
        return times.decimal_years(self.table, self.year)

    @cached_property
    def _may_end_early(self) -> bool:
        is_one_series = "year" in names.words(self.year) and len(names.words(self.year)) > 1
        is_spicts = re.match(r"time ?[cie](\d|\b)", bare(self.year))
        return bool(is_spicts or (is_one_series and self.year != year_column(self.table, None)))

    @cached_property
    def is_ss3s(self) -> bool:
        """Whether these are Stock Synthesis's catches or indices, by the names of its columns."""
        headings = set(map(bare, self.table.names))
        if "catch" in headings:
            return {"catch se", "fleet"} <= headings
        is_timed = headings & {"month", "seas", "se log"}
        return bool("obs" in headings and is_timed and headings & {"index", "fleet"})

    @cached_property
    def rows(self) -> Array:
        """The rows of data. Stock Synthesis marks others by a negative year, fleet or use."""
        is_kept = ~np.isnan(self._moments)
        if not self._may_end_early:
            self.table.refuse(~is_kept, self.year, "the year is missing. Give one in every row.")
        marks = [n for n in self.table.names if bare(n) in ("fleet", "index", "use")]
        if self.is_ss3s:
            cells = zip(*map(self.text, [self.year, *marks]), strict=True)
            is_off = np.array([any(c[:1] == "-" and is_number(c) for c in row) for row in cells])
            if is_off.any():
                self.table.warn(
                    "rows",
                    f"{is_off.sum()} rows, from row "
                    f"{self.table.lines[is_off.argmax()]}, have a negative year, fleet or use, and "
                    "are left out. Stock Synthesis marks so what it does not fit, and the catch "
                    "before the first year.",
                )
            is_kept &= ~is_off
        return np.flatnonzero(is_kept)

    @cached_property
    def years(self) -> Array:
        """The year of each row."""
        moments = self._moments[self.rows]
        if moments.size and (np.ptp(moments) >= MOST_YEARS or abs(moments).max() > 1e15):
            raise InputError(
                f"{self.table.source}: column {self.year!r} runs from {moments.min():.0f} to "
                f"{moments.max():.0f}, more than the limit of {MOST_YEARS:,} years. Check that it "
                "holds years."
            )
        years = np.zeros(self._moments.size, np.int64)
        years[self.rows] = np.floor(moments)
        return years

    @cached_property
    def repeats(self) -> bool:
        """Whether any year has several rows."""
        return np.unique(self.years[self.rows]).size < self.rows.size

    def check_once(self, rows: Array, marks: Array | None = None) -> None:
        """Refuse a year that comes twice among some rows, with the same one of their ``marks``."""
        first: dict[tuple[int, object], int] = {}
        others = [None] * rows.size if marks is None else marks.tolist()
        for row, year, mark in zip(rows.tolist(), self.years[rows].tolist(), others, strict=True):
            if first.setdefault((year, mark), row) != row:
                raise self.table.error(
                    row,
                    self.year,
                    f"duplicate year {year}, also in row {self.table.lines[first[year, mark]]}. "
                    "Keep one row for each year, or tell them apart in a column such as fleet, "
                    "area or quarter. From a table of several stocks, pick one with `where`, or "
                    "run them all with --by.",
                )

    def varies(self, column: str) -> bool:
        """Say whether the rows of data differ in a column."""
        cells = self.text(column)
        return len({cells[row].casefold() for row in self.rows}) > 1

    def is_numeric(self, column: str) -> bool:
        """Say whether a column, which may share its name, holds any number."""
        at = self.table.names.index(column)
        return any(is_number(row[at]) for row in self.table.rows)

    def check_one_stock(self) -> None:
        """Refuse rows of several stocks or assessments, which must never be added up."""
        for name in self.table.names:
            is_named = names.words(name) & {"species", "stock"} and not self.is_numeric(name)
            if (is_named or bare(name) in names.STOCKS) and self.varies(name):
                self.check_once(self.rows)

    @cached_property
    def is_fractional(self) -> bool:
        """Whether the years themselves, as numbers, have fractions."""
        is_number_column = bool(self.rows.size) and is_number(self.text(self.year)[self.rows[0]])
        return is_number_column and bool((self._moments[self.rows] % 1).any())

    def _read_shares(self, column: str, kind: str) -> Array | None:
        """Return one column's times as shares of the year, or None if it holds none."""
        table, cells = self.table, self.text(column)
        filled = {cell.casefold() for cell in cells if not is_missing(cell)}
        if kind in ("season", "seas"):
            if self.is_ss3s and table.find("obs"):
                kind = "month"
            else:
                count = len(filled)
                is_numbered = count > 1 and filled == {str(at + 1) for at in range(count)}
                return times.periods(table, column, count) if is_numbered else None
        if not filled or filled <= {"all", "annual"}:
            return None
        if kind == "month":
            return times.months(table, column)
        if kind in ("quarter", "qtr"):
            return times.periods(table, column, 4)
        values = times.decimal_years(table, column)
        shares = values if kind == "timing" else values - self.years
        is_inside = (shares >= 0) & (shares <= 1)
        is_few = is_inside.sum() <= len(filled) <= min(3, self.rows.size / 2)
        if kind == "date" and is_few:
            return None  # It is the day of the download, or the like.
        if (rows := self.rows[(shares[self.rows] < 0) | (shares[self.rows] > 1)]).size:
            bounds = "from 0 to 1" if kind == "timing" else f"within {self.years[rows[0]]}"
            raise table.error(rows[0], column, f"{cells[rows[0]]!r} is not {bounds}. Correct it.")
        return shares.round(9)

    def timing(self, name: str = "") -> tuple[str, Array] | None:
        """Return the column that times the one with this name, and each row's share of its year.

        One such as `cpue_month` comes before one for the whole table.
        """
        subjects = [names.words(name)] * bool(name) + [frozenset()]
        if name and not self._has_a_survey:
            subjects.insert(1, frozenset({"survey"}))
        for subject in subjects:
            if not subject and self._fractions is not None:
                return self.year, self._fractions
            for kind in names.TIMES:
                for column in self._timed.get(subject | {kind}, ()):
                    try:
                        shares = self._shares(column, kind)
                    except InputError as error:
                        raise InputError(
                            f"{error} Rename the column if it is not the time of an observation."
                        ) from None
                    if shares is not None:
                        self.keys.add(column)
                        return column, shares
        return None

    @cached_property
    def _fractions(self) -> Array | None:
        shares = (self._moments - self.years).round(9)
        return shares if shares[self.rows].any() else None

    @cached_property
    def _has_a_survey(self) -> bool:
        return any(bare(name) == "survey" and self.is_numeric(name) for name in self.table.names)

    @cached_property
    def _timed(self) -> dict[frozenset[str], list[str]]:
        columns: dict[frozenset[str], list[str]] = {}
        for name in (n for n in self.table.names if names.is_time(n) and n != self.year):
            columns.setdefault(names.words(bare(name)), []).append(name)
        return columns
