"""The catch of each year, from the columns that may be it or its parts."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ccda_dask.core.errors import InputError, listing, warn, years_in_words
from ccda_dask.readers.stock import names
from ccda_dask.readers.stock.columns import Column, ambiguous, names_of
from ccda_dask.readers.stock.remedies import choices, flag
from ccda_dask.readers.stock.totals import (
    TOLERANCE,
    Yearly,
    added,
    adds_up,
    by_fleet,
    check_seasons,
    gaps_of,
)

REMEDY = 'catch = "..." under [data], or with --catch'
# The share of the years in which a column that is named as the whole catch may miss its parts.
_SLIPS = 0.2
# A last catch below this share of the recent ones may be that of a fishery which is closing.
_DWINDLED = 0.25
# Beyond this many columns, a total is compared only with all the others together.
_MOST_TRIED = 10
_UNIT = re.compile(r"[(\[](kg|kt|lbs?|(?:mt|t|tonnes)|numbers?)[)\]]", re.I)


class Catch(NamedTuple):
    """The catch by year, the columns that add up to it, and those that only confirm it."""

    yearly: Yearly
    columns: list[Column]
    parts: Sequence[Column] = ()


def _exceeds(other: Yearly, total: Yearly) -> bool:
    """Say whether another catch is the larger, over the years that both have."""
    return sum(other[y] - total[y] * (1 + TOLERANCE) for y in other.keys() & total.keys()) > 0


def _parts_of(total: Yearly, others: Mapping[int, Yearly], slips: float) -> tuple[int, ...]:
    """Return those of the others that add up to a total, as many as can; or none."""
    if any(_exceeds(other, total) for other in others.values()):
        return ()
    sizes = range(len(others), 0, -1)[: None if len(others) <= _MOST_TRIED else 1]
    subsets = [subset for size in sizes for subset in itertools.combinations(others, size)]
    for allowed, subset in itertools.product(dict.fromkeys((0, slips)), subsets):
        if gaps_of(total, [others[k] for k in subset], allowed * (len(subset) > 1)) is not None:
            return subset
    return ()


def _until(column: Column, last: int | None) -> Column:
    return column if last is None else column.only(column.years <= last)


def _summed(columns: list[Column], last: int | None) -> Yearly:
    """Add up the chosen columns, and name whatever is blank in some years."""
    pieces: dict[str, Yearly] = {}
    units = {match[1].lower() for column in columns if (match := _UNIT.search(column.name))}
    if len({"t" if unit in ("mt", "tonnes") else unit for unit in units}) > 1:
        raise InputError(f"{names_of(columns)} are in {listing(sorted(units))}. Use one unit.")
    for column in (_until(column, last) for column in columns):
        if (is_negative := column.values < 0).any():
            year, value = column.years[is_negative][0], column.values[is_negative][0]
            problem = f"the catch in {year} is negative ({value:g}). Give zero or more."
            column.refuse(is_negative, problem)
        if not (fleets := by_fleet(column)):
            raise InputError(
                f"{column.table.source}: column {column.name!r} is empty"
                f"{'' if last is None else f' up to {last}'}. Give the catch of each year."
            )
        check_seasons(column)
        for part, piece in fleets.items():
            title = ", ".join(filter(None, (column.name * (len(columns) > 1), part)))
            pieces[title + "'" * (title in pieces)] = piece
    total = added(list(pieces.values()))
    for title, piece in pieces.items():
        if len(pieces) > 1 and names.is_margin(title) and len(columns) > 1:
            rest = [other for other in pieces.values() if other is not piece]
            if adds_up(piece, rest):
                raise InputError(f"{title!r} is the total of the other catches. Name it alone.")
        if blank := sorted(total.keys() - piece.keys()):
            warn(
                "missing_values",
                f"The catch of {title!r} is blank in {years_in_words(blank)}, where it counts as "
                "zero.",
            )
    return total


def _readable(columns: Sequence[Column], last: int | None) -> dict[int, Yearly]:
    """Return the columns by their places, without any that is not all numbers."""
    yearly = {}
    for at, column in enumerate(columns):
        try:
            column.sheet.numbers(column.heading)
        except InputError:
            continue
        yearly[at] = added(by_fleet(_until(column, last)).values())
    return yearly


def total_among(
    columns: Sequence[Column], may_be_total: Sequence[Column], last: int | None
) -> Catch | None:
    """Return a column that others add up to, with any year that only they have."""
    yearly = _readable(columns, last)
    for at in (at for at in yearly if columns[at] in may_be_total):
        others = {k: other for k, other in yearly.items() if k != at}
        is_whole = names.is_whole_catch(columns[at].name) or names.is_total(columns[at].name)
        if not (chosen := _parts_of(yearly[at], others, _SLIPS * is_whole)):
            continue
        total, parts = columns[at], [columns[k] for k in chosen]
        is_plain = names.is_usual_catch(total.name) or names.words(total.name) & {"total", "ices"}
        may_be_all = (
            is_plain and names.is_catch(parts[0].name) and not names.is_scrap(parts[0].name)
        )
        sums = added(yearly[k] for k in chosen)
        shared = yearly[at].keys() & sums.keys()
        if (len(parts) == 1 and not may_be_all) or len(shared) < min(3, len(yearly[at])):
            continue  # Two fleets may have the same catch.
        left = [column for column in columns if column not in parts and names.is_scrap(column.name)]
        if left and not is_whole:
            continue  # These are all the landings, but not all the catch.
        lacking = sorted(sums.keys() - yearly[at].keys())
        filled = lacking and f" It is blank in {years_in_words(lacking)}, where their sum is taken."
        gaps = gaps_of(yearly[at], [yearly[k] for k in chosen], _SLIPS)
        missed = gaps and f" They do not add up to it in {years_in_words(gaps)}, so check it there."
        total.table.warn(
            "columns",
            f"{total.name!r} is taken for the catch, since it is the total "
            f"of {names_of(parts)}.{filled or ''}{missed or ''}",
        )
        return Catch(sums | _summed([total], last), [total], parts)
    return None


def _is_void(column: Column) -> bool:
    with suppress(InputError):
        return not np.nan_to_num(column.values).any()
    return not column.is_numeric


def total_of(columns: list[Column], last: int | None) -> Catch:
    """Return the catch that some columns add up to, up to any ``last`` year."""
    cells = [(c.table, c.heading, row) for c in columns for row in c.rows.tolist()]
    if len(set(cells)) < len(cells):
        raise InputError(f"The catches {names_of(columns)} repeat a column. Use each once.")
    return Catch(_summed(columns, last), columns)


def among(
    named: list[Column],
    totals: list[Column],
    last: int | None,
    remedy: Callable[[Sequence[Column]], str],
) -> Catch | None:
    """Choose among the columns that are ``named`` as a catch, and the ``totals`` beside them."""
    usual = [column for column in named if names.is_usual_catch(column.name)]
    if not (named := [column for column in named if not _is_void(column)] or usual[:1]):
        return None
    candidates = named + totals
    main = [column for column in candidates if not names.is_scrap(column.name)]
    main.sort(key=lambda column: not names.is_whole_catch(column.name))
    if all(names.is_total(column.name) for column in main) and len(candidates) < 3:
        return None
    if len(candidates) == 1:
        if not names.is_usual_catch(main[0].name):
            main[0].table.warn(
                "columns",
                f"{main[0].name!r} is taken for the whole catch. To choose, use {REMEDY}.",
            )
        return total_of(main, last)
    if catch := total_among(candidates, main, last):
        return catch
    usual = [column for column in main if names.is_usual_catch(column.name)]
    if len(usual) == 1 and names.is_whole_catch(usual[0].name):
        # The plain name stands, unless another column shows that it is not everything.
        whole = total_of(usual, last)
        if not any(_exceeds(other, whole.yearly) for other in _readable(named, last).values()):
            return whole
    for column in candidates:
        column.sheet.numbers(column.heading)  # A cell that is no number would be the real cause.
    what = "the catch, or a part of it, and none is the total of the others"
    raise ambiguous(candidates, what, remedy(candidates))


def without_placeholder(catch: Catch, surveyed: int) -> Catch:
    """Leave out a last year that only holds the place of its catch, and warn of other last zeros.

    It is one zero, after a year of ordinary fishing and after the last that was ``surveyed``.
    """
    years, table = sorted(catch.yearly), catch.columns[0].table
    fished = [year for year in years if catch.yearly[year] > 0]
    if not fished or not (zeros := [year for year in years if year > fished[-1]]):
        return catch
    said = f"the last catch is zero, in {years_in_words(zeros)}, and may be a placeholder"
    recent = np.mean([catch.yearly[year] for year in fished[-10:]])
    if len(zeros) > 1 or surveyed >= zeros[0] or catch.yearly[fished[-1]] < _DWINDLED * recent:
        remedy = choices(("it is not yet known", flag("last-year", fished[-1:])))
        table.warn("years", f"{said}. It is taken for a real catch. {remedy}")
        return catch
    remedy = choices(("there truly was no catch", flag("last-year", zeros)))
    table.warn("years", f"{said}. That year has no index either, so it is left out. {remedy}")
    return catch._replace(yearly={year: catch.yearly[year] for year in years[:-1]})
