"""`write_overview`: one page for many stocks, with a row and a link for each."""

import os
import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd
import xarray as xr

from ccda_dask.advice.checklist import grouped_warnings
from ccda_dask.advice.harvest import advise
from ccda_dask.advice.status_by_year import RATIOS
from ccda_dask.analysis.mixture import LEVELS
from ccda_dask.analysis.selection import is_ofl
from ccda_dask.core.errors import CcdaError, CcdaWarning, InputError
from ccda_dask.cube.evidence import assumptions_of
from ccda_dask.cube.folders import file_name, read_index, store_of
from ccda_dask.cube.reading import open_cube
from ccda_dask.report.export_folder import ExportError, files_of, write_export
from ccda_dask.report.numbers import number
from ccda_dask.report.page import write_report
from ccda_dask.report.rendering import check_replaceable, remove_page, write_page
from ccda_dask.report.summary import caution, units_of
from ccda_dask.report.tables import Cell, Table

_HEADER = ("Stock", "Year", "OFL", "ABC", "Recent catch", "B/Bmsy", "F/Fmsy")
# This page is wider than the others, so that no stock is parted from its warnings.
_WIDEST = 80
_BLANK: dict[str, Any] = dict.fromkeys(("stock", "units", "advice_year"), "") | dict.fromkeys(
    ("ofl", "abc", "recent_catch", *(f"{ratio}_{level}" for ratio in RATIOS for level in LEVELS)),
    np.nan,
)


def _record(advice: xr.Dataset) -> dict[str, Any]:
    ratios = (ratio for ratio in RATIOS if ratio in advice)
    return {
        "units": units_of(advice),
        "advice_year": advice.attrs.get("advice_year", ""),
        "ofl": float(advice["ofl"]),
        "abc": next(iter(advice["abc"].dropna("ra").values), np.nan),
        "recent_catch": float(advice.get("recent_catch", np.nan)),
        **{f"{n}_{at}": float(advice[n].sel(statistic=at)) for n in ratios for at in LEVELS},
        "warnings": ". ".join(grouped_warnings(advice)),
        "has_grave_warning": bool(caution(advice)),
    }


def _table(records: list[dict[str, Any]]) -> Table:
    rows, remarks = [], []
    for record in records:
        row = [Cell(record["stock"], link=record["report"]), Cell(str(record["advice_year"]))]
        row += [
            Cell(number(record[name]), record["units"]) for name in ("ofl", "abc", "recent_catch")
        ]
        for median, *ends in ([record[f"{ratio}_{at}"] for at in LEVELS] for ratio in RATIOS):
            interval = "({:.2f} to {:.2f})".format(*ends)
            row.append(Cell(f"{median:.2f}", interval) if median == median else Cell("-"))
        rows.append(row)
        error = Cell(record["error"] and f"No advice. {record['error']}", fails=True)
        topics = Cell(record["warnings"], fails=record["has_grave_warning"])
        remarks.append([error, topics, *map(Cell, record["assumptions"].splitlines())])
    data = pd.DataFrame(records).drop(columns="report")
    return Table(
        "stocks", "The advice for each stock", data, _HEADER, rows, remarks=remarks, room=_WIDEST
    )


def _page_of(overview: Path, stock: str) -> Path:
    return overview.with_name(f"{overview.stem}-reports") / f"{file_name(stock)}.html"


def write_overview(
    folder: str | os.PathLike[str],
    path: str | os.PathLike[str],
    advice: Callable[[xr.Dataset], xr.Dataset] | None = None,
    *,
    name: str | None = None,
    units: str | None = None,
    export: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Path:
    """Write a page for the folder of a `run_stocks`, and each stock's report in a folder beside it.

    ``advice`` takes a cube to a result of `advise`, by default under its study's ``[analysis]``.
    ``name`` is that of all the stocks, for the title, and ``units`` are those of every catch.
    ``export`` is a folder for ``stocks.csv``, and for a folder of each stock's tables and figures.
    A stock that has no advice now loses its earlier report and export.
    """
    path, stocks = Path(path), read_index(folder, storage_options)
    if stocks is None:
        raise InputError(f"{folder} holds no run of many stocks. Make one with `ccda run --by`.")
    check_replaceable(path)
    exports = {stock: Path(export, file_name(stock)) for stock in stocks if export is not None}
    records: list[dict[str, Any]] = []
    for at, (stock, error) in enumerate(stocks.items(), 1):
        record = _BLANK | {"stock": stock, "warnings": "", "has_grave_warning": False}
        record |= {"assumptions": "", "error": error, "report": ""}
        store, page = store_of(folder, stock), _page_of(path, stock)
        try:
            if not error:
                with warnings.catch_warnings(action="ignore", category=CcdaWarning):
                    result = (advice or advise)(cube := open_cube(store, storage_options))
                if not is_ofl(result.attrs["quantity"]):
                    raise InputError("A page of many stocks gives the OFL, and no other quantity.")
                write_report(
                    store,
                    page,
                    result,
                    name=stock,
                    units=units,
                    export=exports.get(stock),
                    cube=cube,
                )
                record |= _record(result) | {"report": quote(f"{page.parent.name}/{page.name}")}
                record |= {} if units is None else {"units": units}
                record["assumptions"] = "\n".join(words for _, words in assumptions_of(cube))
        except ExportError:
            raise
        except CcdaError as problem:
            record["error"] = str(problem)
        records.append(record)
        if progress:
            print(f"Stock {at} of {len(stocks)}, {stock!r}", file=sys.stderr)
    lacking = {record["stock"]: record["error"] for record in records if not record["report"]}
    if len(lacking) == len(records) and not all(stocks.values()):
        raise InputError(next(error for stock, error in lacking.items() if not stocks[stock]))
    for stock in lacking:
        remove_page(_page_of(path, stock))
        if export is not None:
            write_export(exports[stock], {})
    table = _table(records)
    if export is not None:
        write_export(Path(export), files_of([table]))
    title = f"Advice for {name or f'the stocks in {Path(folder).absolute().name}'}"
    values = {"title": title, "stocks": table, "advised": len(records) - len(lacking)}
    return write_page(path, "overview.html", values | {"widest": _WIDEST})
