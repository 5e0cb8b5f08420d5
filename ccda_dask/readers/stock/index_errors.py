"""An index's stated errors, of whatever kind, as standard errors of its logarithm."""

import re
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing, warn, years_in_words
from ccda_dask.readers.stock import names
from ccda_dask.readers.stock.columns import Column, matching, named
from ccda_dask.readers.stock.indices import MISSING_CODES, Index
from ccda_dask.readers.stock.intervals import level_of, numbers_in
from ccda_dask.readers.stock.keys import DataSpec

KINDS = {
    "log": "of the logarithm",
    "cv": "a CV",
    "percent": "a CV in percent",
    "natural": "in the index's units",
    "bounds": "the bounds of an interval",
}
_LARGEST, _LARGE = 3.0, 1.0
_USUAL_INTERVAL = 0.95
_UNUSABLE = [
    ({"var"}, "a variance. Give its square root"),
    ({"variance"}, "a variance. Give its square root"),
    ({"log", "10"}, "in logarithms to base 10. Multiply it by 2.303"),
    ({"ci"}, "the width of an interval. Give both bounds"),
    ({"stdevfac"}, "spict's factor on an estimated error. Give standard errors or CVs"),
]
_FILLERS = {"ci", "cl", "bound", "limit", "log", "pct", "percent", "natural", "of"}


def _key(kind: str) -> str:
    return f'index_error = "{kind}" under [data], or use --index-error {kind}'


def _subject(name: str) -> frozenset[str]:
    """Return the words that say what an error is the error of, without a bound's level."""
    if names.is_bound(name):
        name = re.sub(r"(?<![a-z])[lu]?\d[\d.,]*|\d[\d.,]+", " ", name, flags=re.I)
    return frozenset(word for word in names.words(name) - _FILLERS if not names.is_error(word))


def _other_bound(column: Column, columns: Sequence[Column]) -> list[Column]:
    side, subject = names.side(column.name), _subject(column.name)
    others = [c for c in columns if c.table is column.table and names.side(c.name) == -side]
    if len(alike := [other for other in others if _subject(other.name) == subject]) > 1:
        return [c for c in alike if numbers_in(c.name) == numbers_in(column.name)]
    return alike or [c for c in others if _subject(c.name) ^ subject <= {"5"}]


def with_other_bound(column: Column, columns: Sequence[Column]) -> list[Column]:
    """Return a column of errors; or, if it is one end of an interval, both ends."""
    if not names.is_bound(column.name):
        return [column]
    if len(other := _other_bound(column, columns)) != 1:
        raise column.table.missing(
            f"one other bound for {column.name!r}", "Name both alike, as in cpue_lower, cpue_upper."
        )
    return [column, *other]


def own_errors(index: Index, free: Sequence[Column]) -> list[Column]:
    """Return the errors that stand beside an index, if their names leave no doubt."""
    if index.rows is None:
        return []
    subjects = [_subject(index.column.name), _subject(index.column.heading)]
    # Beside a catch, a plain `cv` may be the catch's.
    has_catch = any(map(names.is_catch, index.column.table.names))
    is_alone = index.column.table.is_long or (index.column.sheet.is_long and not has_catch)
    subjects += [frozenset()] * is_alone
    errors = [
        column
        for column in free
        if column.table is index.column.table and names.is_error(column.name) and column.is_numeric
        if _subject(column.name) in subjects and not names.is_variance(column.name)
        if "stdevfac" not in names.words(column.name)
    ]
    is_interval = len(errors) == 2 and all(names.is_bound(column.name) for column in errors)
    is_single = len(errors) == 1 and not names.is_bound(errors[0].name)
    if not (is_interval or is_single):
        return []
    try:
        is_stated = all(np.isfinite(_beside(column, index)).any() for column in errors)
    except InputError as error:
        warn("columns", f"The errors of {index.name!r} are not used. {error}")
        return []
    return errors if is_stated else []


def given_errors(
    given: Sequence[str], indices: Sequence[Index], columns: Sequence[Column], kind: str | None
) -> list[list[Column]]:
    """Return the columns that the user named, for each index."""
    chosen = [named(columns, name) for name in given]
    sources = list(dict.fromkeys((i.column.table, i.column.heading) for i in indices))
    is_paired = kind == "bounds" or all(names.is_bound(column.name) for column in chosen)
    if is_paired and len(chosen) in (2 * len(indices), 2 * len(sources)):
        groups = [chosen[at : at + 2] for at in range(0, len(chosen), 2)]
    else:
        groups = [with_other_bound(column, columns) for column in chosen]
    if len(groups) == len(indices):
        return groups
    if len(groups) == len(sources):  # One column of a long table serves all its series.
        return [groups[sources.index((i.column.table, i.column.heading))] for i in indices]
    raise InputError(
        f"index_se must name one column, or two bounds, for each of "
        f"{listing(index.name for index in indices)}."
    )


def errors_in_file(
    columns: Sequence[Column], indices: Sequence[Index], years: Array
) -> list[list[Column]]:
    """Match a file of errors to the indices: by name, or by order if they agree in ``years``."""
    wanted = [index.name for index in indices]
    by_subject = [[c for c in columns if _subject(c.name) == _subject(name)] for name in wanted]
    if not all(matching(columns, n) for n in wanted) and {*map(len, by_subject)} == {1}:
        return by_subject
    is_alike = len(columns) == len(indices) and not all(matching(columns, n) for n in wanted)
    if is_alike and all(
        {*column.years[column.values >= 0]} & {*years} == {*index.years} & {*years}
        for column, index in zip(columns, indices, strict=True)
    ):
        warn(
            "columns",
            f"{columns[0].table.source} names its columns {listing(c.name for c in columns)}. "
            f"They were matched, in order, to {listing(wanted)}, whose years they share.",
        )
        return [[column] for column in columns]
    return [[named(columns, name)] for name in wanted]


def _rows_beside(column: Column, index: Index) -> Array:
    """Return the row of the error of each of an index's values, or -1."""
    if index.rows is not None and column.table is index.column.table and column.chosen is None:
        return index.rows
    if column.labels:
        own = [part for part in column.parts if f", {index.name}".endswith(f", {part}")]
        column = column.parts[own[0]] if len(own) == 1 else column
    column.sheet.check_once(column.rows)
    rows = dict(zip(column.years.tolist(), column.rows.tolist(), strict=True))
    return np.array([rows.get(year, -1) for year in index.years.tolist()], int)


def _beside(column: Column, index: Index) -> Array:
    values = np.append(column.sheet.numbers(column.heading), np.nan)[_rows_beside(column, index)]
    return np.where(np.isin(values, MISSING_CODES), np.nan, values)


def _complete(column: Column, index: Index, is_bound: bool) -> Array:
    """Return an error for each of an index's values, or NaN for them all."""
    values, rows = _beside(column, index), _rows_beside(column, index)
    if not is_bound and (values < 0).any():
        problem = "an error cannot be negative. Correct it."
        raise column.table.error(rows[values < 0][0], column.heading, problem)
    is_empty = np.isnan(values).all() and (column.sheet.is_long or not (column.values >= 0).any())
    if not is_empty and np.isnan(values).any():
        at = np.isnan(values).argmax()
        problem = f"there is no value for {index.years[at]}. Give one wherever the index has one."
        if rows[at] < 0:
            raise InputError(f"{column.table.source}, column {column.name!r}: {problem}")
        raise column.table.error(rows[at], column.heading, problem)
    return values


def _kind(column: Column, index: Index) -> str:
    """Return the kind that a name states. A plain `se` is that of the logarithm."""
    said = names.words(column.name)
    for words, what in _UNUSABLE:
        if words <= said - names.words(index.name):
            raise InputError(f"{column.table.source}: {column.name!r} seems to be {what}.")
    if said == names.words(index.name) or said & {"log", "ln", "logse", "logsd"}:
        return "log"
    if "%" in column.name or said & {"percent", "pct", "perc", "pse"}:
        return "percent"
    if said & {"cv", "rse"}:
        return "cv"
    own, its = (re.findall(r"[(\[](.+)[)\]]", name) for name in (column.name, index.column.name))
    return "natural" if said & {"natural", "absolute", "abs"} or own == its != [] else "log"


def _from_cv(cv: Array) -> Array:
    return np.sqrt(np.log1p(cv**2))


def _from_bounds(bounds: Sequence[Column], index: Index, level: float) -> Array:
    low, high = np.sort([_complete(bound, index, True) for bound in bounds], axis=0)
    if (is_outside := (index.values < low) | (index.values > high)).any():
        at = is_outside.argmax()
        raise bounds[0].table.error(
            _rows_beside(bounds[0], index)[at],
            bounds[0].heading,
            f"{index.name!r} is {index.values[at]:g}, outside its bounds of {low[at]:g} and "
            f"{high[at]:g}. Correct them.",
        )
    width = 2 * NormalDist().inv_cdf((1 + level) / 2)
    # An interval is symmetric either about the index or about its logarithm.
    middles = (low + high) / 2, np.sqrt(np.abs(low * high))
    plain, logged = (abs(middle / index.values - 1).sum() for middle in middles)
    if (low <= 0).any() or plain < logged:
        return _from_cv((high - low) / width / index.values)
    return np.log(high / low) / width


def _likelier(kind: str, stated: Array, index: Array) -> str | None:
    """Return another kind, if the values make the stated one unlikely."""
    relative, typical = stated / index, np.median(stated)
    may_be_natural = 0.005 < np.median(relative) < 1.5
    # An error in the index's units rises and falls with the index.
    can_tell = kind in ("log", "cv") and may_be_natural and (stated > 0).all() and stated.size > 2
    steadier = 0.8 if stated.size > 7 else 0.2
    if can_tell and np.log(relative).std() < steadier * np.log(stated).std() - 1e-9:
        return "natural"
    if kind in ("log", "cv") and typical > _LARGE:
        return "natural" if kind == "log" and np.median(relative) < _LARGE else "percent"
    if kind == "percent" and 0 < typical < _LARGE:
        return "cv"
    if kind == "natural" and typical > 0 and not may_be_natural:
        return "log" if typical < _LARGE else "percent"
    return None


def log_errors(
    columns: Sequence[Column], index: Index, last: int, spec: DataSpec
) -> tuple[Array, str]:
    """Return the log-scale error of each of an index's values, and what it was stated as.

    A value after the ``last`` catch may not have one yet, and then gets the median. So does any
    other, if the user did not ask for these errors.
    """
    if index.rows is None and index.column.varying and columns[0].table is index.column.table:
        raise InputError(
            f"{index.name!r} is a sum of rows, whose errors do not give its own. Give those in a "
            "file with a row for each year, or leave them out."
        )
    is_blank = np.isnan([_beside(column, index) for column in columns]).any(axis=0)
    is_blank &= (index.years > last) | (spec.index_se is None)
    converted, kind = _converted(columns, index.only(~is_blank), spec)
    errors = np.full(is_blank.size, np.median(converted) if converted.size else np.nan)
    errors[~is_blank] = converted
    if is_blank.any() and np.isfinite(errors).all():
        columns[0].table.warn(
            "missing_values",
            f"{index.name!r} has no error under {columns[0].name!r} in "
            f"{years_in_words(sorted(index.years[is_blank]))}, and is given the median of its "
            f"others, {np.median(converted):.2g}.",
        )
    return errors, kind


def _converted(columns: Sequence[Column], index: Index, spec: DataSpec) -> tuple[Array, str]:
    column = columns[0]
    if len(columns) == 2:
        level = spec.interval or level_of(columns)
        if level is None and spec.index_se is None:
            problem = f"the bounds of {index.name!r} state no level, and are taken for a 95%"
            column.table.warn("units", f"{problem} interval. To choose, use --interval.")
        level = level or _USUAL_INTERVAL
        return _from_bounds(columns, index, level), f"the bounds of a {100 * level:.4g}% interval"
    if (kind := spec.index_error or _kind(column, index)) == "bounds":
        raise InputError(f"Bounds come in pairs. Name the other one beside {column.name!r}.")
    stated = _complete(column, index, False)
    scale = {"percent": 100.0, "natural": index.values}.get(kind, 1.0)
    errors = stated if kind == "log" else _from_cv(stated / scale)
    if np.isnan(stated).all():
        return errors, KINDS[kind]
    other = _likelier(kind, stated, index.values)
    doubt = f"{column.table.source}, column {column.name!r}: "
    remedy = f"It is probably {KINDS[other or 'natural']}. If so, set {_key(other or 'natural')}."
    if errors.max() > _LARGEST or np.median(stated / scale) > _LARGEST:
        what = "a standard error of the log index" if kind == "log" else f"an error {_as(kind)}"
        raise InputError(f"{doubt}{stated.max():g} is too large for {what}. {remedy}")
    if other:
        warn("units", f"{doubt}it is taken for an error {_as(kind)}, which is unlikely. {remedy}")
    return errors, KINDS[kind]


def _as(kind: str) -> str:
    return f"that is {KINDS[kind]}" if kind in ("cv", "percent") else KINDS[kind]
