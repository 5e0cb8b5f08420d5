"""What a column's numbers show: that they are codes, or logarithms, or like a survey's."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError
from ccda_dask.readers.stock.columns import Column

_FEWEST = 3
_MOST_CODES = 3
# Standard errors of a correlation that chance gives about once in a thousand tries.
_BEYOND_CHANCE = 3.1
# A logarithm that is rounded more coarsely than to one decimal would match too much.
_COARSEST = 0.06


def unit_of(values: Array) -> float:
    """Return the last decimal place that any of some numbers uses, or 0 if they are not rounded."""
    for places in range(7):
        if (np.round(values, places) == values).all():
            return 0.1**places
    return 0.0


def _numbers(column: Column) -> Array:
    """Return its numbers. A cell that is none is reported only if the column comes to be used."""
    with suppress(InputError):
        return column.values
    return np.full(column.rows.size, np.nan)


def is_row_number(column: Column) -> bool:
    """Say whether a column only counts the rows, as that which pandas calls "index" does."""
    is_single = column.table.names.count(column.heading) == 1
    cells = column.sheet.text(column.heading) if is_single else []
    counted = len(cells) > 2 and cells[0].isdecimal()
    return counted and cells == [str(int(cells[0]) + n) for n in range(len(cells))]


def is_code(column: Column) -> bool:
    """Say whether a column never changes, has only a few whole numbers, or follows the year.

    A cruise's number such as 199103 follows the year, as does any count in even steps.
    """
    values = _numbers(column)
    values, years = values[~np.isnan(values)], column.years[~np.isnan(values)]
    if values.size < _FEWEST:
        return False
    count = np.unique(values).size
    is_few = count <= min(_MOST_CODES, values.size / 3)
    is_dated = any((values // 10**digits == years).all() for digits in range(5))
    is_serial = values.size > 2 * _FEWEST and np.ptp(np.diff(values)) == 0 and values[1] > values[0]
    is_coded = is_few or is_dated or is_serial or np.ptp(values - years) == 0
    return count == 1 or (unit_of(values) == 1 and bool(is_coded))


def has_gaps(column: Column) -> bool:
    """Say whether a column lacks several of its table's years, as a survey often does."""
    return bool((~(_numbers(column) > 0)).sum() > 1)


def moves_with(column: Column, others: Sequence[Column]) -> bool:
    """Say whether a column rises and falls with another of its table, beyond chance."""
    own = _numbers(column)
    for other in (other for other in others if other is not column and other.whole is None):
        pair = np.array([own, _numbers(other)])
        logs = np.log(pair[:, (pair > 0).all(axis=0)])
        if (count := logs.shape[1]) <= _FEWEST or not np.ptp(logs, axis=1).all():
            continue
        if np.corrcoef(logs)[0, 1] > np.tanh(_BEYOND_CHANCE / np.sqrt(count - 3)):
            return True
    return False


def logarithms(columns: Sequence[Column]) -> dict[Column, Column]:
    """Return each column that is another's logarithm, to base e or 10, with that other."""
    numbers = [_numbers(column) for column in columns]
    kept = [at for at, values in enumerate(numbers) if (values > 0).sum() >= _FEWEST]
    pairs: dict[Column, Column] = {}
    for log in (np.log, np.log10):
        logs = {at: log(np.where(numbers[at] > 0, numbers[at], np.nan)) for at in kept}
        # Means that differ rule out nearly every pair at once.
        means = np.array([np.nanmean(logs[at]) for at in kept])
        for column, values in zip(columns, numbers, strict=True):
            if (filled := values[np.isfinite(values)]).size < _FEWEST:
                continue
            for near in np.flatnonzero(abs(means - filled.mean()) < 2 * _COARSEST):
                other = kept[near]
                if columns[other] is column or not np.array_equal(
                    columns[other].years, column.years
                ):
                    continue
                source = numbers[other][numbers[other] > 0]
                rounding = (unit_of(filled) + unit_of(source) / source.min()) / 2 + 1e-3
                gaps = abs(values - logs[other])
                if np.isfinite(gaps).sum() >= _FEWEST and np.nanmax(gaps) <= min(
                    rounding, _COARSEST
                ):
                    pairs[column] = columns[other]
    return pairs
