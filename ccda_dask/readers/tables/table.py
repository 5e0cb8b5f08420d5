"""A table of text cells that remembers where each came from, and reads them as numbers."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, SupportsIndex

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import CcdaWarning, InputError, listing, suggestion, warn
from ccda_dask.readers.tables import numerals

YEAR = ("year", "yr", "years", "time", "yy")
_RENAME = "Rename all but one."


@lru_cache(maxsize=1 << 14)
def folded(name: str) -> str:
    """Return a name without its case, accents' encoding, spacing and punctuation."""
    return re.sub(r"[\W_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def _plain(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", cell).casefold().split())


@lru_cache(maxsize=1 << 14)
def bare(name: str) -> str:
    """Return a folded name without the units in brackets that may follow it."""
    return folded(re.sub(r"[(\[].*[)\]]\W*$", "", name)) or folded(name)


class Fault(NamedTuple):
    """A row that cannot be read, and why. Its cells may have slid."""

    cells: list[str]
    problem: str


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of cells. ``lines`` holds each row's number in the file.

    ``decimal`` is the decimal mark if the user gave it, and ``delimiter`` what parted the cells.
    ``is_long`` says that rows belong to labelled series, even if there is only one. ``is_across``
    says that the rows were the file's columns. ``faults`` are the rows that could not be read,
    which spoil only the stocks that they belong to, and ``notices`` what reading the file assumed.
    """

    source: str
    header_line: int
    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str = ""
    decimal: str | None = None
    is_long: bool = False
    is_across: bool = False
    has_header: bool = True
    faults: list[Fault] = field(default_factory=list)
    notices: Sequence[CcdaWarning] = ()

    def error(self, row: SupportsIndex, column: str, problem: str) -> InputError:
        """Word a problem with one cell."""
        other = "row" if self.is_across else "column"
        return InputError(f"{self.source}, {self.place(row)}, {other} {column!r}: {problem}")

    def place(self, row: SupportsIndex) -> str:
        """Word where a row is in the file."""
        return f"{'column' if self.is_across else 'row'} {self.lines[row]}"

    def check_rows(self) -> None:
        """Refuse the first row that could not be read."""
        if self.faults:
            raise InputError(self.faults[0].problem)

    def refuse(self, is_bad: Any, column: str, problem: str, *, quoted: bool = False) -> None:
        """Refuse the first of any rows that are marked. Its cell is ``quoted`` before the words."""
        if (rows := np.flatnonzero(is_bad)).size:
            cell = f"{self.text(column)[rows[0]]!r} " if quoted else ""
            raise self.error(rows[0], column, cell + problem)

    def warn(self, code: str, problem: str) -> None:
        """Warn of something in this table."""
        warn(code, f"{self.source}: {problem}")

    def missing(self, what: str, remedy: str) -> InputError:
        """Word the lack of a column."""
        return InputError(
            f"{self.source}, row {self.header_line}: there is no {what} among the columns "
            f"{listing(filter(None, self.names))}. {remedy}"
        )

    def find(self, name: str) -> str | None:
        """Return the column with this name, in any case and with or without units."""
        for form in (str, folded, bare):
            matches = [column for column in self.names if form(column) == form(name)]
            if matches and (form is not bare or bare(name) == folded(name)):
                return self.only(matches, repr(name), _RENAME)
        return None

    def require(self, name: str) -> str:
        """Return the column with this name, or say that there is none."""
        if (column := self.find(name)) is None:
            raise self.missing(f"column {name!r}", suggestion(name, self.names))
        return column

    def usual(self, synonyms: Collection[str], role: str, remedy: str = _RENAME) -> str | None:
        """Return the one column that has one of the usual names for a role."""
        matches = [column for column in self.names if bare(column) in synonyms]
        return self.only(matches, f"the {role}", remedy) if matches else None

    def only(self, matches: Sequence[str], what: str, remedy: str) -> str:
        """Return the single match, or refuse to choose."""
        if len(matches) > 1:
            raise InputError(
                f"{self.source}, row {self.header_line}: the columns {listing(matches)} could "
                f"each be {what}. {remedy}"
            )
        return matches[0]

    def text(self, column: str) -> list[str]:
        """Return a column's cells."""
        self.only([name for name in self.names if name == column], repr(column), "Rename one.")
        position = self.names.index(column)
        return [row[position] for row in self.rows]

    def with_cells(self, column: str, cells: Sequence[str]) -> "Table":
        """Return a table of that one column, with other cells."""
        return replace(self, names=[column], rows=[[cell] for cell in cells])

    @cached_property
    def _groupings(self) -> dict[str, dict[str, "Table"]]:
        return {}

    def _groups(self, column: str) -> dict[str, "Table"]:
        """Return the rows of each of a column's values, found in one pass for all the stocks."""
        if column not in self._groupings:
            groups: dict[str, Table] = defaultdict(
                lambda: replace(self, rows=[], lines=[], faults=[])
            )
            for cell, row, line in zip(self.text(column), self.rows, self.lines, strict=True):
                group = groups[_plain(cell)]
                group.rows.append(row)
                group.lines.append(line)
            at, known = self.names.index(column), set(groups)
            for cells, problem in self.faults:
                slid = at + len(cells) - len(self.names)
                near = cells[max(min(at, slid), 0) : max(at, slid) + 1 if at else 1]
                likeliest = near[-1:] if at == len(self.names) - 1 else cells[at : at + 1]
                owners = [cell for cell in near if _plain(cell) in known] or likeliest
                if not any(owners):
                    raise InputError(problem)
                for owner in owners:
                    # `values` reads the stock's name from its usual place.
                    placed = [*cells[:at], owner, *cells[at + 1 :]]
                    groups[_plain(owner)].faults.append(Fault(placed, problem))
            self._groupings[column] = dict(groups)
        return self._groupings[column]

    def values(self, name: str) -> list[str]:
        """Return a column's different values, as `where` tells them apart."""
        column = self.require(name)
        groups, at = self._groups(column), self.names.index(column)
        if "" in groups:
            raise groups[""].error(0, column, "this is blank. Give a value in every row.")
        return [(rows.rows or rows.faults[0])[0][at] for rows in groups.values()]

    def where(self, wanted: Mapping[str, Any]) -> "Table":
        """Keep the rows that have these values. Text matches in any case."""
        table = self
        for name, value in wanted.items():
            column = self.require(name)
            if (kept := table._groups(column).get(_plain(str(value)))) is None:
                raise InputError(
                    f"{self.source}: no row has {value!r} in column {column!r}. "
                    + suggestion(value, list(dict.fromkeys(table.text(column)))[:50])
                )
            table = kept
        return table

    @cached_property
    def _marks_in_file(self) -> set[str]:
        return numerals.proven_marks({numerals.tidy(cell) for row in self.rows for cell in row})

    def _decimal_mark(self, column: str, cells: Sequence[str]) -> str:
        """Settle whether 1,234 is a thousand or one: by the column, else by the file, else ask."""
        if self.decimal is not None:
            return self.decimal
        marks = numerals.proven_marks(set(cells))
        if marks:
            votes = [numerals.decimal_marks(cell) for cell in cells] if len(marks) > 1 else []
            return max(sorted(marks, reverse=self.delimiter != ";"), key=votes.count)
        marked = [row for row, cell in enumerate(cells) if "." in cell or "," in cell]
        doubtful = [row for row in marked if numerals.decimal_marks(cells[row])]
        if not doubtful:
            return "."
        proven = self._marks_in_file
        pointed = not any("," in cell for cell in cells)
        # Beside 987, 1.234 may well be a thousand and more, whatever the other columns do.
        leaps = pointed and max(
            (int(cell) for cell in cells if cell.isdecimal()), default=0
        ) > 50 * max(abs(float(cells[row])) for row in doubtful)
        if proven == {","} or (proven == {"."} and not leaps):
            return next(iter(proven))
        if not proven and pointed and self.delimiter != ";" and not leaps:
            return "."
        raise self.error(
            doubtful[0],
            column,
            f"{cells[doubtful[0]]!r} could have a decimal mark or a thousands separator. Set "
            'decimal = "." or "," under [data], or save the table without separators.',
        )

    def numbers(self, column: str, *, infinite: bool = False) -> Array:
        """Return a column as numbers, with NaN for a missing value. Inf needs ``infinite``."""
        cells = [numerals.tidy(cell) for cell in self.text(column)]
        decimal = self._decimal_mark(column, cells)
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if numerals.is_missing(cell):
                continue
            if infinite and cell.lower() in ("inf", "+inf", "-inf"):
                values[row] = float(cell)
                continue
            marks = numerals.decimal_marks(cell)
            if decimal not in marks:
                wrong_mark = f"does not use the table's decimal mark {decimal!r}"
                problem = wrong_mark if marks else "is not a number"
                raise self.error(row, column, f"{cell!r} {problem}. Correct it, or leave it blank.")
            values[row] = numerals.value(cell, decimal)
            if np.isinf(values[row]):
                raise self.error(row, column, f"{cell!r} is too large. Correct it.")
        return values

    def whole_numbers(self, column: str) -> Array:
        """Return a column, such as the years, that has a whole number in every row."""
        values = self.numbers(column)
        is_bad = (values != np.round(values)) | (np.abs(values) > 1e15)
        self.refuse(is_bad, column, "is not a whole number. Give one in every row.", quoted=True)
        return values.astype(np.int64)
