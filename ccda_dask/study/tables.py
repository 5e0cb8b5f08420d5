"""Studies that need no study file: some types of model, or the default ensemble, on one table."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from ccda_dask.core.errors import InputError, suggestion
from ccda_dask.models.biomass.state_priors import FISHED, RESILIENCE, level_named
from ccda_dask.models.contract import Ensemble
from ccda_dask.readers.stock.arrays import Reading, reading_of
from ccda_dask.readers.stock.sources import Reader, reader
from ccda_dask.readers.tables import numerals
from ccda_dask.readers.tables.table import Table
from ccda_dask.study.default_ensemble import default_ensemble, former_models
from ccda_dask.study.loading import Study, build, checked_entry
from ccda_dask.study.spec import DataSpec, checked, labelled


class _Fact(NamedTuple):
    """What a user may know of a stock: its title, what it is called, and its levels."""

    title: str
    noun: str
    levels: Collection[str]


# Each is a key of a state-space model, a flag, and the usual name of a column.
_FACTS = {
    "resilience": _Fact("Resilience", "resilience", RESILIENCE),
    "fished": _Fact("The history of fishing", "history of fishing", FISHED),
}


def _level_in(table: Table, column: str, fact: _Fact) -> str | None:
    """Return the one level that a stock's rows give, if they give any."""
    level = None
    for row, cell in enumerate(table.text(column)):
        if numerals.is_missing(numerals.tidy(cell)) or cell.casefold() == "unknown":
            continue
        if (named := level_named(cell, fact.levels)) is None:
            problem = f"{cell!r} is no {fact.noun}. {suggestion(cell, fact.levels)}"
            raise table.error(row, column, problem)
        if level not in (None, named):
            problem = f"{cell!r} differs from {level!r} above. Give a stock one {fact.noun}."
            raise table.error(row, column, problem)
        level = named
    return level


def _rows_in(table: Table, where: Mapping[str, Any]) -> Table:
    """Keep the rows that have these values. Another of the stock's tables may have a column."""
    return table.where({name: value for name, value in where.items() if table.find(name)})


def _with_known(models: list[dict[str, Any]], known: Mapping[str, str]) -> list[dict[str, Any]]:
    return [
        {**model, **known} if model["type"].lower() == "state-space" else model for model in models
    ]


class StockTable:
    """A table of one stock or of many, which is read once.

    The arguments are `table_study`'s. ``known`` has its ``resilience`` and ``fished``.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        models: Sequence[str] | None,
        known: Mapping[str, str | None],
        keys: Mapping[str, Any],
    ) -> None:
        self._path = Path(path)
        self._types = [models] if isinstance(models, str) else models
        self._data = {
            k: v for k, v in {"files": [self._path.name], **keys}.items() if v is not None
        }
        self._read = reader(checked(DataSpec, self._data, str(path)), self._path.parent)
        self._table = self._read(self._path.name)
        self._given = {key: value for key, value in known.items() if value is not None}
        is_used = not self._types or "state-space" in map(str.lower, self._types)
        if self._given and not is_used:
            title = _FACTS[next(iter(self._given))].title
            raise InputError(f"{title} applies to state-space models. Leave it out, or add one.")
        self._columns = {key: self._column_of(key) for key in _FACTS if is_used}
        # The tables are read without those columns, so that they are not reported as unused.
        names = ["" if name in self._columns.values() else name for name in self._table.names]
        self._rest = replace(self._table, names=names)

    def _column_of(self, key: str) -> str | None:
        """Return the column that gives a fact, unless it was given outright or is not known."""
        fact, given = _FACTS[key], self._given.get(key)
        if given is None:
            column = self._table.find(key)
            if column is None or key == "resilience":
                return column
            # A column called "fished" may hold something else, such as the catch.
            has_levels = any(level_named(cell, fact.levels) for cell in self._table.text(column))
            return column if has_levels else None
        if level_named(given, fact.levels):
            return None
        if (column := self._table.find(given)) is None:
            raise InputError(
                f"{given!r} is neither a {fact.noun} nor a column of {self._path}. "
                + suggestion(given, [*fact.levels, *self._table.names])
            )
        return column

    def stocks(self, by: str) -> list[str]:
        """Return the values of a column, once each, in the order of the table."""
        tables = map(self._read, checked(DataSpec, self._data, str(self._path)).files)
        table = next((table for table in tables if table.find(by)), self._table)
        return _rows_in(table, self._data.get("where", {})).values(by)

    def _prepared(
        self, where: Mapping[str, str]
    ) -> tuple[dict[str, Any], Reader, dict[str, str], list[str]]:
        """Return the keys of [data] for some rows, their reader, what is known, and its lines."""
        where = self._data.get("where", {}) | dict(where)
        rows, known, lines = _rows_in(self._table, where), dict[str, str](), []
        for key, column in self._columns.items():
            fact = _FACTS[key]
            given = self._given.get(key)
            level = _level_in(rows, column, fact) if column else level_named(given, fact.levels)
            known |= {key: level} if level else {}
            origin = f", from {column!r}" if column and level else ""
            lines.append(f"{key.title()}: {level or 'not known'}{origin}")
        return (
            self._data | ({"where": where} if where else {}),
            lambda name: self._rest if name == self._path.name else self._read(name),
            known,
            lines,
        )

    def reading(self, where: Mapping[str, str]) -> Reading:
        """Return the data of `study` and how they were read, whether or not models suit them."""
        keys, read, _, lines = self._prepared(where)
        spec = checked(DataSpec, keys, str(self._path))
        gaps = {kind.lower() for kind in self._types or ()} <= {"state-space"}
        reading = reading_of(spec, self._path.parent, required=True, gaps=gaps, read=read)
        facts = [
            {"file": self._path.name, "column": column, "role": key}
            | {"reason": f"`{key}` names it" if key in self._given else "its name says so"}
            for key, column in self._columns.items()
            if column
        ]
        return reading._replace(summary=reading.summary + lines, roles=[*reading.roles, *facts])

    def study(self, where: Mapping[str, str]) -> Study:
        """Return the study of the rows that have these values."""
        keys, read, known, lines = self._prepared(where)
        chosen = {"models": [{"type": kind} for kind in self._types or ()]}
        document: dict[str, Any] = {"data": keys}
        document |= chosen if self._types else default_ensemble(known.get("fished"))
        document["models"] = _with_known(document["models"], known)
        # The store keeps the equivalent study file.
        text = tomli_w.dumps(document).encode(errors="backslashreplace").decode()
        source, folder = "--models" if self._types else str(self._path), self._path.parent
        study = build(document, folder, source, text, numbered=False, read=read)
        study.summary.extend(lines)
        if not self._types and "fished" not in self._given:
            known.pop("fished", None)
            entries = (
                checked_entry(model, source) for model in _with_known(former_models(), known)
            )
            study.models.former = Ensemble(model for e in entries for model in e.build(folder))
            study.models.former.assumptions = study.models.assumptions
        return study


def table_study(
    path: str | os.PathLike[str],
    models: Sequence[str] | None = None,
    *,
    resilience: str | None = None,
    fished: str | None = None,
    name: str | None = None,
    units: str | None = None,
    **keys: Any,
) -> Study:
    """Make the study of the default ensemble, or of some types of model, on one table.

    Parameters
    ----------
    models
        Types of model, such as ``["schaefer", "fox"]``.
    resilience
        ``"very low"``, ``"low"``, ``"medium"`` or ``"high"``, or a column that gives it. By default
        a column named ``resilience``, if there is one.
    fished
        ``"hard"``, ``"moderate"`` or ``"light"``, for how the stock has been fished, or a column
        that gives it. By default a column named ``fished``. If it is not known, the default
        ensemble spans the first two.
    name, units
        The stock's name, and the units of its catch, for the report.
    **keys
        Those of a study file's ``[data]``, such as ``catch="landings"``.
    """
    study = StockTable(path, models, {"resilience": resilience, "fished": fished}, keys).study({})
    study.models.study = labelled(study.models.study, name, units)
    return study
