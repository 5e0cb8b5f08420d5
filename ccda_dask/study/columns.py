"""A stock's tables as named series, whether each is a column or some rows of a long table."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self, SupportsIndex

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing, suggestion
from ccda_dask.readers.numerals import is_missing, is_number
from ccda_dask.readers.table import Table, bare, folded
from ccda_dask.study import names
from ccda_dask.study.sheet import Sheet


@dataclass(frozen=True, eq=False)
class Column:
    """Cells under one ``heading`` of a table: in all its rows, or in those ``chosen``.

    ``labels`` are the columns that part it further, by fleet or area.
    """

    sheet: Sheet
    heading: str
    name: str
    labels: Sequence[str] = ()
    chosen: Array | None = field(default=None, repr=False)

    @property
    def table(self) -> Table:
        """The table that it is in."""
        return self.sheet.table

    @property
    def rows(self) -> Array:
        """Its rows in that table."""
        return self.sheet.rows if self.chosen is None else self.chosen

    @property
    def years(self) -> Array:
        """The year of each of its rows."""
        return self.sheet.years[self.rows]

    @property
    def values(self) -> Array:
        """A copy of its numbers, with NaN for a missing one."""
        return self.sheet.numbers(self.heading)[self.rows]

    @cached_property
    def is_numeric(self) -> bool:
        """Whether it holds any number."""
        at, cells = self.table.names.index(self.heading), self.table.rows
        return any(is_number(cells[row][at]) for row in self.rows)

    @property
    def place(self) -> str:
        """Its name and its file's, for the summary of what was read."""
        return f"{self.name!r} in {Path(self.table.source).name}"

    def error(self, at: SupportsIndex, problem: str) -> InputError:
        """Word a problem with one of its cells."""
        return self.table.error(self.rows[at], self.heading, problem)

    def only(self, kept: Array) -> Self:
        """Return some of its rows."""
        return replace(self, chosen=self.rows[kept])

    def parts(self) -> dict[str, Self]:
        """Return it by fleet, area and so on. Without labels, the one part has no name."""
        groups = _grouped(self.sheet, self.rows, self.labels)
        return {part: replace(self, chosen=rows, labels=()) for part, rows in groups.items()}


def _grouped(sheet: Sheet, rows: Array, labels: Sequence[str]) -> dict[str, Array]:
    """Group rows by those labels that vary among them, in any case. A number takes its heading."""
    columns = {label: [sheet.text(label)[row] for row in rows] for label in labels}
    varying = {n: cells for n, cells in columns.items() if len(set(map(str.casefold, cells))) > 1}
    spelling: dict[str, str] = {}
    groups = defaultdict(list)
    for at, row in enumerate(rows.tolist()):
        name = ", ".join(_label(label, cells[at]) for label, cells in varying.items())
        groups[spelling.setdefault(name.casefold(), name)].append(row)
    return {name: np.array(each) for name, each in groups.items()}


def _label(heading: str, cell: str) -> str:
    return f"{heading} {cell}" if is_missing(cell) or cell.isdecimal() else cell


def _labels(sheet: Sheet, value: str | None) -> list[str]:
    """Return the columns that name series, the most telling first."""
    found = []
    for name in sheet.table.names:
        if (kind := bare(name)) in names.LABELS:
            # Under `index` or `survey` a number is a measurement, unless another column has those.
            if value or not names.is_index(name) or not sheet.is_numeric(name):
                found.append((names.LABELS.index(kind), name))
        elif kind in ("season", "seas") and not _is_numbered(sheet, name):
            found.append((len(names.LABELS), name))
    return [name for _, name in sorted(found) if name != sheet.year]


def _is_numbered(sheet: Sheet, column: str) -> bool:
    return all(is_number(cell) or is_missing(cell) for cell in set(sheet.text(column)))


def _series(sheet: Sheet, value: str, labels: list[str]) -> list[Column]:
    """Return the series of a long table whose numbers are all in one column."""
    tests = names.is_catch, names.is_index, names.is_effort
    telling = [n for n in labels if any(test(c) for c in set(sheet.text(n)) for test in tests)]
    telling += [n for n in labels if sheet.varies(n) and bare(n) in names.LABELS]
    if not telling:
        # FLR writes one quantity to a file, and calls it `data`.
        stem = Path(sheet.table.source.partition("#")[2] or sheet.table.source).stem
        return [Column(sheet, value, stem if bare(value) == "data" else value, labels)]
    kind, cells = telling[0], sheet.text(telling[0])
    rest = [label for label in labels if label != kind]
    return [
        Column(sheet, value, name or _label(kind, cells[rows[0]]), rest, rows)
        for name, rows in _grouped(sheet, sheet.rows, [kind]).items()
    ]


def _value_column(sheet: Sheet) -> str | None:
    """Return the column with all of a long table's numbers, unless others are measurements."""
    values = [name for name in sheet.table.names if bare(name) in names.VALUES]
    if len(values) != 1:
        return None
    for name in filter(sheet.is_numeric, sheet.table.names):
        # Stock Synthesis has the number of the fleet under `index`.
        is_measured = names.is_index(name) and not (sheet.is_ss3s and bare(name) == "index")
        if is_measured or names.is_catch(name):
            return None
    return values[0]


def _with_own_times(sheet: Sheet, name: str) -> Sheet:
    """Return the table under the times of one of spict's series: timeI2, or else timeI."""
    if not (match := names.SPICT.fullmatch(bare(name))):
        return sheet
    known = {bare(each).replace(" ", ""): each for each in sheet.table.names}
    for ending in (match[2].strip(), "", "1"):
        if own := known.get(f"time{match[1]}{ending}"):
            sheet = Sheet(sheet.table, own, sheet.keys)
            values = ~np.isnan(sheet.numbers(name))
            for row in np.setdiff1d(np.flatnonzero(values), sheet.rows):
                raise sheet.table.error(row, own, f"{name!r} has a value, but no time. Give one.")
            break
    return sheet


def columns_of(sheet: Sheet) -> list[Column]:
    """Return all that a table holds."""
    table, headings = sheet.table, [name for name in sheet.table.names if name]
    value = _value_column(sheet)
    is_labelled = any(bare(name) in names.LABELS for name in headings)
    if not (sheet.repeats or table.is_long or (value and is_labelled)):
        return [Column(_with_own_times(sheet, name), name, name) for name in headings]
    sheet.is_long = True
    sheet.check_one_stock()
    labels = _labels(sheet, value)
    sheet.keys.update(labels)
    others = [Column(_with_own_times(sheet, n), n, n, labels) for n in headings if n != value]
    return (_series(sheet, value, labels) if value else []) + others


def lacking(tables: Sequence[Table], what: str, remedy: str) -> InputError:
    """Word the lack of a column from all the tables."""
    if len(tables) == 1:
        return tables[0].missing(what, remedy)
    places = "; ".join(f"{table.source} has {listing(table.names)}" for table in tables)
    return InputError(f"There is no {what} in any file: {places}. {remedy}")


def ambiguous(matches: Sequence[Column], what: str, remedy: str) -> InputError:
    """Word the refusal to choose among columns."""
    table = matches[0].table
    if all(each.table is table for each in matches):
        return InputError(
            f"{table.source}, row {table.header_line}: the columns {names_of(matches)} could each "
            f"be {what}. {remedy}"
        )
    places = " and ".join(f"{each.name!r} in {each.table.source}" for each in matches)
    return InputError(f"The columns {places} could each be {what}. {remedy}")


def names_of(columns: Iterable[Column]) -> str:
    """List the columns' names."""
    return listing(each.name for each in columns)


def matching(columns: Sequence[Column], name: str) -> list[Column]:
    """Return the columns with this name, in any case and with or without units."""
    for form in (str, folded, bare):
        wanted = form(name)
        matches = [each for each in columns if form(each.name) == wanted]
        if matches and (form is not bare or wanted == folded(name)):
            return matches
    return []


def named(columns: Sequence[Column], name: str) -> Column:
    """Return the column that the user named. That may be one fleet's part of a long table."""
    matches = matching(columns, name) or matching(_by_part(columns), name)
    if not matches:
        tables = list({id(each.table): each.table for each in columns}.values())
        known = dict.fromkeys(each.name for each in (*columns, *_by_part(columns)))
        raise lacking(tables, f"column {name!r}", suggestion(name, list(known)[:50]))
    if len(matches) > 1:
        raise ambiguous(matches, repr(name), "Rename all but one.")
    return matches[0]


def _by_part(columns: Sequence[Column]) -> list[Column]:
    return [
        replace(each, name=title)
        for column in columns
        if column.labels and column.heading not in column.sheet.keys and column.is_numeric
        for part, each in column.parts().items()
        for title in (part, f"{column.name}, {part}")
        if part and each.is_numeric
    ]
