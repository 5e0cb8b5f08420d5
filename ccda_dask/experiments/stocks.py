"""Advice for every stock of a table, on one cluster."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client

from ccda_dask.advice.harvest import advise
from ccda_dask.compute.cluster import LazyClient
from ccda_dask.compute.progress import Progress
from ccda_dask.compute.runner import run
from ccda_dask.core.errors import CcdaError, CcdaWarning, ClusterError, InputError, whole_number
from ccda_dask.cube.folders import add_to_index, store_of
from ccda_dask.cube.location import Location
from ccda_dask.study.loading import Study
from ccda_dask.study.tables import StockTable

_COLUMNS = {
    "status": ("failed", "whether the stock got advice: advised or failed"),
    "ofl": (np.nan, "the overfishing limit"),
    "abc": (np.nan, "the acceptable biological catch, at the first ra above 0"),
    "b_bmsy": (np.nan, "the median of biomass over its level at MSY"),
    "f_fmsy": (np.nan, "the median of the last year's fishing over its level at MSY"),
    "usable": (np.nan, "the share of replicates that are usable"),
    "warning_codes": ("", "the codes of the stock's warnings"),
    "error": ("", "why there is no advice"),
    "store": ("", "where the fits are"),
}


def _row(advice: xr.Dataset) -> dict[str, Any]:
    medians = {
        n: float(advice[n].sel(statistic="median")) for n in ("b_bmsy", "f_fmsy") if n in advice
    }
    return medians | {
        "status": "advised",
        "ofl": float(advice["ofl"]),
        "abc": next(iter(advice["abc"].dropna("ra").values), np.nan),
        "usable": float(advice["usable"].sum() / advice["finished"].sum()),
    }


@contextmanager
def _collected(shown: Progress) -> Iterator[list[CcdaWarning]]:
    """Keep a stock's warnings, once each. That the cluster has no workers is said at once."""
    kept: list[CcdaWarning] = []

    def show(message: Any, *_: Any, **__: Any) -> None:
        if getattr(message, "code", "no_workers") == "no_workers":
            shown.note(f"Warning: {message}")
        elif str(message) not in map(str, kept):
            kept.append(message)

    with warnings.catch_warnings(action="always", category=CcdaWarning):
        warnings.showwarning = show
        yield kept


def each_stock(
    table: StockTable,
    by: str,
    folder: str | os.PathLike[str],
    work: Callable[[str, Study, str], xr.Dataset],
    progress: bool = True,
    storage_options: Mapping[str, Any] | None = None,
) -> tuple[xr.Dataset, dict[str, list[CcdaWarning]]]:
    """Get advice from each stock's name, study and store. Return the table, and the warnings."""
    stocks, rows, refusals = table.stocks(by), [], []
    raised: dict[str, list[CcdaWarning]] = {}
    with closing(Progress(progress)) as shown:
        for at, stock in enumerate(stocks, 1):
            store, row = store_of(folder, stock), {n: each for n, (each, _) in _COLUMNS.items()}
            with _collected(shown) as raised[stock]:
                try:
                    row |= _row(work(stock, table.study({by: stock}), store)) | {"store": store}
                except ClusterError:
                    raise
                except Exception as error:
                    known = isinstance(error, CcdaError)
                    row["error"] = str(error) if known else f"{type(error).__name__}: {error}"
                    refusals += [str(error)] if isinstance(error, InputError) else []
            row["warning_codes"] = " ".join(dict.fromkeys(each.code for each in raised[stock]))
            rows.append(row)
            shown.note(f"Stock {at} of {len(stocks)}, {stock!r}: {row['status']}")
    # A fault of the options or of the whole table is no failure of the stocks.
    if len(refusals) == len(stocks) > 1 and len(set(refusals)) == 1 and "Model " not in refusals[0]:
        raise InputError(refusals[0])
    found = pd.DataFrame(rows).to_dict("list")
    add_to_index(folder, dict(zip(stocks, found["error"], strict=True)), storage_options)
    variables = {n: ("stock", found[n], {"long_name": each}) for n, (_, each) in _COLUMNS.items()}
    return xr.Dataset(variables, {"stock": stocks}), raised


def run_stocks(
    table: str | os.PathLike[str],
    by: str,
    folder: str | os.PathLike[str],
    models: Sequence[str] | None = None,
    *,
    resilience: str | None = None,
    data: Mapping[str, Any] | None = None,
    analysis: Mapping[str, Any] | None = None,
    client: Client | str | None = None,
    workers: int | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Run a study for each value of a table's column ``by``, into its own store in ``folder``.

    One stock's failure stops no other, and the same call resumes.

    Parameters
    ----------
    models, resilience
        As in `table_study`: by default, the default ensemble.
    data
        Keys of a study file's ``[data]``, such as ``{"catch": "landings"}``.
    analysis
        Arguments of `advise`. The default ensemble's ``p`` is ``"aic"``.
    **options
        Passed to `run`, such as ``replicates``.

    Returns
    -------
    xarray.Dataset
        On ``stock``: ``status``, ``ofl``, ``abc``, ``b_bmsy``, ``f_fmsy``, ``usable``,
        ``warning_codes``, ``error`` and ``store``.
    """
    whole_number("replicates", options.get("replicates", 1), 1)
    Location(folder)  # This refuses what cannot hold a store.
    stocks = StockTable(table, models, resilience, data or {})
    with LazyClient(client, workers) as cluster:

        def work(_: str, study: Study, store: str) -> xr.Dataset:
            settings = study.run | options
            cube = run(study.models, study.data, store, client=cluster, progress=False, **settings)
            with dask.config.set(scheduler="threads"):
                return advise(cube, **study.analysis | dict(analysis or {}))

        return each_stock(stocks, by, folder, work, progress, options.get("storage_options"))[0]
