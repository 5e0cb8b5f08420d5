"""Writing results as CSV files that a spreadsheet opens safely."""

import csv
import os
from collections import defaultdict
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import xarray as xr

from ccda_dask.core.errors import InputError

_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r", "\n")


def _safe(cell: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula. NaN becomes an empty cell."""
    if isinstance(cell, str):
        return (
            f"'{cell}"
            if cell.startswith(_FORMULA_MARKS) or cell.lstrip().startswith(_FORMULA_MARKS)
            else cell
        )
    return "" if cell != cell else cell


def export_tables(
    result: xr.Dataset, folder: str | os.PathLike[str], name: str = "result"
) -> list[Path]:
    """Write any result as long tables, and return their paths.

    Variables with the same dimensions share a file, such as ``result_by_ra_candidate.csv``.
    Files of those names are replaced. Text that a spreadsheet would run gets a leading ``'``.
    """
    result = result.compute()
    groups: dict[tuple[Hashable, ...], list[Hashable]] = defaultdict(list)
    for variable, values in result.data_vars.items():
        groups[values.dims].append(variable)
    paths = []
    for dims, variables in groups.items():
        path = Path(folder, "_".join([name, *(["by"] if dims else []), *map(str, dims)]) + ".csv")
        part = result[variables].reset_coords(drop=True)
        frame = (part if dims else part.expand_dims("row")).to_dataframe(dims or None)
        frame = frame.reset_index(drop=not dims)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            # The byte-order mark is what makes Excel read the file as UTF-8.
            with path.open("w", newline="", encoding="utf-8-sig") as file:
                rows = (frame.columns, *frame.itertuples(index=False))
                csv.writer(file).writerows(map(_safe, row) for row in rows)
        except OSError as error:
            raise InputError(
                f"Cannot write {path}: {error.strerror}. Close it if it is open, or choose "
                f"another folder."
            ) from error
        paths.append(path)
    return paths
