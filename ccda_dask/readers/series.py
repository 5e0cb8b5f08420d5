"""Reading the series of repeated assessments: long tables, wide ones, and Stock SMART's."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ccda_dask.core.errors import listing, suggestion, warn
from ccda_dask.readers.tables import numerals
from ccda_dask.readers.tables.sections import Row
from ccda_dask.readers.tables.table import YEAR, Table, folded
from ccda_dask.readers.tables.table_layout import read_table

_LABELS = {
    "stock": ("stock", "stock name", "stockname", "species"),
    "assessment": ("assessment", "assessment id", "assessmentid"),
    "assessment_year": ("assessment year", "assessmentyear"),
    "type": ("type", "assessment type", "assessmenttype"),
    "group": ("group", "stock group"),
    "description": ("description", "quantity"),
    "units": ("units", "unit"),
    "metric": ("metric", "parameter"),
    "season": ("seas", "season"),
}
_VALUE = ("value", "biomass", "ssb", "spawning biomass")
_DATED = re.compile(r"(.*?)[\W_]*((?:19|20)\d\d(?:[a-z]\b)?)[\W_]*(.*)")


def _lengthened(raw: list[Row]) -> list[Row]:
    """Turn Stock SMART's download, a column for each series under its labels, into a long table."""
    rows = [(line, cells) for line, cells in raw if any(cells)]
    heads = [[folded(cell) for cell in cells[:2]] for _, cells in rows[:10]]
    if not heads or "stock name" not in heads[0] or not any("description" in h for h in heads[1:]):
        return raw
    dated = (at for at, (_, cells) in enumerate(rows) if any(map(str.isdecimal, cells[:2])))
    start = next(dated, len(rows))
    width = len(rows[0][1])
    top, body = ([(n, c + [""] * width) for n, c in part] for part in (rows[:start], rows[start:]))
    first = 2 if body and body[0][1][1].isdecimal() and not body[0][1][0].isdecimal() else 1
    names = [next(filter(None, cells[:first]), "") for _, cells in top]
    labels = [row for row, name in enumerate(names) if folded(name) != "year"]
    return [(rows[0][0], ["year", "value", *(names[row] for row in labels)])] + [
        (line, [cells[first - 1], cells[at], *(top[row][1][at] for row in labels)])
        for line, cells in body
        for at in range(first, width)
        if cells[at].strip()
    ]


def _wide_columns(table: Table, free: list[str], value: str | None) -> dict[str, str]:
    """Return the column of each assessment. Bio_2005 and Rec_2005 are two quantities."""
    if value is not None and "," in value:
        return {name: name for name in (table.require(item.strip()) for item in value.split(","))}
    dated: dict[str, dict[str, str]] = {}
    for name in free:
        if match := _DATED.fullmatch(name):
            dated.setdefault(f"{match[1]} {match[3]}".strip(), {})[match[2]] = name
    kinds = [kind for kind in dated if value is None or folded(kind) == folded(value)]
    if value is not None and not kinds:
        raise table.missing(f"column {value!r}", suggestion(value, [*dated, *free]))
    if not dated:
        table.warn("columns", f"the columns {listing(free)} are each taken for an assessment.")
        return {name: name for name in free}
    if len(kinds) > 1:
        kinds = [kind for kind in kinds if re.search("bio|sb|spawn", kind.lower())] or kinds
    remedy = "Choose one with --value, or list the columns there."
    columns = dated[table.only(kinds, "the biomass", remedy)]
    if value is None and (others := [name for name in free if name not in columns.values()]):
        table.warn("columns", f"the columns {listing(others)} are not used. --value chooses.")
    return columns


def _narrowed(table: Table, roles: Mapping[str, str | None]) -> Table:
    """Keep Stock SMART's abundance, and the first of several seasons."""
    for role, usual in ("metric", "Abundance"), ("season", "1"):
        if (column := roles[role]) and len(set(table.text(column))) > 1:
            table.warn("rows", f"only rows with {column} = {usual} are used. --where chooses.")
            table = table.where({column: usual})
    return table


def _without_recruitment(rows: pd.DataFrame, source: str) -> pd.DataFrame:
    """Stock SMART files some series of recruitment under abundance."""
    if "description" not in rows:
        return rows
    recruitment = rows["description"].str.lower().str.startswith("recruit")
    if recruitment.all() or not recruitment.any():
        return rows
    warn("rows", f"{source}: the series of recruitment are left out, since they are no biomass.")
    return rows[~recruitment]


def read_series(
    path: str | os.PathLike[str],
    *,
    value: str | None = None,
    where: Mapping[str, Any] | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a table of repeated assessments, for `historical_sigma`.

    A long table has the columns stock, assessment, year and value. A wide one has a year column and
    a column for each assessment. ``value`` names the long table's column, or the start of the wide
    one's names, or lists its columns with commas; and ``where`` picks rows.
    """
    path = Path(path)
    table = read_table(path, YEAR, decimal=decimal, reshape=_lengthened).where(where or {})
    year = table.usual(YEAR, "year")
    if year is None:
        raise table.missing("year column", "Name it `year`.")
    roles = {role: table.usual(names, role) for role, names in _LABELS.items()}
    table = _narrowed(table, roles)
    rows = pd.DataFrame({role: table.text(name) for role, name in roles.items() if name})
    rows["year"] = table.whole_numbers(year)
    rows["place"] = [f"{table.source}, row {line}: " for line in table.lines]
    key = roles["assessment"] or roles["assessment_year"]
    for label in filter(None, (roles["stock"], key)):
        is_blank = [numerals.is_missing(cell) for cell in table.text(label)]
        table.refuse(is_blank, label, "the name is missing. Give it in every row.")
    if roles["stock"] is None:
        rows["stock"] = path.stem
    if roles["assessment_year"]:
        rows["assessment_year"] = table.whole_numbers(roles["assessment_year"])
    free = [name for name in table.names if name and name not in (year, *roles.values())]
    if key:
        remedy = "Name it `value`, or choose it with --value."
        column = table.require(value) if value else table.usual(_VALUE, "value", remedy)
        if column is None:
            raise table.missing("column of biomass", remedy)
        if others := [name for name in free if name != column]:
            table.warn(
                "columns",
                f"the columns {listing(others)} are not used. If they tell stocks, "
                "quantities or units apart, name them `stock`, `description` or `units`.",
            )
        rows = rows.assign(assessment=table.text(key), value=table.numbers(column))
        return _without_recruitment(rows, table.source)
    if len(free) < 2 or table.usual(_VALUE[:1], "value"):
        raise table.missing("column `assessment`", "Add it, or give each assessment a column.")
    columns = _wide_columns(table, free, value)
    parts = [rows.assign(assessment=name, value=table.numbers(of)) for name, of in columns.items()]
    return pd.concat(parts, ignore_index=True)
