"""Deciding which columns are the catch."""

import itertools
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ccda_dask.core.errors import InputError, listing, warn
from ccda_dask.readers.stock import names
from ccda_dask.readers.stock.columns import Column, ambiguous, matching, named, names_of
from ccda_dask.readers.stock.totals import (
    TOLERANCE,
    Yearly,
    added,
    adds_up,
    by_fleet,
    check_seasons,
    years_in_words,
)

REMEDY = 'catch = "..." under [data], or with --catch'
_ADDING = "List several to add them up, as in --catch trawl,longline."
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


def _parts_of(total: Yearly, others: Mapping[int, Yearly]) -> tuple[int, ...]:
    """Return those of the others that add up to a total, as many as can; or none."""
    if any(_exceeds(other, total) for other in others.values()):
        return ()
    sizes = range(len(others), 0, -1)[: None if len(others) <= _MOST_TRIED else 1]
    subsets = (subset for size in sizes for subset in itertools.combinations(others, size))
    return next((subset for subset in subsets if adds_up(total, [others[k] for k in subset])), ())


def _summed(columns: list[Column]) -> Yearly:
    """Add up the chosen columns, and name whatever is blank in some years."""
    pieces: dict[str, Yearly] = {}
    units = {match[1].lower() for column in columns if (match := _UNIT.search(column.name))}
    if len({"t" if unit in ("mt", "tonnes") else unit for unit in units}) > 1:
        raise InputError(f"{names_of(columns)} are in {listing(sorted(units))}. Use one unit.")
    for column in columns:
        if (is_negative := column.values < 0).any():
            year, value = column.years[is_negative][0], column.values[is_negative][0]
            problem = f"the catch in {year} is negative ({value:g}). Give zero or more."
            column.refuse(is_negative, problem)
        if not (fleets := by_fleet(column)):
            raise InputError(
                f"{column.table.source}: column {column.name!r} is empty. Give the catch of each "
                "year."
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


def _readable(columns: Sequence[Column]) -> dict[int, Yearly]:
    """Return the columns by their places, without any that is not all numbers."""
    yearly = {}
    for at, column in enumerate(columns):
        try:
            column.sheet.numbers(column.heading)
        except InputError:
            continue
        yearly[at] = added(by_fleet(column).values())
    return yearly


def _total_among(columns: Sequence[Column], may_be_total: Sequence[Column]) -> Catch | None:
    """Return a column that others add up to, with any year that only they have."""
    yearly = _readable(columns)
    for at in (at for at in yearly if columns[at] in may_be_total):
        others = {k: other for k, other in yearly.items() if k != at}
        if not (chosen := _parts_of(yearly[at], others)):
            continue
        total, parts = columns[at], [columns[k] for k in chosen]
        is_plain = names.is_usual_catch(total.name) or names.words(total.name) & {"total", "ices"}
        sums = added(yearly[k] for k in chosen)
        shared = yearly[at].keys() & sums.keys()
        if (len(parts) == 1 and not is_plain) or len(shared) < min(3, len(yearly[at])):
            continue  # Two fleets may have the same catch.
        left = [column for column in columns if column not in parts and names.is_scrap(column.name)]
        if left and not (names.is_whole_catch(total.name) or names.is_total(total.name)):
            continue  # These are all the landings, but not all the catch.
        lacking = sorted(sums.keys() - yearly[at].keys())
        filled = lacking and f" It is blank in {years_in_words(lacking)}, where their sum is taken."
        total.table.warn(
            "columns",
            f"{total.name!r} is taken for the catch, since it is the total "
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
        return Catch(_summed(main), main)
    if catch := _total_among(candidates, main):
        return catch
    usual = [column for column in main if names.is_usual_catch(column.name)]
    if len(usual) == 1 and names.is_whole_catch(usual[0].name):
        # The plain name stands, unless another column shows that it is not everything.
        whole = _summed(usual)
        yearly = _readable([column for column in candidates if not names.is_total(column.name)])
        if not any(_exceeds(other, whole) for other in yearly.values()):
            return Catch(whole, usual)
    for column in candidates:
        column.sheet.numbers(column.heading)  # A cell that is no number would be the real cause.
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
        cells = [(c.table, c.heading, row) for c in chosen for row in c.rows.tolist()]
        if len(set(cells)) < len(cells):
            raise InputError(f"The catches {names_of(chosen)} repeat a column. Use each once.")
        return Catch(_summed(chosen), chosen)
    candidates = [column for column in free if names.is_catch(column.name)]
    usual = [column for column in candidates if names.is_usual_catch(column.name)]
    candidates = [column for column in candidates if not _is_void(column)] or usual[:1]
    totals = [column for column in free if names.is_total(column.name) and column.is_numeric]
    if candidates:
        beside = [t for t in totals if any(t.table is c.table for c in candidates)]
        return _among(candidates + beside)
    for total in totals:
        beside = [c for c in free if c.table is total.table and c.is_numeric and c is not total]
        # JABBA's catch files are a year and a total. Beside other columns, it must prove itself.
        if not beside:
            return Catch(_summed([total]), [total])
        fleets = [c for c in beside if names.may_be_index(c.name) and not names.is_index(c.name)]
        if len(fleets) > 1 and (catch := _total_among([total, *fleets], [total])):
            return catch
    return None


def how_to_name(free: Sequence[Column]) -> str:
    """Word the remedy for tables in which no catch was found."""
    series = [column for column in free if column.whole is not None]
    known = f" The series are {names_of(series[:50])}." if series else ""
    return f'Name it "catch", or give its name with {REMEDY}. {_ADDING}{known}'
