"""Deciding which columns are the catch, and adding fleets, areas and seasons up by year."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing, warn
from ccda_dask.study import names
from ccda_dask.study.columns import Column, ambiguous, matching, named, names_of

Yearly = dict[int, float]

REMEDY = 'catch = "..." under [data], or with --catch'
_ADDING = "List several to add them up, as in --catch trawl,longline."
# A total and its parts are rounded apart. Beyond this many parts, only all of them are tried.
_TOLERANCE, _MOST_TRIED = 0.005, 10
_MONTH = 1 / 12 - 1e-6


class Catch(NamedTuple):
    """The catch by year, the columns that add up to it, and those that only confirm it."""

    yearly: Yearly
    columns: list[Column]
    parts: Sequence[Column] = ()


def years_in_words(years: Sequence[int]) -> str:
    """Word sorted years, with each run of them as a range."""
    runs = np.split(np.array(years), np.flatnonzero(np.diff(years) != 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if run.size > 1 else f"{run[0]}" for run in runs)


def added(pieces: Sequence[Yearly]) -> Yearly:
    """Add by year, dropping the error of binary fractions, so that 0.1 and 0.2 make 0.3."""
    terms = defaultdict(list)
    for year, value in itertools.chain.from_iterable(each.items() for each in pieces):
        terms[year].append(value)
    return {y: t[0] if len(t) == 1 else float(f"{math.fsum(t):.15g}") for y, t in terms.items()}


def over_seasons(part: Column, *, tell: bool = False) -> Yearly:
    """Add up one fleet's rows by year. With ``tell``, say where a season is lacking."""
    sheet, years, values = part.sheet, part.years, part.values
    filled = part.only(is_known := ~np.isnan(values))
    if np.unique(years).size < years.size:
        column, shares = sheet.timing() or ("", None)
        if shares is None or np.isnan(shares[filled.rows]).any():
            sheet.check_once(part.rows)
        elif "date" not in names.words(column):
            sheet.check_once(filled.rows, shares[filled.rows])
        if tell and shares is not None:
            _check_seasons(filled, column, shares[filled.rows])
    elif sheet.is_fractional:
        for at in np.flatnonzero((sheet.timing() or ("", 0 * sheet.years))[1][filled.rows]):
            raise sheet.table.error(
                filled.rows[at],
                sheet.year,
                f"{sheet.text(sheet.year)[filled.rows[at]]!r} is not a whole number, but its "
                f"{part.name!r} is a whole year's. Give catches in calendar years, and the "
                "index's times in a `timing` column or a file of their own.",
            )
    pairs = zip(years[is_known].tolist(), values[is_known].tolist(), strict=True)
    return added([dict([pair]) for pair in pairs])


def _check_seasons(part: Column, column: str, shares: Array) -> None:
    """Refuse a last year that is not over, and name any other that lacks a season."""
    seasons = defaultdict(set)
    for year, share in zip(part.years.tolist(), shares.tolist(), strict=True):
        seasons[year].add(share)
    *earlier, last = sorted(seasons) or [0]
    if earlier and max(seasons[last]) < min(max(seasons[y]) for y in earlier[-3:]) - _MONTH:
        raise part.error(
            np.lexsort((shares, part.years))[-1],
            f"the catch of {last} ends earlier in the year than that of the years before, so it "
            f"may be only a part. Remove {last}, or write 0 for the rest of it.",
        )
    most = max(map(len, seasons.values()), default=0)
    short = [year for year in sorted(seasons) if len(seasons[year]) < most]
    if short and "date" not in names.words(column):
        warn(
            "missing_values",
            f"{part.table.source}: {part.name!r} lacks some values of {column!r} in "
            f"{years_in_words(short)}. They count as no catch.",
        )


def _adds_up(total: Yearly, parts: Sequence[Yearly]) -> bool:
    """Say whether parts make a total. It may be larger in a year when one of them is blank."""
    sums = added(parts)
    values = np.array([value for each in (total, *parts) for value in each.values()])
    unit = next(
        (u for u in 0.1 ** np.arange(7) if np.allclose(values / u, (values / u).round())), 0
    )
    shared, equal = total.keys() & sums.keys(), 0
    for year in shared:
        gap = total[year] - sums[year]
        if abs(gap) <= _TOLERANCE * total[year] + unit * (len(parts) + 1) / 2:
            equal += 1
        elif gap < 0 or all(year in each for each in parts):
            return False
    return bool(shared) and equal >= min(3, len(shared))


def _exceeds(other: Yearly, total: Yearly) -> bool:
    """Say whether another catch is the larger, over the years that both have."""
    return sum(other[y] - total[y] * (1 + _TOLERANCE) for y in other.keys() & total.keys()) > 0


def _parts_of(total: Yearly, others: Mapping[int, Yearly]) -> tuple[int, ...]:
    """Return those of the others that add up to a total, as many as can; or none."""
    if any(_exceeds(each, total) for each in others.values()):
        return ()
    sizes = range(len(others), 0, -1)[: None if len(others) <= _MOST_TRIED else 1]
    subsets = (each for size in sizes for each in itertools.combinations(others, size))
    return next((each for each in subsets if _adds_up(total, [others[k] for k in each])), ())


def _is_margin(part: str) -> bool:
    """Say whether one of a part's labels is that of a sum, as "Total" and "Catch" are."""
    return any(
        names.is_total(each) or (names.is_usual_catch(each) and names.is_whole_catch(each))
        for each in part.split(", ")
    )


def by_fleet(column: Column, *, tell: bool = False) -> dict[str, Yearly]:
    """Return each fleet's or area's catch. Where rows give their total too, return only that."""
    found = {part: over_seasons(each, tell=tell) for part, each in column.parts().items()}
    found = {part: each for part, each in found.items() if each}
    totals = {part: each for part, each in found.items() if _is_margin(part)}
    others = [each for part, each in found.items() if part not in totals]
    if totals and others:
        if not _parts_of(added(list(totals.values())), dict(enumerate(others))):
            raise InputError(
                f"{column.table.source}: {listing(totals)} seems to be a total of {column.name!r}, "
                "but the other rows do not add up to it. Keep either it or them."
            )
        return {" and ".join(totals): added(others) | added(list(totals.values()))}
    if len(others) > 1 and len(others[0]) > 2 and all(each == others[0] for each in others):
        raise InputError(
            f"{column.table.source}: {column.name!r} is the same for {listing(found)} in every "
            "year, so it may be the year's total, repeated. Give it in one row a year."
        )
    return found


def _summed(columns: list[Column]) -> Yearly:
    """Add up the chosen columns, and name whatever is blank in some years."""
    pieces: dict[str, Yearly] = {}
    for column in columns:
        for at in np.flatnonzero((values := column.values) < 0):
            raise column.error(
                at,
                f"the catch in {column.years[at]} is negative ({values[at]:g}). Give zero or more.",
            )
        if not (fleets := by_fleet(column, tell=True)):
            raise InputError(
                f"{column.table.source}: column {column.name!r} is empty. Give the catch of each "
                "year."
            )
        for part, each in fleets.items():
            title = ", ".join(filter(None, (column.name * (len(columns) > 1), part)))
            pieces[title + "'" * (title in pieces)] = each
    total = added(list(pieces.values()))
    for title, each in pieces.items():
        if len(pieces) > 1 and _is_margin(title):
            rest = [other for other in pieces.values() if other is not each]
            if _adds_up(each, rest):
                raise InputError(f"{title!r} is the total of the other catches. Name it alone.")
        if blank := sorted(total.keys() - each.keys()):
            warn(
                "missing_values",
                f"The catch of {title!r} is blank in {years_in_words(blank)}, where it counts as "
                "zero.",
            )
    return total


def _readable(columns: Sequence[Column]) -> dict[int, Yearly]:
    """Return the columns by their places, without any that is not all numbers."""
    found = {}
    for at, column in enumerate(columns):
        try:
            column.sheet.numbers(column.heading)
        except InputError:
            continue
        found[at] = added(list(by_fleet(column).values()))
    return found


def _total_among(columns: Sequence[Column], may_be_total: Sequence[Column]) -> Catch | None:
    """Return a column that others add up to, with any year that only they have."""
    yearly = _readable(columns)
    for at in (at for at in yearly if columns[at] in may_be_total):
        others = {k: each for k, each in yearly.items() if k != at}
        if not (found := _parts_of(yearly[at], others)):
            continue
        total, parts = columns[at], [columns[k] for k in found]
        sums = added([yearly[k] for k in found])
        lacking = sorted(sums.keys() - yearly[at].keys())
        filled = lacking and f" It is blank in {years_in_words(lacking)}, where their sum is taken."
        warn(
            "columns",
            f"{total.table.source}: {total.name!r} is taken for the catch, since it is the total "
            f"of {names_of(parts)}.{filled or ''}",
        )
        return Catch(sums | _summed([total]), [total], parts)
    return None


def _is_void(column: Column) -> bool:
    with suppress(InputError):
        return not np.nan_to_num(column.values).any()
    return not column.is_numeric


def _among(candidates: list[Column]) -> Catch | None:
    """Choose among columns that each have a name for a catch."""
    main = [each for each in candidates if not names.is_scrap(each.name)]
    main.sort(key=lambda each: not names.is_whole_catch(each.name))
    if not main:
        return None
    if len(candidates) == 1:
        if not names.is_usual_catch(main[0].name):
            warn(
                "columns",
                f"{main[0].table.source}: {main[0].name!r} is taken for the whole catch. To "
                f"choose, use {REMEDY}.",
            )
        return Catch(_summed(main), main)
    if found := _total_among(candidates, main):
        return found
    usual = [each for each in main if names.is_usual_catch(each.name)]
    if len(usual) == 1 and names.is_whole_catch(usual[0].name):
        # The plain name stands, unless another column shows that it is not everything.
        whole, yearly = _summed(usual), _readable(candidates)
        if not any(_exceeds(each, whole) for each in yearly.values()):
            return Catch(whole, usual)
    raise ambiguous(
        candidates,
        "the catch, or a part of it, and none is the total of the others",
        f"Choose with {REMEDY}. {_ADDING}",
    )


def find_catch(free: Sequence[Column], given: str | Sequence[str] | None) -> Catch | None:
    """Return the catch that the user named, or else the one that the names show, if any."""
    if isinstance(given, str):
        given = [given] if matching(free, given) else given.split(",")
    if given:
        chosen = [named(free, name.strip()) for name in given]
        cells = [(id(c.table), c.heading, row) for c in chosen for row in c.rows.tolist()]
        if len(set(cells)) < len(cells):
            raise InputError(f"The catches {names_of(chosen)} repeat a column. Use each once.")
        return Catch(_summed(chosen), chosen)
    candidates = [each for each in free if names.is_catch(each.name)]
    usual = [each for each in candidates if names.is_usual_catch(each.name)]
    candidates = [each for each in candidates if not _is_void(each)] or usual[:1]
    totals = [each for each in free if names.is_total(each.name) and each.is_numeric]
    if candidates:
        is_claimed = any(names.is_whole_catch(c.name) and c in usual for c in candidates)
        beside = [t for t in totals if any(t.table is c.table for c in candidates)]
        return _among(candidates + ([] if is_claimed else beside))
    for total in totals:
        beside = [c for c in free if c.table is total.table and c.is_numeric and c is not total]
        # JABBA's catch files are a year and a total. Beside other columns, it must prove itself.
        if not beside:
            return Catch(_summed([total]), [total])
        fleets = [c for c in beside if names.may_be_index(c.name) and not names.is_index(c.name)]
        if len(fleets) > 1 and (found := _total_among([total, *fleets], [total])):
            return found
    return None


def how_to_name(free: Sequence[Column]) -> str:
    """Word the remedy for tables in which no catch was found."""
    series = [each for each in free if each.name != each.heading]
    known = f" The series are {names_of(series[:50])}." if series else ""
    return f'Name it "catch", or give its name with {REMEDY}. {_ADDING}{known}'
