"""Dates and months, as shares of a year."""

import calendar
import re
from datetime import date

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.readers.tables import numerals
from ccda_dask.readers.tables.table import Table

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(?:[ T]\d\d?:[\d:.+Z]+)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?){_CLOCK}", re.A)
_YEAR_LAST = re.compile(rf"(\w{{1,9}})[-/. ]+(\w{{1,9}})[-/., ]+(\d{{4}}){_CLOCK}", re.A)


def _month_named(word: str) -> int | None:
    is_month = word[:3].lower() in _MONTHS and word.rstrip(".").isalpha()
    return _MONTHS.index(word[:3].lower()) + 1 if is_month else None


def _readings(cell: str) -> list[date | None]:
    """Return what a cell is if the day comes before the month, and if it comes after."""
    triples: list[tuple[str, str, str]] = []
    if match := _YEAR_FIRST.fullmatch(cell):
        triples = [(match[1], match[2], match[3])] * 2
    elif match := _YEAR_LAST.fullmatch(cell):
        triples = [(match[3], match[2], match[1]), (match[3], match[1], match[2])]
    found: list[date | None] = [None, None]
    for at, (year, month, day) in enumerate(triples):
        try:
            found[at] = date(int(year), _month_named(month) or int(month), int(day))
        except ValueError:
            continue
    return found


def is_date(cell: str) -> bool:
    """Say whether a cell can be read as a day."""
    return any(_readings(cell))


def decimal_years(table: Table, column: str) -> Array:
    """Return a column of dates, or of years such as 1991.75, with NaN where it is blank."""
    cells = table.text(column)
    filled = [row for row, cell in enumerate(cells) if not numerals.is_missing(numerals.tidy(cell))]
    if not filled or numerals.is_number(cells[filled[0]]):
        return table.numbers(column)
    pairs = [_readings(cells[row]) for row in filled]
    orders = [days for days in zip(*pairs, strict=True) if all(days)]
    if not orders:
        row = next((r for r, pair in zip(filled, pairs, strict=True) if not any(pair)), None)
        problem = "is not a date" if row is not None else "has day and month in no one order"
        row = filled[0] if row is None else row
        raise table.error(row, column, f"{cells[row]!r} {problem}. Write dates as in 1991-10-25.")
    is_doubtful = np.zeros(len(cells), bool)
    is_doubtful[filled] = np.not_equal(orders[0], orders[-1])
    problem = "could have the day or the month first. Write dates as in 1991-10-25."
    table.refuse(is_doubtful, column, problem, quoted=True)
    values = np.full(len(cells), np.nan)
    values[filled] = [
        day.year + (day.timetuple().tm_yday - 1) / (365 + calendar.isleap(day.year))
        for day in orders[0]
    ]
    return values


def months(table: Table, column: str) -> Array:
    """Return months by name or number. As in Stock Synthesis, 7 is 1 July and 7.5 mid-July."""
    cells = [str(_month_named(cell) or cell) for cell in table.text(column)]
    values = table.with_cells(column, cells).numbers(column)
    problem = "is not a month. Give one from 1 to 12."
    table.refuse((values < 1) | (values >= 13), column, problem, quoted=True)
    return (values - 1) / 12


def periods(table: Table, column: str, count: int) -> Array:
    """Return the middle of each of a year's ``count`` periods, written as 3, Q3 or S3."""
    cells = [re.sub(r"^[QqSs] ?(?=\d+$)", "", cell) for cell in table.text(column)]
    values = table.with_cells(column, cells).numbers(column)
    is_bad = ~np.isnan(values) & ~np.isin(values, np.arange(count) + 1)
    table.refuse(is_bad, column, f"is not from 1 to {count}. Correct it.", quoted=True)
    return (values - 0.5) / count
