"""The indices of abundance in some columns, and when in the year each value was seen."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing, warn, years_in_words
from ccda_dask.readers.stock import names, totals
from ccda_dask.readers.stock.columns import Column
from ccda_dask.readers.stock.remedies import choices, flag
from ccda_dask.readers.stock.totals import added
from ccda_dask.readers.tables.numerals import is_missing
from ccda_dask.readers.tables.table import bare

MISSING_CODES = (-1, -99, -999, -9999)
_MOST_SEASONS = 12


class Index(NamedTuple):
    """An index in the years when it was seen. ``rows`` are those of ``column``, unless derived.

    A derived one has the words for its ``origin``, which go before the column's name.
    """

    name: str
    column: Column
    years: Array
    values: Array
    rows: Array | None = None
    timing: Array | None = None
    origin: str = ""

    def only(self, kept: Array) -> "Index":
        """Return it in some of its years."""
        yearly = (array if array is None else array[kept] for array in self[2:-1])
        return Index._make([self.name, self.column, *yearly, self.origin])

    def repeats(self, other: "Index") -> bool:
        """Say whether it is a multiple of another, to within 1%, in the years that both have."""
        _, here, there = np.intersect1d(self.years, other.years, return_indices=True)
        return here.size > 2 and np.log(self.values[here] / other.values[there]).std() < 0.01


def tell_of_repeats(indices: Sequence[Index]) -> None:
    """Warn of an index that is another in other units, which would count its evidence twice."""
    # Sorting by the spread puts such a pair side by side.
    filled = [index for index in indices if index.years.size > 2]
    ordered = sorted(filled, key=lambda index: (index.years.size, np.log(index.values).std()))
    for first, second in pairwise(ordered):
        if first.repeats(second):
            warn(
                "columns",
                f"{listing(sorted([first.name, second.name]))} are multiples of each other, so "
                "one survey may count twice. If so, list one of them with --indices.",
            )


def _observed(column: Column, *, is_part: bool = False) -> Column:
    """Return the rows that have a value, and say what was taken for none. A part may be zero."""
    source, name, values = column.table.source, column.name, column.values
    if (coded := np.isin(values, MISSING_CODES)).any():
        codes = ", ".join(f"{code:g}" for code in np.unique(values[coded]))
        warn(
            "missing_values",
            f"{source}: {codes} in {name!r} is taken as missing ({coded.sum()} years).",
        )
    if (zero := values == 0).any() and not is_part:
        warn(
            "missing_values",
            f"{source}: {name!r} is zero in {years_in_words(np.unique(column.years[zero]))}. "
            "A lognormal index cannot be zero, so those years are left out.",
        )
    if (is_negative := (values < 0) & ~coded).any():
        problem = f"the index is negative ({values[is_negative][0]:g}). Give a positive value"
        column.refuse(is_negative, f"{problem}, not its logarithm, or leave it blank.")
    return column.only(values >= 0 if is_part else values > 0)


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
    if sheet.interval and (lengths := sheet.durations) is not None and lengths[column.rows].any():
        source, shares = sheet.year, sheet.moments - sheet.years + np.minimum(lengths, 1) / 2
    if shares is None or np.isnan(shares[column.rows]).all():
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


def _summed(name: str, column: Column) -> Index:
    """Add up the parts of an index, such as its strata, in the years that have them all."""
    parts = [_timed(name, part) for part in _without_details(column.parts).values()]
    if any(len(seasons) > 1 for seasons in parts):
        raise column.error(
            0, f"{name!r} has several times in a year. Name each in a column `survey`."
        )
    pieces = [part for (part,) in parts]
    sums = added(dict(zip(p.years.tolist(), p.values.tolist(), strict=True)) for p in pieces)
    counts = Counter(year for piece in pieces for year in piece.years.tolist())
    years = np.array([y for y in sorted(sums) if counts[y] == len(pieces) and sums[y] > 0], int)
    if short := sorted(sums.keys() - {*years.tolist()}):
        column.table.warn(
            "missing_values",
            f"{name!r} is zero or lacks a part in {years_in_words(short)}, and is left out there.",
        )
    times = [
        piece.timing[np.argsort(piece.years)][np.isin(np.sort(piece.years), years)]
        for piece in pieces
        if piece.timing is not None
    ]
    origin = f"the sum over {listing(column.varying)} of "
    values = np.array([sums[year] for year in years.tolist()])
    return Index(name, column, years, values, None, np.mean(times, 0) if times else None, origin)


def _without_details(parts: dict[str, Column]) -> dict[str, Column]:
    """Keep only the total, where one of the parts is that of the others."""
    wholes = [name for name in parts if all(map(names.is_total, name.split(", ")))]
    if len(wholes) != 1 or len(parts) == 1:
        return parts
    column = parts[wholes[0]]
    others = listing(name for name in parts if name not in wholes)
    column.table.warn("columns", f"{column.name!r} is taken from {wholes[0]!r}, and not {others}.")
    return {wholes[0]: column}


def indices_of(columns: Sequence[Column]) -> list[Index]:
    """Return the indices in some columns. Each fleet or survey of a long table has its own."""
    indices = []
    for whole in columns:
        summed = [label for label in whole.varying if label in whole.sheet.summed]
        column = _observed(whole, is_part=bool(summed))
        if not column.labels or totals.is_repeated(column) or not column.rows.size:
            indices += _timed(column.name, replace(_observed(column), labels=()))
            continue
        seen = np.zeros(len(whole.table.rows), bool)
        seen[column.rows] = True
        apart = replace(whole, labels=[label for label in whole.labels if label not in summed])
        parts = {part: rows for part, rows in apart.parts.items() if seen[rows.rows].any()}
        for part, fleet in (parts := _without_details(parts)).items():
            is_alone = len(columns) == 1 and whole.whole is None
            name = ", ".join(filter(None, (whole.name * (not (is_alone and part)), part)))
            if len((rows := replace(fleet.only(seen[fleet.rows]), labels=summed)).parts) > 1:
                indices.append(_summed(name, rows))
            else:
                indices += _timed(name, replace(_observed(rows), labels=()))
        if len(parts) > 1 and all(map(names.is_place, apart.varying)):
            remedy = choices(
                (
                    "they are strata of one survey",
                    flag("sum-over", [*whole.sheet.summed, *apart.varying]),
                )
            )
            whole.table.warn(
                "columns", f"{whole.name!r} gives an index for each of {listing(parts)}. {remedy}"
            )
    return indices
