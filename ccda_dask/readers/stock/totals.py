"""Adding a long table's fleets, areas and seasons up by year, without counting any twice."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing, warn, years_in_words
from ccda_dask.readers.stock import names
from ccda_dask.readers.stock.columns import Column
from ccda_dask.readers.stock.remedies import choices, flag
from ccda_dask.readers.stock.values import unit_of
from ccda_dask.readers.tables.numerals import is_missing
from ccda_dask.readers.tables.table import bare

Yearly = dict[int, float]
# A fleet's catches, under its value of each label.
Fleets = dict[tuple[str, ...], Yearly]

# A total may be revised apart from its parts by this share, with a warning.
TOLERANCE = 0.005
# Rounding that is coarser than this share of a total is no evidence of a sum.
_COARSEST = 0.02
_MONTH = 1 / 12 - 1e-6


def _sums(pairs: Iterable[tuple[int, float]]) -> Yearly:
    terms = defaultdict(list)
    for year, value in pairs:
        terms[year].append(value)
    return {y: t[0] if len(t) == 1 else float(f"{math.fsum(t):.15g}") for y, t in terms.items()}


def added(pieces: Iterable[Yearly]) -> Yearly:
    """Add by year, dropping the error of binary fractions, so that 0.1 and 0.2 make 0.3."""
    return _sums(itertools.chain.from_iterable(piece.items() for piece in pieces))


def gaps_of(total: Yearly, parts: Sequence[Yearly], slips: float = 0) -> list[int] | None:
    """Return the years in which parts miss their total by more than rounding.

    Return None if they do not make it. It may be larger in a year when one of them is blank, and
    simply wrong in the share of the years that ``slips`` allows.
    """
    sums, units = (
        added(parts),
        (unit_of(np.array([*yearly.values()])) for yearly in (total, *parts)),
    )
    rounding = sum(units) / 2 if len(parts) > 1 else 0
    shared, equal = sorted(total.keys() & sums.keys()), 0
    near, coarse, wrong = list[int](), list[int](), list[int]()
    for year in shared:
        gap = total[year] - sums[year]
        if abs(gap) <= min(rounding, _COARSEST * total[year]) + 1e-9 * total[year]:
            equal += 1
        elif abs(gap) <= TOLERANCE * total[year]:
            near.append(year)
        elif gap < 0 or all(year in part for part in parts):
            (coarse if abs(gap) < rounding else wrong).append(year)
    is_sum = equal + len(near) >= max(min(3, len(shared)), len(coarse), 1)
    return sorted(near + coarse + wrong) if is_sum and len(wrong) <= slips * len(shared) else None


def adds_up(total: Yearly, parts: Sequence[Yearly]) -> bool:
    """Say whether parts make a total."""
    return gaps_of(total, parts) is not None


def seasons_of(part: Column) -> tuple[str, Array] | None:
    """Return the column that tells one fleet's rows of a year apart, and their times.

    A row for the whole year has NaN.
    """
    if np.unique(part.years).size == part.rows.size:
        return None
    column, shares = part.sheet.timing() or ("", None)
    if shares is None:
        part.sheet.check_once(part.rows)
        return None
    filled = part.rows[~np.isnan(part.values)]
    part.sheet.check_once(filled[np.isnan(shares[filled])])
    filled = filled[~np.isnan(shares[filled])]
    if "date" not in names.words(column):
        part.sheet.check_once(filled, shares[filled])
    else:
        # Two landings may share a day, and even a weight, but most do not.
        marks = shares[filled] + 1j * part.sheet.numbers(part.heading)[filled]
        if 2 * len({*zip(part.sheet.years[filled], marks, strict=True)}) <= filled.size:
            part.sheet.check_once(filled, marks)
    return column, shares


def _by_year(column: Column) -> Yearly:
    return _sums(zip(column.years.tolist(), column.values.tolist(), strict=True))


def over_seasons(part: Column) -> Yearly:
    """Add up one fleet's rows by year. A row for the whole year stands in place of its seasons."""
    sheet, filled, seasons = part.sheet, part.only(~np.isnan(part.values)), seasons_of(part)
    if seasons is None and sheet.is_fractional:
        is_partial = np.zeros(len(sheet.table.rows), bool)
        is_partial[filled.rows] = sheet.moments[filled.rows] % 1 > 0
        problem = (
            f"is not a whole number, but its {part.name!r} is a whole year's. Give catches in "
            "calendar years, and the index's times in a `timing` column or a file of their own."
        )
        sheet.table.refuse(is_partial, sheet.year, problem, quoted=True)
    if seasons is None or not (is_whole := np.isnan(shares := seasons[1][filled.rows])).any():
        return _by_year(filled)
    pieces = (filled.only(shares == share) for share in np.unique(shares[~is_whole]))
    parts = {f"{seasons[0]} {piece.cell(seasons[0])}": _by_year(piece) for piece in pieces}
    whole = filled.only(is_whole)
    return _merged(part, whole.cell(seasons[0]) or f"no {seasons[0]}", _by_year(whole), parts)


def _months_by_year(part: Column, shares: Array) -> dict[int, set[float]]:
    months, filled = defaultdict(set), part.only(~np.isnan(part.values + shares[part.rows]))
    for year, share in zip(filled.years.tolist(), shares[filled.rows].tolist(), strict=True):
        months[year].add(np.floor(12 * share + 0.1) / 12)
    return months


def _early_end(column: Column, at: int, year: int, cause: str) -> InputError:
    remedy = choices((f"{year} is not over", flag("last-year", [year - 1])))
    return column.error(
        at, f"the catch of {year} {cause}. If it is whole, write 0 for the rest of it. {remedy}"
    )


def _check_durations(part: Column, title: str) -> bool:
    """Check that the catches fill their years, if the table says how long each took."""
    if (lengths := part.sheet.durations) is None:
        return False
    filled = part.only(~np.isnan(part.values + lengths[part.rows]))
    covered = _sums(zip(filled.years.tolist(), lengths[filled.rows].tolist(), strict=True))
    *earlier, last = sorted(covered) or [0]
    if not earlier or abs(np.median([covered[year] for year in earlier]) - 1) > _MONTH / 2:
        return False
    is_over = filled.sheet.moments[filled.rows] % 1 + lengths[filled.rows] > 1 + _MONTH / 2
    filled.refuse(is_over, "this catch runs into the next year. Give each year's apart.")
    if covered[last] < 1 - _MONTH / 2:
        cause = f"covers only {covered[last]:.2g} of the year"
        raise _early_end(filled, int(filled.years.argmax()), last, cause)
    if short := [year for year in earlier if covered[year] < 1 - _MONTH / 2]:
        part.table.warn(
            "missing_values",
            f"{title!r} covers only a part of {years_in_words(short)}. The rest counts as zero.",
        )
    return True


def _annual_years(months: dict[int, set[float]]) -> list[int]:
    """Return the first years, if they have one value each and later ones have more."""
    first = list(itertools.takewhile(lambda year: len(months[year]) == 1, sorted(months)))
    return first * (len(first) < len(months))


def check_seasons(column: Column) -> None:
    """Refuse a last year that is not over, and name any other in which a fleet lacks a season."""
    timed = None
    for name, part in column.parts.items():
        title = name or column.name
        is_known = _check_durations(part, title)
        if (seasons := seasons_of(part)) is None:
            continue
        months = _months_by_year(part, seasons[1])
        most = max(map(len, months.values()), default=0)
        _check_repeats(part, title, seasons[0], most)
        if is_known:
            continue
        timed, annual = seasons, _annual_years(months)
        if annual:
            column.table.warn(
                "years",
                f"{title!r} has one value a year in {years_in_words(annual)}, which is taken for "
                "the whole year's.",
            )
        whole = {*annual, *part.years[np.isnan(seasons[1][part.rows]) & ~np.isnan(part.values)]}
        if short := [year for year in sorted(months.keys() - whole) if len(months[year]) < most]:
            column.table.warn(
                "missing_values",
                f"{title!r} has fewer values of {seasons[0]!r} in {years_in_words(short)} than in "
                "other years. What is lacking counts as zero.",
            )
    months = _months_by_year(column, timed[1]) if timed else {}
    *earlier, last = sorted(months.keys() - _annual_years(months)) or [0]
    if not (timed and earlier) or last < column.years[~np.isnan(column.values)].max():
        return
    if max(months[last]) < min(max(months[year]) for year in earlier[-3:]) - _MONTH:
        at = np.lexsort((np.nan_to_num(timed[1][column.rows]), column.years))[-1]
        cause = "ends earlier in the year than that of the years before, so it may be only a part"
        raise _early_end(column, at, last, cause)


def is_constant_by_year(column: Column, values: Array) -> bool:
    """Say whether a column's rows of each year agree in ``values``, which cover its table."""
    pairs = set(zip(column.years.tolist(), values[column.rows].tolist(), strict=True))
    return len(pairs) == np.unique(column.years).size


def is_repeated(column: Column) -> bool:
    """Say whether several rows of a year all have one value, as a spreadsheet's join leaves it."""
    has_several = 2 < np.unique(column.years).size < column.rows.size
    return has_several and is_constant_by_year(column, column.sheet.numbers(column.heading))


def _check_repeats(part: Column, title: str, season: str, most: int) -> None:
    """Look for a year's catch that is written beside each of its surveys."""
    if is_repeated(part.only(~np.isnan(part.values))) and any(
        map(names.is_index, part.table.names)
    ):
        problem = (
            f"{part.table.source}: {title!r} is the same for each {season!r} of a year, so it may "
            "be the year's total, repeated."
        )
        if most < 4:
            raise InputError(f"{problem} Give it in one row a year.")
        warn("columns", f"{problem} It was added up. If that is wrong, give it in one row a year.")


def _is_margin(cell: str, others: Iterable[str]) -> bool:
    """Say whether a label is that of a total, or of an area such as 27.4 that holds 27.4.a."""
    return names.is_margin(cell) or any(other.startswith(f"{cell}.") for other in others)


def _without_details(column: Column, fleets: Fleets, axis: int) -> Fleets:
    """Where one label has both a total and its parts, keep the total."""
    groups: dict[tuple[str, ...], dict[str, tuple[str, ...]]] = defaultdict(dict)
    for key in fleets:
        groups[(*key[:axis], *key[axis + 1 :])][key[axis]] = key
    kept = dict(fleets)
    for keys in groups.values():
        nested = [cell for cell in keys if "." in cell]
        for cell in sorted((c for c in keys if _is_margin(c, nested)), key=len, reverse=True):
            inner = [c for c in nested if c.startswith(f"{cell}.")]
            inner = inner or [c for c in keys if c != cell]
            if keys[cell] not in kept or not (inner := [c for c in inner if keys[c] in kept]):
                continue
            total, parts = kept[keys[cell]], [kept.pop(keys[c]) for c in inner]
            kept[keys[cell]] = _merged(column, cell, total, dict(zip(inner, parts, strict=True)))
    return kept


def _without_grand_total(column: Column, fleets: Fleets) -> Fleets:
    """Keep only the row that is a total under every label, if there is one."""
    grand = next((key for key in fleets if all(map(names.is_margin, key))), None)
    if grand is None or len(fleets) == 1:
        return fleets
    parts = {", ".join(key): yearly for key, yearly in fleets.items() if key != grand}
    return {grand: _merged(column, ", ".join(grand), fleets[grand], parts)}


def _merged(column: Column, name: str, total: Yearly, parts: dict[str, Yearly]) -> Yearly:
    """Return a total, with the sum of its parts in any year that it lacks."""
    sums = added(parts.values())
    gaps = gaps_of(total, list(parts.values())) if total.keys() & sums.keys() else []
    if gaps is None:
        raise InputError(
            f"{column.table.source}: {name!r} seems to be a total of {column.name!r}, but "
            f"{listing(list(parts)[:8])} do not add up to it. Keep either it or them."
        )
    if gaps:
        column.table.warn(
            "columns",
            f"{name!r} is taken for the total of {column.name!r}, though the other rows do not "
            f"quite add up to it in {years_in_words(gaps)}.",
        )
    return sums | total


def _check_kinds(column: Column, fleets: Fleets) -> None:
    """Refuse rows that may be no parts of one catch."""
    source, (first, *others) = column.table.source, fleets.values()
    summed = column.sheet.summed
    for axis, label in enumerate(column.varying):
        cells = list(dict.fromkeys(key[axis] for key in fleets))
        adds = names.is_fleet(label) or label in summed or names.are_shares(cells)
        if len(cells) > 1 and not adds:
            remedy = choices(("they all do", flag("sum-over", [*summed, label])))
            raise InputError(
                f"{source}: {column.name!r} has rows of {listing(cells[:8])} under {label!r}, "
                f"which may not add up. Name those that do as the `catch`. {remedy}"
            )
    shared = [first.keys() & other.keys() for other in others]
    pairs = zip(others, shared, strict=True)
    is_asked = all(label in summed for label in column.varying)
    if (
        others
        and not is_asked
        and all(len(s) > 2 and all(first[y] == o[y] > 0 for y in s) for o, s in pairs)
    ):
        raise InputError(
            f"{source}: {column.name!r} is the same for {listing(map(', '.join, fleets))} in every "
            "year, so it may be the year's total, repeated. Give it in one row a year."
        )
    largest = max(fleets, key=lambda key: sum(fleets[key].values()))
    rest = [yearly for key, yearly in fleets.items() if key != largest]
    if len(rest) > 1 and len(first) > 2 and adds_up(fleets[largest], rest):
        problem = f"{source}: {', '.join(largest)!r} is as large as the other rows together"
        # With fixed shares, as in an allocation, one fleet may well have half.
        shares = [rest[0][y] / v for y, v in fleets[largest].items() if v and y in rest[0]]
        if any(map(is_missing, largest)) or np.ptp(shares or [0]) > 0.02:
            raise InputError(f"{problem}, so it seems to be their total. Call it that, or drop it.")
        warn("columns", f"{problem}. It was added to them. If it is their total, call it that.")


def by_fleet(column: Column) -> dict[str, Yearly]:
    """Return each fleet's or area's catch. Where rows give their total too, return only that."""
    filled = column.only(~np.isnan(column.values))
    for name in (name for name in column.table.names if bare(name) == "units"):
        if len(units := {column.sheet.text(name)[row] for row in filled.rows} - {""}) > 1:
            raise InputError(
                f"{column.table.source}: {column.name!r} is in {listing(sorted(units))}. Give all "
                "the catches in one unit."
            )
    keys = {n: tuple(map(part.cell, column.varying)) for n, part in column.parts.items()}
    fleets = {keys[n]: yearly for n, part in column.parts.items() if (yearly := over_seasons(part))}
    if len(fleets) > 1 and not column.table.is_long:  # ASPIC's series always add up.
        for axis in range(len(column.varying)):
            fleets = _without_details(column, fleets, axis)
        fleets = _without_grand_total(column, fleets)
        _check_kinds(column, fleets)
    return {name: fleets[key] for name, key in keys.items() if key in fleets}
