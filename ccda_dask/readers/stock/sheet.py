"""What marks each row of a stock's table: its year, its time within that, and its labels."""

import itertools
import re
import shlex
from collections.abc import Collection, Sequence
from functools import cache, cached_property

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing
from ccda_dask.readers.stock import names
from ccda_dask.readers.stock.remedies import choices, flag
from ccda_dask.readers.tables import times
from ccda_dask.readers.tables.numerals import is_missing, is_number
from ccda_dask.readers.tables.table import YEAR, Table, bare

MOST_YEARS = 5000
_OTHER_YEARS = {
    f"{kind}{space}year" for kind in ("fishing", "fish", "f", "calendar") for space in ("", " ")
}
KEYS = {*YEAR, "date", *names.SPICT_TIMES, *_OTHER_YEARS}
_DURATION = re.compile(
    r"d ?t( ?c| catch)?|(catch )?duration|(interval|period) length|(year )?fraction( of year)?"
    r"|months( covered)?"
)


def span(years: Array) -> str:
    """Word the first and the last of some years."""
    return f"{years.min()} to {years.max()}" if years.size > 1 else listing(years).strip("'")


def year_column(table: Table, given: str | None) -> str | None:
    """Return the column of years. Beside one, a `time` or a `date` is within the year."""
    if given is not None and (column := table.find(given)):
        return column
    for usual in ({*YEAR} - {"time"}, {"time"}, {"date"}, _OTHER_YEARS):
        if matches := [name for name in table.names if bare(name) in usual]:
            return table.only(matches, "the year", _as_year(matches))
    spicts = (name for name in table.names if bare(name) in names.SPICT_TIMES)
    starts = (times.interval_columns(table.names) or ())[:1]
    seasons = (
        n for at, n in enumerate(table.names) if all(times.is_split_year(r[at]) for r in table.rows)
    )
    return next(itertools.chain(spicts, starts, seasons), None)


def _as_year(columns: Sequence[str]) -> str:
    return choices(*((f"{name!r} is the year", f"--year {shlex.quote(name)}") for name in columns))


class Sheet:
    """A table with its column of years. ``keys`` gathers the columns that mark its rows.

    Rows that differ only in the columns that are ``summed`` are parts of one whole.
    """

    def __init__(
        self, table: Table, year: str | None, keys: set[str], summed: Collection[str] = ()
    ) -> None:
        table.check_rows()
        self.table, self._year, self.keys, self.summed = table, year, keys, summed
        self.numbers, self.text = cache(table.numbers), cache(table.text)
        self.is_long, self._shares = False, cache(self._read_shares)
        self.keys.add(year or "")
        interval = times.interval_columns(table.names)
        self.interval = interval if interval and interval[0] == year else None
        self.keys.update(self.interval or ())

    @property
    def year(self) -> str:
        """The column of years."""
        if self._year is None:
            cells = zip(self.table.names, zip(*self.table.rows, strict=True), strict=True)
            likely = [name for name, column in cells if name and times.are_years(column)]
            remedy = _as_year(likely) if likely else 'Name it "year", or give its name with --year.'
            unnamed = "If that row is no header, name the columns with --columns."
            raise self.table.missing("year column", f"{unnamed} {remedy}")
        return self._year

    @property
    def has_years(self) -> bool:
        """Whether there is a column of years."""
        return self._year is not None

    @cached_property
    def moments(self) -> Array:
        """The year of each row, with any fraction."""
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
        is_kept = ~np.isnan(self.moments)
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
        moments = self.moments[self.rows]
        if moments.size and (np.ptp(moments) >= MOST_YEARS or abs(moments).max() > 1e15):
            farthest = abs(moments - np.median(moments)).argmax()
            raise InputError(
                f"{self.table.source}: column {self.year!r} runs from {moments.min():.0f} to "
                f"{moments.max():.0f}, more than the limit of {MOST_YEARS:,} years. Check that it "
                f"holds years, in {self.table.place(self.rows[farthest])} above all."
            )
        years = np.zeros(self.moments.size, np.int64)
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
                problem = f"duplicate year {year}, also in {self.table.place(first[year, mark])}."
                raise self.table.error(row, self.year, f"{problem} {self._for_duplicates()}")

    def _for_duplicates(self) -> str:
        if stocks := self._stock_columns():
            return (
                f"The rows differ in {stocks[0]!r}, so pick one with `where` in a study file. To "
                f"run them all, add --by {shlex.quote(stocks[0])}"
            )
        if not (telling := self.telling(self.keys)):
            return (
                "Keep one row for each year, or tell them apart in a column such as fleet, area "
                "or quarter."
            )
        adding = "they are parts of one whole", flag("sum-over", [*self.summed, *telling])
        apart = "each is a stock of its own", f"--by {shlex.quote(telling[0])}"
        has_catch = any(map(names.is_catch, self.table.names))
        return f"The rows differ in {listing(telling)}. " + choices(
            adding, *[apart] * (len(telling) == 1 and has_catch)
        )

    def telling(self, known: Collection[str]) -> list[str]:
        """Return the fewest columns that, with the ``known`` and the times, tell all rows apart."""
        headings = [name for name in self.table.names if name and self.table.names.count(name) == 1]
        known = [n for n in headings if n in known or n == self.year or names.is_period(n)]

        def count(columns: Sequence[str]) -> int:
            cells = list(zip(*map(self.text, columns), strict=True))
            return len({cells[row] for row in self.rows})

        def may_tell(name: str) -> bool:
            is_measure = (
                names.is_telling(name) or names.is_error(name) or bare(name) in names.VALUES
            )
            is_code = not is_measure and all(cell.isdecimal() for cell in self.text(name))
            is_worded = not all(
                is_number(cell) or is_missing(cell) for cell in set(self.text(name))
            )
            return (
                is_code or (is_worded and not (is_measure and self.is_numeric(name)))
            ) and 2 * count([name]) <= self.rows.size

        if count(known) == self.rows.size:
            return []
        chosen = [name for name in headings if name not in known and may_tell(name)]
        if count([*known, *chosen]) < self.rows.size:
            return []
        for name in sorted(chosen, key=lambda n: (self.is_numeric(n), count([n])), reverse=True):
            if count([*known, *(other for other in chosen if other != name)]) == self.rows.size:
                chosen.remove(name)
        return chosen

    def varies(self, column: str) -> bool:
        """Say whether the rows of data differ in a column."""
        cells = self.text(column)
        return len({cells[row].casefold() for row in self.rows}) > 1

    def is_numeric(self, column: str) -> bool:
        """Say whether a column, which may share its name, holds any number."""
        at = self.table.names.index(column)
        return any(is_number(row[at]) for row in self.table.rows)

    def _stock_columns(self) -> list[str]:
        def is_named(name: str) -> bool:
            is_worded = names.words(name) & {"species", "stock"} and not self.is_numeric(name)
            return bool(is_worded) or bare(name) in names.STOCKS

        unsummed = (name for name in self.table.names if name not in self.summed)
        return [name for name in unsummed if is_named(name) and self.varies(name)]

    def check_one_stock(self) -> None:
        """Refuse rows of several stocks or assessments, which must never be added up unasked."""
        if self._stock_columns():
            self.check_once(self.rows)

    @cached_property
    def durations(self) -> Array | None:
        """How long each row's catch took, if the table says: spict's `dtc`, or the interval."""
        if self.interval:
            return times.decimal_years(self.table, self.interval[1]) - self.moments
        for name in self.table.names:
            if _DURATION.fullmatch(bare(name)) and self.is_numeric(name):
                lengths = self.numbers(name) / (12 if "months" in bare(name) else 1)
                # A longer one is the length of a tow, or of the fishing season in days.
                if np.nanmedian(lengths) <= 1:
                    self.keys.add(name)
                    return lengths
        return None

    @cached_property
    def is_fractional(self) -> bool:
        """Whether the years themselves, as numbers, have fractions."""
        is_number_column = bool(self.rows.size) and is_number(self.text(self.year)[self.rows[0]])
        return is_number_column and bool((self.moments[self.rows] % 1).any())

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
        if not filled or all(map(names.is_margin, filled)):
            return None
        # A row for the whole year has no time within it.
        table = table.with_cells(column, ["" if names.is_margin(c) else c for c in cells])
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
        shares = (self.moments - self.years).round(9)
        return shares if shares[self.rows].any() else None

    @cached_property
    def _has_a_survey(self) -> bool:
        return any(bare(name) == "survey" and self.is_numeric(name) for name in self.table.names)

    @cached_property
    def _timed(self) -> dict[frozenset[str], list[str]]:
        columns: dict[frozenset[str], list[str]] = {}
        for name in (
            n
            for n in self.table.names
            if names.is_time(n) and n != self.year and n not in self.summed
        ):
            columns.setdefault(names.words(bare(name)), []).append(name)
        return columns
