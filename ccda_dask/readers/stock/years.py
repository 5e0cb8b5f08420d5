"""The stock's years, which run from its first catch to its last."""

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, warn, years_in_words
from ccda_dask.readers.stock.catches import Catch
from ccda_dask.readers.stock.sheet import MOST_YEARS, span

# One catch this many years from all the others has a mistyped year.
_FAR = 60


def _check_lone_year(catch: Catch, known: Array) -> None:
    for year, nearest in (known[:2], known[:-3:-1]) if known.size > 2 else ():
        if abs(year - nearest) > _FAR:
            column = next(column for column in catch.columns if year in column.years)
            raise column.table.error(
                column.rows[(column.years == year).argmax()],
                column.sheet.year,
                f"year {year} is {abs(year - nearest)} years from the nearest other, {nearest}. "
                "Correct it if it is mistyped, and otherwise give the catches between them.",
            )


def years_of(catch: Catch, gaps: bool) -> Array:
    """Return the stock's years. Those without a catch are refused, unless ``gaps`` are allowed."""
    column, known = catch.columns[0], np.array(sorted(catch.yearly))
    if np.ptp(known) >= MOST_YEARS:
        raise InputError(f"The catches run from {span(known)}. Check their years.")
    _check_lone_year(catch, known)
    years = np.arange(known[0], known[-1] + 1)
    if (missing := np.setdiff1d(years, known)).size and gaps:
        warn(
            "missing_values",
            f"{column.table.source} has no catch in {years_in_words(missing)}. Those "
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
    return years


def tell_of_edges(catch: Catch, years: Array, *, has_next: bool) -> None:
    """Name the years whose rows have no catch. The next one may be there for its survey."""
    filled = [column.years[~np.isnan(column.values)] for column in catch.columns]
    rows = np.concatenate([column.years for column in catch.columns])
    edge = np.setdiff1d(rows, np.concatenate([years, *filled]))
    if (edge := edge[(edge != years[-1] + 1) | (not has_next)]).size:
        warn(
            "years",
            f"{catch.columns[0].table.source} has no catch in {years_in_words(edge)}, so "
            f"the stock's years are {span(years)}.",
        )
