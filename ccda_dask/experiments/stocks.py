"""Advice for every stock of a table, on one cluster."""

import os
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from itertools import islice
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
from ccda_dask.compute.task_queue import stop
from ccda_dask.core.errors import (
    CcdaError,
    CcdaWarning,
    ClusterError,
    InputError,
    listener,
    whole_number,
)
from ccda_dask.cube.folders import add_to_index, store_of
from ccda_dask.cube.location import Location
from ccda_dask.study.loading import Study
from ccda_dask.study.tables import StockTable

_MOST_AT_ONCE = 16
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


def each_stock(
    table: StockTable,
    by: str,
    folder: str | os.PathLike[str],
    work: Callable[[str, Study, str], xr.Dataset],
    cluster: LazyClient,
    progress: bool = True,
    storage_options: Mapping[str, Any] | None = None,
) -> tuple[xr.Dataset, dict[str, list[CcdaWarning]]]:
    """Get advice from each stock's name, study and store. Return the table, and the warnings.

    Several stocks are under way at once, so that workers have fits while the client analyses.
    """
    stocks, shown, stopped = table.stocks(by), Progress(progress), threading.Event()
    raised: dict[str, list[CcdaWarning]] = {stock: [] for stock in stocks}
    refusals: dict[str, str] = {}

    def one(stock: str) -> dict[str, Any]:
        def keep(warning: CcdaWarning) -> None:
            if warning.code == "no_workers":
                shown.note(f"Warning: {warning}")
            elif str(warning) not in map(str, raised[stock]):
                raised[stock].append(warning)

        listener.set(keep)
        stop.set(stopped)
        store, row = store_of(folder, stock), {n: each for n, (each, _) in _COLUMNS.items()}
        try:
            row |= _row(work(stock, table.study({by: stock}), store)) | {"store": store}
        except ClusterError:
            raise
        except Exception as error:
            known = isinstance(error, CcdaError)
            row["error"] = str(error) if known else f"{type(error).__name__}: {error}"
            refusals.update({stock: str(error)} if isinstance(error, InputError) else {})
        return row | {"warning_codes": " ".join(dict.fromkeys(w.code for w in raised[stock]))}

    rows: dict[str, dict[str, Any]] = {}
    waiting, running = iter(stocks), dict[Future[Any], str]()
    # The workers may not see the stores, but this process writes them.
    with ThreadPoolExecutor(_MOST_AT_ONCE) as pool, dask.config.set(scheduler="threads"):
        try:
            while len(rows) < len(stocks):
                room = min(2 + cluster.threads() // 2, _MOST_AT_ONCE) - len(running)
                for stock in islice(waiting, max(room, 0)):
                    running[pool.submit(copy_context().run, one, stock)] = stock
                for done in wait(running, 1, FIRST_COMPLETED).done:
                    stock = running.pop(done)
                    row = rows[stock] = done.result()
                    shown.note(f"Stock {len(rows)} of {len(stocks)}, {stock!r}: {row['status']}")
        finally:
            stopped.set()
    # A fault of the options or of the whole table is no failure of the stocks.
    causes = set(refusals.values())
    if len(refusals) == len(stocks) > len(causes) == 1 and "Model " not in (cause := causes.pop()):
        raise InputError(cause)
    found = pd.DataFrame([rows[stock] for stock in stocks]).to_dict("list")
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
            return advise(cube, **study.analysis | dict(analysis or {}))

        return each_stock(
            stocks, by, folder, work, cluster, progress, options.get("storage_options")
        )[0]
