"""Deciding which columns are indices of abundance, and when in the year each value was seen."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing, warn
from ccda_dask.readers.stock import names, totals
from ccda_dask.readers.stock.catches import Catch
from ccda_dask.readers.stock.columns import Column, ambiguous, names_of
from ccda_dask.readers.stock.totals import Yearly, added, by_fleet, over_seasons
from ccda_dask.readers.tables.numerals import is_missing
from ccda_dask.readers.tables.table import bare

MISSING_CODES = (-1, -99, -999, -9999)
REMEDY = "To choose, set `indices` under [data], or use --indices."
_MOST_SEASONS = 12


class Index(NamedTuple):
    """An index in the years when it was seen. ``rows`` are those of ``column``, unless derived."""

    name: str
    column: Column
    years: Array
    values: Array
    rows: Array | None = None
    timing: Array | None = None

    def only(self, kept: Array) -> "Index":
        """Return it in some of its years."""
        yearly = (array if array is None else array[kept] for array in self[2:])
        return Index._make([self.name, self.column, *yearly])


def _is_row_number(column: Column) -> bool:
    """Say whether a column only counts the rows, as that which pandas calls "index" does."""
    is_single = column.table.names.count(column.heading) == 1
    cells = column.sheet.text(column.heading) if is_single else []
    counted = len(cells) > 2 and cells[0].isdecimal()
    return counted and cells == [str(int(cells[0]) + n) for n in range(len(cells))]


def look_alikes(free: Sequence[Column]) -> list[Column]:
    """Return the columns whose names speak of an index."""
    return [c for c in free if names.is_index(c.name) and c.is_numeric and not _is_row_number(c)]


def _stock_size(free: Sequence[Column]) -> list[Column]:
    ranked = [(rank, c) for c in free if (rank := names.stock_size_rank(c.name)) is not None]
    ranked = [(rank, column) for rank, column in ranked if column.is_numeric]
    best = [column for rank, column in ranked if rank == min(rank for rank, _ in ranked)]
    if len(best) > 1:
        raise ambiguous(best, "the index", REMEDY)
    if best:
        warn(
            "columns",
            f"{best[0].table.source} has no survey, so {best[0].name!r} is taken for the index. If "
            "it is an assessment's estimate, it was itself fitted to these catches: this advice is "
            "then no independent check of that assessment, and its intervals are too narrow. "
            + REMEDY,
        )
    return best


def usual_indices(free: Sequence[Column], catch: Catch | None) -> list[Column]:
    """Return the indices among the columns that have no other role.

    First come those with a plain name; then the columns of a file apart from the catch's, as JABBA
    keeps them; then any whose name speaks of an index; and last an assessment's biomass.
    """
    usual = [c for c in free if names.is_usual_index(c.name) and not _is_row_number(c)]
    if any(column.is_numeric for column in usual) and all(column.whole is None for column in usual):
        return usual
    long = {column.table for column in free if column.whole is not None}
    # Beside a long table's series, other columns only describe them.
    numbers = [
        column
        for column in free
        if catch is not None and all(column.table is not c.table for c in catch.columns)
        if column.is_numeric and (column.whole is not None or column.table not in long)
    ]
    apart = [c for c in numbers if names.may_be_index(c.name) and not names.is_catch(c.name)]
    apart = [c for c in apart if c.whole is None or "q" not in names.words(c.name)]
    sizes = [c for c in apart if names.stock_size_rank(c.name) is not None]
    is_summary = sizes and any(names.words(c.name) & {"recruitment", "rec"} for c in apart)
    if len({column.table for column in apart}) == 1 and not is_summary:
        chosen = [column for column in apart if not _is_half_of_interval(column, apart)]
    else:
        chosen = look_alikes(free)
    if not all(column in usual for column in chosen):
        left = [c for c in numbers if c not in chosen and c.table is chosen[0].table]
        but = f", but not {names_of(left)}" if left else ""
        warn(
            "columns",
            f"The columns {names_of(chosen)} of {chosen[0].table.source} were taken as indices of "
            f"abundance{but}. {REMEDY}",
        )
    return chosen or _stock_size(free)


def _is_half_of_interval(column: Column, columns: Sequence[Column]) -> bool:
    return names.is_bound(column.name) and sum(names.is_bound(other.name) for other in columns) > 1


def _observed(column: Column) -> Column:
    """Return the rows that have a value, and say what was taken for none."""
    source, name, values = column.table.source, column.name, column.values
    if (coded := np.isin(values, MISSING_CODES)).any():
        codes = ", ".join(f"{code:g}" for code in np.unique(values[coded]))
        warn(
            "missing_values",
            f"{source}: {codes} in {name!r} is taken as missing ({coded.sum()} years).",
        )
    if (zero := values == 0).any():
        warn(
            "missing_values",
            f"{source}: {name!r} is zero in {', '.join(map(str, column.years[zero]))}. A "
            "lognormal index cannot be zero, so those years are left out.",
        )
    if (is_negative := (values < 0) & ~coded).any():
        problem = f"the index is negative ({values[is_negative][0]:g}). Give a positive value"
        column.refuse(is_negative, f"{problem}, not its logarithm, or leave it blank.")
    return column.only(values > 0)


def once_a_year(column: Column) -> Column:
    """Return a column with one row for each year, or refuse one whose rows of a year differ."""
    if np.unique(column.years).size < column.rows.size:
        column = column.only(~np.isnan(column.values))
    if totals.is_repeated(column):
        column = column.only(np.unique(column.years, return_index=True)[1])
    column.sheet.check_once(column.rows)
    return column


def _timed(name: str, column: Column) -> list[Index]:
    """Return an index with its times; or one for each season, if a year has several."""
    sheet = column.sheet
    source, shares = sheet.timing(column.name) or ("", None)
    if totals.is_repeated(column):
        if shares is not None and not totals.is_constant_by_year(column, np.nan_to_num(shares)):
            shares = None  # It is the year's value, beside each season's catch.
        column = once_a_year(column)
    if shares is None:
        sheet.check_once(column.rows)
        _tell_of_seasons(column)
        return [Index(name, column, column.years, column.values, column.rows)]
    timing = shares[column.rows]
    if (untimed := column.rows[np.isnan(timing)]).size:
        problem = f"{name!r} has a value here, but no time. Give one."
        raise column.table.error(untimed[0], source, problem)
    groups = {name: column}
    if np.unique(column.years).size < column.rows.size:
        sheet.check_once(column.rows, timing)
        if (seasons := np.unique(timing)).size > _MOST_SEASONS:
            raise InputError(
                f"{column.table.source}: {name!r} has several values in a year, at times that "
                "change from year to year. Name each survey in a column `survey`, or give months."
            )
        groups = {f"{name} at {share:.2f}": column.only(timing == share) for share in seasons}
        column.table.warn(
            "columns",
            f"{name!r} has several values in a year, so each time is an "
            f"index of its own: {listing(groups)}.",
        )
    return [Index(n, c, c.years, c.values, c.rows, shares[c.rows]) for n, c in groups.items()]


def _tell_of_seasons(column: Column) -> None:
    for name in (n for n in column.table.names if bare(n) in ("season", "seas")):
        said = {column.sheet.text(name)[row] for row in column.rows} - {"all", "1"}
        if name != column.sheet.year and (said := {c for c in said if not is_missing(c)}):
            column.table.warn(
                "timing",
                f"{listing(sorted(said)[:4])} under {name!r} does not say "
                f"when in the year {column.name!r} is seen, so it is taken at the start. Give a "
                "column `month`, or `timing` from 0 to 1.",
            )


def indices_of(columns: Sequence[Column]) -> list[Index]:
    """Return the indices in some columns. Each fleet or survey of a long table has its own."""
    indices = []
    for whole in columns:
        column = _observed(whole)
        if not column.labels or totals.is_repeated(column) or not column.rows.size:
            indices += _timed(column.name, replace(column, labels=()))
            continue
        seen = set(column.rows.tolist())
        for part, fleet in whole.parts.items():
            if (kept := np.array([row in seen for row in fleet.rows.tolist()])).any():
                is_alone = len(columns) == 1 and whole.whole is None
                name = ", ".join(filter(None, (whole.name * (not (is_alone and part)), part)))
                indices += _timed(name, fleet.only(kept))
    return indices


def _per_effort(name: str, effort: Column, spent: Yearly, caught: Yearly) -> Index:
    if idle := [year for year in sorted(spent) if spent[year] == 0 and caught.get(year, 0) > 0]:
        problem = f"there is a catch in {idle[0]}, but no effort. Correct it, or leave it blank."
        effort.refuse(effort.years == idle[0], problem)
    years = sorted(year for year in spent.keys() & caught.keys() if caught[year] > 0)
    rates = [caught[year] / spent[year] for year in years]
    return Index(name, effort, np.array(years, int), np.array(rates))


def _caught_with(effort: Column, sources: Sequence[Column]) -> Yearly:
    """Return the catch of one fleet's effort: that in the same rows, or under the same labels."""
    labels = replace(effort, labels=[name for name in effort.table.names if names.label_of(name)])
    same = (name for name in labels.labels if name not in labels.varying)
    own = {names.label_of(name): effort.cell(name).casefold() for name in same}
    own = {label: cell for label, cell in own.items() if not names.is_margin(cell)}
    pieces: list[Yearly] = []
    for source in sources:
        if source.table is effort.table and source.whole is None:
            is_its = np.isin(source.rows, effort.rows)
        else:
            is_its = np.ones(source.rows.size, bool)
            for name in (name for name in source.varying if names.label_of(name) in own):
                cells = [source.sheet.text(name)[row].casefold() for row in source.rows]
                is_its &= np.array(cells) == own[names.label_of(name)]
        pieces += by_fleet(source.only(is_its)).values()
    if not pieces:
        raise effort.error(0, "this effort has no catch of its own. Give it one, or remove it.")
    return added(pieces)


def from_effort(free: Sequence[Column], catch: Catch) -> list[Index]:
    """Return catch per unit of effort: each fleet's own, where it has a catch of its own."""
    efforts, indices = [c for c in free if names.is_effort(c.name) and c.is_numeric], []
    for effort in efforts:
        values = effort.values
        is_negative = (values < 0) & ~np.isin(values, MISSING_CODES)
        effort.refuse(is_negative, "the effort is negative. Correct it, or leave it blank.")
        fleet = names.words(bare(effort.name)) - {"effort", "fishing"}
        own = [c for c in (*catch.columns, *catch.parts) if fleet and fleet <= names.words(c.name)]
        if len(own) != 1 and len(efforts) > 1:
            raise InputError(
                f"{effort.table.source}: nothing says whose catch goes with each of "
                f"{names_of(efforts)}. Name them alike, as in catch_trawl and effort_trawl."
            )
        parts = effort.only(values >= 0).parts
        if len(parts) > 1 and not all(map(names.is_margin, parts)):
            parts = {part: rows for part, rows in parts.items() if not names.is_margin(part)}
        if len(parts) > 1 and not any(c.labels for c in catch.columns):
            raise effort.error(0, f"{listing(parts)} have no catches of their own. Give them some.")
        for part, rows in parts.items():
            name = ", ".join(filter(None, ("cpue", part, *sorted(fleet) * (len(efforts) > 1))))
            caught = _caught_with(rows, own if len(own) == 1 else catch.columns)
            indices.append(_per_effort(name, rows, over_seasons(rows), caught))
    if indices:
        warn(
            "columns",
            f"There is no index, so the catch is divided by {names_of(efforts)}. That assumes that "
            "a unit of effort has always caught the same share of the stock. If the fleet has "
            "grown more efficient, it hides a decline.",
        )
    return indices
