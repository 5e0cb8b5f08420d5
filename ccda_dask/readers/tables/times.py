"""Years as people write them, and dates and months as shares of a year."""

import calendar
import re
from collections.abc import Sequence
from datetime import date

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import listing
from ccda_dask.readers.tables import numerals
from ccda_dask.readers.tables.table import Table, bare

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(?:[ T]\d\d?:[\d:.+Z]+)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?){_CLOCK}", re.A)
_YEAR_LAST = re.compile(rf"(\w{{1,9}})[-/. ]+(\w{{1,9}})[-/., ]+(\d{{4}}){_CLOCK}", re.A)
_FOOTNOTE = (
    r"[*†‡§^¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜ⁽⁾]+\d?\)?|[a-z]\)?"
    r"|[(\[]\w{1,2}[)\]]|\(?(?:prov|prel|est)[a-z]*\.?\)?"
)
# R puts an X before a heading that is a number, and FAO's FishStatJ puts it in brackets.
_WRITTEN_YEAR = re.compile(
    rf"(?:[*†]+ ?|[xy\[]|fy ?)?(\d{{4}})\]?"
    rf"(?: ?[-/\N{{EN DASH}}_] ?(\d{{4}}|\d\d?))?( ?(?:{_FOOTNOTE}))?",
    re.I,
)
_CALENDAR = range(1500, 2300)
_EDGE = r"(?:(?:time|t|year|yr|date|period) ?)?(?:{})(?: ?(?:time|year|yr|date))?|t ?{}"
_START = re.compile(_EDGE.format("start|begin|from", 0))
_END = re.compile(_EDGE.format("end|stop|to|until", 1))


def written_year(cell: str) -> int | None:
    """Return the year of a cell such as 1991, 1991* or 1991/92, if it is one."""
    if not (match := _WRITTEN_YEAR.fullmatch(cell)) or int(match[1]) not in _CALENDAR:
        return None
    return int(match[1]) if str(int(match[1]) + 1).endswith(match[2] or "") else None


def is_split_year(cell: str) -> bool:
    """Say whether a cell is a season that spans two years, as 1991/92 is."""
    match = _WRITTEN_YEAR.fullmatch(cell)
    return bool(match and match[2] and written_year(cell))


def are_years(cells: Sequence[str]) -> bool:
    """Say whether cells are all calendar years, perhaps with fractions, and not all the same."""
    return len(set(cells)) > 1 and all(written_year(re.split("[.,]", cell)[0]) for cell in cells)


def interval_columns(names: Sequence[str]) -> tuple[str, str] | None:
    """Return the columns of each row's start and end, such as time_start and time_end."""
    starts, ends = ([n for n in names if edge.fullmatch(bare(n))] for edge in (_START, _END))
    return (starts[0], ends[0]) if len(starts) == len(ends) == 1 else None


def _with_plain_years(table: Table, column: str) -> Table:
    """Return a column without footnotes' marks, and with each split year as its first."""
    cells = table.text(column)
    worded = [cell for cell in dict.fromkeys(cells) if not numerals.is_number(cell)]
    years = {cell: str(year) for cell in worded if (year := written_year(cell))}
    if split := list(filter(is_split_year, years)):
        # Among 2001-01 and 2001-03, 2001-02 is a month.
        if months := [c for c in worded if c not in years and _WRITTEN_YEAR.fullmatch(c)]:
            problem = "is not a year. Write 1991 or 1991/92, with any month in its own column."
            raise table.error(cells.index(months[0]), column, f"{months[0]!r} {problem}")
        table.warn(
            "years",
            f"{split[0]!r} is called {years[split[0]]}, and so on. The advice is for the season "
            "that starts in its year, and times count from the season's start.",
        )
    if marked := [cell for cell in years if not re.fullmatch(r"\w.*\d|\[\d+\]", cell)]:
        table.warn(
            "years",
            f"the marks on {listing(marked[:8])} are ignored. Check that each is a whole year.",
        )
    return table.with_cells(column, [years.get(cell, cell) for cell in cells]) if years else table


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
    readings: list[date | None] = [None, None]
    for at, (year, month, day) in enumerate(triples):
        try:
            readings[at] = date(int(year), _month_named(month) or int(month), int(day))
        except ValueError:
            continue
    return readings


def is_date(cell: str) -> bool:
    """Say whether a cell can be read as a day."""
    return any(_readings(cell))


def decimal_years(table: Table, column: str) -> Array:
    """Return a column of dates, or of years such as 1991.75, with NaN where it is blank."""
    table = _with_plain_years(table, column)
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
