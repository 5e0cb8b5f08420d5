"""Assessments from a plain table with a row for each year, sex and age."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing
from ccda_dask.population.assessment import Assessment
from ccda_dask.readers.tables.table import YEAR, Table, folded
from ccda_dask.readers.tables.table_layout import read_table


def read_age_table(path: Path, stock: str, name: str | None) -> list[Assessment]:
    """Return each assessment in a table."""
    table = read_table(path, YEAR)
    labels = pd.DataFrame({"stock": stock, "assessment": name or path.stem}, table.lines)
    for role in labels:
        if column := table.find(role):
            labels[role] = table.text(column)
    return [
        _tabled(table.where({r: v for r, v in pair.items() if table.find(r)}), *pair.values())
        for pair in labels.drop_duplicates().to_dict("records")
    ]


class _Grid:
    """A table with a row for each year, sex and age."""

    def __init__(self, table: Table) -> None:
        self.table, self.used = table, {table.find("stock"), table.find("assessment")}
        year = table.usual(YEAR, "year") or table.require("year")
        age, sex = table.require("age"), table.find("sex")
        self.used |= {year, age, sex}
        keys = [
            table.whole_numbers(year),
            np.array([folded(each) for each in table.text(sex)] if sex else [""] * len(table.rows)),
            table.whole_numbers(age),
        ]
        axes = [np.unique(each) for each in keys]
        self.years, _, self.ages = axes
        self.shape = tuple(map(len, axes))
        self.cells = tuple(np.searchsorted(*pair) for pair in zip(axes, keys, strict=True))
        index = pd.MultiIndex.from_arrays(keys)
        table.refuse(index.duplicated(), age, "this year, sex and age came before. Give each once.")
        if len(index) < np.prod(self.shape):
            raise InputError(
                f"{table.source} has {len(index)} rows for {self.shape} years, sexes and ages. "
                "Give a row for each combination."
            )

    def values(self, name: str) -> Array:
        column = self.table.require(name)
        self.used.add(column)
        numbers, placed = self.table.numbers(column), np.zeros(self.shape)
        self.table.refuse(~(numbers >= 0), column, "give a number of zero or more.")
        placed[self.cells] = numbers
        return placed

    def constants(self, name: str, *, yearly: bool = False) -> Array:
        """Return a value that may be written once, or once a year. NaN if it never is."""
        groups = self.cells[0] * yearly
        column = self.table.find(name)
        self.used.add(column)
        values = pd.Series(self.table.numbers(column) if column else np.nan, range(groups.size))
        by_group = values.groupby(groups)
        differs = values.notna() & (values != by_group.transform("first"))
        self.table.refuse(differs, str(column), "it differs from the value above. Give one.")
        return by_group.first().to_numpy(float)


def _tabled(table: Table, stock: str, name: str) -> Assessment:
    grid = _Grid(table)
    fleets = [folded(each)[1:] for each in table.names if folded(each).split()[:1] == ["f"]]
    if not fleets:
        raise table.missing("fishing mortality", "Give `f` and `weight`, or `f_trawl` and so on.")
    scalars = {
        each: grid.constants(table.require(each))[0] for each in ("r0", "steepness", "sigma_r")
    }
    mature = grid.values("mature_weight")
    found = Assessment(
        stock,
        name,
        grid.years,
        grid.ages,
        grid.values("numbers"),
        grid.values("natural_mortality"),
        grid.values("fecundity") if table.find("fecundity") else mature,
        mature,
        np.stack([grid.values(f"f{each}") for each in fleets], axis=1),
        np.stack([grid.values(f"weight{each}") for each in fleets], axis=1),
        unfished_output=1.0,
        recruitment_se=grid.constants("recruitment_se", yearly=True),
        spawning_timing=np.nan_to_num(grid.constants("spawning_timing")[0]),
        **scalars,
    )
    if (mature.any(axis=(0, 2)) | found.fecundity.any(axis=(0, 2))).sum() > 1:
        table.warn(
            "assessment", "both sexes count as spawners. For females alone, give males zero."
        )
    if others := [each for each in table.names if each and each not in grid.used]:
        table.warn("columns", f"the columns {listing(others)} are not used.")
    per_recruit = found.schedule(0).spawning_per_recruit(0.0) @ found.sex_ratio(0)
    return replace(found, unfished_output=found.r0 * per_recruit)
