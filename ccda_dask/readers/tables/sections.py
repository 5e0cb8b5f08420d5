"""Telling a table from the blocks of settings above and below it."""

import re
from collections.abc import Collection, Sequence

from ccda_dask.core.errors import InputError, warn
from ccda_dask.readers.tables.numerals import is_missing, is_number
from ccda_dask.readers.tables.table import bare

Row = tuple[int, list[str]]
"""A row's number in the file, and its cells."""

# Below a table of years, a number further than this from all of them is no year.
_NEAR = 100
# What follows such a heading has years, but has not happened.
_PLAN = re.compile(r"(tac|quota|advice|forecast|projection)s?\W*$", re.I)
_YEAR = re.compile(r"(?<![\d,])(?<!^\d\.)(\d{4})(?!\d)", re.A)


def _year(cells: list[str], key: int) -> int | None:
    """Return the year in a row's key, which may have a fraction, a day or a footnote's mark."""
    match = _YEAR.search("".join(cells[key : key + 1]))
    return int(match[1]) if match else None


def _is_setting(cells: list[str], key: int, years: range, is_headed: bool) -> bool:
    others = [cell for at, cell in enumerate(cells) if at != key and not is_missing(cell)]
    is_worded = bool(others) and not any(cell[0].isdigit() or is_number(cell) for cell in others)
    cell, year = "".join(cells[key : key + 1]), _year(cells, key)
    if year is not None and cell[0].isdigit() and years[0] - _NEAR <= year <= years[-1] + _NEAR:
        return is_worded and year != years.stop
    is_labelled = not all(text[:1].isdigit() or is_number(text) for text in filter(None, cells))
    return is_headed or is_labelled or not others or _is_end_mark(cells, years)


def _is_end_mark(cells: list[str], years: range) -> bool:
    """Say whether a row is one such as -1 -1 -1 or 999, with which a program checks its reading."""
    is_mark = len(set(cells)) == 1 and re.fullmatch(r"-\d+|0|9{3,}|12345?6?", cells[0])
    return bool(is_mark) and not years[0] - _NEAR <= int(cells[0]) <= years[-1] + _NEAR


def _count(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def _names_a_key(cells: list[str], keys: Collection[str]) -> bool:
    return not _count(cells) and len(cells) > 1 and any(bare(cell) in keys for cell in cells)


def without_settings(source: str, body: list[Row], key: int, keys: Collection[str]) -> list[Row]:
    """Leave out, and report, whatever follows a break in a table of years and holds no data."""
    years, cut, is_headed, is_plan = range(0), None, False, False
    for at, (line, cells) in enumerate(body):
        is_heading = not _count(cells)
        is_break = is_heading or line > body[at - 1][0] + 1
        if years and cut is None and (is_break or _is_end_mark(cells, years)):
            cut, is_headed = at, False
        if cut is not None:
            is_headed |= is_heading
            starts_table = _names_a_key(cells, keys) and at + 1 < len(body)
            if starts_table and _count(body[at + 1][1]) > 1:
                return body
            is_plan |= is_heading and at == cut and bool(_PLAN.match(next(filter(None, cells))))
            if is_plan or _is_setting(cells, key, years, is_headed):
                continue
        cut = None
        if (year := _year(cells, key)) is not None:
            years = range(min(years.start or year, year), max(years.stop, year + 1))
    if cut is not None:
        _report(source, body[cut:], "below the table")
    return body[:cut]


def check_preamble(source: str, above: Sequence[Row], keys: Collection[str]) -> None:
    """Report any numbers above the header, and refuse a table there."""
    for at, (line, cells) in enumerate(above):
        below = [_count(cells) > 1 for _, cells in above[at + 1 : at + 3]]
        if _names_a_key(cells, keys) and below == [True, True]:
            raise InputError(
                f"{source}, row {line} starts another table, with other columns. Keep one table "
                "in a file."
            )
    _report(source, above, "above the header")


def _report(source: str, rows: Sequence[Row], place: str) -> None:
    if any(_count(cells) for _, cells in rows):
        (first, cells), last = rows[0], rows[-1][0]
        span = (
            f"rows {first} to {last}, {place}, are" if last > first else f"row {first}, {place}, is"
        )
        warn("rows", f"{source}: {span} left out, from {next(filter(None, cells))!r} on.")
