"""Studies that need no study file: some types of model, or the default ensemble, on one table."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, suggestion
from ccda_dask.models.biomass.state_priors import RESILIENCE, resilience_named
from ccda_dask.readers.stock.arrays import Reader, read_stock, reader
from ccda_dask.readers.tables import numerals
from ccda_dask.readers.tables.table import Table
from ccda_dask.study.loading import Study, build
from ccda_dask.study.spec import DataSpec, checked

_SHAPES = {"schaefer": 2.0, "fox": 1.0}
_FIRST_DEPLETIONS = {"high": {"median": 0.8, "log_sd": 0.3}, "low": {"median": 0.25, "log_sd": 0.5}}
_DEFAULT_ENSEMBLE = [
    {
        "name": f"{form}-{start}",
        "type": "state-space",
        "shape": n,
        "start": "index",
        "priors": {"initial_depletion": prior},
    }
    for form, n in _SHAPES.items()
    for start, prior in _FIRST_DEPLETIONS.items()
]


class StockTable:
    """A table of one stock or of many, which is read once. The arguments are `table_study`'s."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        models: Sequence[str] | None,
        resilience: str | None,
        keys: Mapping[str, Any],
    ) -> None:
        self._path, self._resilience = Path(path), resilience
        self._types = [models] if isinstance(models, str) else models
        self._data = {
            k: v for k, v in {"files": [self._path.name], **keys}.items() if v is not None
        }
        self._read = reader(checked(DataSpec, self._data, str(path)), self._path.parent)
        self._table = self._read(self._path.name)
        self._is_used = not self._types or "state-space" in map(str.lower, self._types)
        if resilience is None:
            return
        if not self._is_used:
            raise InputError("Resilience applies to state-space models. Leave it out, or add one.")
        if not (resilience_named(resilience) or self._table.find(resilience)):
            raise InputError(
                f"{resilience!r} is neither a resilience nor a column of {path}. "
                + suggestion(resilience, [*RESILIENCE, *self._table.names])
            )

    def stocks(self, by: str) -> list[str]:
        """Return the values of a column, once each, in the order of the table."""
        return self._table.where(self._data.get("where", {})).values(by)

    def _resilience_of(self, table: Table) -> tuple[str | None, str]:
        """Return the resilience, and the column that gave it."""
        if named := resilience_named(self._resilience):
            return named, ""
        if not self._is_used or (column := table.find(self._resilience or "resilience")) is None:
            return None, ""
        found = None
        for row, cell in enumerate(table.text(column)):
            if numerals.is_missing(numerals.tidy(cell)) or cell.casefold() == "unknown":
                continue
            if (named := resilience_named(cell)) is None:
                raise table.error(
                    row, column, f"{cell!r} is no resilience. {suggestion(cell, RESILIENCE)}"
                )
            if found not in (None, named):
                raise table.error(
                    row,
                    column,
                    f"{cell!r} differs from {found!r} above. Give a stock one resilience.",
                )
            found = named
        return found, column

    def _prepared(self, where: Mapping[str, str]) -> tuple[dict[str, Any], Reader, Any, list[str]]:
        """Return the keys of [data] for some rows, their reader, their resilience, and its line."""
        where = self._data.get("where", {}) | dict(where)
        resilience, column = self._resilience_of(self._table.where(where))
        # The tables are read without that column, so that it is not reported as unused.
        names = ["" if name == column else name for name in self._table.names]
        rest = replace(self._table, names=names)
        origin = f", from {column!r}" if column and resilience else ""
        return (
            self._data | ({"where": where} if where else {}),
            lambda name: rest if name == self._path.name else self._read(name),
            resilience,
            [f"Resilience: {resilience or 'not known'}{origin}"] * self._is_used,
        )

    def reading(self, where: Mapping[str, str]) -> tuple[dict[str, Array], list[str]]:
        """Return the data and the summary of `study`, whether or not the models can use them."""
        keys, read, _, lines = self._prepared(where)
        spec = checked(DataSpec, keys, str(self._path))
        gaps = {kind.lower() for kind in self._types or ()} <= {"state-space"}
        data, summary = read_stock(spec, self._path.parent, required=True, gaps=gaps, read=read)
        return data, summary + lines

    def study(self, where: Mapping[str, str]) -> Study:
        """Return the study of the rows that have these values."""
        keys, read, resilience, lines = self._prepared(where)
        models: Any = [{"type": kind} for kind in self._types or ()] or _DEFAULT_ENSEMBLE
        known = {"resilience": resilience} if resilience else {}
        models = [m | (known if m["type"].lower() == "state-space" else {}) for m in models]
        document = {"data": keys, "models": models}
        if not self._types:
            run = {"drop_failed": True, "series": ["biomass_series"]}
            document |= {"run": run, "analysis": {"p": "aic"}}
        # The store keeps the equivalent study file.
        text = tomli_w.dumps(document).encode(errors="backslashreplace").decode()
        source = "--models" if self._types else str(self._path)
        study = build(document, self._path.parent, source, text, numbered=False, read=read)
        study.summary.extend(lines)
        return study


def table_study(
    path: str | os.PathLike[str],
    models: Sequence[str] | None = None,
    *,
    resilience: str | None = None,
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
    **keys
        Those of a study file's ``[data]``, such as ``catch="landings"``.
    """
    return StockTable(path, models, resilience, keys).study({})
