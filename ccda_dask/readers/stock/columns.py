"""A stock's tables as named series, whether each is a column or some rows of a long table."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self, SupportsIndex

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing, suggestion
from ccda_dask.readers.stock import names
from ccda_dask.readers.stock.sheet import Sheet
from ccda_dask.readers.tables.numerals import is_missing, is_number
from ccda_dask.readers.tables.table import Table, bare, folded


@dataclass(frozen=True, eq=False)
class Column:
    """Cells under one ``heading`` of a table: in all its rows, or in those ``chosen``.

    ``labels`` are the columns that part it further, by fleet or area. A series of a long table has
    the ``whole`` column from which it was taken.
    """

    sheet: Sheet
    heading: str
    name: str
    labels: Sequence[str] = ()
    chosen: Array | None = field(default=None, repr=False)
    whole: "Column | None" = None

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

    def refuse(self, is_bad: Array, problem: str) -> None:
        """Refuse the first of any of its cells that are marked."""
        if is_bad.any():
            raise self.error(is_bad.argmax(), problem)

    def only(self, kept: Array) -> Self:
        """Return some of its rows."""
        return replace(self, chosen=self.rows[kept])

    def cell(self, label: str) -> str:
        """Return its first row's value of a label."""
        return self.sheet.text(label)[self.rows[0]]

    @cached_property
    def varying(self) -> list[str]:
        """Those of its labels in which its rows differ."""
        cells = ({self.sheet.text(n)[row].casefold() for row in self.rows} for n in self.labels)
        return [name for name, values in zip(self.labels, cells, strict=True) if len(values) > 1]

    @cached_property
    def parts(self) -> dict[str, Self]:
        """It by fleet, area and so on, in any case. Without labels, the one part has no name."""
        spelling: dict[str, str] = {}
        groups = defaultdict(list)
        for row in self.rows.tolist():
            name = ", ".join(_label(n, self.sheet.text(n)[row]) for n in self.varying)
            groups[spelling.setdefault(name.casefold(), name)].append(row)
        return {n: replace(self, chosen=np.array(rows), labels=()) for n, rows in groups.items()}

    @cached_property
    def aliases(self) -> list["Column"]:
        """What else a user may name: each fleet's part, or all the series together."""
        if not self.labels or self.heading in self.sheet.keys or not self.is_numeric:
            return []
        parts = {part: series for part, series in self.parts.items() if part and series.is_numeric}
        return [replace(c, name=n) for p, c in parts.items() for n in (p, f"{self.name}, {p}")]


def _label(heading: str, cell: str) -> str:
    return f"{heading} {cell}" if is_missing(cell) or cell.isdecimal() else cell


def _labels(sheet: Sheet, value: str | None) -> list[str]:
    """Return the columns that name series, the most telling first."""
    ranked = []
    for name in sheet.table.names:
        if name in sheet.summed:
            ranked.append((len(names.LABELS) + 1, False, name))
        elif kind := names.label_of(name):
            # Under `index` or `survey` a number is a measurement, unless another column has those.
            if value or not names.is_index(name) or not sheet.is_numeric(name):
                ranked.append((names.LABELS.index(kind), sheet.is_numeric(name), name))
        elif bare(name) in ("season", "seas") and not _is_numbered(sheet, name):
            ranked.append((len(names.LABELS), False, name))
    labels = [name for *_, name in sorted(ranked) if name != sheet.year]
    # Under any other heading, the cells must show what they are: kinds of series, or a total.
    tests = (names.is_total, names.is_telling) if value else (names.is_total,)
    others = sheet.telling(labels) if sheet.repeats else []
    return labels + [
        n for n in others if any(test(c) for c in set(sheet.text(n)) for test in tests)
    ]


def _is_numbered(sheet: Sheet, column: str) -> bool:
    return all(is_number(cell) or is_missing(cell) for cell in set(sheet.text(column)))


def _series(sheet: Sheet, value: str, labels: list[str]) -> list[Column]:
    """Return the series of a long table whose numbers are all in one column."""
    unsummed = [name for name in labels if name not in sheet.summed]
    telling = [n for n in unsummed if any(map(names.is_telling, set(sheet.text(n))))]
    telling += [n for n in unsummed if sheet.varies(n) and names.label_of(n)]
    whole = Column(sheet, value, value, labels)
    if not telling:
        # FLR writes one quantity to a file, and calls it `data`.
        stem = names.stem_of(sheet.table.source)
        return [replace(whole, name=stem if bare(value) == "data" else value, whole=whole)]
    kind = telling[0]
    rest = [label for label in labels if label != kind]
    return [
        replace(part, name=name or _label(kind, part.cell(kind)), labels=rest, whole=whole)
        for name, part in replace(whole, labels=[kind]).parts.items()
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


def _own_times(name: str, headings: Mapping[str, str]) -> str | None:
    """Return a series' own column of years: survey_year, or spict's timeI2 or else timeI."""
    key = bare(name).replace(" ", "")
    if match := names.SPICT.fullmatch(bare(name)):
        kind, ending = match[1], match[2].replace(" ", "")
    else:
        kind, ending = "i" * names.is_index(name) or "c" * names.is_catch(name), ""
    wanted = [f"{key}year", f"year{key}", *(f"time{kind}{e}" for e in (ending, "", "1") if kind)]
    return next((headings[key] for key in wanted if key in headings), None)


def _with_own_times(sheet: Sheet, name: str, headings: Mapping[str, str]) -> Sheet:
    if (own := _own_times(name, headings)) is None:
        return sheet
    sheet = Sheet(sheet.table, own, sheet.keys, sheet.summed)
    is_untimed = ~np.isnan(sheet.numbers(name))
    is_untimed[sheet.rows] = False
    sheet.table.refuse(is_untimed, own, f"{name!r} has a value, but no time. Give one.")
    return sheet


def columns_of(sheet: Sheet) -> list[Column]:
    """Return all that a table holds."""
    table, headings = sheet.table, [name for name in sheet.table.names if name]
    value, labels = _value_column(sheet), list[str]()
    sheet.is_long = sheet.repeats or table.is_long or bool(value and _labels(sheet, value))
    if sheet.is_long:
        sheet.check_one_stock()
        sheet.keys.update(labels := _labels(sheet, value))
    keys = {bare(heading).replace(" ", ""): heading for heading in headings}
    columns = [Column(_with_own_times(sheet, n, keys), n, n, labels) for n in headings]
    if not (value and sheet.is_long):
        return columns
    return _series(sheet, value, labels) + [column for column in columns if column.name != value]


def lacking(tables: Sequence[Table], what: str, remedy: str) -> InputError:
    """Word the lack of a column from all the tables."""
    if len(tables) == 1:
        return tables[0].missing(what, remedy)
    places = "; ".join(
        f"{table.source} has {listing(filter(None, table.names))}" for table in tables
    )
    return InputError(f"There is no {what} in any file: {places}. {remedy}")


def ambiguous(matches: Sequence[Column], what: str, remedy: str) -> InputError:
    """Word the refusal to choose among columns."""
    table = matches[0].table
    if all(match.table is table for match in matches):
        return InputError(
            f"{table.source}, row {table.header_line}: the columns {names_of(matches)} could each "
            f"be {what}. {remedy}"
        )
    places = " and ".join(f"{match.name!r} in {match.table.source}" for match in matches)
    return InputError(f"The columns {places} could each be {what}. {remedy}")


def names_of(columns: Iterable[Column]) -> str:
    """List the columns' names."""
    return listing(column.name for column in columns)


def _file_of(table: Table, columns: Sequence[Column]) -> str:
    """Return a table's name, with its folder if another has the same."""
    files = [Path(source).name for source in {column.table.source for column in columns}]
    path = Path(table.source)
    name = path.name if files.count(path.name) == 1 else f"{path.parent.name}/{path.name}"
    return " ".join(name.replace(",", " ").split())


def spelled(column: Column, columns: Sequence[Column]) -> str:
    """Return the name by which a flag finds a column, with its file's if another file has it."""
    is_shared = any(other.table is not column.table for other in matching(columns, column.name))
    return f"{_file_of(column.table, columns)}:" * is_shared + column.name


def matching(columns: Sequence[Column], name: str) -> list[Column]:
    """Return the columns with this name, in any case and with or without units.

    A name such as ``index.csv:Cod`` says which file it is in.
    """
    for table in dict.fromkeys(column.table for column in columns) if ":" in name else ():
        if name.startswith(prefix := f"{_file_of(table, columns)}:"):
            return matching([c for c in columns if c.table is table], name.removeprefix(prefix))
    for form in (str, folded, bare):
        wanted = form(name)
        matches = [column for column in columns if form(column.name) == wanted]
        if matches and (form is not bare or wanted == folded(name)):
            return matches
    return []


def named(columns: Sequence[Column], name: str) -> Column:
    """Return the column that the user named. That may be one fleet's part of a long table."""
    matches, others = matching(columns, name), []
    if not matches:
        wholes = {column.whole: None for column in columns if column.whole is not None}
        others = [*wholes, *(alias for column in columns for alias in column.aliases)]
    if not (matches := matches or matching(others, name)):
        tables = list(dict.fromkeys(column.table for column in columns))
        known = dict.fromkeys(column.name for column in (*columns, *others))
        raise lacking(tables, f"column {name!r}", suggestion(name, list(known)[:50]))
    if len(matches) > 1:
        remedy = f"Rename all but one, or say which, as in {spelled(matches[0], matches)!r}."
        is_one_file = len({match.table for match in matches}) == 1
        raise ambiguous(matches, repr(name), "Rename all but one." if is_one_file else remedy)
    return matches[0]
