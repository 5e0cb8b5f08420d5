"""Tables by year and age: weights, lengths and compositions."""

import re
from collections.abc import Callable

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing
from ccda_dask.readers.stock.keys import AtAgeSpec
from ccda_dask.readers.tables.table import Table, bare

_AGE = re.compile(r"(?:ages?|a|x)? ?(\d{1,3})(?: ?plus)?")


def _refuse(table: Table, is_bad: Array, names: list[str], problem: str) -> None:
    """Refuse the first of any cells that are marked, on (row, age)."""
    if is_bad.any():
        row, at = np.argwhere(is_bad)[0]
        raise table.error(row, names[at], problem)


def _by_age(table: Table, year_column: str | None) -> tuple[Array, Array, list[str]]:
    """Return a table's ages, its values on (row, age), and its ages' column names."""
    pairs = sorted((int(m[1]), name) for name in table.names if (m := _AGE.fullmatch(bare(name))))
    ages, names = np.array([age for age, _ in pairs]), [name for _, name in pairs]
    if ages.size < 2:
        raise table.missing("column for each age", "Name them as in age1, age2, or 1, 2.")
    if (np.diff(ages) != 1).any():
        raise InputError(
            f"{table.source}, row {table.header_line}: the ages are {listing(names)}. Give each "
            f"age from {ages[0]} to {ages[-1]} once."
        )
    if others := [name for name in table.names if name and name not in (*names, year_column)]:
        table.warn("columns", f"the columns {listing(others)} are not ages, and are not used.")
    values = np.column_stack([table.numbers(name) for name in names])
    _refuse(table, values < 0, names, "the value is negative. Correct it, or leave it blank.")
    return ages, values, names


def read_at_age(
    spec: AtAgeSpec, years: Array, read: Callable[[str], tuple[Table, str | None, Array]]
) -> tuple[dict[str, Array], list[str]]:
    """Return arrays on (year, age), and a line for each. The table of weights sets the ages.

    ``read`` gives a file's table, its year column and its years.
    """
    data: dict[str, Array] = {}
    summary = []
    for key, file in spec.model_dump(exclude_none=True).items():
        table, year_column, its_years = read(file)
        ages, values, names = _by_age(table, year_column)
        stock_ages = data.setdefault("age", ages)
        is_composition = key.endswith("composition")
        if ages[-1] != stock_ages[-1] or (
            ages[0] < stock_ages[0] if is_composition else ages[0] != stock_ages[0]
        ):
            raise InputError(
                f"{table.source} has the ages {ages[0]} to {ages[-1]}, but the weights have "
                f"{stock_ages[0]} to {stock_ages[-1]}. Use the same ages, with the last a plus "
                "group. Only a composition may start at an older age."
            )
        inside = np.isin(its_years, years)
        if is_composition:
            values = _proportions(table, values, names)
            if (rows := np.flatnonzero(~inside & ~np.isnan(values[:, 0]))).size:
                raise table.error(
                    rows[0],
                    str(year_column),
                    f"{its_years[rows[0]]} is outside the years of catch, {years[0]} to "
                    f"{years[-1]}. Remove the row, or add the catch.",
                )
        else:
            is_bad = ~(values > 0) & inside[:, None]
            _refuse(table, is_bad, names, f"the {key} must be above zero. Fill it in.")
            if (absent := np.setdiff1d(years, its_years)).size:
                raise InputError(
                    f"{table.source} has no row for {listing(absent[:5])}. Give the {key} at age "
                    f"in every year of catch."
                )
        placed = data[key] = np.full((years.size, stock_ages.size), np.nan)
        placed[np.searchsorted(years, its_years[inside]), -ages.size :] = values[inside]
        present = years[~np.isnan(placed[:, -1])]
        if not present.size:
            raise InputError(f"{table.source} has no samples. Give at least one year's.")
        summary.append(
            f"{key.replace('_', ' ').capitalize()} at age: {file}, ages {ages[0]} to {ages[-1]}, "
            f"{present.size} years, {present[0]} to {present[-1]}"
        )
    return data, summary


def _proportions(table: Table, values: Array, names: list[str]) -> Array:
    """Turn counts, percentages or proportions into proportions. A row of nothing is no sample."""
    sampled = np.nansum(values, axis=1) > 0
    is_blank = np.isnan(values) & sampled[:, None]
    _refuse(table, is_blank, names, "the value is missing. Write 0 if no fish was that age.")
    return values / np.where(sampled, values.sum(axis=1), np.nan)[:, None]
