"""Reading each of a stock's files once, and naming the columns of one that has no header."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from ccda_dask.core.errors import InputError, collected, listing
from ccda_dask.readers.stock import names
from ccda_dask.readers.stock.keys import DataSpec
from ccda_dask.readers.stock.remedies import choices, flag
from ccda_dask.readers.stock.sheet import KEYS
from ccda_dask.readers.tables.table import Table, bare, folded
from ccda_dask.readers.tables.table_layout import read_table

Reader = Callable[[str], Table]


def _keys(spec: DataSpec) -> set[str]:
    return {*KEYS, *([folded(spec.year)] if spec.year else [])}


def _has_key(headings: Sequence[str], spec: DataSpec) -> bool:
    return any(bare(name) in _keys(spec) for name in headings)


def further_columns(spec: DataSpec, tables: Sequence[Table]) -> list[str]:
    """Return the columns that are to be passed on as they are.

    ``columns`` lists those, unless it gives the names of a table that has no header.
    """
    is_header = any(not table.has_header for table in tables)
    return [] if is_header else spec.columns


def _likely_names(tables: Sequence[Table], is_all: bool) -> list[str]:
    """Guess at names, for the user to correct: the year, the catch, and then the indices."""
    guesses: list[str] = []
    kinds = [names.of_file(table.source) for table in tables]
    has_catch = not is_all or "catch" in kinds
    for table, kind in zip(tables, kinds, strict=True):
        for name in table.names:
            count = sum(guess.startswith("index") for guess in guesses)
            if not name and "catch" not in guesses and (kind == "catch" or not has_catch):
                name = "catch"
            elif not name and kind == "effort":
                name = "effort"
            guesses.append(name or f"index{count + 1 if count else ''}")
    return guesses


def _with_headers(tables: dict[str, Table], spec: DataSpec) -> dict[str, Table]:
    """Give the names under ``columns`` to the files that lack them, one file after another."""
    given, is_header = list(spec.columns), _has_key(spec.columns, spec)
    # Without the year's name, a first row may be a title, or R's V1, V2.
    unnamed = {
        file: table
        for file, table in tables.items()
        if not table.has_header or (is_header and not _has_key(table.names, spec))
    }
    if not unnamed:
        table, *others = tables.values()
        if "year" not in given:
            return tables
        if others or list(map(folded, table.names)) != list(map(folded, given)):
            raise InputError(
                f"{table.source} has a header, which names {listing(table.names)}. `columns` "
                "names only those of a file that has none, so leave it out."
            )
        unnamed = tables
    widths = [len(table.names) for table in unnamed.values()]
    given *= len(widths) if set(widths) == {len(given)} else 1
    if len(given) != sum(widths) or not is_header:
        sources = " and ".join(table.source for table in unnamed.values())
        guesses = _likely_names(list(unnamed.values()), len(unnamed) == len(tables))
        raise InputError(
            f"There is no header in {sources}, so {sum(widths)} columns have no names. Give one "
            "for each, in order, with a `year` for each file. "
            + choices((f"they are {listing(guesses)}", flag("columns", guesses)))
        )
    for file, table in unnamed.items():
        headings, given = given[: len(table.names)], given[len(table.names) :]
        tables[file] = replace(table, names=headings, has_header=False)
    return tables


def reader(spec: DataSpec, folder: Path) -> Reader:
    """Return a function that reads each of a study's tables once. A table keeps its notices."""

    def read(file: str) -> Table:
        options = {"encoding": spec.encoding, "decimal": spec.decimal}
        with collected() as notices:
            table = read_table(folder / file, _keys(spec), of_stocks=True, **options)  # type: ignore[arg-type]
        return replace(table, notices=notices)

    @cache
    def listed() -> dict[str, Table]:
        return _with_headers({file: read(file) for file in spec.files}, spec)

    @cache
    def any_file(file: str) -> Table:
        table = listed()[file] if file in spec.files else read(file)
        if file not in spec.files and not table.has_header:
            raise InputError(f"{table.source} has no header. Add a row of its columns' names.")
        return table

    return any_file
