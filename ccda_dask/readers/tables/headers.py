"""Finding a table's header: above its years, across the page with them, or nowhere."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise, takewhile

from ccda_dask.core.errors import InputError
from ccda_dask.readers.tables.numerals import is_missing, is_number
from ccda_dask.readers.tables.sections import Row, check_preamble
from ccda_dask.readers.tables.table import YEAR, Table, bare
from ccda_dask.readers.tables.times import are_years, interval_columns, is_date, written_year

_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_PROSE = {"of", "the", "by", "and", "for", "then", "each", "with", "are"}
_FEWEST_ACROSS = 3


def is_comment(cells: list[str]) -> bool:
    """Say whether a row starts with a comment's mark."""
    first = next(cell for cell in cells if cell)
    return first.startswith(("#", "//")) and not _SPREADSHEET_ERROR.fullmatch(first)


def is_value(cell: str) -> bool:
    """Say whether a cell is a number, a date, or a year such as 1991/92."""
    return is_number(cell) or is_date(cell) or written_year(cell) is not None


def ragged(where: str, count: int, width: int) -> str:
    """Word the fault of a row with too many values, or too few."""
    remedy = (
        "Quote any value that holds the delimiter, and give every column a name."
        if count > width
        else "Write NA for a missing value, and put a name that has spaces in quotes."
    )
    return f"{where} has {count} values for {width} columns. {remedy}"


def key_places(names: list[str], keys: Collection[str]) -> list[int]:
    """Return the places of the key columns, with any date last, since it may only be a note."""
    places = [at for at, name in enumerate(names) if bare(name) in keys]
    if not places and "time" in keys and (interval := interval_columns(names)):
        return [names.index(interval[0])]
    return sorted(places, key=lambda at: bare(names[at]) == "date")


def _is_prose(cells: list[str]) -> bool:
    return any(cell.lower() in _PROSE for cell in cells)


def _place_of_years(rows: Sequence[list[str]]) -> int | None:
    columns = enumerate(zip(*rows, strict=False))
    return next((at for at, cells in columns if are_years(cells)), None)


def _usual_rows(rows: Sequence[Row]) -> dict[int, list[str]]:
    """Return the rows of values that have the commonest width, by their places."""
    data = {
        at: cells
        for at, (_, cells) in enumerate(rows)
        if any(map(is_value, cells)) and not is_comment(cells)
    }
    width = max(Counter(map(len, data.values())).items(), key=lambda pair: pair[1], default=[0])[0]
    return {at: cells for at, cells in data.items() if len(cells) == width}


def _is_remark(cells: list[str], key: int, usual: list[list[str]], delimiter: str) -> bool:
    """Say whether a row that names a key, as "# count of years" does, is yet no header."""
    if not usual or len(usual[0]) < 2:
        return False
    spare = len(cells) - len(usual[0])
    if not is_comment(cells):
        return _is_prose(cells) or (len(cells) == 1 and spare < -1)
    years = _place_of_years(usual[: len(usual) // 2 + 1])
    is_misplaced = years is not None and not any(written_year(c[:4]) for c in usual[0][key:][:1])
    return _is_prose(cells) or is_misplaced or spare < 0 or (spare > 0 and delimiter == " ")


def find(
    rows: list[Row], keys: Collection[str], delimiter: str
) -> tuple[tuple[int, ...], int, int | None]:
    """Return a score for the best header, its position, and the key column's if it has one."""
    numeric = [list(map(is_value, cells)) for _, cells in rows]
    data = [at for at, flags in enumerate(numeric) if any(flags) and not is_comment(rows[at][1])]
    widest, usual = max((len(numeric[at]) for at in data), default=0), _usual_rows(rows)
    places = {at: spots for at, (_, cells) in enumerate(rows) if (spots := key_places(cells, keys))}
    candidates: list[tuple[tuple[int, ...], int, int | None]] = []
    for at, (key, *_) in places.items():
        cells, below = rows[at][1], [row for row in data if row > at]
        if _is_remark(cells, key, list(usual.values()), delimiter):
            continue
        # A remark such as "year range" has a count under it, and then the real header.
        real = (row for row in places if row > at and row not in data and rows[row][1] != cells)
        wide = [row for row in below if sum(numeric[row]) > 1]
        if len(wide) > 1 and any(row < wide[1] and not is_comment(rows[row][1]) for row in real):
            below = []
        flags = [numeric[row] for row in below]
        keyed = sum(row_flags[key : key + 1] == [True] for row_flags in flags)
        fitting = sum(len(row_flags) <= len(cells) for row_flags in flags)
        numbers = sum(sum(row_flags[: len(cells)]) for row_flags in flags)
        # With no numbers under it, this may be a title that the wrong delimiter has split.
        rank = (1, keyed + fitting) if len(wide) > 1 or keyed > 1 else (0, numbers + len(cells))
        score = *rank, numbers, not is_comment(cells), -abs(len(cells) - widest)
        candidates.append((score, at, key))
    if candidates:
        return max(candidates, key=lambda candidate: candidate[:2])
    above = max(next(iter(usual), 1) - 1, 0)
    return (0, sum(map(sum, numeric)), len(rows[above][1])), above, None


def lacking(rows: list[Row]) -> tuple[int, list[str]] | None:
    """If no row above the years names the columns, return their first row's place, and names.

    The names are blank, but for that of the column of years.
    """
    usual = _usual_rows(rows)
    values = list(usual.values())
    if not values or len(values[0]) < 2:
        return None
    years, first = _place_of_years(values[: len(values) // 2 + 1]), next(iter(usual))

    def is_data(cells: list[str]) -> bool:
        key = "".join(cells[years or 0 :][:1])
        return len(cells) > 1 and is_value(key) and (years is None or bool(written_year(key[:4])))

    while first and is_data(rows[first - 1][1]):
        first -= 1
    if first and not all(map(is_value, filter(None, above := rows[first - 1][1]))):
        is_title = len(above) < max(len(values[0]) - 1, 2) or _is_prose(above) or is_comment(above)
        if years is None or not is_title:
            return None
    width = max((len(cells) for _, cells in rows[first:] if is_data(cells)), default=0)
    return (first, ["year" * (at == (years or 0)) for at in range(width)]) if width else None


def with_subheadings(names: list[str], below: list[str], key: int) -> list[str]:
    """Name the columns under a merged heading by it and by the row below, as in SSB Low."""
    tops = names + [""] * (len(below) - len(names))
    merged = [at for at, cell in enumerate(below) if at > key + 1 and cell and not tops[at]]
    if not merged or is_comment(below) or any(map(is_value, below[key : key + 1])):
        return names
    joined = list(tops)
    for at in merged:
        first = max(k for k in range(at) if tops[k])
        for k in (first, at) if first != key else (at,):
            joined[k] = f"{tops[first] * (first != key)} {below[k]}".strip()
    return joined


def years_across(rows: Sequence[Row]) -> tuple[int, int, int] | None:
    """Return the place of a header of years, and those of its first year and after its last."""
    for at, (_, cells) in enumerate(rows[:-1]):
        if sum(map(is_value, cells)) < _FEWEST_ACROSS or is_comment(cells):
            continue
        start = next(place for place, cell in enumerate(cells) if is_value(cell))
        years = list(takewhile(bool, map(written_year, cells[start:])))
        steps = [abs((late or 0) - (early or 0)) for early, late in pairwise(years)]
        is_yearly = len(years) >= _FEWEST_ACROSS and 2 * steps.count(1) >= len(steps)
        is_labelled = start > 0 and not any(map(written_year, rows[at + 1][1][:start]))
        is_all = not any(map(is_number, cells[start + len(years) :]))
        return (at, start, start + len(years)) if is_yearly and is_labelled and is_all else None
    return None


def turned(table: Table, rows: list[Row]) -> tuple[Table, list[Row]] | None:
    """Return the rows of a table whose years run across the page, with a column of years.

    With one label to a row, each row becomes a column. With several, the table becomes long.
    """
    if (across := years_across(rows)) is None:
        return None
    (header, start, stop), series = across, []
    line, heads = rows[header]
    check_preamble(table.source, [row for row in rows[:header] if not is_comment(row[1])], YEAR)
    for number, cells in rows[header + 1 :]:
        if is_comment(cells) or cells == heads or not any(map(is_number, cells[start:])):
            continue
        where = f"{table.source}, row {number}"
        is_short = table.delimiter == " " and len(cells) < len(heads)
        if is_short or (table.delimiter and len(cells) > len(heads)):
            raise InputError(ragged(where, len(cells), len(heads)))
        if all(map(is_missing, cells[:start])):
            raise InputError(f"{where} has values, but no name. Give it one, or start it with #.")
        series.append((number, cells + [""] * (stop - len(cells))))
    if others := list(filter(None, heads[stop:])):
        table.warn("columns", f"the columns from {others[0]!r} on are no years, and are not used.")
    labels = [at for at in range(start) if any(cells[at] for _, cells in series)]
    telling = [at for at in labels if bare(heads[at]) not in ("unit", "units")] or labels
    if len(telling) == 1 and bare(heads[telling[0]]) not in (
        "stock",
        "species",
        "fleet",
        "gear",
        "area",
    ):
        body = [(at + 1, [heads[at], *(c[at] for _, c in series)]) for at in range(start, stop)]
        names = ["year", *(cells[telling[0]] for _, cells in series)]
        return replace(table, is_across=True), [(line, names), *body]
    names = [heads[at] if bare(heads[at]) not in ("", *YEAR) else "variable" for at in labels]
    return table, [(line, ["year", *names, "value"])] + [
        (number, [heads[at], *(cells[label] for label in labels), cells[at]])
        for number, cells in series
        for at in range(start, stop)
    ]
