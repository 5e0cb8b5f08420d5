"""Joining a stock's tables, year by year, into the arrays that models are given."""

from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing, warn
from ccda_dask.readers.table import YEAR, Table, folded
from ccda_dask.readers.table_layout import read_table
from ccda_dask.study import columns
from ccda_dask.study.at_age import read_at_age
from ccda_dask.study.columns import Column
from ccda_dask.study.spec import DataSpec

Reader = Callable[[str], Table]

MOST_YEARS = 5000
_MISSING_CODES = (-1, -99, -999, -9999)
_RESERVED = ("year", "catch", "index", "index_se", "index_names", "covariate_names")


def _span(years: Array) -> str:
    return f"{years.min()} to {years.max()}" if years.size > 1 else listing(years).strip("'")


class _Yearly:
    """Reads columns onto the stock's years, and keeps a record of what was read."""

    def __init__(self, spec: DataSpec) -> None:
        self._spec = spec
        self.years = np.zeros(0, np.int64)
        self.used: list[Column] = []
        self.summary: list[str] = []

    def year_column(self, table: Table) -> str | None:
        given = None if self._spec.year is None else table.find(self._spec.year)
        remedy = 'Choose one with year = "..." under [data], or with --year.'
        return given or table.usual(YEAR, "year", remedy)

    def years_of(self, table: Table) -> Array:
        column = self.year_column(table)
        if column is None:
            raise table.missing("year column", 'Name it "year", or give its name with --year.')
        years = table.whole_numbers(column)
        first: dict[int, int] = {}
        for row, year in enumerate(years.tolist()):
            if first.setdefault(year, row) != row:
                raise table.error(
                    row,
                    column,
                    f"duplicate year {year}, also in row {table.lines[first[year]]}. Keep one row "
                    "for each year. From a table of several stocks, pick one with `where`, or "
                    "run them all with --by.",
                )
        if np.ptp(years) >= MOST_YEARS:
            raise InputError(
                f"{table.source}: column {column!r} runs from {_span(years)}, more than the limit "
                f"of {MOST_YEARS:,} years. Check that it holds years."
            )
        return years

    def place(self, role: str, column: Column, values: Array) -> Array:
        """Return a column's values in the stock's years, with NaN where it has none."""
        years = self.years_of(column.table)
        inside = np.isin(years, self.years)
        placed = np.full(self.years.size, np.nan)
        placed[np.searchsorted(self.years, years[inside])] = values[inside]
        if role.startswith("Index") and (outside := years[~inside & ~np.isnan(values)]).size:
            warn(
                "years",
                f"{column.table.source}: the values of {column.name!r} in {_span(outside)} lie "
                f"outside the years of catch, {_span(self.years)}, and are left out.",
            )
        present = self.years[~np.isnan(placed)]
        self.note(role, column, f"{present.size} years, {_span(present)}")
        return placed

    def note(self, role: str, column: Column, extent: str) -> None:
        self.used.append(column)
        self.summary.append(
            f"{role}: {column.name!r} in {Path(column.table.source).name}, {extent}"
        )

    def unused(self, tables: Sequence[Table]) -> list[Column]:
        taken = {(id(table), name) for table, name in self.used}
        taken |= {(id(table), self.year_column(table) or "") for table in tables}
        taken |= {(id(table), table.find(n) or "") for table in tables for n in self._spec.where}
        return [
            Column(t, name)
            for t in tables
            for name in t.names
            if name and (id(t), name) not in taken
        ]

    def catch(self, column: Column, gaps: bool) -> Array:
        table, name = column
        years, values = self.years_of(table), table.numbers(name)
        for row in np.flatnonzero(values < 0):
            raise table.error(
                row,
                name,
                f"the catch in {years[row]} is negative ({values[row]:g}). Give zero or more.",
            )
        known = np.sort(years[~np.isnan(values)])
        if not known.size:
            raise InputError(
                f"{table.source}: column {name!r} is empty. Give the catch of each year."
            )
        self.years = np.arange(known[0], known[-1] + 1)
        if (missing := np.setdiff1d(self.years, known)).size and gaps:
            warn(
                "missing_values",
                f"{table.source} has no catch in {', '.join(map(str, missing))}. Those catches are "
                "estimated. Give 0 for a year without fishing.",
            )
        for year in () if gaps else missing:
            blank = year in years
            row = np.flatnonzero(years == (year if blank else known[known > year][0]))[0]
            problem = (
                f"the catch in {year} is missing"
                if blank
                else f"year {year} is missing before this row"
            )
            raise table.error(
                row,
                name if blank else str(self.year_column(table)),
                f"{problem}, which leaves a gap. Give a catch for every year, 0 if there was none.",
            )
        if (edge := years[np.isnan(values)]).size:
            warn(
                "years",
                f"{table.source} has no catch in {_span(edge)}, so the stock's years are "
                f"{_span(self.years)}.",
            )
        return self.place("Catch", column, values)

    def index(self, column: Column) -> Array:
        table, name = column
        years, values = self.years_of(table), table.numbers(name)
        if (coded := np.isin(values, _MISSING_CODES)).any():
            codes = ", ".join(f"{code:g}" for code in np.unique(values[coded]))
            warn(
                "missing_values",
                f"{table.source}: {codes} in {name!r} is taken as missing ({coded.sum()} years).",
            )
        if (zero := values == 0).any():
            warn(
                "missing_values",
                f"{table.source}: {name!r} is zero in {', '.join(map(str, years[zero]))}. A "
                "lognormal index cannot be zero, so those years are left out.",
            )
        values[coded | zero] = np.nan
        for row in np.flatnonzero(values < 0):
            raise table.error(
                row,
                name,
                f"the index is negative ({values[row]:g}). Give a positive value, not its "
                f"logarithm, or leave it blank.",
            )
        return self.place("Index", column, values)

    def complete(
        self, role: str, column: Column, values: Array, needed: Array, remedy: str
    ) -> Array:
        """Place a column that must have a value in each of the ``needed`` years."""
        placed = self.place(role, column, values)
        for year in self.years[needed & np.isnan(placed)]:
            problem = f"there is no value for {year}. {remedy}"
            for row in np.flatnonzero(self.years_of(column.table) == year):
                raise column.table.error(row, column.name, problem)
            raise InputError(f"{column.table.source}, column {column.name!r}: {problem}")
        return placed

    def standard_error(self, column: Column, index: Array) -> Array:
        table, name = column
        values = table.numbers(name)
        values[np.isin(values, _MISSING_CODES)] = np.nan
        for row in np.flatnonzero(values < 0):
            raise table.error(row, name, "a standard error cannot be negative. Correct it.")
        seen = ~np.isnan(index)
        needed = seen & (not np.isnan(values).all())
        placed = self.complete(
            "Standard error", column, values, needed, "Give one wherever the index has a value."
        )
        if (placed[seen] > 3).any():
            raise InputError(
                f"{table.source}, column {name!r}: {np.nanmax(placed[seen]):g} is too large for a "
                "standard error of the log index. Divide the standard errors by the index."
            )
        return np.where(seen, placed, np.nan)


def _error_columns(
    yearly: _Yearly, table: Table, indices: Sequence[Column], index: Array
) -> list[Column]:
    """Match a file of standard errors to the indices: by name, or by order if the years agree."""
    if all(table.find(name) for _, name in indices):
        return [Column(table, table.require(name)) for _, name in indices]
    others = yearly.unused([table])
    years = yearly.years_of(table)
    if len(others) == len(indices) and all(
        np.array_equal(np.isin(yearly.years, years[table.numbers(name) >= 0]), ~np.isnan(values))
        for (_, name), values in zip(others, index.T, strict=True)
    ):
        warn(
            "columns",
            f"{table.source} names its columns {listing(name for _, name in others)}. They were "
            f"matched, in order, to {listing(name for _, name in indices)}, whose years they "
            "share.",
        )
        return others
    return [Column(table, table.require(name)) for _, name in indices]


def reader(spec: DataSpec, folder: Path) -> Reader:
    """Return a function that reads each of a study's tables once."""
    keys = {*YEAR, *([folded(spec.year)] if spec.year else [])}
    return cache(
        lambda name: read_table(folder / name, keys, encoding=spec.encoding, decimal=spec.decimal)
    )


def read_stock(
    spec: DataSpec, folder: Path, *, required: bool, gaps: bool = False, read: Reader | None = None
) -> tuple[dict[str, Array], list[str]]:
    """Return the data, and a line for each column that was read.

    A catch and an index are ``required`` by the built-in stock models. Other models take what
    there is, even a table without years. ``gaps`` allows years without a catch.
    """
    read = read or reader(spec, folder)

    def chosen(table: Table) -> Table:
        return table.where({name: value for name, value in spec.where.items() if table.find(name)})

    tables = [read(name) for name in spec.files]
    for name in (*spec.where, *([spec.year] if spec.year else [])):
        if not any(table.find(name) for table in tables):
            columns.named(tables, name)
    tables = [chosen(table) for table in tables]
    for name in (*spec.covariates, *spec.columns):
        if name in _RESERVED:
            raise InputError(f"{name!r} cannot be a covariate or an extra column. Rename it.")
    yearly = _Yearly(spec)
    data: dict[str, Any] = {}
    if not required and not any(map(yearly.year_column, tables)):
        for name in spec.columns or [name for _, name in yearly.unused(tables)]:
            column = columns.named(tables, name)
            data[name] = column.table.numbers(column.name)
            yearly.note("Column", column, f"{data[name].size} rows")
        return data, yearly.summary

    all_years = np.concatenate([yearly.years_of(table) for table in tables])
    catch = columns.named(tables, spec.catch) if spec.catch else columns.usual_catch(tables)
    if catch is not None:
        data["catch"] = yearly.catch(catch, gaps)
    elif required:
        raise columns.lacking(
            tables,
            "catch column",
            'Name it "catch", or give its name with catch = "..." under [data], or with --catch.',
        )
    else:
        yearly.years = np.unique(all_years)
    every_year = np.ones(yearly.years.size, bool)
    for name in spec.covariates:
        column = columns.named(tables, name)
        values = column.table.numbers(column.name)
        for row in np.flatnonzero(np.isin(values, _MISSING_CODES[1:])):
            raise column.table.error(
                row, column.name, "this looks like a code for a missing value. Fill it in."
            )
        data[name] = yearly.complete(
            "Covariate", column, values, every_year, "A covariate needs one in every year."
        )
    for name in spec.columns:
        column = columns.named(tables, name)
        data[name] = yearly.place("Column", column, column.table.numbers(column.name))

    if spec.indices is None:
        indices = columns.usual_indices(yearly.unused(tables), catch)
    else:
        indices = [columns.named(tables, name) for name in spec.indices]
    names = [name for _, name in indices]
    if len(set(names)) < len(names) or (
        catch is not None and any(c.table is catch.table and c.name == catch.name for c in indices)
    ):
        raise InputError(f"The indices {listing(names)} repeat a column or a name. Use each once.")
    if indices:
        index = np.stack([yearly.index(column) for column in indices], axis=1)
        data["index"], data["index_names"] = index, np.array(names)
        if spec.index_se is not None:
            if isinstance(spec.index_se, str) and not any(t.find(spec.index_se) for t in tables):
                errors = _error_columns(yearly, chosen(read(spec.index_se)), indices, index)
            else:
                given = [spec.index_se] if isinstance(spec.index_se, str) else spec.index_se
                errors = [columns.named(tables, name) for name in given]
            if len(errors) != len(indices):
                raise InputError(f"index_se must name one column for each of {listing(names)}.")
            data["index_se"] = np.stack(list(map(yearly.standard_error, errors, index.T)), axis=1)
        if len(indices) == 1:
            data |= {name: data[name][:, 0] for name in ("index", "index_se") if name in data}
    elif required:
        raise columns.lacking(
            tables,
            "index column",
            'Name it "index" or "cpue", or list the indices with indices = [...] under [data], '
            "or with --indices.",
        )
    if spec.covariates:
        data["covariate_names"] = np.array(spec.covariates)
    if spec.at_age is not None:

        def with_years(name: str) -> tuple[Table, str | None, Array]:
            table = chosen(read(name))
            return table, yearly.year_column(table), yearly.years_of(table)

        by_age, lines = read_at_age(spec.at_age, yearly.years, with_years)
        data |= by_age
        yearly.summary += lines
    if unused := yearly.unused(tables):
        yearly.summary.append(f"Not used: {listing(name for _, name in unused)}")
    return {"year": yearly.years, **data}, yearly.summary
