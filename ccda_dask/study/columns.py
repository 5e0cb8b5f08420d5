"""Deciding which columns of a stock's tables are its catch, its indices and its covariates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ccda_dask.core.errors import InputError, listing, suggestion, warn
from ccda_dask.readers.numerals import is_number
from ccda_dask.readers.table import Table, bare, folded

_CATCH_WORDS = ("catch", "catches", "landings", "landing", "yield", "removals", "total catch")
_CATCH = {f"{word}{unit}" for word in _CATCH_WORDS for unit in ("", " t", " mt", " kg", " tonnes")}
_INDEX = re.compile(r"((cpue|survey|abundance|biomass) )?(index|cpue|lpue|survey)( ?\d+)?")
_NEVER_AN_INDEX = {
    "se", "sd", "cv", "err", "error", "stderr", "var", "variance", "lower", "upper", "lo", "hi",
    "effort", "records", "n", "samples", "hauls", "tows", "hooks", "days", "id", "month", "season",
}  # fmt: skip


class Column(NamedTuple):
    """A column of one of the tables."""

    table: Table
    name: str


def _single(matches: Sequence[Column], what: str, remedy: str) -> Column:
    if len(matches) > 1:
        places = " and ".join(f"{name!r} in {table.source}" for table, name in matches)
        raise InputError(f"The columns {places} could each be {what}. {remedy}")
    return matches[0]


def lacking(tables: Sequence[Table], what: str, remedy: str) -> InputError:
    """Word the lack of a column from all the tables."""
    if len(tables) == 1:
        return tables[0].missing(what, remedy)
    places = "; ".join(f"{table.source} has {listing(table.names)}" for table in tables)
    return InputError(f"There is no {what} in any file: {places}. {remedy}")


def named(tables: Sequence[Table], name: str) -> Column:
    """Return the column that the user named."""
    matches = [Column(table, found) for table in tables if (found := table.find(name)) is not None]
    if not matches:
        known = [each for table in tables for each in table.names if each]
        raise lacking(tables, f"column {name!r}", suggestion(name, known))
    return _single(matches, repr(name), "Rename all but one.")


def usual_catch(tables: Sequence[Table]) -> Column | None:
    """Return the catch, if a column has a usual name for it."""
    remedy = 'Choose one with catch = "..." under [data], or with --catch.'
    matches = [Column(t, name) for t in tables if (name := t.usual(_CATCH, "catch", remedy))]
    # JABBA's catch files are a year and a total. Beside other columns, a total could be anything.
    matches = matches or [
        Column(table, name)
        for table in tables
        for name in table.names
        if bare(name) == "total" and len([each for each in table.names if each]) == 2
    ]
    return _single(matches, "the catch", remedy) if matches else None


def _is_other(name: str) -> bool:
    """Say whether a name speaks of errors or effort. In CPUE (kg/1000 hooks), that is a unit."""
    words = folded(name) if not re.search(r"/|\bper\b", name.lower()) else bare(name)
    return bool(_NEVER_AN_INDEX & set(words.split()))


def _is_usual_index(column: Column) -> bool:
    table, name = column
    if not _INDEX.fullmatch(bare(name)) or _is_other(name):
        return False
    # pandas calls its row numbers "index".
    cells = table.text(name) if table.names.count(name) == 1 else []
    return not (
        len(cells) > 2
        and cells[0].isdecimal()
        and cells == [str(int(cells[0]) + n) for n in range(len(cells))]
    )


def usual_indices(free: Sequence[Column], catch: Column | None) -> list[Column]:
    """Return the indices among the columns that have no other role.

    They are those with a usual name. Failing that, a file apart from the catch's is taken for a
    file of indices, as JABBA keeps them, and the user is told.
    """
    if found := [column for column in free if _is_usual_index(column)]:
        return found
    found = [
        Column(table, name)
        for table, name in free
        if catch is not None and table is not catch.table
        if not _is_other(name) and any(map(is_number, table.text(name)))
    ]
    if len({id(table) for table, _ in found}) != 1:
        return []
    warn(
        "columns",
        f"The columns {listing(name for _, name in found)} of {found[0].table.source} were all "
        "taken as indices of abundance. To choose, set `indices` under [data].",
    )
    return found
