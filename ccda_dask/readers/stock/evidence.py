"""What each column claims to be, by the best evidence that there is for it."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

from ccda_dask.readers.stock import names, values
from ccda_dask.readers.stock.columns import Column
from ccda_dask.readers.tables.table import Table, bare, folded


class Evidence(IntEnum):
    """The kinds of evidence, from the best. A hint is in the values, or in a part of the name."""

    FLAG = 0
    FORMAT = 1
    NAME = 2
    FILE = 3
    HINT = 4
    NONE = 5


class Role(NamedTuple):
    """What a column is, or claims to be, and why."""

    kind: str
    evidence: Evidence
    reason: str


UNKNOWN = Role("unknown", Evidence.NONE, "nothing says what it is")


def _by_format(column: Column) -> Iterator[Role]:
    sheet = column.sheet
    if sheet.table.is_long and column.name in ("catch", "index"):
        yield Role(column.name, Evidence.FORMAT, "ASPIC's format says so")
    if match := names.SPICT.fullmatch(bare(column.name)):
        kind = {"c": "catch", "i": "index", "e": "effort"}[match[1]]
        if not names.is_error(column.name):
            yield Role(kind, Evidence.FORMAT, "it has spict's name for one")
    if column.whole is None or names.is_telling(column.name):
        return
    if sheet.is_ss3s:
        yield Role("index", Evidence.FORMAT, "it is in Stock Synthesis's table of indices")
    if sheet.interval and (lengths := sheet.durations) is not None and (lengths == 0).any():
        if (lengths[column.rows] == 0).all():
            yield Role("index", Evidence.FORMAT, "it is seen at instants, beside intervals")
        elif (lengths[column.rows] > 0).all():
            yield Role("catch", Evidence.FORMAT, "it covers intervals, beside instants")


def _by_name(column: Column) -> Iterator[Role]:
    name = column.name
    for kind, says in (
        ("catch", names.is_catch),
        ("effort", names.is_effort),
        ("index", names.is_index),
        ("error", lambda name: names.is_error(name) and not _is_lone_bound(column)),
        ("time", names.is_period),
        ("other", names.is_unrelated),
    ):
        if says(name):
            reason = "its name is that of something else" if kind == "other" else "its name says so"
            yield Role(kind, Evidence.NAME, reason)
    if column.whole is not None and "q" in folded(name).split():
        yield Role("other", Evidence.NAME, "its name is that of a catchability")


def _is_lone_bound(column: Column) -> bool:
    """Say whether a name such as High_Seas only sounds like one end of an interval."""
    if not (names.is_bound(column.name) and names.may_be_index(column.name)):
        return False
    return column.whole is None and sum(map(names.is_bound, column.table.names)) == 1


def _objection(column: Column, logarithm_of: Column | None, is_weak: bool) -> Role | None:
    """Return what shows that a column is no measurement. Codes count only against a weak claim."""
    if not column.is_numeric:
        return Role("other", Evidence.HINT, "it holds no numbers")
    if logarithm_of is not None:
        return Role("other", Evidence.HINT, f"it is the logarithm of {logarithm_of.name!r}")
    if names.is_logarithm(column.name):
        return Role("other", Evidence.NAME, "its name is that of a logarithm")
    if values.is_row_number(column):
        return Role("other", Evidence.HINT, "it only counts the rows")
    if is_weak and values.is_code(column):
        return Role("other", Evidence.HINT, "its values are codes, or never change")
    return None


class _File:
    """What a table's name, and its columns together, say of each one."""

    def __init__(self, table: Table, columns: Sequence[Column]) -> None:
        numeric = [column.name for column in columns if column.is_numeric]
        self.kind = names.of_file(table.source)
        self.is_long = any(column.whole is not None for column in columns)
        self.has_errors = any(names.is_error(name) and not names.is_bound(name) for name in numeric)
        self.has_errors |= sum(map(names.is_bound, numeric)) > 1
        sizes = {names.stock_size_rank(name) for name in numeric} - {None}
        self.is_summary = len(sizes) + any(map(names.is_assessed, numeric)) > 1


class Claims:
    """What each column says that it is. ``has_errors`` says that a flag gives indices' errors."""

    def __init__(self, columns: Sequence[Column], has_errors: bool) -> None:
        self._has_errors, tables = has_errors, defaultdict(list)
        for column in columns:
            tables[column.table].append(column)
        self._files = {table: _File(table, members) for table, members in tables.items()}
        self._logarithms = values.logarithms([column for column in columns if column.is_numeric])

    def of(self, column: Column, caught_in: Collection[Table] | None = None) -> Role:
        """Return a column's best claim. ``caught_in`` has the catch's tables, once known."""
        stated, logarithm_of = (
            [*_by_format(column), *_by_name(column)],
            self._logarithms.get(column),
        )
        if caught_in is not None and any(role.kind == "index" for role in stated):
            stated = [role for role in stated if role.kind != "catch"]  # As in "survey catch".
        if stated and stated[0].kind in ("index", "effort"):
            is_weak = stated[0].kind == "index" and not names.is_usual_index(column.name)
            return _objection(column, logarithm_of, is_weak and not column.whole) or stated[0]
        if stated:
            return stated[0]
        file = self._files[column.table]
        if file.is_long and column.whole is None:
            return Role("other", Evidence.FORMAT, "it only describes a long table's series")
        is_apart = bool(caught_in) and column.table not in (caught_in or ())
        is_weak = file.kind != "catch" and names.stock_size_rank(column.name) is None
        return _objection(column, logarithm_of, is_weak) or self._unnamed(column, file, is_apart)

    def is_one_of_several(self, column: Column, indices: Sequence[Column]) -> bool:
        """Say whether a column has a sign of its own, as each of a file's several indices needs.

        The file's name, or one column of errors, may be there for another of them.
        """
        errors = (name for name in column.table.names if names.is_error(name))
        is_named = names.suggests_survey(column.name, column.sheet.year) or column.whole is not None
        if (
            is_named
            or self._has_errors
            or any(names.words(column.name) < names.words(n) for n in errors)
        ):
            return True
        is_filed = self._files[column.table].kind == "index"
        return is_filed and (values.has_gaps(column) or values.moves_with(column, indices))

    def _unnamed(self, column: Column, file: _File, is_apart: bool) -> Role:
        """Weigh a column whose name is not enough. An index must be apart from the catch."""
        name, by_file = column.name, f"its file is named for the {file.kind}"
        is_size = names.stock_size_rank(name) is not None
        if is_size and (not is_apart or file.is_summary):
            return Role("stock size", Evidence.NAME, "it is named as an estimate of biomass")
        if file.kind == "effort" and not is_size:
            return Role("effort", Evidence.FILE, by_file)
        if names.is_count(name):
            return Role("count", Evidence.NAME, "its name is that of a count, or a unit of effort")
        if file.kind == "catch" and not (is_size or names.is_rate(name)):
            return Role("catch", Evidence.FILE, by_file)
        if not is_apart:
            return UNKNOWN
        if file.kind == "other" or (file.kind == "error" and not file.has_errors):
            return Role(file.kind, Evidence.FILE, "its file is named for something else")
        if names.is_estimate(name):
            return Role("index", Evidence.NAME, "it is named as the estimate, in a file of its own")
        if file.kind == "index":
            return Role("index", Evidence.FILE, by_file)
        if file.is_summary:
            return Role("other", Evidence.FORMAT, "it is in an assessment's summary")
        for hint, holds in (
            ("its name is like a survey's", names.suggests_survey(name, column.sheet.year)),
            (
                "it is labelled as a survey",
                column.whole and any(map(names.is_index, column.whole.labels)),
            ),
            ("it has errors, as an index does", file.has_errors or self._has_errors),
        ):
            if holds:
                return Role("index", Evidence.HINT, f"{hint}, in a file of its own")
        return UNKNOWN
