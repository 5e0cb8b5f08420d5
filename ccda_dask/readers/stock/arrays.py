"""Joining a stock's tables, year by year, into the arrays that models are given."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import CcdaWarning, InputError, collected, listing, warn
from ccda_dask.readers.stock import catches, effort, index_errors, indices, names
from ccda_dask.readers.stock.at_age import read_at_age
from ccda_dask.readers.stock.catches import Catch
from ccda_dask.readers.stock.columns import Column, columns_of, matching, named, names_of
from ccda_dask.readers.stock.evidence import Evidence, Role
from ccda_dask.readers.stock.indices import MISSING_CODES, Index
from ccda_dask.readers.stock.keys import DataSpec
from ccda_dask.readers.stock.roles import Roles
from ccda_dask.readers.stock.sheet import Sheet, span, year_column
from ccda_dask.readers.stock.sources import Reader, further_columns, reader
from ccda_dask.readers.stock.totals import seasons_of
from ccda_dask.readers.stock.unused import tell_of_unused
from ccda_dask.readers.stock.years import tell_of_edges, years_of
from ccda_dask.readers.tables.table import Table

_RESERVED = ("year", "catch", "index", "index_se", "index_names", "covariate_names")


class Reading(NamedTuple):
    """A stock's arrays, and how they were read.

    ``summary`` has a line for each series, ``roles`` the file, column, role and reason of each
    column, and ``assumptions`` each warning that was given. ``averaged`` names the indices that
    are timed at mid-year only because they are averages.
    """

    data: dict[str, Array]
    summary: list[str]
    roles: Sequence[dict[str, str]] = ()
    assumptions: Sequence[CcdaWarning] = ()
    averaged: Sequence[str] = ()


class _Stock:
    """Puts columns in the stock's years, and keeps a record of what was read."""

    roles: Roles

    def __init__(self, spec: DataSpec, read: Reader) -> None:
        self._spec, self._read = spec, read
        self.tables: list[Table] = []
        self.sheets: list[Sheet] = []
        self.years = np.zeros(0, np.int64)
        self.data: dict[str, Any] = {}
        self.summary: list[str] = []
        self.averaged: list[str] = []
        self._of_errors: list[tuple[Column, Role]] = []

    def open(self) -> None:
        spec, tables = self._spec, [self._read(name) for name in self._spec.files]
        for name in (*spec.where, *spec.sum_over, *([spec.year] if spec.year else [])):
            if not any(table.find(name) for table in tables):
                sheets = (Sheet(replace(table, faults=[]), None, set()) for table in tables)
                named([Column(sheet, n, n) for sheet in sheets for n in sheet.table.names], name)
        self.sheets = [self.sheet(name) for name in spec.files]

    def sheet(self, file: str) -> Sheet:
        self.tables.append(table := self._read(file))
        for notice in table.notices:
            warn(notice.code, str(notice))
        where = {name: value for name, value in self._spec.where.items() if table.find(name)}
        keys = {table.require(name) for name in where}
        summed = list(filter(None, map(table.find, self._spec.sum_over)))
        if (year := year_column(table, self._spec.year)) in summed:
            raise InputError(
                f"{table.source}: years cannot be added up. Leave {year!r} out of `sum_over`."
            )
        return Sheet(table.where(where), year, keys | {*summed}, summed)

    def note(self, role: str, columns: Sequence[Column], extent: str) -> None:
        is_one_file = len({column.table for column in columns}) == 1
        places = [repr(c.name) if is_one_file else c.place for c in columns[:-1]]
        self.summary.append(f"{role}: {' + '.join([*places, columns[-1].place])}, {extent}")

    def placed(self, years: Array, values: Array, axis: Array | None = None) -> Array:
        """Return values in the stock's years, or in others, with NaN where there is none."""
        axis = self.years if axis is None else axis
        inside, placed = np.isin(years, axis), np.full(axis.size, np.nan)
        placed[np.searchsorted(axis, years[inside])] = values[inside]
        return placed

    def add_catch(self, catch: Catch, gaps: bool) -> None:
        self.years, known = years_of(catch, gaps), np.array(sorted(catch.yearly))
        self.data["catch"] = self.placed(known, np.array([catch.yearly[y] for y in known.tolist()]))
        over = [n for c in catch.columns for n in _summed_over(c)]
        how = f", added over {listing(dict.fromkeys(over))}" if over else ""
        self.note("Catch", catch.columns, _extent(known) + how)

    def add_column(self, name: str, column: Column, *, is_covariate: bool) -> None:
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

    def find_indices(self, catch: Catch | None, required: bool) -> list[Index]:
        spec, roles = self._spec, self.roles
        efforts = roles.flagged("effort", "effort", spec.effort)
        if spec.indices is None:
            chosen = roles.indices(has_effort=bool(efforts), required=required)
        else:
            chosen = roles.flagged("index", "indices", spec.indices)
        wanted = [column.name for column in (*chosen, *efforts)]
        used = [(c.table, c.name) for c in (*(catch.columns if catch else ()), *chosen, *efforts)]
        is_repeated = len(set(used)) < len(used)
        series = [] if is_repeated else indices.indices_of(chosen)
        if is_repeated or len({index.name for index in series}) < len(series):
            raise InputError(
                f"The indices {listing(wanted)} repeat a column or a name. Use each once."
            )
        if catch and not (series or efforts) and spec.indices is None:
            efforts = roles.efforts()
        if catch is None and efforts:
            raise InputError("Effort gives an index only with a catch. Name that with `catch`.")
        rates = (
            effort.from_effort(efforts, catch, bool(spec.effort), roles.as_effort) if catch else []
        )
        rates = effort.beside(rates, series)
        indices.tell_of_repeats(series)
        self.averaged = [rate.name for rate in rates]
        return series + rates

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
                    self._give_errors(columns, index)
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

    def _give_errors(self, columns: Sequence[Column], index: Index) -> None:
        role = Role("error", Evidence.NAME, f"its name pairs it with {index.name!r}")
        if self._spec.index_se is not None:
            role = Role("error", Evidence.FLAG, f"`index_se` gives it for {index.name!r}")
        self.roles.give(columns, role)
        self._of_errors += [(c, role) for c in columns if c.sheet not in self.sheets]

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
        self.summary.append(f"Index: {source}{index.origin}{column.place}, {extent}")
        return index

    def _timing(self, index: Index, axis: Array) -> Array:
        """Give the years without a value the usual time, at which the fit is drawn."""
        if index.timing is None or not index.timing.size:
            return np.zeros(axis.size)
        placed = self.placed(index.years, index.timing, axis)
        return np.where(np.isnan(placed), np.median(index.timing), placed)

    def _errors(self, series: list[Index]) -> list[list[Column]]:
        given, free, known = self._spec.index_se, self.roles.free(), self.roles.columns
        if given is None:
            # In a plain table the choice stays the user's. An export's errors are part of it.
            return [
                index_errors.own_errors(index, free)
                if index.column.sheet.is_long
                or (self._spec.indices is None and names.is_stock_size(index.name))
                else []
                for index in series
            ]
        if isinstance(given, str) and not matching(known, given):
            if "," not in given or Path(given).suffix:
                # The file may be among the others too, and its columns are then the same ones.
                listed = dict(zip(self._spec.files, self.sheets, strict=True))
                sheet = listed.get(given) or self.sheet(given)
                columns = [column for column in columns_of(sheet) if column.name not in sheet.keys]
                return index_errors.errors_in_file(columns, series, self.years)
            given = [name.strip() for name in given.split(",")]
        given = [given] if isinstance(given, str) else given
        return index_errors.given_errors(given, series, known, self._spec.index_error)

    def with_years(self, file: str) -> tuple[Table, str | None, Array]:
        sheet = self.sheet(file)
        years = sheet.table.whole_numbers(sheet.year)
        sheet.check_once(sheet.rows)
        return sheet.table, sheet.year, years

    def roles_listed(self) -> list[dict[str, str]]:
        return [
            {
                "file": Path(c.table.source).name,
                "column": c.name,
                "role": role.kind,
                "reason": role.reason,
            }
            for c, role in (*self.roles.listed(), *self._of_errors)
        ]


def _extent(years: Array) -> str:
    return f"{years.size} years, {span(years)}"


def _summed_over(column: Column) -> list[str]:
    """Name the columns whose rows were added up."""
    filled = column.only(~np.isnan(column.values))
    seasons = filter(None, map(seasons_of, column.parts.values()))
    return [*filled.varying, *(name for name, _ in seasons)]


def _without_years(stock: _Stock, spec: DataSpec) -> None:
    columns = [Column(sheet, n, n) for sheet in stock.sheets for n in sheet.table.names if n]
    for name in spec.columns or [c.name for c in columns if c.name not in c.sheet.keys]:
        column = named(columns, name)
        stock.data[name] = column.table.numbers(column.name)
        stock.note("Column", [column], f"{stock.data[name].size} rows")


def _fill(stock: _Stock, spec: DataSpec, required: bool, gaps: bool) -> None:
    further = further_columns(spec, stock.tables)
    for name in (*spec.covariates, *further):
        if name in _RESERVED:
            raise InputError(f"{name!r} cannot be a covariate or an extra column. Rename it.")
    roles = stock.roles = Roles([c for sheet in stock.sheets for c in columns_of(sheet)], spec)
    reserved = [*spec.covariates, *further, *(spec.indices or ()), *spec.effort]
    catch = roles.catch(reserved, required=required)
    extras = roles.flagged("covariate", "covariates", spec.covariates)
    extras += roles.flagged("further column", "columns", further)
    series = stock.find_indices(catch, required)
    if required and not series:
        raise roles.no_index()
    if catch is None:
        stock.years = np.unique(np.concatenate([sheet.years[sheet.rows] for sheet in stock.sheets]))
    else:
        if spec.last_year is None and series:
            surveyed = max(index.years.max(initial=0) for index in series)
            catch = catches.without_placeholder(catch, surveyed)
        stock.add_catch(catch, gaps)
    for name, column in zip((*spec.covariates, *further), extras, strict=True):
        stock.add_column(name, column, is_covariate=name in spec.covariates)
    if series:
        stock.add_indices(series)
    if catch is not None and spec.last_year is None:
        tell_of_edges(catch, stock.years, has_next="next_index" in stock.data)
    if spec.covariates:
        stock.data["covariate_names"] = np.array(spec.covariates)
    if spec.at_age is not None:
        by_age, lines = read_at_age(spec.at_age, stock.years, stock.with_years)
        stock.data |= by_age
        stock.summary += lines
    if unused := roles.free():
        stock.summary.append(f"Not used: {names_of(unused)}")
        tell_of_unused(roles, catch)
    stock.data = {"year": stock.years, **stock.data}


def _told(notices: Sequence[CcdaWarning], tables: Sequence[Table]) -> list[CcdaWarning]:
    """Issue each warning once, with files named as they would be on any machine."""
    codes: dict[str, str] = {}
    for notice in notices:
        message = str(notice)
        for table in tables:
            message = message.replace(table.source, Path(table.source).name)
        codes.setdefault(message, notice.code)
    for message, code in codes.items():
        warn(code, message)
    return [CcdaWarning(message, code) for message, code in codes.items()]


def reading_of(
    spec: DataSpec, folder: Path, *, required: bool, gaps: bool = False, read: Reader | None = None
) -> Reading:
    """Read a stock's tables.

    A catch and an index are ``required`` by the built-in stock models. Other models take what
    there is, even a table without years. ``gaps`` allows years without a catch.
    """
    stock, roles = _Stock(spec, read or reader(spec, folder)), []
    try:
        with collected() as notices:
            stock.open()
            if required or any(sheet.has_years for sheet in stock.sheets):
                _fill(stock, spec, required, gaps)
                roles = stock.roles_listed()
            else:
                _without_years(stock, spec)
    finally:
        assumptions = _told(notices, stock.tables)
    return Reading(stock.data, stock.summary, roles, assumptions, stock.averaged)


def read_stock(
    spec: DataSpec, folder: Path, *, required: bool, gaps: bool = False, read: Reader | None = None
) -> tuple[dict[str, Array], list[str]]:
    """Return only the data and the summary of `reading_of`."""
    return reading_of(spec, folder, required=required, gaps=gaps, read=read)[:2]
