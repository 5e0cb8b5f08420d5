"""Joining a stock's tables, year by year, into the arrays that models are given."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing, warn
from ccda_dask.readers.stock import catches, index_errors, indices, names
from ccda_dask.readers.stock.at_age import read_at_age
from ccda_dask.readers.stock.catches import Catch
from ccda_dask.readers.stock.columns import Column, columns_of, lacking, matching, named, names_of
from ccda_dask.readers.stock.indices import MISSING_CODES, Index
from ccda_dask.readers.stock.keys import DataSpec
from ccda_dask.readers.stock.sheet import KEYS, MOST_YEARS, Sheet, span, year_column
from ccda_dask.readers.stock.totals import seasons_of
from ccda_dask.readers.tables.table import Table, folded
from ccda_dask.readers.tables.table_layout import read_table

Reader = Callable[[str], Table]

_RESERVED = ("year", "catch", "index", "index_se", "index_names", "covariate_names")


class _Stock:
    """Puts columns in the stock's years, and keeps a record of what was read."""

    def __init__(self, spec: DataSpec, read: Reader) -> None:
        self._spec, self._read = spec, read
        tables = [read(name) for name in spec.files]
        for name in (*spec.where, *([spec.year] if spec.year else [])):
            if not any(table.find(name) for table in tables):
                named([Column(Sheet(t, None, set()), n, n) for t in tables for n in t.names], name)
        self.sheets = [self.sheet(name) for name in spec.files]
        self.columns: list[Column] = []
        self.years = np.zeros(0, np.int64)
        self.data: dict[str, Any] = {}
        self.summary: list[str] = []
        self._used: set[tuple[Table, str]] = set()

    def sheet(self, file: str) -> Sheet:
        table = self._read(file)
        where = {name: value for name, value in self._spec.where.items() if table.find(name)}
        keys = {table.require(name) for name in where}
        return Sheet(table.where(where), year_column(table, self._spec.year), keys)

    def use(self, columns: Iterable[Column]) -> None:
        self._used |= {(c.table, name) for c in columns for name in (c.name, c.heading)}

    def note(self, role: str, columns: Sequence[Column], extent: str) -> None:
        self.use(columns)
        is_one_file = len({column.table for column in columns}) == 1
        places = [repr(c.name) if is_one_file else c.place for c in columns[:-1]]
        self.summary.append(f"{role}: {' + '.join([*places, columns[-1].place])}, {extent}")

    def free(self) -> list[Column]:
        measured = [column for column in self.columns if column.name not in column.sheet.keys]
        return [column for column in measured if (column.table, column.name) not in self._used]

    def placed(self, years: Array, values: Array, axis: Array | None = None) -> Array:
        """Return values in the stock's years, or in others, with NaN where there is none."""
        axis = self.years if axis is None else axis
        inside, placed = np.isin(years, axis), np.full(axis.size, np.nan)
        placed[np.searchsorted(axis, years[inside])] = values[inside]
        return placed

    def add_catch(self, catch: Catch, gaps: bool) -> None:
        column, known = catch.columns[0], np.array(sorted(catch.yearly))
        if np.ptp(known) >= MOST_YEARS:
            raise InputError(f"The catches run from {span(known)}. Check their years.")
        self.years = np.arange(known[0], known[-1] + 1)
        if (missing := np.setdiff1d(self.years, known)).size and gaps:
            warn(
                "missing_values",
                f"{column.table.source} has no catch in {', '.join(map(str, missing))}. Those "
                "catches are estimated. Give 0 for a year without fishing.",
            )
        elif missing.size:
            year = missing[0]
            gap = "which leaves a gap. Give a catch for every year, 0 if there was none."
            column.refuse(column.years == year, f"the catch in {year} is missing, {gap}")
            row = column.rows[np.argmin(np.where(column.years > year, column.years, np.inf))]
            raise column.table.error(
                row, column.sheet.year, f"year {year} is missing before this row, {gap}"
            )
        self.data["catch"] = self.placed(known, np.array([catch.yearly[y] for y in known.tolist()]))
        over = [n for c in catch.columns for n in _summed_over(c)]
        how = f", added over {listing(dict.fromkeys(over))}" if over else ""
        self.note("Catch", catch.columns, _extent(known) + how)
        self.use(catch.parts)

    def tell_of_edges(self, catch: Catch) -> None:
        edge = np.setdiff1d(np.concatenate([column.years for column in catch.columns]), self.years)
        if (edge := edge[(edge != self.years[-1] + 1) | ("next_index" not in self.data)]).size:
            warn(
                "years",
                f"{catch.columns[0].table.source} has no catch in {span(edge)}, so the stock's "
                f"years are {span(self.years)}.",
            )

    def add_column(self, name: str, *, is_covariate: bool) -> None:
        column = named(self.columns, name)
        is_code = np.isin(column.values, MISSING_CODES[1:]) & is_covariate
        column.refuse(is_code, "this looks like a code for a missing value. Fill it in.")
        once = indices.once_a_year(column)
        placed = self.data[name] = self.placed(once.years, once.values)
        if is_covariate and (absent := self.years[np.isnan(placed)]).size:
            problem = f"there is no value for {absent[0]}. A covariate needs one in every year."
            column.refuse(column.years == absent[0], problem)
            raise InputError(f"{column.table.source}, column {column.name!r}: {problem}")
        role = "Covariate" if is_covariate else "Column"
        self.note(role, [column], _extent(self.years[~np.isnan(placed)]))

    def find_indices(self, catch: Catch | None) -> list[Index]:
        if self._spec.indices is None:
            chosen = indices.usual_indices(self.free(), catch)
        else:
            chosen = [named(self.columns, name) for name in self._spec.indices]
        wanted = [column.name for column in chosen]
        caught = {(column.table, column.name) for column in catch.columns} if catch else set()
        is_catch = any((column.table, column.name) in caught for column in chosen)
        is_repeated = is_catch or len(set(wanted)) < len(wanted)
        series = [] if is_repeated else indices.indices_of(chosen)
        if is_repeated or len({index.name for index in series}) < len(series):
            raise InputError(
                f"The indices {listing(wanted)} repeat a column or a name. Use each once."
            )
        if not series and catch and self._spec.indices is None:
            return indices.from_effort(self.free(), catch)
        return series

    def add_indices(self, series: list[Index]) -> None:
        last = int(self.years[-1])
        axis = np.append(self.years, last + 1) if "catch" in self.data else self.years
        series = [self._within(index, axis) for index in series]
        arrays = {"index": [self.placed(index.years, index.values, axis) for index in series]}
        if any(errors := self._errors(series)):
            arrays["index_se"] = []
            for index, columns in zip(series, errors, strict=True):
                values = np.nan * index.values
                if columns:
                    values, kind = index_errors.log_errors(columns, index, last, self._spec)
                    extent = _extent(index.years[~np.isnan(values)])
                    self.note("Standard error", columns, f"{extent}, {kind}")
                arrays["index_se"].append(self.placed(index.years, values, axis))
        if any(index.timing is not None and index.timing.any() for index in series):
            arrays["index_timing"] = [self._timing(index, axis) for index in series]
        has_next = not np.isnan(np.array(arrays["index"])[:, self.years.size :]).all()
        for name, by_index in arrays.items():
            values = np.stack(by_index, axis=1)
            self.data[name] = values[: self.years.size, 0 if len(series) == 1 else slice(None)]
            if has_next:
                self.data[f"next_{name}"] = values[-1]
            self.data["index_names"] = np.array([index.name for index in series])

    def _within(self, index: Index, axis: Array) -> Index:
        """Return an index in the years that can be used, and record it."""
        column, inside = index.column, np.isin(index.years, axis)
        if not inside.all():
            column.table.warn(
                "years",
                f"the values of {index.name!r} in "
                f"{span(index.years[~inside])} lie outside the years of catch, {span(self.years)}, "
                "and the year after. They are left out.",
            )
        index = index.only(inside)
        extent = _extent(index.years)
        if index.timing is not None and index.timing.size:
            times = dict.fromkeys(f"{extreme(index.timing):.2f}" for extreme in (np.min, np.max))
            extent += f", at {' to '.join(times)} of the year"
        if (index.years > self.years[-1]).any():
            extent += ", one after the last catch"
        source = "" if index.name == column.name else f"{index.name!r}, from "
        source += "the catch over " * (index.rows is None)
        self.use([column])
        self.summary.append(f"Index: {source}{column.place}, {extent}")
        return index

    def _timing(self, index: Index, axis: Array) -> Array:
        """Give the years without a value the usual time, at which the fit is drawn."""
        if index.timing is None or not index.timing.size:
            return np.zeros(axis.size)
        placed = self.placed(index.years, index.timing, axis)
        return np.where(np.isnan(placed), np.median(index.timing), placed)

    def _errors(self, series: list[Index]) -> list[list[Column]]:
        given, free = self._spec.index_se, self.free()
        if given is None:
            # In a plain table the choice stays the user's. An export's errors are part of it.
            return [
                index_errors.own_errors(index, free)
                if index.column.sheet.is_long
                or (self._spec.indices is None and names.is_stock_size(index.name))
                else []
                for index in series
            ]
        if isinstance(given, str) and not matching(self.columns, given):
            if "," not in given or Path(given).suffix:
                sheet = self.sheet(given)
                columns = [column for column in columns_of(sheet) if column.name not in sheet.keys]
                return index_errors.errors_in_file(columns, series, self.years)
            given = [name.strip() for name in given.split(",")]
        given = [given] if isinstance(given, str) else given
        return index_errors.given_errors(given, series, self.columns, self._spec.index_error)

    def with_years(self, file: str) -> tuple[Table, str | None, Array]:
        sheet = self.sheet(file)
        years = sheet.table.whole_numbers(sheet.year)
        sheet.check_once(sheet.rows)
        return sheet.table, sheet.year, years

    def tell_of_unused(self, catch: Catch | None) -> None:
        if not (unused := self.free()):
            return
        self.summary.append(f"Not used: {names_of(unused)}")
        numeric = [column for column in unused if column.is_numeric]
        errors = [column for column in numeric if names.is_error(column.name)]
        others = [column for column in numeric if column not in errors]
        alike = {
            "a catch": [column for column in others if _may_be_catch(column, catch)],
            "an index": indices.look_alikes(others),
            "an error": errors,
            "a time": [column for column in unused if _is_time(column.name)],
        }
        remedies = (
            f"To add to the catch, list it all with {catches.REMEDY}.",
            indices.REMEDY,
            "To use an index's own, name it with `index_se` under [data], or with --index-se.",
            "To time an index, call the column `month`, `date` or `timing`.",
        )
        for (what, columns), remedy in zip(alike.items(), remedies, strict=True):
            if columns:
                looks, is_not = ("looks", "is") if len(columns) == 1 else ("each look", "are")
                said = f"{names_of(columns)} {looks} like {what}, but {is_not} not used."
                warn("columns", f"{said} {remedy}")


def _may_be_catch(column: Column, catch: Catch | None) -> bool:
    """Go by the name, or by being another fleet of the long table that gave the catch."""
    fleets = [c.whole for c in catch.columns if not names.is_catch(c.name)] if catch else []
    is_fleet = column.whole is not None and column.whole in fleets
    is_named = names.speaks_of_catch(column.name) or names.is_total(column.name)
    return is_named or (is_fleet and not names.is_index(column.name))


def _is_time(name: str) -> bool:
    """Say whether a name is that of a day or a week, or joins a time to an index."""
    said = names.words(name)
    times = said & {*names.TIMES, "year"}
    if said <= {"doy", "julian", "day", "of", "year", "mon", "week"} and said != {"year"}:
        return bool(said)
    return bool(times and said - times) and names.is_index(" ".join(said - times))


def _extent(years: Array) -> str:
    return f"{years.size} years, {span(years)}"


def _summed_over(column: Column) -> list[str]:
    """Name the columns whose rows were added up."""
    filled = column.only(~np.isnan(column.values))
    seasons = filter(None, map(seasons_of, column.parts.values()))
    return [*filled.varying, *(name for name, _ in seasons)]


def reader(spec: DataSpec, folder: Path) -> Reader:
    """Return a function that reads each of a study's tables once."""
    keys = {*KEYS, *([folded(spec.year)] if spec.year else [])}
    return cache(
        lambda name: read_table(folder / name, keys, encoding=spec.encoding, decimal=spec.decimal)
    )


def _without_years(stock: _Stock, wanted: Sequence[str]) -> None:
    stock.columns = [Column(sheet, n, n) for sheet in stock.sheets for n in sheet.table.names if n]
    for name in wanted or [column.name for column in stock.free()]:
        column = named(stock.columns, name)
        stock.data[name] = column.table.numbers(column.name)
        stock.note("Column", [column], f"{stock.data[name].size} rows")


def read_stock(
    spec: DataSpec, folder: Path, *, required: bool, gaps: bool = False, read: Reader | None = None
) -> tuple[dict[str, Array], list[str]]:
    """Return the data, and a line for each column that was read.

    A catch and an index are ``required`` by the built-in stock models. Other models take what
    there is, even a table without years. ``gaps`` allows years without a catch.
    """
    stock = _Stock(spec, read or reader(spec, folder))
    for name in (*spec.covariates, *spec.columns):
        if name in _RESERVED:
            raise InputError(f"{name!r} cannot be a covariate or an extra column. Rename it.")
    if not required and not any(sheet.has_years for sheet in stock.sheets):
        _without_years(stock, spec.columns)
        return stock.data, stock.summary

    tables = [sheet.table for sheet in stock.sheets]
    stock.columns = [column for sheet in stock.sheets for column in columns_of(sheet)]
    others = [*spec.covariates, *spec.columns, *(spec.indices or ())]
    taken = [c for name in others for c in matching(stock.columns, name)]
    free = [c for c in stock.free() if c not in taken or names.is_usual_catch(c.name)]
    catch = catches.find_catch(stock.columns if spec.catch else free, spec.catch)
    if catch is not None:
        stock.add_catch(catch, gaps)
    elif required:
        raise lacking(tables, "catch column", catches.how_to_name(stock.columns))
    else:
        stock.years = np.unique(np.concatenate([sheet.years[sheet.rows] for sheet in stock.sheets]))
    for name in (*spec.covariates, *spec.columns):
        stock.add_column(name, is_covariate=name in spec.covariates)
    if series := stock.find_indices(catch):
        stock.add_indices(series)
    elif required:
        raise lacking(
            tables,
            "index column",
            'Name it "index", "cpue" or "effort", or list the indices with indices = [...] under '
            "[data], or with --indices. A file of their errors goes with --index-se.",
        )
    if catch is not None:
        stock.tell_of_edges(catch)
    if spec.covariates:
        stock.data["covariate_names"] = np.array(spec.covariates)
    if spec.at_age is not None:
        by_age, lines = read_at_age(spec.at_age, stock.years, stock.with_years)
        stock.data |= by_age
        stock.summary += lines
    stock.tell_of_unused(catch)
    return {"year": stock.years, **stock.data}, stock.summary
