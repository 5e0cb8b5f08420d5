"""`write_overview`: one page for many stocks, with a row and a link for each."""

import os
import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import xarray as xr

from ccda_dask.advice.checklist import grouped_warnings
from ccda_dask.advice.harvest import advise
from ccda_dask.analysis.selection import is_ofl
from ccda_dask.core.errors import CcdaError, CcdaWarning, InputError
from ccda_dask.cube.evidence import assumptions_of
from ccda_dask.cube.folders import file_name, read_index, store_of
from ccda_dask.cube.reading import open_cube
from ccda_dask.report.page import write_report
from ccda_dask.report.rendering import check_replaceable, remove_page, write_page
from ccda_dask.report.summary import caution


def _row(advice: xr.Dataset) -> dict[str, Any]:
    abc = next(iter(advice["abc"].dropna("ra").values), np.nan)
    return {
        "year": advice.attrs.get("advice_year", ""),
        "catches": [advice["ofl"], abc, advice.get("recent_catch", np.nan)],
        "ratios": [advice[n].values if n in advice else None for n in ("b_bmsy", "f_fmsy")],
        "warnings": list(grouped_warnings(advice)),
        "caution": caution(advice),
    }


def _page_of(overview: Path, stock: str) -> Path:
    return overview.with_name(f"{overview.stem}-reports") / f"{file_name(stock)}.html"


def write_overview(
    folder: str | os.PathLike[str],
    path: str | os.PathLike[str],
    advice: Callable[[xr.Dataset], xr.Dataset] | None = None,
    *,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Path:
    """Write a page for the folder of a `run_stocks`, and each stock's report in a folder beside it.

    ``advice`` takes a cube to a result of `advise`, by default under its study's ``[analysis]``.
    A stock that has no advice now loses its earlier report.
    """
    path, stocks, rows = Path(path), read_index(folder, storage_options), []
    if stocks is None:
        raise InputError(f"{folder} holds no run of many stocks. Make one with `ccda run --by`.")
    check_replaceable(path)
    for at, (stock, error) in enumerate(stocks.items(), 1):
        row: dict[str, Any] = {"stock": stock, "error": error, "link": ""}
        store, page = store_of(folder, stock), _page_of(path, stock)
        try:
            if not error:
                with warnings.catch_warnings(action="ignore", category=CcdaWarning):
                    result = (advice or advise)(cube := open_cube(store, storage_options))
                if not is_ofl(result.attrs["quantity"]):
                    raise InputError("A page of many stocks gives the OFL, and no other quantity.")
                write_report(store, page, result, name=stock, storage_options=storage_options)
                row |= _row(result) | {"link": quote(f"{page.parent.name}/{page.name}")}
                row["assumptions"] = [words for _, words in assumptions_of(cube)]
        except CcdaError as problem:
            row["error"] = str(problem)
        rows.append(row)
        if progress:
            print(f"Stock {at} of {len(stocks)}, {stock!r}", file=sys.stderr)
    if not any(row["link"] for row in rows) and not all(stocks.values()):
        raise InputError(next(row["error"] for row in rows if not stocks[row["stock"]]))
    for row in rows:
        if not row["link"]:
            remove_page(_page_of(path, row["stock"]))
    title = f"Advice for the stocks in {Path(folder).absolute().name}"
    return write_page(path, "overview.html", {"title": title, "rows": rows})
