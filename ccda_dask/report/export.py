"""Writing results as CSV files that a spreadsheet opens safely."""

import codecs
import csv
import io
import os
from collections import defaultdict
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ccda_dask.core.errors import InputError
from ccda_dask.core.files import replace_files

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


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """Write a table in UTF-8, with no byte-order mark, which R would take for part of a name."""
    text, rows = io.StringIO(newline=""), (frame.columns, *frame.itertuples(index=False))
    csv.writer(text).writerows(map(_safe, row) for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def export_tables(
    result: xr.Dataset, folder: str | os.PathLike[str], name: str = "result"
) -> list[Path]:
    """Write any result as long tables, and return their paths.

    Variables with the same dimensions share a file, such as ``result_by_ra_candidate.csv``.
    Files of those names are replaced. Text that a spreadsheet would run gets a leading ``'``.
    """
    return export_all({name: result}, folder)


def export_all(results: Mapping[str, xr.Dataset], folder: str | os.PathLike[str]) -> list[Path]:
    """Write several results by name. If one table cannot be written, no earlier one is replaced."""
    contents = {
        Path(folder, file): content
        for name, result in results.items()
        for file, content in _tables(result.compute(), name).items()
    }
    try:
        replace_files(contents)
    except OSError as error:
        raise InputError(
            f"Cannot write the tables in {folder}: {error.strerror}. Close any that is open, or "
            "choose another folder."
        ) from error
    return list(contents)


def _tables(result: xr.Dataset, name: str) -> dict[str, bytes]:
    groups: dict[tuple[Hashable, ...], list[Hashable]] = defaultdict(list)
    for variable, values in result.data_vars.items():
        groups[values.dims].append(variable)
    tables = {}
    for dims, variables in groups.items():
        part = result[variables].reset_coords(drop=True)
        frame = (part if dims else part.expand_dims("row")).to_dataframe(dims or None)
        frame = frame.reset_index(drop=not dims)
        file = "_".join([name, *(["by"] if dims else []), *map(str, dims)]) + ".csv"
        # The byte-order mark is what makes Excel read the file as UTF-8.
        tables[file] = codecs.BOM_UTF8 + csv_bytes(frame)
    return tables
